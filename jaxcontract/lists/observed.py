"""The lowest types and reservations of the best price list, for demand that is given as data.

The profit of such a list has a kink at every value of demand, so derivatives cannot steer the
search. Instead the dynamic programme of `steps` runs a few times. Each round's grid contains the
best list of the round before, and is finer near that list. Fees follow later, as `offer` tells.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.lists.steps import GOLDEN, ListOptions, ProfitGrid, best_steps
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.model.terms import MOST_ITEMS

TYPES, LANDMARKS, BURSTS = 2048, 254, 512
"""An `Outline` has places for so many types, landmarks among them, and values of bursty demand."""
GRIDS = {8: (384, 512), MOST_ITEMS: (512, 1024)}
"""For each number of items that a compiled search has room for, its cuts and its reservations."""
_ROUNDS, _CANDIDATES = 4, 1024
"""The rounds of the search, and the reservations of each kind that a round picks its grid from."""
_NARROWING = 4.0
"""The factor by which the range that is tried around each K shrinks from round to round."""


class Outline(NamedTuple):
    """Demand summarised in arrays of fixed sizes, each padded with copies of its last entry."""

    types: Array
    """The types at which an item may begin, in rising order. One more place stands for no type."""
    above: Array
    """Prob(ξ ≥ type). It is 0 from the place that stands for no type."""
    demand_above: Array
    """E(ξ; ξ ≥ type)."""
    is_landmark: Array
    """Whether a type is among the few, spread over all types, that every round's grid contains."""
    bursts: Array
    """Values of ε in rising order, from 0."""
    cdf: Array
    """G at each value of ε."""
    served: Array
    """L at each value of ε."""
    steps_per_unit: Array
    """A number n such that all demand is a multiple of 1/n, and so K should be, or else 0."""


class Steps(NamedTuple):
    """A price list before its fees are set."""

    first: Array
    """The index in `Outline.types` of each item's lowest type."""
    reservation: Array


def best_observed_list(
    outline: Outline, market: Market, options: ListOptions, items: Array, room: int
) -> Steps:
    """The best list for one outline at the prices of `market`. `room` is a key of `GRIDS`."""
    cut_count, reservation_count = GRIDS[room]

    def search(turn: Array, found: Steps) -> Steps:
        cuts = _cuts(outline, found, cut_count)
        candidates = _reservations(outline, found, cuts, turn, items, 1 - market.c / market.s)
        reservations = _first_distinct(candidates, reservation_count)
        cuts = jnp.sort(cuts)
        grid = _profit_grid(outline, market, options, cuts, reservations)
        first, chosen = best_steps(grid, may_decline=options.may_decline, items=items, room=room)
        return Steps(cuts[first], reservations[chosen])

    return lax.fori_loop(0, _ROUNDS, search, Steps(jnp.zeros(room, jnp.int32), jnp.zeros(room)))


def _cuts(outline: Outline, found: Steps, count: int) -> Array:
    """The indices of `count` types for the grid, with the most important first.

    They are the landmarks, and every 2ⁿ-th type, with n growing away from the cuts found so far.
    """
    places, last = jnp.arange(TYPES), (outline.above > 0).sum()
    coarseness = jnp.minimum(places & -places, 64)  # the greatest power of two that divides each
    distance = jnp.abs(places[:, None] - found.first[None]).min(axis=1)
    rank = jnp.where((outline.is_landmark > 0) | (places == last), jnp.inf, coarseness / distance)
    return lax.top_k(jnp.where(places > last, -1, rank), count)[1]


def _reservations(
    outline: Outline, found: Steps, cuts: Array, turn: Array, items: Array, top_level: Array
) -> Array:
    """Candidates for K in round `turn`, with a column for each of four kinds, best rows first.

    `top_level` is 1 − c/s, the value of G at the centralized margin.
    """
    order, last = jnp.arange(_CANDIDATES), (outline.above > 0).sum()
    # A type itself, with no margin.
    xi = outline.types[cuts[(order + turn * LANDMARKS // 2) % jnp.minimum(last, len(cuts))]]
    # A type plus a burst, since profit bends in K where ξ + ε is dense. No type is worth a margin
    # beyond the centralized one.
    shares = 1 - (order + turn * _CANDIDATES) * GOLDEN % 1
    spread = xi + outline.bursts[jnp.searchsorted(outline.cdf, shares * top_level)]
    # An item's margin so far, at the types 0, −1, 1, −2, … places from its lowest. Many optima lie
    # on such a ridge, where the margin is 0 or a value of ε.
    item, step = order % items, order // items
    offset = (step + 1) // 2 * (1 - step % 2 * 2)
    moved = (found.first[item] + offset).clip(0, last)
    ridge = found.reservation[item] + (outline.types[moved] - outline.types[found.first[item]])
    # An item's K so far, and values on both sides, up to a narrowing share of the gap to the next.
    current = found.reservation[item]
    below = current - jnp.where(item > 0, found.reservation[item - 1], outline.types[0])
    has_next = item < items - 1
    above = jnp.where(has_next, found.reservation[item + 1] - current, below + current / items)
    reach = _NARROWING ** (1 - turn) * (step * GOLDEN % 1) ** 2
    near = current + reach * jnp.where(step % 2, above, -below)

    # The first round has no list to stay near.
    ridge, near = jnp.where(turn == 0, xi, ridge), jnp.where(turn == 0, spread, near)
    sizes, per_unit = jnp.stack([near, ridge, xi, spread], axis=1), outline.steps_per_unit
    return jnp.where(per_unit > 0, (sizes * per_unit).round() / per_unit, sizes).clip(min=0)


def _first_distinct(candidates: Array, count: int) -> Array:
    """The first `count` distinct candidates, row by row, sorted. Repeats fill any shortfall."""
    pairs = candidates.ravel(), jnp.arange(candidates.size)
    values, places = lax.sort(pairs, num_keys=1, is_stable=True)
    is_repeat = jnp.diff(values, prepend=-1) == 0
    priority = -(places + candidates.size * is_repeat).astype("float32")
    return values[jnp.sort(lax.top_k(priority, count)[1])]


def _profit_grid(
    outline: Outline, market: Market, options: ListOptions, cuts: Array, reservations: Array
) -> ProfitGrid:
    """The profits at the types whose indices are `cuts`, for each of the `reservations`."""
    xi, above, reserved = outline.types[cuts], outline.above[cuts], reservations[None]
    margins = (reserved - xi[:, None]).clip(min=0)
    used = Usage(reserved - margins, jnp.interp(margins, outline.bursts, outline.served), reserved)
    value = device_value(market, options.db_bears_risk, used)
    earned = network_profit(market, used) - value

    # The types between two cuts count at their mean, which is exact where there is only one.
    mass, width = -jnp.diff(above), jnp.diff(xi)
    excess = -jnp.diff(outline.demand_above[cuts]) - mass * xi[:-1]
    along = jnp.where(mass * width > 0, excess / (mass * width), 0).clip(0, 1)[:, None]
    earned_at_mean = earned[:-1] + along * jnp.diff(earned, axis=0)
    return ProfitGrid(above, value, earned_at_mean, market.min_profit)
