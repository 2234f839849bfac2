"""The checks for demand of one's own, in NumPy.

Such a menu meets no first-order condition where types are bunched. So it is checked for
truthfulness, for the profits that its items allow, and against a rival menu that is found here.

Both demands are `Curve`s, whose survival function is linear between knots and may drop at each. The
checks share with the solver only the curves of the user's demands, and the distribution functions
of a built-in family beside them. Profits, integrals and the dynamic programme are written again.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcontract.demand.curve import Curve, Floats
from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.market import Market
from jaxcontract.model.terms import (
    ASSIGNING_POLICIES,
    FINITE_MENU,
    OWN_TOLERANCE,
    SEARCH_TOLERANCE,
    TOLERANCES,
)

_KNOTS = 2**15
"""The inner knots of the curve that stands for a built-in family."""
_MOST_PAIRED = 1025
"""The most types among which incentive compatibility is checked for all pairs."""
_RIVAL_CUTS = 256
"""The most candidate cuts of the rival menu."""
_RIVAL_RESERVATIONS = 512
"""The evenly spaced reservations that the rival menu may use, besides one at each cut."""


class RowFigures(NamedTuple):
    """The outcome of the checks for one market."""

    figures: dict[str, float]
    """Each check's worst violation as a share of what it allows, so that it passes up to 1."""
    spectrum_tolerance: float
    """The error that a reservation or a type may have."""
    money_tolerance: float
    """The error that a fee may have."""
    profit_allowance: float
    """The greatest error in a profit that may pass, as a share of the network's profit."""


