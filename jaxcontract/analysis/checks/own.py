"""The checks for demand of one's own, in NumPy and apart from its solver.

Such a menu meets no first-order condition where types are bunched. So it is checked for
truthfulness, for the profits that its items allow, and against a rival menu that is found here.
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
    PRICES,
    SEARCH_TOLERANCE,
    TOLERANCES,
)

_KNOTS = 2**15
"""Of the curve that stands for a built-in family."""
_MOST_PAIRED, _RIVAL_CUTS, _RIVAL_LEVELS = 1025, 256, 512


class CheckedRow(NamedTuple):
    figures: dict[str, float]
    spectrum_tolerance: float
    money_tolerance: float
    profit_allowance: float


class OwnCheck:
    """For one market, whose fields are numbers."""

    def __init__(self, market: Market, risk: str, precision: str) -> None:
        self.r, self.s, self.w, self.c, self.owed = (
            float(getattr(market, name)) for name in PRICES
        )
        self.db_bears_risk = risk == "db"
        self.types, self.bursts = _curve(market, "scheduled"), _curve(market, "bursty")
        self.top = self.types.values[-1] + self._margin(self.c / self.s)
        self.spectrum, money = np.multiply(TOLERANCES[precision], self.top)
        self.money, self.rough = self.r * money, OWN_TOLERANCE * self.r * self.top

    def menu(self, found: Mapping[str, Any], policy: str, items: int | None) -> CheckedRow:
        """For a menu on given types. If it shows a price list, that has at most these `items`."""
        xi, reservation, fee = (
            np.asarray(found[name], float) for name in ("xi", "reservation", "fee")
        )
        values = self.types.values
        expected = np.linspace(values[0], values[-1], len(xi))
        options = (expected, values) if len(values) == len(xi) else (expected,)
        figures = {"types": min(np.abs(xi - each).max() for each in options) / self.spectrum}
        xi = min(options, key=lambda each: np.abs(xi - each).max())
        if self.types.is_discrete:
            xi = values[values.searchsorted(xi * (1 + 1e-15), "right") - 1]
        if policy in ASSIGNING_POLICIES:
            figures |= self._assigned(xi, reservation, policy)
            figures["no_fee"] = np.abs(fee).max() / self.money
        else:
            figures |= self._truthful(xi, reservation, fee)
            figures["near_best"] = self._shortfall(found["db_profit"], policy, items)
        figures["monotonicity"] = -np.diff(reservation).min(initial=0) / (2 * self.spectrum)
        return self._with_totals(figures, found, xi, reservation, fee)

    def price_list(self, found: Mapping[str, Any]) -> CheckedRow:
        """For a `FiniteMenu`. Every type of a fine grid chooses here."""
        sizes, fees = (np.asarray(found[name], float) for name in ("reservation", "fee"))
        xi = self.types.values
        kept = self._value(xi[:, None], sizes) - fees
        enough = np.maximum(kept.max(axis=1, keepdims=True), self.owed) - self.money / 100
        taken = np.where(kept >= enough, sizes, -1).argmax(axis=1)
        accepts = (kept >= enough).any(axis=1)
        masses = -np.diff(self.types.at_least, append=0)
        shares = np.bincount(taken, masses * accepts, len(sizes))
        between = 2 * (self.types.above[:-1] - self.types.at_least[1:]).max(initial=0)
        best = float(found["db_profit"]) + float(found.get("rounding_loss") or 0)
        figures = {
            "types": np.abs(shares - found["share"]).max() / (between + OWN_TOLERANCE),
            "near_best": self._shortfall(best, FINITE_MENU, len(sizes)),
            "upper_bound": (best - float(found["upper_bound"])) / (2 * self.rough),
        }
        reservation, fee = (np.where(accepts, each[taken], 0) for each in (sizes, fees))
        return self._with_totals(figures, found, xi, reservation, fee)

    def _value(self, xi: Floats, reservation: Floats) -> Floats:
        sold, revenue = self._sales(xi, reservation)
        return revenue - self.w * (sold if self.db_bears_risk else reservation)

    def _sales(self, xi: Floats, reservation: Floats) -> tuple[Floats, Floats]:
        """The demand served, and what it brings in."""
        scheduled, bursty = (
            np.minimum(xi, reservation),
            _area(self.bursts, (reservation - xi).clip(min=0)),
        )
        return scheduled + bursty, self.r * scheduled + self.s * bursty

    def _margin(self, tail: float) -> float:
        """The least with at most this probability above it."""
        values, place = self.bursts.values, int(np.argmax(self.bursts.above <= tail + 1e-14))
        if not place or self.bursts.at_least[place] >= tail:
            return values[place]
        ends = self.bursts.at_least[place], self.bursts.above[place - 1]
        return float(np.interp(tail, ends, values[[place, place - 1]]))

    def _truthful(self, xi: Floats, reservation: Floats, fee: Floats) -> dict[str, float]:
        own = self._value(xi, reservation) - fee
        some = np.unique(np.linspace(0, len(xi) - 1, _MOST_PAIRED).astype(int))
        gains = [
            (self._value(xi[some, None], reservation[some]) - fee[some] - own[some, None]).max(),
            (self._value(xi[1:], reservation[:-1]) - fee[:-1] - own[1:]).max(initial=0),
            (self._value(xi[:-1], reservation[1:]) - fee[1:] - own[:-1]).max(initial=0),
        ]
        short = max(self.owed - own.min(), abs(own[0] - self.owed))
        return {
            "incentive_compatibility": max(gains) / (2 * self.money),
            "individual_rationality": short / (2 * self.money),
        }

    def _assigned(self, xi: Floats, reservation: Floats, policy: str) -> dict[str, float]:
        """The quantile that the policy seeks must lie within the tolerance of K."""
        reach = OWN_TOLERANCE * self.top
        if policy == "no_sharing" and self.db_bears_risk:
            types, masses = _points(self.types)
            below, above = (
                masses @ _tail(self.bursts, reservation[0] + side - types)
                for side in (-2 * reach, 2 * reach)
            )
            is_right = below + 1e-9 >= self.c / self.w >= above - 1e-9
            return {"first_order": np.ptp(reservation) / reach if is_right else np.inf}
        at_risk = self.c / self.w if self.db_bears_risk else self.w / self.s
        margin = self._margin(self.c / self.s if policy == "centralized" else at_risk)
        return {"first_order": np.abs(reservation - xi - margin).max() / reach}

    def _shortfall(self, db_profit: float, policy: str, items: int | None) -> float:
        """Against the best step function on a grid, whose profit here is a lower bound."""
        values, levels = self.types.values, np.linspace(1, 0, _RIVAL_CUTS // 2)
        cuts = values[np.linspace(0, len(values) - 1, _RIVAL_CUTS // 2).round().astype(int)]
        cuts = np.union1d(cuts, values[np.searchsorted(-self.types.above, -levels)])
        sizes = np.union1d(cuts, np.linspace(values[0], self.top, _RIVAL_LEVELS))
        above = np.append(self.types.at_least[values.searchsorted(cuts)], 0)[:, None]
        ends = np.append(cuts, cuts[-1])[:, None]
        # Each cell's types count at their mean, on the chord of a concave profit.
        width, mass = np.diff(ends, axis=0), -np.diff(above, axis=0)
        along = (np.diff(_area(self.types, ends), axis=0) - above[1:] * width) / np.where(
            mass * width > 0, mass * width, np.inf
        )
        network, value = self._sales(ends, sizes)[1] - self.c * sizes, self._value(ends, sizes)
        along = along.clip(0, 1)
        gain = mass * (network[:-1] + along * np.diff(network, axis=0))
        gain -= (above[1:] + along * mass) * np.diff(value, axis=0)
        if policy == "contract" and not self.types.is_discrete:
            gain[sizes < ends[1:]] = -np.inf

        best = np.zeros((items or 1, len(sizes)))  # by the items used, and the last one's size
        for line in gain:
            risen = np.maximum.accumulate(best, axis=1)
            best = line + (
                risen if items is None else np.vstack([best[:1], np.maximum(best[1:], risen[:-1])])
            )
        rival = best.max() - self.owed
        return (rival - float(db_profit)) / (
            self.rough + (items is not None) * SEARCH_TOLERANCE * abs(rival)
        )

    def _with_totals(
        self,
        figures: dict[str, float],
        found: Mapping[str, Any],
        xi: Floats,
        reservation: Floats,
        fee: Floats,
    ) -> CheckedRow:
        """K never falls, so the items of two neighbouring types bound all between them."""
        is_last = np.append(np.diff(xi) > 0, True)
        xi, reservation, fee = xi[is_last], reservation[is_last], fee[is_last]
        at_least, above = _tail(self.types, xi, is_inclusive=True), _tail(self.types, xi)

        def bounds(rising: Floats) -> Floats:
            """Of the expectation of something that does not fall with the type."""
            between = above[:-1] - at_least[1:]
            ends = np.minimum(rising[:-1], rising[1:]), np.maximum(rising[:-1], rising[1:])
            return (at_least - above) @ rising + np.array(ends) @ between

        reserved, revenue = bounds(reservation), bounds(self._sales(xi, reservation)[1])
        allowed = {
            "network_profit": revenue - self.c * reserved[::-1],
            "wsd_profit": bounds(self._value(xi, reservation) - fee),
            "mean_reservation": reserved,
        }
        beyond = {
            name: max(low - float(found[name]), float(found[name]) - high) / (2 * self.rough)
            for name, (low, high) in allowed.items()
            if name in found
        }
        figures["earnings"] = max(beyond["network_profit"], beyond["wsd_profit"])
        figures["mean_reservation"] = self.r * beyond.get("mean_reservation", 0)
        imbalance = (
            float(found["db_profit"]) + float(found["wsd_profit"]) - float(found["network_profit"])
        )
        figures["accounting"] = abs(imbalance) / (3 * self.money)
        figures["finite"] = 0 if np.isfinite(imbalance + (reservation + fee).sum()) else np.inf
        width = (
            max(np.ptp(allowed[name]) for name in ("network_profit", "wsd_profit")) + 2 * self.rough
        )
        allowance = width / abs(network) if (network := float(found["network_profit"])) else 0
        tidy = {
            name: np.inf if np.isnan(each) else max(float(each), 0)
            for name, each in figures.items()
        }
        return CheckedRow(tidy, self.spectrum, self.money, allowance)


def _curve(market: Market, kind: str) -> Curve:
    """A built-in family's comes from its public functions."""
    if isinstance(demand := getattr(market, kind), OwnDemand):
        return demand.curve(kind)
    demand = demand.at_price(market.s) if kind == "bursty" else demand
    first, last = (float(each(1e-13)) for each in (demand.quantile, demand.isf))
    low, high = map(float, demand.bounds()) if kind == "scheduled" else (0.0, last)
    inner = first + (last - first) * np.linspace(0, 1, _KNOTS) ** (1 + (kind == "bursty"))
    values = np.concatenate([[low], inner.clip(low, high), [high]])
    above = np.append(np.asarray(demand.sf(values), float)[:-1], 0)
    values, places = np.unique(values, return_index=True)
    return Curve(
        values, np.append(1, above[places][1:]), np.append(above[places][:-1], 0), 0 * values
    )


