"""A process that was forked after JAX started gets an error, where it would hang."""

import subprocess
import sys

_SCRIPT = """
import multiprocessing, os, sys
import jax, pandas

def sweep():
    import jaxcontract as jc
    try:
        return jc.sweep({"policy": "symmetric"}, "out").counts
    except jc.JobError as error:
        return str(error), os.path.exists("out")

def start_jax_and_sweep():
    jax.devices()
    os.chdir("elsewhere")
    return sweep()

def refusals():
    import jaxcontract as jc
    log = jc.read_log(pandas.DataFrame({"a": range(9), "b": range(9)}), scheduled="a", bursty="b")
    for call in (
        lambda: jc.solve(jc.Market()),
        lambda: jc.ChiSquare().sf(1),
        lambda: jc.fit_menu(log, items=1)
    ):
        try:
            return call()
        except jc.JobError:
            pass
    return "all refused"

def in_a_fork(work):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(work).get(60))

in_a_fork(start_jax_and_sweep)
jax.devices()
in_a_fork(sweep)
assert "jaxcontract" not in sys.modules
from jaxcontract import sweep as _
in_a_fork(sweep)
in_a_fork(refusals)
"""


def test_a_fork_may_sweep_only_if_jax_had_not_started(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    done = subprocess.run(
        [sys.executable, "-c", _SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    early, before_our_import, after_our_import, others = done.stdout.splitlines()
    assert early == "{'ok': 1}" and before_our_import == after_our_import
    assert "spawn start method" in after_our_import and after_our_import.endswith("False)")
    assert others == "all refused"