class OwnCheck:
    """The checks for one market with demand of one's own. The market's fields are single numbers.

    Attributes:
        types: The curve of scheduled demand.
        bursts: The curve of bursty demand.
        top_reservation: K°, the centralized reservation of the highest type.
        spectrum_tolerance: The error that a reservation or a type may have.
        money_tolerance: The error that a fee may have.
        profit_tolerance: The error that an expected profit may have, `OWN_TOLERANCE`·r·K°.
    """

    def __init__(self, market: Market, risk: str, precision: str) -> None:
        self.r, self.s = float(market.r), float(market.s)
        self.w, self.c = float(market.w), float(market.c)
        self.min_profit = float(market.min_profit)
        self.db_bears_risk = risk == "db"
        self.types, self.bursts = _curve(market, "scheduled"), _curve(market, "bursty")
        self.top_reservation = self.types.values[-1] + _isf(self.bursts, self.c / self.s)
        self.spectrum_tolerance = TOLERANCES[precision].reservation * self.top_reservation
        self.money_tolerance = self.r * (TOLERANCES[precision].money * self.top_reservation)
        self.profit_tolerance = OWN_TOLERANCE * self.r * self.top_reservation

    def menu(self, reported: Mapping[str, Any], policy: str, items: int | None) -> RowFigures:
        """Check one row of a `Solution`, given as its fields by name.

        If the menu shows a price list, `items` is the most that the list may have. Otherwise it is
        None.
        """
        reservation = np.asarray(reported["reservation"], float)
        fee = np.asarray(reported["fee"], float)
        xi, type_error = self._exact_types(np.asarray(reported["xi"], float))
        figures = {"types": type_error / self.spectrum_tolerance}
        if policy in ASSIGNING_POLICIES:
            figures["first_order"] = self._first_order_figure(xi, reservation, policy)
            figures["no_fee"] = np.abs(fee).max() / self.money_tolerance
        else:
            figures |= self._incentive_figures(xi, reservation, fee)
            figures["near_best"] = self._near_best_figure(reported["db_profit"], policy, items)
        largest_fall = -np.diff(reservation).min(initial=0)
        figures["monotonicity"] = largest_fall / (2 * self.spectrum_tolerance)
        return self._with_totals(figures, reported, xi, reservation, fee)

    def price_list(self, reported: Mapping[str, Any]) -> RowFigures:
        """Check one row of a `FiniteMenu`, given as its fields by name.

        The type at each knot chooses its item afresh. The reported shares and profits must follow
        from those choices.
        """
        sizes = np.asarray(reported["reservation"], float)
        fees = np.asarray(reported["fee"], float)
        xi = self.types.values
        profits = self._device_value(xi[:, None], sizes) - fees
        to_beat = np.maximum(profits.max(axis=1, keepdims=True), self.min_profit)
        is_best = profits >= to_beat - self.money_tolerance / 100
        item = np.where(is_best, sizes, -1).argmax(axis=1)  # a tie goes to the largest
        accepts = is_best.any(axis=1)

        # Each knot stands for the types up to the next, so both ends of a share may be a cell off.
        masses = -np.diff(self.types.at_least, append=0)
        shares = np.bincount(item, masses * accepts, len(sizes))
        share_tolerance = 2 * _between_knots(self.types).max(initial=0) + OWN_TOLERANCE
        unrounded = float(reported["db_profit"]) + float(reported.get("rounding_loss") or 0)
        above_bound = unrounded - float(reported["upper_bound"])
        figures = {
            "types": np.abs(shares - reported["share"]).max() / share_tolerance,
            "near_best": self._near_best_figure(unrounded, FINITE_MENU, len(sizes)),
            "upper_bound": above_bound / (2 * self.profit_tolerance),
        }
        reservation, fee = np.where(accepts, sizes[item], 0), np.where(accepts, fees[item], 0)
        return self._with_totals(figures, reported, xi, reservation, fee)

    def _sales(self, xi: Floats, reservation: Floats) -> tuple[Floats, Floats]:
        """The demand that the types `xi` expect to serve from K, and the revenue that it brings."""
        scheduled = np.minimum(xi, reservation)
        bursty = _tail_integral(self.bursts, (reservation - xi).clip(min=0))
        return scheduled + bursty, self.r * scheduled + self.s * bursty

    def _device_value(self, xi: Floats, reservation: Floats) -> Floats:
        """V(K, ξ), the device's profit before its fee."""
        served, revenue = self._sales(xi, reservation)
        return revenue - self.w * (served if self.db_bears_risk else reservation)

    def _exact_types(self, reported: Floats) -> tuple[Floats, float]:
        """The types that a menu's `xi` stands for, and the greatest error of `xi`.

        A menu is given at evenly spaced types, or at the knots themselves. With discrete demand, an
        even type stands for the nearest value at or below it.
        """
        knots = self.types.values
        candidates = [np.linspace(knots[0], knots[-1], len(reported))]
        if len(knots) == len(reported):
            candidates.append(knots)
        xi = min(candidates, key=lambda types: np.abs(reported - types).max())
        error = np.abs(reported - xi).max()
        if self.types.is_discrete:
            xi = knots[knots.searchsorted(xi * (1 + 1e-15), "right") - 1]
        return xi, error

    def _incentive_figures(self, xi: Floats, reservation: Floats, fee: Floats) -> dict[str, float]:
        """Check incentive compatibility and participation.

        Each type is offered its two neighbours' items, and a sample of the types all of one
        another's.
        """
        truthful = self._device_value(xi, reservation) - fee

        def greatest_gain(types: Any, items: Any) -> float:
            """The most that the types at these indices gain from the items at those."""
            profits = self._device_value(xi[types], reservation[items]) - fee[items]
            return (profits - truthful[types]).max(initial=0)

        sample = np.unique(np.linspace(0, len(xi) - 1, _MOST_PAIRED).astype(int))
        lower, upper = slice(None, -1), slice(1, None)
        gain = max(
            greatest_gain(sample[:, None], sample),
            greatest_gain(upper, lower),
            greatest_gain(lower, upper),
        )
        miss = max(self.min_profit - truthful.min(), abs(truthful[0] - self.min_profit))
        return {
            "incentive_compatibility": gain / (2 * self.money_tolerance),
            "individual_rationality": miss / (2 * self.money_tolerance),
        }

    def _first_order_figure(self, xi: Floats, reservation: Floats, policy: str) -> float:
        """Check that a policy without choice reserves the quantile of demand that it should."""
        tolerance = OWN_TOLERANCE * self.top_reservation
        if policy == "no_sharing" and self.db_bears_risk:
            # All types have one K, near which Prob(ξ + ε > K) must pass through c/w.
            types, masses = _point_masses(self.types)
            below = masses @ _tail(self.bursts, reservation[0] - 2 * tolerance - types)
            above = masses @ _tail(self.bursts, reservation[0] + 2 * tolerance - types)
            is_right = below + 1e-9 >= self.c / self.w >= above - 1e-9
            return np.ptp(reservation) / tolerance if is_right else np.inf

        if policy == "centralized":
            tail = self.c / self.s
        elif self.db_bears_risk:
            tail = self.c / self.w
        else:
            tail = self.w / self.s
        return np.abs(reservation - xi - _isf(self.bursts, tail)).max() / tolerance

    def _near_best_figure(self, db_profit: float, policy: str, items: int | None) -> float:
        """Check that the best rising step function K(ξ) on a grid does not beat `db_profit`.

        That rival serves every type, and has at most `items` steps unless that is None.
        """
        rival_profit = _best_rising_path(self._rival_gains(policy), items) - self.min_profit
        tolerance = self.profit_tolerance
        if items is not None:
            tolerance += SEARCH_TOLERANCE * abs(rival_profit)
        return (rival_profit - float(db_profit)) / tolerance

    def _rival_gains(self, policy: str) -> Floats:
        """What each cell of types adds to the database's profit with each K: shape (cells, sizes).

        A cell adds its share of E Π, less the rent that the rise of V across it gives to all higher
        types.
        """
        # Half of the cuts are spread evenly over the knots, and half over the probability.
        knots, count = self.types.values, _RIVAL_CUTS // 2
        by_index = knots[np.linspace(0, len(knots) - 1, count).round().astype(int)]
        by_probability = knots[np.searchsorted(-self.types.above, -np.linspace(1, 0, count))]
        cuts = np.union1d(by_index, by_probability)
        sizes = np.union1d(cuts, np.linspace(knots[0], self.top_reservation, _RIVAL_RESERVATIONS))

        # The last cell has no width, and holds the atom at the highest type if there is one.
        edges = np.append(cuts, cuts[-1])[:, None]
        at_least = np.append(self.types.at_least[knots.searchsorted(cuts)], 0)[:, None]
        width, mass = np.diff(edges, axis=0), -np.diff(at_least, axis=0)
        # A cell's types count at their mean, which lies this fraction of the way across it, and on
        # the chords of Π and V between its edges.
        moment = np.diff(_tail_integral(self.types, edges), axis=0) - at_least[1:] * width
        fraction = (moment / np.where(mass * width > 0, mass * width, np.inf)).clip(0, 1)

        _, revenue = self._sales(edges, sizes)
        network = revenue - self.c * sizes
        gains = mass * (network[:-1] + fraction * np.diff(network, axis=0))
        value_rise = np.diff(self._device_value(edges, sizes), axis=0)
        gains -= (at_least[1:] + fraction * mass) * value_rise
        if policy == "contract" and not self.types.is_discrete:
            gains[sizes < edges[1:]] = -np.inf  # the paper's contract has K ≥ ξ
        return gains

    def _total_bounds(self, xi: Floats, reservation: Floats, fee: Floats) -> dict[str, Floats]:
        """The least and the greatest value that a menu allows for each of its reported totals.

        K never falls with the type, so the items of two neighbouring types bound all between them.
        """
        is_last_of_type = np.append(np.diff(xi) > 0, True)  # discrete types may repeat
        xi, reservation, fee = (array[is_last_of_type] for array in (xi, reservation, fee))
        at_least, above = _tail(self.types, xi, is_inclusive=True), _tail(self.types, xi)
        atoms, between = at_least - above, above[:-1] - at_least[1:]

        def bounds(rising: Floats) -> Floats:
            """Bound the expectation of a function that does not fall, from its values at `xi`."""
            ends = np.minimum(rising[:-1], rising[1:]), np.maximum(rising[:-1], rising[1:])
            return atoms @ rising + np.array(ends) @ between

        _, revenue = self._sales(xi, reservation)
        reserved = bounds(reservation)
        return {
            "network_profit": bounds(revenue) - self.c * reserved[::-1],
            "wsd_profit": bounds(self._device_value(xi, reservation) - fee),
            "mean_reservation": reserved,
        }

    def _with_totals(
        self,
        figures: dict[str, float],
        reported: Mapping[str, Any],
        xi: Floats,
        reservation: Floats,
        fee: Floats,
    ) -> RowFigures:
        """Complete a row's `figures` with the checks of its reported totals."""
        bounds = self._total_bounds(xi, reservation, fee)

        def outside_bounds(name: str) -> float:
            least, greatest = bounds[name]
            total = float(reported[name])
            return max(least - total, total - greatest) / (2 * self.profit_tolerance)

        network = float(reported["network_profit"])
        imbalance = float(reported["db_profit"]) + float(reported["wsd_profit"]) - network
        has_mean = "mean_reservation" in reported  # a `FiniteMenu` reports none
        figures = figures | {
            "earnings": max(outside_bounds("network_profit"), outside_bounds("wsd_profit")),
            "mean_reservation": self.r * outside_bounds("mean_reservation") if has_mean else 0,
            "accounting": abs(imbalance) / (3 * self.money_tolerance),
            "finite": 0 if np.isfinite(imbalance + (reservation + fee).sum()) else np.inf,
        }
        for name, figure in figures.items():
            figures[name] = np.inf if np.isnan(figure) else max(float(figure), 0)

        width = max(np.ptp(bounds["network_profit"]), np.ptp(bounds["wsd_profit"]))
        allowance = (width + 2 * self.profit_tolerance) / abs(network) if network else 0
        return RowFigures(figures, self.spectrum_tolerance, self.money_tolerance, allowance)


