"""The runner that solves parts in this process, and the engine of a process. Imports no JAX.

A sweep describes the work for each part as a `PartTask`, which is a function of an `Engine`. A
*runner* calls those functions wherever it has engines, and hands back their results. Every process
that works for a sweep, a Dask worker included, gets its engine from `engine_for`.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, islice
from typing import TYPE_CHECKING, TypeVar

from jaxcontract.settings.options import Options
from jaxcontract.system.forks import check_jax_can_run
from jaxcontract.system.machine import usable_cores, usable_memory

if TYPE_CHECKING:
    from jaxcontract.engine.engine import Engine

R = TypeVar("R")
PartTask = Callable[["Engine"], R]
"""What an engine is to do for one part. For a cluster, it must be possible to pickle it."""

_MOST_PARTS = 16
"""The most parts that one process works on at once."""
_PART_BYTES = 2**29
"""The memory for a part under way: its menus, their encoded copy, and its share of all else."""


@dataclass(frozen=True)
class EngineSpec:
    """What a process must know to set up its engine for one sweep."""

    options: Options
    """Whether to compute menus, for how many types, and in which precision."""
    device: str | None
    """The kind of device, if the user chose one."""
    sweep_id: bytes = field(default_factory=lambda: os.urandom(8))
    """Tells sweeps apart, so that the smaller calls after a lack of memory end with the sweep."""

    def check_device(self) -> None:
        """Raise `InputError` if this process lacks the device or cannot use it. This starts JAX."""
        from jaxcontract.engine.backend import choose_backend

        choose_backend(self.options, device=self.device)


@lru_cache(maxsize=8)
def engine_for(spec: EngineSpec, cores: int | None = None) -> "Engine":
    """Return this process's engine for a sweep. Raises `InputError` if it lacks the device."""
    return _shared_engine(spec.options, spec.device, cores).afresh()


@lru_cache(maxsize=8)
def _shared_engine(options: Options, device: str | None, cores: int | None) -> "Engine":
    """Return the engine whose threads serve all sweeps with these options."""
    from jaxcontract.engine.backend import choose_backend
    from jaxcontract.engine.engine import Engine

    return Engine(options, choose_backend(options, cores, device=device))


def parts_at_once(cores: int, *, has_gpus: bool) -> int:
    """Return how many parts must be under way for an engine never to lack work.

    Encoding a part takes one core. With GPUs all cores can encode, while without them most cores
    are busy solving.
    """
    return min(cores + 1 if has_gpus else 2 + cores // 6, _MOST_PARTS)


@dataclass
class LocalRunner:
    """The runner for this process, on all its cores or devices.

    Threads solve and encode the parts, while the calling thread stores them and receives signals.
    """

    spec: EngineSpec
    """How to set up the engine."""
    shares_memory: bool = True
    """True, since tasks run in this process and can write straight into its arrays."""

    def __post_init__(self) -> None:
        check_jax_can_run()

    def check_device(self) -> None:
        """Raise `InputError` now if the sweep would fail for want of a device. This starts JAX."""
        self.spec.check_device()

    def run(
        self, parts: Iterable[int], task: Callable[[int], PartTask[R]], check: Callable[[], None]
    ) -> Iterator[tuple[int, R]]:
        """Run each part's task, and yield the part's number and its result as each finishes.

        Args:
            parts: The numbers of the parts.
            task: Makes the task for a part. Few are made ahead of their use, which bounds memory.
            check: Is called several times a second, and raises if the run is to stop.
        """
        parts = iter(parts)
        first = next(parts, None)
        if first is None:  # a finished sweep need not start JAX
            return
        parts = chain([first], parts)
        engine = engine_for(self.spec)
        parts_in_memory = max(usable_memory() // _PART_BYTES, 1)
        threads = min(parts_at_once(usable_cores(), has_gpus=engine.has_gpus), parts_in_memory)
        pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxcontract-part")
        pending: dict[Future[R], int] = {}
        try:
            while True:
                check()
                # One more than there are threads, so that none waits while a part is written.
                for part in islice(parts, threads + 1 - len(pending)):
                    pending[pool.submit(task(part), engine)] = part
                if not pending:
                    return
                # Waking now and then lets a signal in, whichever thread it was delivered to.
                done, _ = wait(pending, timeout=0.25, return_when=FIRST_COMPLETED)
                if done:
                    earliest = min(done, key=pending.__getitem__)
                    yield pending.pop(earliest), earliest.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
