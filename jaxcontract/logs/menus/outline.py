"""A log of any length in the fixed sizes that the search takes. A short one loses nothing."""

from itertools import pairwise

import numpy as np

from jaxcontract.lists.observed import BURSTS, LANDMARKS, TYPES, Outline
from jaxcontract.logs.log import Periods
from jaxcontract.logs.tally import Floats, Places, Tally
from jaxcontract.numerics.pytree import PyTree

_MOST_DECIMALS = 6


def outline_of(periods: Periods) -> Outline:
    types, bursts = periods.types, periods.bursts
    landmarks = places = _likely_cuts(types, LANDMARKS)
    if len(types) > len(landmarks):
        places = np.union1d(landmarks, _likely_cuts(types, TYPES - LANDMARKS - 1))
    ends, demand = np.append(places, len(types)), types.demand_below
    kinks = bursts.landmarks(BURSTS - 1)
    values = np.append(0, bursts.values[kinks])
    fields: dict[str, PyTree] = {
        "types": _padded(types.values[places], TYPES),
        "above": _padded(1 - types.below[ends] / types.rows, TYPES),
        "demand_above": _padded((demand[-1] - demand[ends]) / types.rows, TYPES),
        "is_landmark": _padded(np.isin(ends, landmarks), TYPES),
        "bursts": _padded(values, BURSTS),
        "cdf": _padded(np.append(0, bursts.below[kinks + 1]) / bursts.rows, BURSTS),
        "served": _padded(bursts.served(values), BURSTS),
        "steps_per_unit": _steps_per_unit(np.append(types.values[places], values)),
    }
    return Outline(**fields)


def _likely_cuts(types: Tally, most: int) -> Places:
    """Landmarks, and between each two the type that the most rows reach for its size.

    An item earns more the more its lowest type wants and the more types lie above. So within a
    short stretch its best start is that type: after a gap, at a common value, or just by luck.
    """
    if len(types) <= most:
        return np.arange(len(types))
    landmarks = types.landmarks(most // 2)
    found = []
    for start, end in pairwise(landmarks):
        values, below = types.values[start : end + 1], types.below[start : end + 1]
        slope = (below[-1] - below[0]) / (values[-1] - values[0])
        found.append(start + ((values - values[0]) * slope - below).argmax())
    return np.union1d(landmarks, found)


def _steps_per_unit(values: Floats) -> np.float64:
    """The least power of ten that makes them all whole, or 0."""
    for steps in 10.0 ** np.arange(_MOST_DECIMALS + 1):
        if np.array_equal((values * steps).round() / steps, values):
            return steps
    return np.float64(0)


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values, (0, size - len(values)), "edge")
