"""The circular block bootstrap, which keeps the correlation between neighbouring periods.

The length of a block follows the rule of Politis and White (2004).
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxcontract.logs.log import Periods
from jaxcontract.logs.tally import Floats

_MOST_ROWS = 2**17
"""This many rows are enough to see how correlation fades."""
_QUIET_LAGS = 5
"""Correlation has faded once it cannot be told from noise at this many lags in a row."""


def resampled(periods: Periods, block: int, random: np.random.Generator) -> Iterator[Periods]:
    """Endless resamples of a group, each with as many periods as the group.

    A resample joins runs of `block` periods, which start anywhere and wrap round the group's end.
    A resample in which a demand is constant cannot be fitted, and is passed over.
    """
    rows = len(periods)
    while True:
        starts = random.integers(rows, size=(math.ceil(rows / block), 1))
        sample = periods[(starts + np.arange(block)).ravel()[:rows] % rows]
        if len(sample.types) > 1 and len(sample.bursts) > 1:
            yield sample


def block_length(periods: Periods) -> int:
    """The periods in a block: (1.5·lag²·rows)^⅓, for the larger mean lag of the two demands.

    A block is at most a quarter of the group.
    """
    rows = len(periods)
    lag = max(_mean_lag(demand[:_MOST_ROWS]) for demand in (periods.scheduled, periods.bursty))
    return max(1, min(math.ceil((1.5 * lag**2 * rows) ** (1 / 3)), rows // 4))


def _mean_lag(series: Floats) -> float:
    """|Σ |k|·ρₖ| / Σ ρₖ over all lags k, where ρₖ is the autocorrelation of the series.

    The sums are tapered by a flat-topped window, twice as long as the lags at which a correlation
    stands out from noise.
    """
    rows = len(series)
    centred = series - series.mean()
    if not centred.any():
        return 0.0
    spectrum = np.abs(np.fft.rfft(centred / np.abs(centred).max(), 2 * rows)) ** 2
    covariances = np.fft.irfft(spectrum)[: min(rows, math.isqrt(rows) + _QUIET_LAGS + 1)]
    correlations = covariances[1:] / covariances[0]
    lags = np.arange(1, len(correlations) + 1)
    is_quiet = np.abs(correlations) < 2 * math.sqrt(math.log10(rows) / rows)
    fading_points = (at for at in range(len(lags)) if is_quiet[at : at + _QUIET_LAGS].all())
    correlated_lags = next(fading_points, len(lags))
    window = np.clip(2 - lags / max(correlated_lags, 1), 0, 1)
    weights = 2 * correlations * window  # twice, for the negative lags
    return abs(weights @ lags) / max(1 + weights.sum(), 0.1)