def _best_rising_path(gains: Floats, items: int | None) -> float:
    """The greatest sum of one entry from each row of `gains`, whose columns never go back.

    The path uses at most `items` different columns, or any number if that is None.
    """
    # best[n, k] is the greatest sum so far that ends in column k, with at most n + 1 columns used.
    best = np.zeros((items or 1, gains.shape[1]))
    for row in gains:
        up_to_column = np.maximum.accumulate(best, axis=1)
        if items is None:
            best = up_to_column
        else:
            best[1:] = np.maximum(best[1:], up_to_column[:-1])
        best += row
    return best.max()


def _curve(market: Market, kind: str) -> Curve:
    """The `scheduled` or `bursty` demand of a market as a curve.

    A built-in family is tabulated here from its public distribution functions.
    """
    demand = getattr(market, kind)
    if isinstance(demand, OwnDemand):
        return demand.curve(kind)

    shares = np.linspace(0, 1, _KNOTS)
    if kind == "bursty":
        demand = demand.at_price(market.s)
        shares = shares**2  # closer knots near 0, where the density may be infinite
    first, last = float(demand.quantile(1e-13)), float(demand.isf(1e-13))
    low, high = (0.0, last) if kind == "bursty" else map(float, demand.bounds())
    inner = (first + (last - first) * shares).clip(low, high)
    knots = np.concatenate([[low], inner, [high]])
    sf = np.append(np.asarray(demand.sf(knots), float)[:-1], 0)
    knots, indices = np.unique(knots, return_index=True)
    sf = sf[indices]
    return Curve(knots, np.append(1, sf[1:]), np.append(sf[:-1], 0), np.zeros_like(knots))


