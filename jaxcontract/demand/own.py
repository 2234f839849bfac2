"""Demand of one's own: a few values, or any of SciPy's distributions. Imports no JAX.

Such demand reaches the solver as a `Curve`, which is a table of its survival function. It is one
distribution for a whole batch of markets, and it is never traced, so it has no derivatives.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from jaxcontract.demand.curve import CAPACITIES, Curve, Floats
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import quoted

_MOST_VALUES = CAPACITIES[-1] - 1
"""The most distinct values of a `Discrete`. One knot is kept free for a bursty demand of 0."""
_LARGEST_NUMBER = 1e100
"""The largest value or weight that a `Discrete` accepts."""


class OwnDemand:
    """A distribution that the user brings, which can serve as scheduled or as bursty demand.

    `tabulate` returns one, and `Discrete` is a subclass. The two kinds of demand treat their bounds
    differently, so there is a curve for each kind, which is made when it is first needed.

    Args:
        name: The text by which the demand is shown.
        make_curve: A function from the kind, `scheduled` or `bursty`, to that kind's curve.
    """

    def __init__(self, name: str, make_curve: Callable[[str], Curve]) -> None:
        self._name = name
        self._make_curve = make_curve
        self._curves: dict[str, Curve] = {}

    @classmethod
    def of_curves(
        cls, name: str, curves: Mapping[str, Curve], source: "OwnDemand | None" = None
    ) -> "OwnDemand":
        """Make a demand from curves that exist already, such as those that a sweep has stored.

        `curves` is keyed by the kind of demand. The curve of a kind that is missing there is taken
        from `source`. Without a source, asking for that curve raises `InputError`.
        """
        make_curve = partial(_refuse_missing_curve, name) if source is None else source.curve
        demand = OwnDemand(name, make_curve)
        demand._curves.update(curves)
        return demand

    def curve(self, kind: str) -> Curve:
        """Return the curve that describes this distribution as `scheduled` or `bursty` demand."""
        if kind not in self._curves:
            self._curves[kind] = self._make_curve(kind)
        return self._curves[kind]

    def __repr__(self) -> str:
        return self._name


def _refuse_missing_curve(name: str, kind: str) -> NoReturn:
    """Stand in for `make_curve` in a demand whose distribution is no longer at hand."""
    raise InputError(
        f"The results kept {name} only as the other demand. To use it as {kind} demand, "
        "give its values or its distribution again."
    )


class Discrete(OwnDemand):
    """Scheduled or bursty demand that takes one of finitely many values.

    Args:
        values: The possible demands, in any order. They must be finite and not negative, and at
            most 131,071 may be distinct. The weights of repeated values add up, so a column of
            observations will do.
        weights: How likely each value is. The weights are equal by default, and need not add up
            to 1.

    Raises:
        InputError: There is no value, or a value or a weight is negative or not finite.

    Example:
        >>> market = jc.Market(scheduled=jc.Discrete([20, 30, 45], [0.2, 0.5, 0.3]))
        >>> print(f"{jc.solve(market).db_profit:.2f}")
        38.39
    """

    values: Floats
    """The distinct values that have any weight, in rising order."""
    weights: Floats
    """The probability of each entry of `values`. These add up to 1."""

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        given = _checked(values, "value")
        masses = np.ones(len(given)) if weights is None else _checked(weights, "weight")
        if len(masses) != len(given):
            raise InputError(
                f"Discrete has {len(given):,} values but {len(masses):,} weights. Give one weight "
                "for each value, or none."
            )
        if not masses.any():
            raise InputError("The weights of Discrete are all 0. Make at least one positive.")
        # Adding 0.0 turns −0.0 into 0.0, so that equal demands have equal digests.
        self.values, places = np.unique(given[masses > 0] + 0.0, return_inverse=True)
        if len(self.values) > _MOST_VALUES:
            raise InputError(
                f"This demand has {len(self.values):,} distinct values, and the limit is "
                f"{_MOST_VALUES:,}. Round them, such as to five significant digits."
            )
        sums = np.bincount(places, masses[masses > 0]).astype(float)
        self.weights = sums / sums.sum()
        self.values.flags.writeable = self.weights.flags.writeable = False
        name = f"Discrete({len(sums):,} values from {self.values[0]:g} to {self.values[-1]:g})"
        super().__init__(name, partial(_refuse_missing_curve, name))
        curve = Curve.of_atoms(self.values, sums)
        self._curves.update(scheduled=curve, bursty=curve.from_zero())


def tabulate(distribution: Any, low: float | None = None, high: float | None = None) -> OwnDemand:
    """Turn any of SciPy's distributions of one variable into a scheduled or bursty demand.

    A continuous distribution becomes a table of its survival function at about 8,000 points. The
    table's error is estimated, and counts towards the `error_estimate` of each result. A discrete
    distribution becomes its values and their probabilities.

    Args:
        distribution: A distribution with its parameters, in either of SciPy's interfaces, such as
            `stats.gamma(14, scale=2)` or `stats.Normal(mu=30, sigma=8)`. As bursty demand, its
            negative values count as 0.
        low: A lower bound on which the demand is conditioned. For scheduled demand the default is
            the lower end of the support if that is finite, and otherwise the quantile at Φ(−4), but
            never less than 0. Bursty demand has no bound by default.
        high: An upper bound on which the demand is conditioned. For scheduled demand the default is
            the upper end of the support if that is finite, and otherwise the quantile at Φ(4).
            Bursty demand has no bound by default.

    Returns:
        A demand for a `Market`, or for the `demands` of a sweep.

    Raises:
        InputError: The distribution lacks its parameters, has arrays of them, or has no probability
            between the bounds.

    Example:
        >>> from scipy import stats
        >>> market = jc.Market(scheduled=jc.tabulate(stats.gamma(14, scale=2), 5, 70))
        >>> print(f"{jc.solve(market, policy='cutoff_contract').db_profit:.1f}")
        33.3
    """
    # Imported here because it loads SciPy, which reading settings should not wait for.
    from jaxcontract.demand.tabulation import Tabulation

    tabulation = Tabulation(distribution, low, high)
    return OwnDemand(f"tabulate({tabulation})", tabulation.curve)


def as_demand(demand: Any) -> Any:
    """Return `tabulate(demand)` for one of SciPy's distributions, and anything else unchanged.

    A distribution is recognised by the modules of its classes, so SciPy need not be imported. A
    bare class such as `stats.Normal` counts too, so that `tabulate` can say what it lacks.
    """
    demand_class = demand if isinstance(demand, type) else type(demand)
    is_from_scipy = any(base.__module__.startswith("scipy.stats") for base in demand_class.__mro__)
    return tabulate(demand) if is_from_scipy else demand


def _checked(numbers: ArrayLike, noun: str) -> Floats:
    """Return the values or weights of a `Discrete` as an array with one axis, or raise InputError.

    `noun` is "value" or "weight", and names the numbers in messages.
    """
    try:
        array = np.array(numbers, ndmin=1)
        if array.dtype.kind not in "fiuO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"The {noun}s of Discrete must be a list of plain numbers, not {quoted(numbers)}."
        ) from None
    if array.ndim > 1 or not len(array):
        raise InputError(
            f"Discrete needs one list of {noun}s, with at least one in it, but these have "
            f"the shape {array.shape}. For several distributions, give a sweep its demands=."
        )
    is_in_range = (array >= 0) & (array <= _LARGEST_NUMBER)
    if not is_in_range.all():
        place = np.flatnonzero(~is_in_range)[0]
        raise InputError(
            f"The {noun} at place {place} of Discrete is {array[place]:g}. Correct it or leave it "
            f"out, since each must be from 0 to {_LARGEST_NUMBER:g}."
        )
    return array
