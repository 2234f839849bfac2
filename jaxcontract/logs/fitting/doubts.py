"""Where a log does not look like the model. A doubt is both large and beyond chance."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcontract.logs.fitting.estimate import Estimate
from jaxcontract.logs.log import Log, Periods
from jaxcontract.tables.groups import name_groups

_LEAST_GAP, _KOLMOGOROV = 0.03, 1.36
"""The second, over the root of the rows, is a gap that one true distribution in twenty shows."""
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.15, 3
_MOST_RANKED = 2**17

_FROM_THE_ROWS = "a price list from the rows themselves (fit_menu, or `menu --log`)"
_SPLIT = "Split the log into groups that are more alike (by=, or --by), such as sites or hours"


def doubts(
    log: Log, fits: Mapping[str, Sequence[tuple[str, Estimate]]], named: set[str]
) -> list[str]:
    """A remark on each demand that fits poorly, and one on their correlation."""
    found = []
    for kind, chosen in fits.items():
        gaps = {
            group: estimate.gap
            for group, (part, (_, estimate)) in enumerate(zip(log.parts, chosen, strict=True))
            if estimate.gap > max(_LEAST_GAP, _KOLMOGOROV / math.sqrt(len(part)))
        }
        if gaps:
            demand, worst = f"{kind} demand ({log.columns[kind]})", max(gaps, key=gaps.__getitem__)
            verdict = f"No family fits {demand} well"
            if kind in named:
                verdict = f"The {chosen[worst][0]} family does not fit {demand} well"
            found.append(
                f"{verdict}{_where(log, gaps)}: the fitted cdf is off by up to {gaps[worst]:.0%}"
                f" of the rows, so profits from this fit may mislead. {_SPLIT}, or make "
                f"{_FROM_THE_ROWS}."
            )
    correlations = {
        group: each
        for group, part in enumerate(log.parts)
        if abs(each := rank_correlation(part))
        > max(_LEAST_CORRELATION, _STANDARD_ERRORS / math.sqrt(len(part)))
    }
    if correlations:
        found.append(
            f"The two demands are correlated{_where(log, correlations)}, with a rank correlation "
            f"of {'up to ' * (len(correlations) > 1)}{max(correlations.values(), key=abs):.2f}, "
            f"but the model takes them to be independent. {_SPLIT}, or replay {_FROM_THE_ROWS} to "
            "see what it earns."
        )
    return found


def rank_correlation(periods: Periods) -> float:
    """Spearman's, which no outlier sways. The rows of a long log are sampled."""
    if len(periods) > _MOST_RANKED:
        # An even stride could fall in step with the hours of the day.
        periods = periods[np.random.default_rng(0).integers(len(periods), size=_MOST_RANKED)]
    demands = pd.DataFrame({"scheduled": periods.scheduled, "bursty": periods.bursty})
    return float(demands.corr("spearman").iloc[0, 1])


def _where(log: Log, sizes: Mapping[int, float]) -> str:
    return name_groups(log.groups, sorted(sizes, key=lambda group: -abs(sizes[group])))
