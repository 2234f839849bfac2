"""The cores, memory and GPUs that this process may use.

Nothing here starts JAX, which would seize the GPUs. So a parent can ask, and leave them to its
workers.
"""

import math
import os
import platform
import re
import subprocess
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from pkgutil import iter_modules

import proclimits

DEVICES = ("gpu", "cpu")
"""The kinds of device that a user may ask for."""

_ASSUMED_MEMORY = 2**34
"""The bytes that are assumed where the system does not report its memory."""
_GPU_NAME = re.compile(r"\d+|(GPU|MIG)-\S+")
"""An entry of CUDA_VISIBLE_DEVICES that names a GPU, by its index or its UUID."""
_SLURM_GPU_VARIABLES = "SLURM_STEP_GPUS", "SLURM_JOB_GPUS"
"""The environment variables in which Slurm lists the GPUs of a job."""

_cpu_quota = cache(proclimits.get_cpu_limit)


def usable_cores() -> int:
    """Return the number of cores that this process may use.

    In a container or under Slurm, its affinity and its CPU quota allow fewer than the machine has.
    """
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min(cores, math.ceil(_cpu_quota() or cores))


@cache
def usable_memory() -> int:
    """Return the bytes that this process may hold: its job's limit, or else all of the memory."""
    if budget := proclimits.get_memory_budget():
        return budget.limit
    return proclimits.get_machine_memory_bytes() or _ASSUMED_MEMORY


def processor_facts() -> dict[str, str]:
    """Return the first processor's fields in /proc/cpuinfo, or else only its "model name"."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        first_processor = takewhile(str.strip, lines)  # a blank line ends each processor
        fields = (line.partition(":") for line in first_processor)
        return {name.strip(): value.strip() for name, _, value in fields}
    return {"model name": platform.processor()}


def visible_gpus() -> list[str]:
    """Return the NVIDIA GPUs that JAX would use, by the names that CUDA_VISIBLE_DEVICES takes."""
    if os.environ.get("JAX_PLATFORMS", "").startswith("cpu") or not has_cuda_plugin():
        return []
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        try:
            listed = subprocess.run(query, capture_output=True, text=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            return []
    return _parse_gpus(listed)


def gpu_grant() -> str | None:
    """Return the environment variable that gives this job a GPU, as NAME=VALUE, if any does."""
    # Where it is set, CUDA_VISIBLE_DEVICES has the last word, since it can hide them all.
    is_set = "CUDA_VISIBLE_DEVICES" in os.environ
    names = ("CUDA_VISIBLE_DEVICES",) if is_set else _SLURM_GPU_VARIABLES
    for name in names:
        if _parse_gpus(os.environ.get(name, "")):
            return f"{name}={os.environ[name]}"
    return None


def has_cuda_plugin() -> bool:
    """Tell whether JAX's plugin for some version of CUDA is installed, without importing it."""
    return any(re.fullmatch(r"jax_cuda\d+_plugin", module.name) for module in iter_modules())


def _parse_gpus(listed: str) -> list[str]:
    """Split a list of GPUs. Like CUDA, stop at an entry that names none, such as -1."""
    return list(takewhile(_GPU_NAME.fullmatch, listed.replace(",", " ").split()))
