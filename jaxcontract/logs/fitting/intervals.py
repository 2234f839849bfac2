"""Observed values as intervals, whose probabilities make the likelihood."""

from typing import NamedTuple

import numpy as np

from jaxcontract.logs.tally import Floats, Tally

_MOST = 512
"""Merging neighbours into this many intervals costs an estimate under 0.1% of its precision."""


class Intervals(NamedTuple):
    """Half a step of the resolution to either side of each value, or run of values, but not
    below 0. They are in units of the values' standard deviation, so no fit depends on the unit."""

    start: Floats
    end: Floats
    share: Floats
    """Of the rows."""
    step: float
    """The resolution."""
    mean: float
    unit: float
    """The standard deviation, in the log's own unit."""

    @classmethod
    def of(cls, tally: Tally, resolution: float) -> "Intervals":
        """The first and the last value are never merged, since bounds depend on them."""
        firsts = np.union1d(tally.landmarks(_MOST), [1])
        ends = np.append(firsts[1:], len(tally))
        first, last = tally.values[firsts], tally.values[ends - 1]
        share = (tally.below[ends] - tally.below[firsts]) / tally.rows
        middle = (first + last) / 2
        mean = share @ middle
        unit = last[-1] * np.sqrt(share @ ((middle - mean) / last[-1]) ** 2)
        reach = np.maximum(resolution / 2, 1e-10 * last)  # or a far outlier's would round to 0
        start, end = np.maximum(first - reach, 0), last + reach
        return cls(start / unit, end / unit, share, resolution / unit, mean / unit, unit)
