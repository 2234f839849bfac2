"""What a sweep asks of the place where it runs."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Protocol, TypeVar

from jaxcontract.settings.options import Options

if TYPE_CHECKING:
    from jaxcontract.engine.engine import Engine

Answer = TypeVar("Answer")
Task = Callable[["Engine"], Answer]
"""What an engine is to do for one part."""

_MOST_PARTS = 16


class Runner(Protocol):
    shares_memory: bool
    """Whether a task can fill the caller's arrays."""

    def check_device(self) -> None:
        """Raise `InputError` now if the sweep would fail for want of a device. This starts JAX."""

    def run(
        self, parts: Iterable[int], task: Callable[[int], Task[Answer]], check: Callable[[], None]
    ) -> Iterator[tuple[int, Answer]]:
        """Yield each part's answer as it comes. Few tasks are made ahead, which bounds memory.

        `check` is called several times a second, and raises if the run is to stop.
        """


def parts_at_once(cores: int, *, has_gpus: bool) -> int:
    """How many parts must be under way for the engine to have the next one always.

    One core encodes a part. Without GPUs, most cores are busy solving the others.
    """
    return min(cores + 1 if has_gpus else 2 + cores // 6, _MOST_PARTS)


@dataclass(frozen=True)
class Order:
    """What one sweep asks of each process that works for it."""

    options: Options
    device: str | None
    """The kind of device, if the user chose one."""
    sweep: bytes = field(default_factory=lambda: os.urandom(8))
    """Tells sweeps apart, so that the smaller calls after a lack of memory end with the sweep."""


def check_device(order: Order) -> None:
    """Raise `InputError` if this process lacks the device, or cannot use it. This starts JAX."""
    from jaxcontract.engine.backend import choose_backend

    choose_backend(order.options, device=order.device)


@lru_cache(maxsize=8)
def engine_for(order: Order, cores: int | None = None) -> "Engine":
    """This process's engine for a sweep. Raises `InputError` if it lacks the device."""
    return _engine(order.options, order.device, cores).afresh()


@lru_cache(maxsize=8)
def _engine(options: Options, device: str | None, cores: int | None) -> "Engine":
    from jaxcontract.engine.backend import choose_backend
    from jaxcontract.engine.engine import Engine

    return Engine(options, choose_backend(options, cores, device=device))
