"""Strict JAX settings for every test, and one cache of compiled code for the whole run.

Heavy libraries are imported where they are used, since the process that only hands tests to the
workers needs none of them.
"""

import gc
import os
import shutil
import subprocess
import sys
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("quick")

os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin, on another worker's core
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only profilers read these
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command would compile our source again
sys.dont_write_bytecode = False
gc.set_threshold(50_000)  # tracing makes millions of objects, and very little garbage


def pytest_configure(config):
    # Workers and child processes inherit these, so most code is compiled only once.
    if "JAXCONTRACT_TEST_CACHE" not in os.environ:
        folder = os.environ["JAXCONTRACT_TEST_CACHE"] = tempfile.mkdtemp(prefix="jaxcontract-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAXCONTRACT_CACHE"] = os.environ["JAXCONTRACT_TEST_CACHE"]
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = quick_compiler()
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        configure_jax()


def quick_compiler():
    """XLA flags that cut the time for compiling, which is most of the suite's, by half or more.

    A sweep's kernels set these options themselves, so they are tested just as users get them.
    Traced calls and the kernels of `item`, `finite_menu`, `verify`, `simulate` and `pool` are not.
    """
    passes = "cpu-parallel-task-assigner,tree_reduction_rewriter,simplify-while-loops"
    passes += ",while-loop-invariant-code-motion,while-loop-constant-sinking"
    lasting = f"--xla_backend_optimization_level=0 --xla_disable_hlo_passes={passes}"
    every = (
        f"{lasting} --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
    # Flags come and go, and XLA aborts on one that it does not know.
    probe = [sys.executable, "-c", "from jaxlib import xla_client; xla_client.CompileOptions()"]
    tried = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": every}, capture_output=True)
    return lasting if tried.returncode else every


def configure_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # Tests that need the same compiled code run on one worker, or each worker would compile it.
    for item in items:
        marker = item.get_closest_marker("kernels")
        item.add_marker(pytest.mark.xdist_group(marker.args[0] if marker else item.path.stem))


@pytest.fixture(scope="session")
def reference():
    """The reference cases, their tabulated profits, and their sweep with menus."""
    import jaxcontract as jc
    from tests import oracle

    table, profits = oracle.reference_settings()
    return table, profits, jc.sweep(table, menus=True)
