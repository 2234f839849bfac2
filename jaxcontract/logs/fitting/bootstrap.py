"""Resampling a log in blocks, which keep the likeness of neighbouring periods."""

import math
from collections.abc import Iterator

import numpy as np

from jaxcontract.logs.log import Periods
from jaxcontract.logs.tally import Floats

_MOST_ROWS = 2**17
"""Enough to see how correlation fades."""
_QUIET_LAGS = 5


def resampled(periods: Periods, block: int, random: np.random.Generator) -> Iterator[Periods]:
    """Logs as long as this one, of blocks that start anywhere and wrap round its end.

    One in which a demand is constant cannot be fitted, and is passed over.
    """
    rows = len(periods)
    while True:
        starts = random.integers(rows, size=(-(-rows // block), 1))
        sample = periods[(starts + np.arange(block)).ravel()[:rows] % rows]
        if len(sample.types) > 1 and len(sample.bursts) > 1:
            yield sample


def block_length(periods: Periods) -> int:
    """The longer that either demand needs. A resample still has four blocks or more."""
    rows = len(periods)
    reach = max(_reach(each[:_MOST_ROWS]) for each in (periods.scheduled, periods.bursty))
    return max(1, min(math.ceil((1.5 * reach**2 * rows) ** (1 / 3)), rows // 4))


def _reach(series: Floats) -> float:
    """The mean lag of the autocorrelations, each lag weighed by its own.

    The rule is that of Politis and White (2004): a flat-topped window twice as long as the lags
    at which a correlation stands out from noise.
    """
    rows, centred = len(series), series - series.mean()
    if not centred.any():
        return 0.0
    spectrum = np.abs(np.fft.rfft(centred / np.abs(centred).max(), 2 * rows)) ** 2
    covariances = np.fft.irfft(spectrum)[: min(rows, math.isqrt(rows) + _QUIET_LAGS + 1)]
    correlations = covariances[1:] / covariances[0]
    is_quiet = np.abs(correlations) < 2 * math.sqrt(math.log10(rows) / rows)
    lags = np.arange(1, len(correlations) + 1)
    loud = next((at for at in lags - 1 if is_quiet[at : at + _QUIET_LAGS].all()), len(lags))
    weighed = 2 * correlations * np.clip(2 - lags / max(loud, 1), 0, 1)
    return abs(weighed @ lags) / max(1 + weighed.sum(), 0.1)
