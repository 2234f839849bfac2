"""Sampled designs. A point depends only on the seed and its position, never on the chunk."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxcontract.settings.factors import Axis, Columns, Positions, between

DESIGNS = ("sobol", "random")
MOST_SAMPLES = 2**31


class Interval(NamedTuple):
    start: float
    stop: float
    log: bool


@dataclass(frozen=True)
class Samples:
    intervals: Mapping[str, Interval]
    count: int
    design: str
    seed: int

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.intervals)

    def __len__(self) -> int:
        return self.count

    def take(self, positions: Positions) -> Columns:
        places, columns = positions.astype(np.uint64), {}
        seed = _mix(np.array([self.seed], np.uint64))
        keys = _mix(seed + np.arange(len(self.intervals), dtype=np.uint64))
        for dimension, (name, interval) in enumerate(self.intervals.items()):
            if self.design == "random":
                bits = _mix(keys[dimension] + places * np.uint64(_GOLDEN))
            else:  # a random digital shift keeps the sequence's balance
                bits, gray = np.full(len(places), keys[dimension]), places ^ (places >> 1)
                for bit, direction in enumerate(
                    _directions(len(self.intervals), self.count)[:, dimension]
                ):
                    bits ^= (gray >> bit & 1) * direction
            values = between(interval.start, interval.stop, (bits >> 11) / 2**53, interval.log)
            columns[name] = values.clip(min(interval[:2]), max(interval[:2]))
        return columns

    def describe(self) -> Axis:
        ranges = [
            {"name": name, "from": each.start, "to": each.stop, "log": each.log}
            for name, each in self.intervals.items()
        ]
        return {"samples": self.count, "design": self.design, "seed": self.seed, "ranges": ranges}


@cache
def _directions(dimensions: int, count: int) -> np.ndarray:
    """Sobol's direction numbers. SciPy can reach a far point only by passing all before it."""
    from scipy.stats import qmc

    sequence, found = qmc.Sobol(dimensions, scramble=False, bits=32), []
    for bit in range(max(count - 1, 1).bit_length()):
        sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)  # Gray code 2**bit
        found.append(sequence.random(1)[0] * 2**32)
    return np.array(found).astype(np.uint64) << 32


_GOLDEN = 0x9E3779B97F4A7C15


def _mix(state: np.ndarray) -> np.ndarray:
    """SplitMix64's output function. NumPy does not promise to keep its streams between releases."""
    state = state + np.uint64(_GOLDEN)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> shift)) * np.uint64(factor)
    return state ^ (state >> 31)
