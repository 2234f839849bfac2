"""From one of SciPy's distributions to a curve, with an estimate of that curve's error."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from jaxcontract.demand.curve import CAPACITIES, Curve, Floats
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import quoted

_SCHEDULED_TAIL = float(stats.norm.sf(4))
"""The probability beyond each default bound of scheduled demand."""
_BURSTY_TAIL = 1e-12
"""The probability of the largest bursts that become one atom."""
_FIRST_CELLS, _CELLS = 512, CAPACITIES[0] // 2 - 1
_MOST_DOUBLINGS = 200
_LEAST_WEIGHT = 1e-300


class Tabulation:
    """One distribution behind the few names that its two generations spell differently."""

    def __init__(self, distribution: Any, low: float | None, high: float | None) -> None:
        self._given = distribution = _with_parameters(distribution)
        self._low, self._high = low, high
        for name, bound in (("low", low), ("high", high)):
            if bound is not None and not (isinstance(bound, Real) and 0 <= float(bound) < math.inf):
                raise InputError(
                    f"{name} must be one finite number of 0 or more, not {quoted(bound)}. For the "
                    "default, leave it out."
                )
        support = np.array(distribution.support(), float)
        if support.size != 2:
            raise InputError(
                "This distribution has arrays of parameters, but demand of your own is one "
                "distribution. For several, give a sweep its demands=."
            )
        self._support = support.ravel()
        if np.isnan(self._support).any():
            raise InputError(
                "SciPy finds the parameters of this distribution invalid. Correct them."
            )
        self._name = str(
            getattr(
                getattr(distribution, "dist", distribution), "name", type(distribution).__name__
            )
        )
        self._known_to = math.inf
        family = getattr(distribution, "dist", distribution)
        if hasattr(family, "xk"):  # made from a list of values, which `loc` may have moved
            self._given = _Listed(family.xk + (self._support[0] - family.xk[0]), family.pk)
        elif _sums_its_cdf(distribution):
            self._given, self._known_to = _first_values(distribution, *self._support)
        if low is not None or high is not None:
            self._tail(-math.inf if low is None else low, math.inf if high is None else high)

    def __str__(self) -> str:
        return self._name

    def curve(self, kind: str) -> Curve:
        with np.errstate(all="ignore"):
            curve = self._scheduled() if kind == "scheduled" else self._bursty()
        if curve.values[-1] < self._known_to:
            return curve
        if kind == "scheduled":
            raise InputError(
                f"{self} has more than {CAPACITIES[-1] - 2:,} likely values, which is the limit. "
                f"Give tabulate a high below {self._known_to:g}."
            )
        # Its last value stands for all larger ones, so a row that needs it is inaccurate.
        return replace(curve, error=np.append(curve.error[:-1], math.inf))

    def _scheduled(self) -> Curve:
        bottom, top = self._support
        if self._low is None and not math.isfinite(bottom):
            bottom = self._method("ppf", "icdf")(_SCHEDULED_TAIL)
        if self._high is None and not math.isfinite(top):
            top = self._method("isf", "iccdf")(_SCHEDULED_TAIL)
        low = max(float(np.squeeze(bottom)), 0) if self._low is None else float(self._low)
        high = float(np.squeeze(top if self._high is None else self._high))
        tail = self._tail(low, high)
        return self._of_atoms(tail, low, high) or _refined(tail, low, high, high - low)

    def _bursty(self) -> Curve:
        low = -math.inf if self._low is None else self._low
        tail = self._tail(low, math.inf if self._high is None else self._high)
        # Doubling finds the scale and the end, where SciPy's own quantiles may be slow or fail.
        points = np.ldexp(1.0, np.arange(-_MOST_DOUBLINGS, _MOST_DOUBLINGS))
        positive = tail(np.zeros(1))[0]
        if positive <= _BURSTY_TAIL:
            return Curve.of_atoms(np.zeros(1), np.ones(1))
        scale, end = (_first_with(tail, points, each) for each in (positive / 2, _BURSTY_TAIL))
        end = min(end, self._support[1], math.inf if self._high is None else self._high)
        start = max(self._support[0], low, 0)
        return (self._of_atoms(tail, start, end) or _refined(tail, start, end, scale)).from_zero()

    def _tail(self, low: float, high: float) -> Callable[[Floats], Floats]:
        """Prob(X > x | low ≤ X ≤ high), from whichever of SciPy's two tails keeps its digits."""
        cdf, sf = self._method("cdf", "cdf"), self._method("sf", "ccdf")
        before = low - 1e-9 * max(abs(low), 1) * self._is_discrete() if low > -math.inf else low
        falling = sf if np.squeeze(cdf(before)) > 0.5 or high == math.inf else lambda x: -cdf(x)
        first, last = np.ravel(falling(np.array([before, high], float)))
        if not (low <= high and first > last):
            raise InputError(
                f"{self} has no probability between {low:g} and {high:g}. Give a low and a high "
                "between which it has some. Scheduled demand is never below 0."
            )

        def tail(x: Floats) -> Floats:
            found = (np.ravel(falling(x)) - last) / (first - last)
            if np.isnan(found).any():
                raise InputError(
                    f"SciPy gives NaN for the cdf of {self} at {x[np.isnan(found).argmax()]:g}. "
                    "Give a low and a high that leave that out."
                )
            return found.clip(0, 1)

        return tail

    def _is_discrete(self) -> bool:
        kinds = type(getattr(self._given, "dist", self._given)).__mro__
        return any(
            kind.__name__ in ("rv_discrete", "DiscreteDistribution", "_Listed") for kind in kinds
        )

    def _of_atoms(self, tail: Callable[[Floats], Floats], low: float, high: float) -> Curve | None:
        """A discrete distribution as its values, unless they are too many."""
        if not self._is_discrete():
            return None
        values: np.ndarray
        if isinstance(self._given, _Listed):
            values = self._given.xk
        elif high - low < CAPACITIES[-1] - 4:
            anchor = float(np.squeeze(self._method("ppf", "icdf")(0.5)))
            values = anchor + np.arange(math.floor(low - anchor), math.ceil(high - anchor) + 1)
        else:
            return None
        values = np.unique(np.append(values[(values > low) & (values <= high)], low))
        # Halfway to the next value, where rounding cannot hide an atom.
        above = np.append(tail((values[1:] + values[:-1]) / 2), 0)
        weights = -np.diff(above, prepend=1)
        # A value too rare to show in the tail is a type all the same, and may be a bound.
        is_atom = (weights > _LEAST_WEIGHT) | np.isin(values, self._support)
        is_atom |= np.ravel(self._given.pmf(values)) > 0
        return Curve.of_atoms(values[is_atom], weights[is_atom].clip(min=_LEAST_WEIGHT))

    def _method(self, old_name: str, new_name: str) -> Callable[[Any], Any]:
        method = getattr(self._given, old_name, None) or getattr(self._given, new_name)
        if self._is_discrete() and hasattr(self._given, "ccdf") and new_name in ("cdf", "ccdf"):
            return lambda x: method(np.floor(x))  # the new kind interpolates between its values
        return method


