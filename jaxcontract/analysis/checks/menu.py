"""One row's market and menu as the checks see them, and the checks that compare its items.

Each check returns a *figure*: its worst violation as a share of what the tolerances allow. A figure
of at most 1 passes.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Law, Point
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage, bursty_unit_value, device_value, usage
from jaxcontract.numerics.pytree import pytree

FiguresByCheck = dict[str, Array]
"""Figures, keyed by the names in `CHECKS`."""

_PAIRS_AT_ONCE = 2**17
"""About how many pairs of a type and an item are held in memory at a time."""


@pytree
class CheckedMarket:
    """A market with its tolerances. Within a check, every field is a scalar."""

    market: Market
    """The prepared market. Its bursty demand may be left out, since `law` stands for it."""
    law: Law
    """The distribution of bursty demand at the price s."""
    top_margin: Array
    """The centralized margin, which no type's margin exceeds."""
    spectrum_tolerance: Array
    """The error that a reservation or a type may have."""
    money_tolerance: Array
    """The error that a fee or a profit may have."""
    solution_eps: Array
    """The relative spacing of the floats in which the solution was found."""
    db_bears_risk: Array
    """Whether the risk is `db`. It is data, so that one compiled check serves both risks."""

    def usage(self, xi: Array, margin: Array) -> Usage:
        """What the types `xi` are expected to use of the reservations K = xi + margin."""
        return usage(self.law, xi, margin)

    def value(self, used: Usage) -> Array:
        """V, the device's profit from this usage before its fee."""
        return device_value(self.market, self.db_bears_risk, used)

    def item_value(self, xi: Array, reservation: Array) -> Array:
        """V(K, ξ), for types and reservations that broadcast together."""
        return self.value(self.usage(xi, reservation - xi))

    @property
    def b(self) -> Array:
        """What one more unit of bursty demand served adds to V."""
        return bursty_unit_value(self.market, self.db_bears_risk)

    def bursts_at(self, margin: Array) -> Point:
        """G, g and L of bursty demand at positive margins."""
        return self.law.at(self.law.coordinate(margin))

    def money_scale(self) -> Array:
        """r·K°, of which the tolerance of fees and profits is a share."""
        return self.market.r * (self.market.scheduled.high + self.top_margin)

    def item_tolerance(self) -> Array:
        """The error in a device's profit from an item whose fee and K are within tolerance."""
        return self.money_tolerance + self.market.s * self.spectrum_tolerance


@pytree
class CheckedMenu(CheckedMarket):
    """A menu on evenly spaced types, with its market and tolerances."""

    xi: Array
    """The types, worked out afresh from the market's bounds: shape (types,)."""
    reservation: Array
    """The reported K of each type."""
    fee: Array
    """The reported P of each type."""
    log_mills: Array
    """log m one rounding error below and above each type: shape (2, types)."""
    log_mills_nearby: Array
    """log m one tolerance below and above each type: shape (2, types). A type that close to a jump
    in K may have the item of either side."""

    def margin(self) -> Array:
        """z = K − ξ of each type. It is negative where K is below the type."""
        return self.reservation - self.xi


def incentive_figures(menu: CheckedMenu) -> FiguresByCheck:
    """Check that a menu is incentive compatible, individually rational and monotone.

    No type may gain from any other type's item. Each must keep at least `min_profit`, and the
    lowest exactly that. Neither K nor the device's profit may fall with the type.
    """

    def truthful_and_best(index: Array) -> tuple[Array, Array]:
        """One type's profit from the item meant for it, and from the best item of all."""
        profits = menu.item_value(menu.xi[index], menu.reservation) - menu.fee
        return profits[index], profits.max()

    # Equal batches of types bound the memory and compile once. The top type pads the last.
    types = len(menu.xi)
    batches = min(types, math.ceil(types**2 / _PAIRS_AT_ONCE))
    padded_types = batches * math.ceil(types / batches)
    indices = jnp.arange(padded_types).clip(max=types - 1).reshape(batches, -1)
    truthful, best = lax.map(jax.vmap(truthful_and_best), indices)
    truthful, best = truthful.ravel(), best.ravel()

    allowed = menu.item_tolerance()  # a comparison of two items may be off by twice as much
    surplus = truthful - menu.market.min_profit
    falling_profit = largest_fall(truthful) / (2 * allowed)
    return {
        "incentive_compatibility": (best - truthful).max() / (2 * allowed),
        "individual_rationality": jnp.maximum(-surplus.min(), jnp.abs(surplus[0])) / allowed,
        "monotonicity": jnp.maximum(falling_profit, monotonicity_figure(menu, menu.reservation)),
    }


def monotonicity_figure(checked: CheckedMarket, reservation: Array) -> Array:
    """Check that no reservation is below an earlier one."""
    return largest_fall(reservation) / (2 * checked.spectrum_tolerance)


def largest_fall(values: Array) -> Array:
    """The most by which any element of a vector is below an earlier one, or 0 if none is."""
    return (lax.cummax(values) - values).max()
