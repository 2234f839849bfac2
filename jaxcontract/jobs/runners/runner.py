"""What a sweep asks of the place where it runs."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Protocol, TypeVar

from jaxcontract.settings.options import Options

if TYPE_CHECKING:
    from jaxcontract.engine.engine import Engine

Answer = TypeVar("Answer")
Task = Callable[["Engine"], Answer]
"""What an engine is to do for one part."""


class Runner(Protocol):
    shares_memory: bool
    """Whether a task can fill the caller's arrays."""

    def run(
        self, parts: Iterable[int], task: Callable[[int], Task[Answer]], check: Callable[[], None]
    ) -> Iterator[tuple[int, Answer]]:
        """Yield each part's answer as it comes. Few tasks are made ahead, which bounds memory.

        `check` is called several times a second, and raises if the run is to stop.
        """


def parts_at_once(cores: int) -> int:
    """The engine spreads one part over all cores, but one core encodes it. With this many parts
    under way, the engine always has the next."""
    return min(2 + cores // 6, 16)


@lru_cache(maxsize=8)
def shared_engine(options: Options, cores: int | None = None) -> "Engine":
    from jaxcontract.engine.backend import choose_backend
    from jaxcontract.engine.engine import Engine

    return Engine(options, choose_backend(options, cores))
