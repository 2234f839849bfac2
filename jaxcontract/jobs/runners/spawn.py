"""A Dask cluster of our own: spawned processes that listen on loopback only."""

import logging
import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pkgutil import iter_modules

import dask
from distributed import Client, Nanny, Scheduler, SpecCluster

from jaxcontract.jobs.runners import worker
from jaxcontract.jobs.runners.cluster import connect
from jaxcontract.system.errors import InputError, JobError
from jaxcontract.system.machine import usable_cores

_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}

_CONFIG = {
    # A process that forks after JAX has started hangs.
    "distributed.worker.multiprocessing-method": "spawn",
    # Dask's default makes malloc hand back every chunk's buffers, and stays in our environment.
    "distributed.nanny.pre-spawn-environ": {},
    # Nobody sees the profile, and sampling for it takes time from the solver.
    "distributed.worker.profile.enabled": False,
}


@contextmanager
def spawn_cluster(workers: int) -> Iterator[Client]:
    options = {
        **_LOOPBACK,
        "nthreads": max(1, usable_cores() // workers),
        "memory_limit": 0,  # a few parts at most are held, so there is nothing to spill
        "preload": [worker.__name__],
        "silence_logs": logging.CRITICAL,
    }
    specs = {
        number: {"cls": Nanny, "options": options | {"env": environment}}
        for number, environment in enumerate(worker_environments(workers, visible_gpus()))
    }
    with dask.config.set(_CONFIG), _restored("PYTHONHASHSEED"), _restored("__DASK_PARENT_PID"):
        try:
            cluster = SpecCluster(
                specs, {"cls": Scheduler, "options": _LOOPBACK}, silence_logs=logging.CRITICAL
            )
        except (RuntimeError, OSError) as error:
            raise JobError(
                f"Could not start {workers} Dask workers ({error}). Each worker imports the main "
                'script, so a script must call sweep under `if __name__ == "__main__":`.'
            ) from error
        with cluster, connect(cluster.scheduler_address) as client:
            yield client


@contextmanager
def _restored(variable: str) -> Iterator[None]:
    """Undo what Dask sets in our own environment whenever it starts a worker."""
    before = os.environ.get(variable)
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(variable, None)
        else:
            os.environ[variable] = before


def worker_environments(workers: int, gpus: list[str]) -> list[dict[str, str]]:
    """Deal out the GPUs. Workers cannot share one, since each takes 75% of its memory."""
    if not gpus:
        return [{}] * workers
    if workers > len(gpus):
        raise InputError(
            f"Each worker needs a GPU of its own, but there are {len(gpus)} for {workers} workers. "
            "Ask for fewer workers, or set JAX_PLATFORMS=cpu."
        )
    return [{"CUDA_VISIBLE_DEVICES": ",".join(gpus[first::workers])} for first in range(workers)]


def visible_gpus() -> list[str]:
    """The GPUs that JAX would use, found without starting JAX, which would seize them."""
    if os.environ.get("JAX_PLATFORMS", "").startswith("cpu") or not _has_cuda_plugin():
        return []
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        try:
            listed = subprocess.run(query, capture_output=True, text=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            return []
    return [gpu for gpu in listed.replace(",", " ").split() if gpu != "-1"]


def _has_cuda_plugin() -> bool:
    return any(re.fullmatch(r"jax_cuda\d+_plugin", module.name) for module in iter_modules())
