"""Turning one of SciPy's distributions into a `Curve`, with an estimate of that curve's error.

1. The range of the demand is chosen: from the user's bounds, the support, or far quantiles.
2. The distribution's *tail*, Prob(X > x), is conditioned on the bounds.
3. A discrete distribution with few enough values becomes a list of atoms, which is exact.
4. Any other is sampled at knots, which are refined where the tail is furthest from a straight line.

SciPy has two interfaces. The old one has frozen distributions such as `stats.gamma(14)`, with the
methods `sf`, `ppf` and `isf`. The new one has classes such as `stats.Normal`, which call those
methods `ccdf`, `icdf` and `iccdf`.
"""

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

_TailFunction = Callable[[Floats], Floats]
"""A function from points x to the probabilities Prob(X > x)."""

_NEW_METHOD_NAMES = {"cdf": "cdf", "sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}
"""For each method of SciPy's old interface, its name in the new interface."""
_SCHEDULED_TAIL = float(stats.norm.sf(4))
"""The probability beyond each default bound of scheduled demand."""
_BURSTY_TAIL = 1e-12
"""The probability of the largest bursts, which are lumped into one atom."""
_FIRST_CELLS = 512
"""The number of cells between knots with which the refinement starts."""
_MOST_CELLS = CAPACITIES[0] // 2 - 1
"""The most cells before all are halved once more. The curve then just fits the smaller kernel."""
_MOST_LISTED = CAPACITIES[-1] - 2
"""The most values that are listed of a discrete distribution that has no formula for its cdf."""
_MOST_DOUBLINGS = 200
"""How often the search for the scale of bursty demand may double or halve, starting from 1."""
_LEAST_WEIGHT = 1e-300
"""The probability given to a possible value that is too rare to show in the tail."""


class Tabulation:
    """One of SciPy's distributions with the user's bounds, from which curves can be made.

    The constructor raises `InputError` for whatever can be checked before it is known whether the
    distribution will serve as scheduled or as bursty demand. `str` gives the distribution's name.
    """

    def __init__(self, distribution: Any, low: float | None, high: float | None) -> None:
        _check_has_parameters(distribution)
        for name, bound in (("low", low), ("high", high)):
            if bound is not None and not (isinstance(bound, Real) and 0 <= float(bound) < math.inf):
                raise InputError(
                    f"{name} must be one finite number of 0 or more, not {quoted(bound)}. For the "
                    "default, leave it out."
                )
        self._low = -math.inf if low is None else low
        self._high = math.inf if high is None else high
        self._support = _checked_support(distribution)
        unfrozen = _unfrozen(distribution)
        self._name = str(getattr(unfrozen, "name", type(distribution).__name__))

        self._distribution = distribution
        # If a list of values had to be cut short, this is the value that stands for the rest.
        self._lumped_value = math.inf
        if hasattr(unfrozen, "xk"):  # made from a list of values, which `loc` may have moved
            shift = self._support[0] - unfrozen.xk[0]
            self._distribution = _ValueList(unfrozen.xk + shift, unfrozen.pk)
        elif _sums_its_cdf(unfrozen):
            self._distribution, self._lumped_value = _first_values(distribution, *self._support)

        if low is not None or high is not None:
            self._conditional_tail(self._low, self._high)  # refuses bounds with nothing between

    def __str__(self) -> str:
        return self._name

    def curve(self, kind: str) -> Curve:
        """Tabulate the distribution as `scheduled` or as `bursty` demand."""
        with np.errstate(all="ignore"):
            curve = self._scheduled_curve() if kind == "scheduled" else self._bursty_curve()
        if curve.values[-1] < self._lumped_value:
            return curve
        if kind == "scheduled":
            raise InputError(
                f"{self} has more than {_MOST_LISTED:,} likely values, which is the limit. "
                f"Give tabulate a high below {self._lumped_value:g}."
            )
        # The last value stands for all larger ones, so a row that needs it is inaccurate.
        return replace(curve, error=np.append(curve.error[:-1], math.inf))

    def _scheduled_curve(self) -> Curve:
        """Tabulate the distribution conditioned on finite bounds, with defaults for absent ones."""
        low, high = self._low, self._high
        if low == -math.inf:
            low = self._support[0]
            if not math.isfinite(low):
                low = np.squeeze(self._method("ppf")(_SCHEDULED_TAIL))
            low = max(low, 0)
        if high == math.inf:
            high = self._support[1]
            if not math.isfinite(high):
                high = np.squeeze(self._method("isf")(_SCHEDULED_TAIL))
        low, high = float(low), float(high)
        tail = self._conditional_tail(low, high)
        return self._discrete_curve(tail, low, high) or _refined_curve(tail, low, high, high - low)

    def _bursty_curve(self) -> Curve:
        """Tabulate max(X, 0), up to where the tail is negligible. Only given bounds condition X."""
        tail = self._conditional_tail(self._low, self._high)
        above_zero = tail(np.zeros(1))[0]
        if above_zero <= _BURSTY_TAIL:
            return Curve.of_atoms(np.zeros(1), np.ones(1))
        scale = _power_of_two_beyond(tail, above_zero / 2)
        start = max(self._support[0], self._low, 0)
        end = min(_power_of_two_beyond(tail, _BURSTY_TAIL), self._support[1], self._high)
        curve = self._discrete_curve(tail, start, end) or _refined_curve(tail, start, end, scale)
        return curve.from_zero()

    def _conditional_tail(self, low: float, high: float) -> _TailFunction:
        """Return the function x ↦ Prob(X > x | low ≤ X ≤ high).

        Raises:
            InputError: No probability lies between the bounds. The returned function raises it too,
                if SciPy gives NaN.
        """
        cdf, sf = self._method("cdf"), self._method("sf")
        before_low = low
        if self._is_discrete() and low > -math.inf:  # an atom at `low` lies within the bounds
            before_low = low - 1e-9 * max(abs(low), 1)

        # The tail is a difference of sf or of −cdf. Take the one that is small, and so has digits.
        uses_sf = np.squeeze(cdf(before_low)) > 0.5 or high == math.inf
        falling = sf if uses_sf else lambda x: -cdf(x)
        at_low, at_high = np.ravel(falling(np.array([before_low, high], float)))
        if not (low <= high and at_low > at_high):
            raise InputError(
                f"{self} has no probability between {low:g} and {high:g}. Give a low and a high "
                "between which it has some. Scheduled demand is never below 0."
            )

        def tail(x: Floats) -> Floats:
            above = (np.ravel(falling(x)) - at_high) / (at_low - at_high)
            if np.isnan(above).any():
                raise InputError(
                    f"SciPy gives NaN for the cdf of {self} at {x[np.isnan(above).argmax()]:g}. "
                    "Give a low and a high that leave that out."
                )
            return above.clip(0, 1)

        return tail

    def _is_discrete(self) -> bool:
        """Return whether the distribution is discrete, in either of SciPy's interfaces."""
        # By name, since the base class of the new interface is not public.
        discrete_classes = "rv_discrete", "DiscreteDistribution", _ValueList.__name__
        bases = type(_unfrozen(self._distribution)).__mro__
        return any(base.__name__ in discrete_classes for base in bases)

    def _discrete_curve(self, tail: _TailFunction, low: float, high: float) -> Curve | None:
        """Return the atoms from `low` to `high`, or None if not discrete or if they are too many.

        All probability below `low` goes to the first atom, and all above `high` to the last.
        """
        if not self._is_discrete():
            return None
        values: np.ndarray
        if isinstance(self._distribution, _ValueList):
            values = self._distribution.values
        elif high - low < CAPACITIES[-1] - 4:
            # The values are 1 apart, but `loc` may have moved them off the integers.
            median = float(np.squeeze(self._method("ppf")(0.5)))
            values = median + np.arange(math.floor(low - median), math.ceil(high - median) + 1)
        else:
            return None
        values = np.unique(np.append(values[(values > low) & (values <= high)], low))
        # The tail is taken halfway to the next value, where rounding cannot hide an atom.
        above = np.append(tail(_midpoints(values)), 0)
        weights = -np.diff(above, prepend=1)
        # A value too rare to show in the tail is a type all the same, and may be a bound.
        is_atom = (weights > _LEAST_WEIGHT) | np.isin(values, self._support)
        is_atom |= np.ravel(self._distribution.pmf(values)) > 0
        return Curve.of_atoms(values[is_atom], weights[is_atom].clip(min=_LEAST_WEIGHT))

    def _method(self, name: str) -> Callable[[Any], Any]:
        """Return the distribution's method that SciPy's old interface calls by this name."""
        distribution = self._distribution
        method = getattr(distribution, name, None) or getattr(distribution, _NEW_METHOD_NAMES[name])
        has_new_interface = hasattr(distribution, "ccdf")
        if self._is_discrete() and has_new_interface and name in ("cdf", "sf"):
            return lambda x: method(np.floor(x))  # or it would interpolate between its values
        return method


class _ValueList:
    """A discrete distribution given by rising values and their probabilities.

    It has those methods of SciPy's old interface that `Tabulation` calls. They look a point up by
    bisection, so they stay cheap for many points and many values.
    """

    def __init__(self, values: Floats, weights: Floats) -> None:
        self.values = values
        self._weights = weights
        # Prob(X ≥ value) for each value, followed by 0.
        self._at_least = np.append(np.cumsum(weights[::-1])[::-1], 0)

    def pmf(self, x: Floats) -> Floats:
        """Return Prob(X = x)."""
        place = self.values.searchsorted(x).clip(max=len(self.values) - 1)
        return np.where(self.values[place] == x, self._weights[place], 0)

    def sf(self, x: Floats) -> Floats:
        """Return Prob(X > x)."""
        return self._at_least[self.values.searchsorted(x, "right")]

    def cdf(self, x: Floats) -> Floats:
        """Return Prob(X ≤ x)."""
        return self._at_least[0] - self.sf(x)

    def isf(self, probability: float) -> float:
        """Return the least value that is exceeded with at most this probability."""
        return self.values[np.argmax(self._at_least[1:] <= probability)]


def _unfrozen(distribution: Any) -> Any:
    """Return what a frozen distribution was made from, such as `stats.gamma`, or else itself."""
    return getattr(distribution, "dist", distribution)


def _check_has_parameters(distribution: Any) -> None:
    """Raise `InputError` unless this is a distribution of one variable with all its parameters."""
    if not (hasattr(distribution, "cdf") and hasattr(distribution, "support")):
        raise InputError(
            "tabulate takes a distribution of one variable from scipy.stats, such as "
            f"stats.gamma(14, scale=2), not {quoted(distribution)}. For values, use Discrete."
        )
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
        # It is not frozen. If it was made from data, or by a user's class, it may be complete.
        made_by = type(distribution)
        is_built_in = made_by.__name__.endswith("_gen") and made_by.__module__.startswith("scipy")
        lacks_parameters = is_built_in or distribution.numargs > 0
    else:
        lacks_parameters = isinstance(distribution, type)
    if lacks_parameters:
        name = getattr(distribution, "name", None) or distribution.__name__
        raise InputError(
            f"The distribution {name} lacks its parameters. Call it with them, as in "
            "stats.gamma(14, scale=2) or stats.Normal(mu=30, sigma=8)."
        )


def _checked_support(distribution: Any) -> Floats:
    """Return both ends of the support, or raise `InputError` for a batch or invalid parameters."""
    support = np.array(distribution.support(), float)
    if support.size != 2:
        raise InputError(
            "This distribution has arrays of parameters, but demand of your own is one "
            "distribution. For several, give a sweep its demands=."
        )
    if np.isnan(support).any():
        raise InputError("SciPy finds the parameters of this distribution invalid. Correct them.")
    return support.ravel()


def _sums_its_cdf(unfrozen: Any) -> bool:
    """Return whether a discrete distribution lacks a formula for its cdf.

    SciPy then adds up all probabilities below each point, which in a long tail takes all memory.
    """
    return isinstance(unfrozen, stats.rv_discrete) and type(unfrozen)._cdf is stats.rv_discrete._cdf


def _first_values(distribution: Any, first: float, last: float) -> tuple[_ValueList, float]:
    """List as many values as fit, of a discrete distribution with the support [first, last].

    Returns:
        The list, whose last value also takes the probability of all larger ones. Then that last
        value, or infinity if the probability that was added to it is negligible.
    """
    if not math.isfinite(first):
        raise InputError("This distribution has no least value. List its values with Discrete.")
    values = first + np.arange(min(last - first + 1, _MOST_LISTED))
    weights = distribution.pmf(values)
    rest = max(1 - weights.sum(), 0)
    weights[-1] += rest
    lumped_value = values[-1] if rest > _BURSTY_TAIL else math.inf
    return _ValueList(values, weights), lumped_value


def _power_of_two_beyond(tail: _TailFunction, probability: float) -> float:
    """Return the least power of 2 that is exceeded with at most this probability.

    SciPy's own quantiles may be slow or fail, and some distributions fail far beyond their own
    scale. So the search goes outwards from 1, and stops after `_MOST_DOUBLINGS`.
    """

    def is_beyond(exponent: int) -> bool:
        return tail(np.array([2.0**exponent]))[0] <= probability

    exponent = 0
    while exponent < _MOST_DOUBLINGS - 1 and not is_beyond(exponent):
        exponent += 1
    while exponent > -_MOST_DOUBLINGS and is_beyond(exponent - 1):
        exponent -= 1
    return 2.0**exponent


def _midpoints(values: Floats) -> Floats:
    """Return the mean of each pair of neighbouring values."""
    return (values[1:] + values[:-1]) / 2


def _refined_curve(tail: _TailFunction, low: float, high: float, scale: float) -> Curve:
    """Tabulate a tail on [low, high] as a piecewise linear curve, with an estimate of its error.

    `scale` is a typical size of the demand. The tail is known at the middle of each refined cell
    too, so those middles become knots as well.
    """
    if not high > low:
        return Curve.of_atoms(np.array([low]), np.ones(1))
    knots, at_knots, at_middles = _refine_knots(tail, low, high, scale)

    # The area between the tail and the two halves of a cell follows from the deviation at its
    # middle. It is larger if the deviation is so large that the cell seems to hold an atom.
    deviations = np.abs(at_middles - _midpoints(at_knots))
    has_atom = deviations > -np.diff(at_knots) / 8
    area_per_half = deviations * np.diff(knots) * np.where(has_atom, 1 / 4, 1 / 12)
    error = np.append(0, np.cumsum(np.repeat(area_per_half, 2)))

    between = np.arange(1, len(knots))
    # Rounding must not let the tail rise, or leave two equal knots.
    above = np.minimum.accumulate(np.insert(at_knots, between, at_middles))
    values, distinct = np.unique(np.insert(knots, between, _midpoints(knots)), return_index=True)
    above = above[distinct]
    # Whatever probability lies beyond either end becomes an atom there.
    return Curve(
        values,
        at_least=np.append(1, above[1:]),
        above=np.append(above[:-1], 0),
        error=error[distinct],
    )


def _refine_knots(
    tail: _TailFunction, low: float, high: float, scale: float
) -> tuple[Floats, Floats, Floats]:
    """Halve the worst cells between knots on [low, high], until there are `_MOST_CELLS`.

    A cell is the worse, the further the tail at its middle deviates from a straight line. Its
    probability counts a little too, so that no symmetric pattern can hide in it. Both are weighted
    by its width relative to `scale` plus its position, so a long upper tail takes few knots.

    Returns:
        The knots, the tail at the knots, and the tail at the middle of each cell.
    """
    # The first knots are even up to about `scale`, and geometric beyond it.
    shares = np.linspace(0, 1, _FIRST_CELLS + 1)
    knots = low + scale * np.expm1(shares * np.log1p((high - low) / scale))
    knots = np.unique(np.append(knots[:-1], high))
    at_knots, at_middles = tail(knots), tail(_midpoints(knots))
    while True:
        widths, middles = np.diff(knots), _midpoints(knots)
        deviations = np.abs(at_middles - _midpoints(at_knots))
        priority = (deviations + np.diff(at_knots) ** 2) * widths / (middles + scale)
        priority[widths <= 1e-13 * (middles + scale)] = 0  # too narrow to halve
        near_worst = np.count_nonzero(priority > priority.max() / 64)
        count = min(_MOST_CELLS - len(widths), len(widths) // 4, int(near_worst))
        if not count:
            return knots, at_knots, at_middles

        worst = np.sort(np.argsort(-priority, kind="stable")[:count])
        in_left_half = tail((knots[worst] + middles[worst]) / 2)
        in_right_half = tail((knots[worst + 1] + middles[worst]) / 2)
        knots = np.insert(knots, worst + 1, middles[worst])
        at_knots = np.insert(at_knots, worst + 1, at_middles[worst])
        at_middles[worst] = in_left_half
        at_middles = np.insert(at_middles, worst + 1, in_right_half)