class _Listed:
    """Values and their probabilities, with the functions of SciPy's old kind, by bisection."""

    def __init__(self, values: Floats, weights: Floats) -> None:
        self.xk, self._above = values, np.append(np.cumsum(weights[::-1])[::-1], 0)
        self._weights = weights

    def support(self) -> Floats:
        return self.xk[[0, -1]]

    def pmf(self, x: Floats) -> Floats:
        place = self.xk.searchsorted(x).clip(max=len(self.xk) - 1)
        return np.where(self.xk[place] == x, self._weights[place], 0)

    def sf(self, x: Floats) -> Floats:
        return self._above[self.xk.searchsorted(x, "right")]

    def cdf(self, x: Floats) -> Floats:
        return self._above[0] - self.sf(x)

    def isf(self, tail: float) -> float:
        return self.xk[np.argmax(self._above[1:] <= tail)]


def _with_parameters(distribution: Any) -> Any:
    if not (hasattr(distribution, "cdf") and hasattr(distribution, "support")):
        raise InputError(
            "tabulate takes a distribution of one variable from scipy.stats, such as "
            f"stats.gamma(14, scale=2), not {quoted(distribution)}. For values, use Discrete."
        )
    is_family = isinstance(distribution, stats.rv_continuous | stats.rv_discrete)
    # Those that were made from data, or by a class of the user's, may be complete as they are.
    is_built_in = is_family and type(distribution).__name__.endswith("_gen")
    is_built_in = is_built_in and type(distribution).__module__.startswith("scipy")
    if isinstance(distribution, type) or is_built_in or (is_family and distribution.numargs):
        name = getattr(distribution, "name", None) or distribution.__name__
        raise InputError(
            f"The distribution {name} lacks its parameters. Call it with them, as in "
            "stats.gamma(14, scale=2) or stats.Normal(mu=30, sigma=8)."
        )
    return distribution


