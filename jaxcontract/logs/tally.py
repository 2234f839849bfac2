"""One demand of a log, sorted and counted."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Places = NDArray[np.intp]

_NOISE = 1e-9
"""Values closer than this share of their size are one value, reached by different arithmetic."""
_LATTICE_VALUES, _LEAST_LATTICE_VALUES, _MOST_DIVISIONS = 4096, 8, 100


class Tally:
    """The distinct `values` in rising order. `below` counts the rows under each, and then all."""

    def __init__(self, demand: Floats) -> None:
        ordered = np.sort(demand)
        self.rows = len(ordered)
        is_new = np.ones(self.rows + 1, bool)
        np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:-1])
        self.below = np.flatnonzero(is_new)
        self.values = ordered if len(self.below) > self.rows else ordered[self.below[:-1]]

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def demand_below(self) -> Floats:
        """The sum of the rows that `below` counts."""
        sums = np.zeros(len(self.below))  # in place, since fresh memory costs more than the sums
        np.subtract(self.below[1:], self.below[:-1], out=sums[1:])
        sums[1:] *= self.values
        return np.cumsum(sums, out=sums)

    def served(self, margins: Floats) -> Floats:
        """L, the mean of min(value, margin), or 0 for a negative margin."""
        margins = margins.clip(min=0)
        # Neighbouring types have close margins, so only a short stretch need be searched.
        first, last = self.values.searchsorted(
            [margins.min(initial=np.inf), margins.max(initial=0)]
        )
        met = first + self.values[first:last].searchsorted(margins)
        return (self.demand_below[met] + margins * (self.rows - self.below[met])) / self.rows

    def landmarks(self, most: int) -> Places:
        """The places of up to `most` values, with the first and the last, that outline the rest.

        Between two of them lie few rows and little demand, and ever fewer rows towards either end.
        """
        if len(self) <= most:
            return np.arange(len(self))
        even = np.linspace(0, 1, 3 * most // 8, endpoint=False)
        from_end = np.geomspace(1, self.rows / 2, most // 8 - 1)
        ranks = np.concatenate([even * self.rows, from_end, self.rows - from_end]).astype(np.intp)
        demand = self.demand_below
        after = [self.below.searchsorted(ranks, "right")]
        after.append(demand.searchsorted(even * demand[-1], "right"))
        return np.unique(np.concatenate(after) - 1)

    @cached_property
    def resolution(self) -> float:
        """The step to which the values were rounded, in whatever unit, or else their least gap.

        The commonest values decide, so that a few which were filled in by hand do not.
        """
        middle = int(self.below.searchsorted(self.rows // 2))
        start = max(0, min(middle - _LATTICE_VALUES // 2, len(self) - _LATTICE_VALUES))
        counts = np.diff(self.below[start : start + _LATTICE_VALUES + 1])
        order = np.argsort(-counts, kind="stable")
        enough = np.cumsum(counts[order]).searchsorted(0.95 * counts.sum()) + 1
        values = np.sort(self.values[start + order[: max(enough, _LEAST_LATTICE_VALUES)]])
        gaps = np.diff(values)
        gaps = gaps[gaps > _NOISE * values[1:]]
        if not len(gaps):
            return _NOISE * float(self.values[-1])
        # Only short gaps are compared, since a long one would multiply the rounding of the least.
        ratios = gaps[gaps <= 30 * gaps.min()] / gaps.min()
        steps = np.arange(1, _MOST_DIVISIONS + 1)[:, None] * ratios
        is_lattice = (np.abs(steps - steps.round()) < 2e-3).all(axis=1)
        step = gaps.min() / (1 + is_lattice.argmax())
        # Counts that became rates and were rounded again, as to 0.33 and 0.67, keep their own step.
        shortest = gaps[gaps < gaps.min() + 1.5 * step]
        is_dense = counts.sum() >= 3 * len(counts) and len(shortest) >= max(2, len(gaps) / 2)
        return float(shortest.mean() if is_dense and gaps.min() > 2.5 * step else step)
