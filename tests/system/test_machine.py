"""Limits that a scheduler sets on a level above the process."""

import subprocess
import sys

import pytest

_SCRIPT = """
import pathlib, proclimits._cgroup as files, sys
files._PROC_SELF_CGROUP, files._PROC_SELF_MOUNTINFO = map(pathlib.Path, sys.argv[1:])
import jaxcontract as jc
from jaxcontract.system.machine import usable_cores
print(usable_cores())
try:
    jc.sweep(dict(w={"from": 0.3, "to": 0.7, "count": 10**6}))
except jc.InputError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="cgroups are Linux's")
def test_the_limits_of_a_slurm_job(tmp_path):
    job = tmp_path / "groups" / "slurmstepd.scope" / "job_7"
    (task := job / "step_0" / "user" / "task_0").mkdir(parents=True)
    for level in (task, *task.parents[:5]):
        is_job = level == job
        (level / "cgroup.controllers").write_text("cpu memory\n")
        (level / "memory.max").write_text("500000000\n" if is_job else "max\n")
        (level / "memory.current").write_text("1000\n")
        (level / "memory.stat").write_text("inactive_file 0\n")
        (level / "cpu.max").write_text("50000 100000\n" if is_job else "max 100000\n")
    (tmp_path / "own").write_text(f"0::/{task.relative_to(tmp_path / 'groups')}\n")
    (tmp_path / "mounts").write_text(f"1 1 0:1 / {tmp_path / 'groups'} rw - cgroup2 cgroup2 rw\n")
    arguments = [sys.executable, "-c", _SCRIPT, tmp_path / "own", tmp_path / "mounts"]
    cores, refusal = subprocess.check_output(arguments, text=True).splitlines()
    assert cores == "1" and "limit for results in memory is 0.2 GB" in refusal
