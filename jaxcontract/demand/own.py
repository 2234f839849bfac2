"""Demand of one's own: a few values, or any of SciPy's distributions. Imports no JAX.

Such demand is data. It is one distribution for a whole batch of markets, and is never traced.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcontract.demand.curve import CAPACITIES, Curve, Floats
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import quoted

MOST_VALUES = CAPACITIES[-1] - 1
_MOST_DEMAND = 1e100


class OwnDemand:
    """What `tabulate` returns, and what a `Discrete` is.

    Scheduled and bursty demand treat their bounds differently, so it has a curve for each.
    """

    def __init__(self, name: str, make: Callable[[str], Curve]) -> None:
        self._name, self._make = name, make
        self._curves: dict[str, Curve] = {}

    @classmethod
    def of_curves(
        cls, name: str, curves: Mapping[str, Curve], source: "OwnDemand | None" = None
    ) -> "OwnDemand":
        """From the curves that a sweep used. Any other must come from a `source`."""
        demand = OwnDemand(name, _Absent(name) if source is None else source.curve)
        demand._curves.update(curves)
        return demand

    def curve(self, kind: str) -> Curve:
        """As `scheduled` or as `bursty` demand."""
        if kind not in self._curves:
            self._curves[kind] = self._make(kind)
        return self._curves[kind]

    def __repr__(self) -> str:
        return self._name


class _Absent:
    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, kind: str) -> Curve:
        raise InputError(
            f"The results kept {self._name} only as the other demand. To use it as {kind} demand, "
            "give its values or its distribution again."
        )


class Discrete(OwnDemand):
    """Scheduled or bursty demand that takes one of some values.

    Args:
        values: Finite and not negative, in any order, and at most 131,071 distinct ones. Repeats
            add up, so a column of observations will do.
        weights: How likely each value is. They are equal by default, and need not add up to 1.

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
    """The probability of each of them."""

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
        self.values, places = np.unique(given[masses > 0] + 0.0, return_inverse=True)
        if len(self.values) > MOST_VALUES:
            raise InputError(
                f"This demand has {len(self.values):,} distinct values, and the limit is "
                f"{MOST_VALUES:,}. Round them, such as to five significant digits."
            )
        sums = np.bincount(places, masses[masses > 0]).astype(float)
        self.weights, curve = sums / sums.sum(), Curve.of_atoms(self.values, sums)
        self.values.flags.writeable = self.weights.flags.writeable = False
        name = f"Discrete({len(sums):,} values from {self.values[0]:g} to {self.values[-1]:g})"
        super().__init__(name, _Absent(name))
        self._curves.update(scheduled=curve, bursty=curve.from_zero())


def tabulate(distribution: Any, low: float | None = None, high: float | None = None) -> OwnDemand:
    """Scheduled or bursty demand from any of SciPy's distributions, of the old or the new kind.

    It becomes a table of the survival function at about 8,000 points, whose error is estimated and
    counted in each row's. A discrete distribution becomes its values and their probabilities.

    Args:
        distribution: With its parameters, such as `stats.gamma(14, scale=2)` or
            `stats.Normal(mu=30, sigma=8)`. As bursty demand, whatever of it is below 0 counts as 0.
        low: The demand is conditioned on being at least this. For scheduled demand the default is
            the end of the support, or else the quantile at Φ(−4), but never less than 0.
        high: The demand is conditioned on being at most this. For scheduled demand the default is
            the end of the support, or else the quantile at Φ(4).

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
    from jaxcontract.demand.tabulation import Tabulation

    tabulation = Tabulation(distribution, low, high)
    return OwnDemand(f"tabulate({tabulation})", tabulation.curve)


def as_demand(demand: Any) -> Any:
    """A bare distribution of SciPy's means `tabulate` of it. Anything else stays as it is."""
    kinds = (demand if isinstance(demand, type) else type(demand)).__mro__
    is_scipys = any(kind.__module__.startswith("scipy.stats") for kind in kinds)
    return tabulate(demand) if is_scipys else demand


def _checked(numbers: ArrayLike, noun: str) -> Floats:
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
            f"the shape "
            f"{array.shape}. For several distributions, give a sweep its demands=."
        )
    for place in np.flatnonzero(~((array >= 0) & (array <= _MOST_DEMAND))):
        raise InputError(
            f"The {noun} at place {place} of Discrete is {array[place]:g}. Correct it or leave it "
            f"out, since each must be from 0 to {_MOST_DEMAND:g}."
        )
    return array
