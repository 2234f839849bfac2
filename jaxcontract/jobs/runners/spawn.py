"""A Dask cluster of our own: spawned processes that listen on loopback only."""

import asyncio
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from distributed import Client, Nanny, Scheduler, SpecCluster, Status

from jaxcontract.jobs.runners import worker
from jaxcontract.jobs.runners.cluster import connect
from jaxcontract.system.errors import InputError, JobError
from jaxcontract.system.gpus import visible_gpus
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


class _Nanny(Nanny):
    """Starts its worker with some variables set from the very beginning.

    Dask's own sets them only once the worker has imported the main script, which may start JAX.
    """

    def __init__(
        self, *arguments: Any, variables: dict[str, str], turn: asyncio.Lock, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self._variables, self._turn = variables, turn

    async def instantiate(self) -> Status:
        if not self._variables:
            return await super().instantiate()
        async with self._turn:  # a process inherits our environment, which all nannies share
            with _restored(*self._variables):
                os.environ.update(self._variables)
                return await super().instantiate()


@contextmanager
def spawn_cluster(workers: int, device: str | None = None) -> Iterator[Client]:
    options = {
        **_LOOPBACK,
        "nthreads": max(1, usable_cores() // workers),
        "memory_limit": 0,  # a few parts at most are held, so there is nothing to spill
        "preload": [worker.__name__],
        "silence_logs": logging.CRITICAL,
    }
    environments = worker_environments(workers, visible_gpus(), device)
    options["turn"] = asyncio.Lock()
    specs = {
        number: {"cls": _Nanny, "options": options | {"variables": variables}}
        for number, variables in enumerate(environments)
    }
    with dask.config.set(_CONFIG), _restored("PYTHONHASHSEED", "__DASK_PARENT_PID"):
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
def _restored(*variables: str) -> Iterator[None]:
    """Undo what is set in our own environment for the sake of starting a worker."""
    before = {name: os.environ.get(name) for name in variables}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def worker_environments(
    workers: int, gpus: list[str], device: str | None = None
) -> list[dict[str, str]]:
    """Deal out the GPUs. Workers cannot share one, since each takes 75% of its memory."""
    if not gpus:
        return [{}] * workers
    if device == "cpu":
        return [{"JAX_PLATFORMS": "cpu"}] * workers
    if workers > len(gpus):
        raise InputError(
            f"Each worker needs a GPU of its own, but there are {len(gpus)} for {workers} workers. "
            'Ask for fewer workers, or for --device cpu (device="cpu" in Python).'
        )
    return [{"CUDA_VISIBLE_DEVICES": ",".join(gpus[first::workers])} for first in range(workers)]
