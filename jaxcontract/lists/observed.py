"""The best price list for observed demand: dynamic programming on grids that close in on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.lists.steps import GOLDEN, ListOptions, Table, best_steps
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.model.terms import MOST_ITEMS

TYPES, LANDMARKS, BURSTS = 2048, 254, 512
"""The sizes of an `Outline`."""
GRIDS = {8: (384, 512), MOST_ITEMS: (512, 1024)}
"""For each number of items that a compiled search has room for, its cuts and its reservations."""
_ROUNDS, _CANDIDATES = 4, 1024
_NARROWING = 4.0


class Outline(NamedTuple):
    """Observed demand in arrays of fixed sizes, each padded with copies of its last entry."""

    types: Array
    """Those at which an item may begin, in rising order, and then a place for no type at all."""
    above: Array
    """Prob(ξ ≥ type), which is 0 from that place on."""
    demand_above: Array
    """E(ξ; ξ ≥ type)."""
    is_landmark: Array
    """The types that outline the others."""
    bursts: Array
    """Values of ε in rising order, from 0."""
    cdf: Array
    served: Array
    """G and L there."""
    steps_per_unit: Array
    """Demand is a whole number of steps, so that K can be too. 0 if it is not."""


class Steps(NamedTuple):
    first: Array
    """The place of each item's lowest type."""
    reservation: Array


def best_observed_list(
    outline: Outline, market: Market, terms: ListOptions, items: Array, room: int
) -> Steps:
    """For one outline and one set of prices. Each grid holds the best list of the one before."""
    cut_count, reservation_count = GRIDS[room]

    def search(turn: Array, found: Steps) -> Steps:
        cuts = _cuts(outline, found, cut_count)
        lines = _reservations(outline, found, cuts, turn, items, 1 - market.c / market.s)
        reservations = _first_distinct(lines, reservation_count)
        cuts = jnp.sort(cuts)
        table = _tabulate(outline, market, terms, cuts, reservations)
        first, chosen = best_steps(table, may_decline=terms.may_decline, items=items, room=room)
        return Steps(cuts[first], reservations[chosen])

    return lax.fori_loop(0, _ROUNDS, search, Steps(jnp.zeros(room, jnp.int32), jnp.zeros(room)))


def _cuts(outline: Outline, found: Steps, count: int) -> Array:
    """The landmarks, and then every 2ⁿ-th type, with n growing away from the cuts found."""
    places, last = jnp.arange(TYPES), (outline.above > 0).sum()
    coarseness = jnp.minimum(places & -places, 64)
    distance = jnp.abs(places[:, None] - found.first[None]).min(axis=1)
    rank = jnp.where((outline.is_landmark > 0) | (places == last), jnp.inf, coarseness / distance)
    return lax.top_k(jnp.where(places > last, -1, rank), count)[1]


def _reservations(
    outline: Outline, found: Steps, cuts: Array, turn: Array, items: Array, odds: Array
) -> Array:
    """Four kinds of candidates, as the columns of a table whose first lines matter most."""
    order, last = jnp.arange(_CANDIDATES), (outline.above > 0).sum()
    xi = outline.types[cuts[(order + turn * LANDMARKS // 2) % jnp.minimum(last, len(cuts))]]

    # Profit bends in K where ξ + ε is dense. No type wants a margin beyond the centralized one.
    shares = 1 - (order + turn * _CANDIDATES) * GOLDEN % 1
    spread = xi + outline.bursts[jnp.searchsorted(outline.cdf, shares * odds)]
    # Many optima lie on a ridge, where K is the item's lowest type plus 0 or a value of ε.
    item, step = order % items, order // items
    moved = (found.first[item] + (step + 1) // 2 * (1 - step % 2 * 2)).clip(0, last)
    ridge = found.reservation[item] + (outline.types[moved] - outline.types[found.first[item]])
    # Each K that was found, then others on both sides, within a narrowing reach of its neighbours.
    own = found.reservation[item]
    below = own - jnp.where(item > 0, found.reservation[item - 1], outline.types[0])
    above = jnp.where(item < items - 1, found.reservation[item + 1] - own, below + own / items)
    reach = _NARROWING ** (1 - turn) * (step * GOLDEN % 1) ** 2
    near = own + reach * jnp.where(step % 2, above, -below)

    ridge, near = jnp.where(turn == 0, xi, ridge), jnp.where(turn == 0, spread, near)
    lines, per_unit = jnp.stack([near, ridge, xi, spread], axis=1), outline.steps_per_unit
    return jnp.where(per_unit > 0, (lines * per_unit).round() / per_unit, lines).clip(min=0)


def _first_distinct(lines: Array, count: int) -> Array:
    """So many values in rising order, with no repeat while any other is left."""
    values, places = lax.sort((lines.ravel(), jnp.arange(lines.size)), num_keys=1, is_stable=True)
    is_repeat = jnp.diff(values, prepend=-1) == 0
    return values[
        jnp.sort(lax.top_k(-(places + lines.size * is_repeat).astype("float32"), count)[1])
    ]


def _tabulate(
    outline: Outline, market: Market, terms: ListOptions, cuts: Array, reservations: Array
) -> Table:
    xi, above, reserved = outline.types[cuts], outline.above[cuts], reservations[None]
    margins = (reserved - xi[:, None]).clip(min=0)
    used = Usage(reserved - margins, jnp.interp(margins, outline.bursts, outline.served), reserved)
    value = device_value(market, terms.db_bears_risk, used)
    earned = network_profit(market, used) - value

    # The types between two cuts count at their mean, which is exact where there is only one.
    mass, width = -jnp.diff(above), jnp.diff(xi)
    excess = -jnp.diff(outline.demand_above[cuts]) - mass * xi[:-1]
    along = jnp.where(mass * width > 0, excess / (mass * width), 0).clip(0, 1)[:, None]
    return Table(above, value, earned[:-1] + along * jnp.diff(earned, axis=0), market.min_profit)