def _sums_its_cdf(distribution: Any) -> bool:
    """SciPy then adds up all probabilities below a point, which in a long tail takes all memory."""
    family = getattr(distribution, "dist", distribution)
    return isinstance(family, stats.rv_discrete) and type(family)._cdf is stats.rv_discrete._cdf


def _first_values(distribution: Any, first: float, last: float) -> tuple[Any, float]:
    """A list of its values, and the one that stands for all larger ones, or else infinity."""
    if not math.isfinite(first):
        raise InputError("This distribution has no least value. List its values with Discrete.")
    values = first + np.arange(min(last - first + 1, CAPACITIES[-1] - 2))
    weights = distribution.pmf(values)
    weights[-1] += (rest := max(1 - weights.sum(), 0))
    return _Listed(values, weights), values[-1] if rest > _BURSTY_TAIL else math.inf


def _first_with(tail: Callable[[Floats], Floats], points: Floats, probability: float) -> float:
    """The first of these rising points above which lies at most this, or else the last.

    It goes outwards from 1, since some distributions fail far beyond their own scale.
    """
    place = len(points) // 2
    while place < len(points) - 1 and tail(points[place : place + 1])[0] > probability:
        place += 1
    while place and tail(points[place - 1 : place])[0] <= probability:
        place -= 1
    return float(points[place])


def _refined(tail: Callable[[Floats], Floats], low: float, high: float, scale: float) -> Curve:
    """Halve the worst cells until the knots are used up, and then halve them all.

    A cell's fault is how far the tail at its middle is from a straight line. Its probability counts
    a little too, so that no even pattern can hide in it. Far above `scale`, width counts for less.
    """
    if not high > low:
        return Curve.of_atoms(np.array([low]), np.ones(1))
    even = np.linspace(0, 1, _FIRST_CELLS + 1)
    spread = low + scale * np.expm1(even * np.log1p((high - low) / scale))
    knots = np.unique(np.append(spread[:-1], high))
    tails, middles = tail(knots), tail((knots[1:] + knots[:-1]) / 2)
    while True:
        widths, centres = np.diff(knots), (knots[1:] + knots[:-1]) / 2
        faults = np.abs(middles - (tails[1:] + tails[:-1]) / 2)
        urgency = (faults + np.diff(tails) ** 2) * widths / (centres + scale)
        urgency[widths <= 1e-13 * (centres + scale)] = 0
        is_urgent = urgency > max(urgency.max() / 64, 0) if urgency.any() else urgency > 0
        count = min(_CELLS - len(widths), len(widths) // 4, int(is_urgent.sum()))
        if not count:
            break
        worst = np.sort(np.argsort(-urgency, kind="stable")[:count])
        quarters = [tail((knots[worst + side] + centres[worst]) / 2) for side in (0, 1)]
        knots, tails = (
            np.insert(*each)
            for each in ((knots, worst + 1, centres[worst]), (tails, worst + 1, middles[worst]))
        )
        middles[worst] = quarters[0]
        middles = np.insert(middles, worst + 1, quarters[1])

    between = np.arange(1, len(knots))
    above = np.minimum.accumulate(np.insert(tails, between, middles))
    # Halving leaves a smooth cell a quarter of its error, and one with an atom up to half.
    areas = np.repeat(faults * widths * np.where(faults > -np.diff(tails) / 8, 1 / 4, 1 / 12), 2)
    values, places = np.unique(np.insert(knots, between, centres), return_index=True)
    above, error = above[places], np.append(0, np.cumsum(areas))[places]
    return Curve(values, np.append(1, above[1:]), np.append(above[:-1], 0), error)