def _tail(curve: Curve, x: Floats, *, is_inclusive: bool = False) -> Floats:
    """Prob(X > x), or Prob(X ≥ x)."""
    place = (curve.values.searchsorted(x, "right") - 1).clip(0)
    following = np.minimum(place + 1, len(curve.values) - 1)
    width = curve.values[following] - curve.values[place]
    along = (x - curve.values[place]) / np.where(width > 0, width, np.inf)
    tail = curve.above[place] + along * (curve.at_least[following] - curve.above[place])
    tail = np.where(is_inclusive & (x == curve.values[place]), curve.at_least[place], tail)
    return np.where(x < curve.values[0], 1, tail)


def _area(curve: Curve, x: Floats) -> Floats:
    """The integral of the tail from the first knot to x, by trapezoids, which is exact."""
    areas = np.append(
        0, np.cumsum(np.diff(curve.values) * (curve.above[:-1] + curve.at_least[1:]) / 2)
    )
    place = (curve.values.searchsorted(x, "right") - 1).clip(0)
    return areas[place] + (x - curve.values[place]) * (curve.above[place] + _tail(curve, x)) / 2


def _points(curve: Curve) -> tuple[Floats, Floats]:
    """Its atoms and the middles of its cells, with their probabilities."""
    middles, between = (
        (curve.values[1:] + curve.values[:-1]) / 2,
        curve.above[:-1] - curve.at_least[1:],
    )
    return np.append(curve.values, middles), np.append(curve.at_least - curve.above, between)
