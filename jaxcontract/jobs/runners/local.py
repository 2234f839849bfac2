"""Solving parts in this process, on all its cores or devices."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import chain, islice

from jaxcontract.jobs.runners.runner import (
    Answer,
    Order,
    Task,
    check_device,
    engine_for,
    parts_at_once,
)
from jaxcontract.system.forks import check_jax_can_run
from jaxcontract.system.machine import usable_cores, usable_memory

_PART_BYTES = 2**29
"""Room for a part with menus, its encoded copy and its share of all else."""


@dataclass
class LocalRunner:
    """Threads solve and encode parts, while the caller's thread stores them and hears signals."""

    order: Order
    shares_memory: bool = True

    def __post_init__(self) -> None:
        check_jax_can_run()

    def check_device(self) -> None:
        check_device(self.order)

    def run(
        self, parts: Iterable[int], task: Callable[[int], Task[Answer]], check: Callable[[], None]
    ) -> Iterator[tuple[int, Answer]]:
        parts = iter(parts)
        if (first := next(parts, None)) is None:  # a finished sweep need not start JAX
            return
        parts, engine = chain([first], parts), engine_for(self.order)
        wanted = parts_at_once(usable_cores(), has_gpus=engine.has_gpus)
        lanes = min(wanted, max(usable_memory() // _PART_BYTES, 1))
        pool = ThreadPoolExecutor(lanes, thread_name_prefix="jaxcontract-part")
        pending: dict[Future[Answer], int] = {}
        try:
            while True:
                check()
                # One more than there are lanes, so that none waits while a part is written.
                for part in islice(parts, lanes + 1 - len(pending)):
                    pending[pool.submit(task(part), engine)] = part
                if not pending:
                    return
                # Waking now and then lets a signal in, whichever thread it was delivered to.
                if done := wait(pending, timeout=0.25, return_when=FIRST_COMPLETED).done:
                    earliest = min(done, key=pending.__getitem__)
                    yield pending.pop(earliest), earliest.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
