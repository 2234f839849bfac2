"""The empirical distribution of one demand: its distinct values, sorted and counted."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
IndexArray = NDArray[np.intp]

_NOISE = 1e-9
"""Values closer than this share of their size are one value, reached by different arithmetic."""
_MOST_SAMPLED_VALUES = 4096
"""The resolution is inferred from at most this many distinct values around the median."""
_LEAST_COMMON_VALUES = 8
"""At least this many of the sampled values are used, even if fewer hold nearly all rows."""
_MOST_DIVISIONS = 100
"""The least gap between two values may be up to this many steps of the resolution."""


class Tally:
    """The distinct values of one demand, with cumulative counts of the rows that have them.

    Attributes:
        rows: The number of rows that were counted.
        values: The n distinct values, in rising order. `len` gives n.
        below: n + 1 counts. `below[i]` rows are less than `values[i]`, and `below[n]` is `rows`.
    """

    def __init__(self, demand: Floats) -> None:
        ordered = np.sort(demand)
        self.rows = len(ordered)
        is_new = np.ones(self.rows + 1, bool)
        np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:-1])
        self.below = np.flatnonzero(is_new)
        are_all_distinct = len(self.below) > self.rows
        self.values = ordered if are_all_distinct else ordered[self.below[:-1]]

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def demand_below(self) -> Floats:
        """For each entry of `below`, the total demand of the rows that it counts."""
        sums = np.zeros(len(self.below))  # in place, since fresh memory costs more than the sums
        np.subtract(self.below[1:], self.below[:-1], out=sums[1:])
        sums[1:] *= self.values
        return np.cumsum(sums, out=sums)

    def index_at_rank(self, ranks: np.ndarray | list[int]) -> IndexArray:
        """The index in `values` of the rows with these ranks, where the smallest row has rank 0."""
        return self.below.searchsorted(ranks, "right") - 1

    def served(self, margins: Floats) -> Floats:
        """L(z) for each margin z: the mean over all rows of min(demand, max(z, 0))."""
        margins = margins.clip(min=0)
        # Neighbouring types have close margins, so only a short stretch need be searched.
        first, last = self.values.searchsorted(
            [margins.min(initial=np.inf), margins.max(initial=0)]
        )
        first_capped = first + self.values[first:last].searchsorted(margins)
        capped_rows = self.rows - self.below[first_capped]
        return (self.demand_below[first_capped] + margins * capped_rows) / self.rows

    def landmarks(self, most: int) -> IndexArray:
        """The rising indices of up to `most` values that summarise the distribution.

        They include the first and the last value. Three eighths are evenly spaced by rows, and
        three eighths by total demand. The rest lie ever closer together towards either end.
        """
        if len(self) <= most:
            return np.arange(len(self))
        shares = np.linspace(0, 1, 3 * most // 8, endpoint=False)
        from_end = np.geomspace(1, self.rows / 2, most // 8 - 1)
        ranks = np.concatenate([shares * self.rows, from_end, self.rows - from_end])
        by_rows = self.index_at_rank(ranks.astype(np.intp))
        by_demand = self.demand_below.searchsorted(shares * self.demand_below[-1], "right") - 1
        return np.union1d(by_rows, by_demand)

    @cached_property
    def resolution(self) -> float:
        """The step to which the values were rounded, in whatever unit, or else their least gap.

        The step is the greatest common divisor of the gaps between the commonest values, so a few
        values that were filled in by hand do not change it.
        """
        middle = int(self.below.searchsorted(self.rows // 2))
        start = max(0, min(middle - _MOST_SAMPLED_VALUES // 2, len(self) - _MOST_SAMPLED_VALUES))
        counts = np.diff(self.below[start : start + _MOST_SAMPLED_VALUES + 1])
        commonest_first = np.argsort(-counts, kind="stable")
        enough = np.cumsum(counts[commonest_first]).searchsorted(0.95 * counts.sum()) + 1
        common = np.sort(self.values[start + commonest_first[: max(enough, _LEAST_COMMON_VALUES)]])
        gaps = np.diff(common)
        gaps = gaps[gaps > _NOISE * common[1:]]
        if not len(gaps):
            return _NOISE * float(self.values[-1])
        step = _common_divisor(gaps)
        # Counts that became rates and were rounded again, as to 0.33 and 0.67, keep their own step.
        shortest = gaps[gaps < gaps.min() + 1.5 * step]
        is_dense = counts.sum() >= 3 * len(counts) and len(shortest) >= max(2, len(gaps) / 2)
        return float(shortest.mean() if is_dense and gaps.min() > 2.5 * step else step)


def _common_divisor(gaps: Floats) -> float:
    """The largest step of which the gaps are nearly whole multiples, or else the least gap."""
    # Only short gaps are compared, since a long one would multiply the rounding of the least.
    ratios = gaps[gaps <= 30 * gaps.min()] / gaps.min()
    multiples = np.arange(1, _MOST_DIVISIONS + 1)[:, None] * ratios
    are_whole = (np.abs(multiples - multiples.round()) < 2e-3).all(axis=1)
    return gaps.min() / (1 + are_whole.argmax())
