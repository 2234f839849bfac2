"""Timing contenders in turn, so that a slow spell of the machine hits them all."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float
    """The best warm run."""
    first: float
    """How much longer the first run took, which is mostly compilation."""
    answer: Any


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Timing]:
    times: dict[str, list[float]] = {name: [] for name in contenders}
    answers: dict[str, Any] = {}
    for _ in range(1 + rounds):
        for name, run in contenders.items():
            answers.pop(name, None)
            start = time.perf_counter()
            answers[name] = run()
            times[name].append(time.perf_counter() - start)
    return {
        name: Timing(min(warm), max(first - min(warm), 0), answers[name])
        for name, (first, *warm) in times.items()
    }


def report(what: str, figure: float, detail: str = "") -> None:
    print(f"  {what:<58}{figure:>8.2f}  {detail}".rstrip(), flush=True)