def _knot_below(curve: Curve, x: Floats) -> np.ndarray:
    """The index of the last knot at or below each x, or 0 if there is none."""
    return (curve.values.searchsorted(x, "right") - 1).clip(0)


def _tail(curve: Curve, x: Floats, *, is_inclusive: bool = False) -> Floats:
    """Prob(X > x), or Prob(X ≥ x) if it `is_inclusive`."""
    left = _knot_below(curve, x)
    right = np.minimum(left + 1, len(curve.values) - 1)
    width = curve.values[right] - curve.values[left]
    fraction = (x - curve.values[left]) / np.where(width > 0, width, np.inf)
    tail = curve.above[left] + fraction * (curve.at_least[right] - curve.above[left])
    tail = np.where(is_inclusive & (x == curve.values[left]), curve.at_least[left], tail)
    return np.where(x < curve.values[0], 1, tail)


def _isf(curve: Curve, tail: float) -> float:
    """The least x with Prob(X > x) at most `tail`."""
    knot = int(np.argmax(curve.above <= tail + 1e-14))
    if knot == 0 or curve.at_least[knot] >= tail:
        return curve.values[knot]
    tails = curve.at_least[knot], curve.above[knot - 1]
    return float(np.interp(tail, tails, curve.values[[knot, knot - 1]]))


def _tail_integral(curve: Curve, x: Floats) -> Floats:
    """The integral of Prob(X > t) over t from the first knot to x. For bursty demand it is L(x).

    The tail is linear between knots, so trapezoids are exact.
    """
    trapezoids = np.diff(curve.values) * (curve.above[:-1] + curve.at_least[1:]) / 2
    up_to_knot = np.append(0, np.cumsum(trapezoids))
    left = _knot_below(curve, x)
    return up_to_knot[left] + (x - curve.values[left]) * (curve.above[left] + _tail(curve, x)) / 2


def _between_knots(curve: Curve) -> Floats:
    """The probability that lies strictly between each knot and the next."""
    return curve.above[:-1] - curve.at_least[1:]


def _point_masses(curve: Curve) -> tuple[Floats, Floats]:
    """A curve as points and their probabilities: its knots, and the middles between them."""
    middles = (curve.values[1:] + curve.values[:-1]) / 2
    atoms = curve.at_least - curve.above
    return np.append(curve.values, middles), np.append(atoms, _between_knots(curve))
