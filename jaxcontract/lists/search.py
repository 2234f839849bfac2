"""The search for the lowest types and reservations of the best price list, for built-in families.

The database's profit has many local peaks, so the search has two stages. The dynamic programme of
`steps` finds the best list on a grid. Rprop then polishes that list off the grid, along the
derivatives of `slopes`. Fees are not searched for: they follow from the result, as `offer` tells.

Every array has a row for each market.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.lists.slopes import InterpolatedBursts, profit_slopes
from jaxcontract.lists.steps import GOLDEN, ListOptions, ProfitGrid, best_steps
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.numerics.control import map_blocks, once
from jaxcontract.numerics.elementary import clamp
from jaxcontract.numerics.pytree import Flag, Number, PyTree

_DEPTH = 9
"""The even part of the grid ends where demand has become as unlikely as exp(−_DEPTH)."""
_LOWEST_MARGINS = 16
"""The number of reservations on the grid that are meant for the lowest type."""
_LEAST_STEPS, _STEPS_AN_ITEM = 40, 2
"""Polishing takes more steps for more items, since a move of one item must spread to the others."""
_ITEMS_AT_ONCE = 512
"""A GPU searches for so many items at a time, since each keeps an array of up to 1.6 MB."""


class Candidate(NamedTuple):
    """The numbers of a price list that the search varies, with a column for each item.

    An item with K below its lowest type could grow at no rent. So K is that type plus a margin of
    at least 0, which turns the kink at K = ξ, where many optima lie, into a bound.
    """

    lowest_types: Array
    margins: Array

    def cuts_and_reservations(self, problem: Problem) -> tuple[Array, Array]:
        """The lowest types followed by the highest type of all, and each item's K."""
        cuts = jnp.concatenate([self.lowest_types, problem.market.scheduled.high], axis=1)
        return cuts, self.lowest_types + self.margins

    def from_lower_bound(self, problem: Problem, may_decline: Flag) -> Self:
        """The candidate with its first item starting at the lower bound, unless `may_decline`."""
        first = jnp.where(may_decline, self.lowest_types[:, :1], problem.market.scheduled.low)
        return self._replace(lowest_types=self.lowest_types.at[:, :1].set(first))


def find_candidates(
    problem: Problem, options: ListOptions, items: Number, room: int, cuts: int
) -> list[Candidate]:
    """Three candidates for the best list, from a grid of so many `cuts`. They have no derivatives.

    Polishing may leave the reservations out of order, since the K of an item without types drifts.
    The first candidate mends that by lowering the earlier K, and the second is left for the caller
    to raise the later ones. The third is the grid's own best, so that polishing can never lose.
    """
    problem = lax.stop_gradient(problem)
    bursts = InterpolatedBursts.of(problem)
    start, spacing = best_on_grid(problem, bursts, options, items, room, cuts)
    is_used = jnp.arange(room)[None] < items
    polished = _polish(problem, bursts, options, start, spacing, is_used)
    reservation = jnp.where(is_used, polished.lowest_types + polished.margins, jnp.inf)
    excess = reservation - lax.cummin(reservation, axis=1, reverse=True)
    lowered = polished._replace(margins=polished.margins - jnp.where(is_used, excess, 0))
    return [lowered, polished, start]


def best_on_grid(
    problem: Problem,
    bursts: InterpolatedBursts,
    options: ListOptions,
    items: Number,
    room: int,
    count: int,
) -> tuple[Candidate, Candidate]:
    """The best list on a grid of `count` evenly spaced cuts, and the grid's two spacings."""
    cuts, reservations, spacing = _grid(problem, count)

    def search(row: PyTree) -> Candidate:
        market, options, items, cuts, reservations = row
        problem, bursts = jax.tree.map(lambda leaf: leaf[None], market)
        grid = _profit_grid(problem, bursts, options.db_bears_risk, cuts, reservations)
        first, chosen = best_steps(grid, may_decline=options.may_decline, items=items, room=room)
        # An item without types copies the next K that has some, which polishing may then split.
        has_types = (jnp.diff(first, append=len(cuts) - 1) > 0) | (first == len(cuts) - 1)
        chosen = lax.cummin(jnp.where(has_types, chosen, len(reservations)), reverse=True)
        return Candidate(cuts[first], (reservations[chosen] - cuts[first]).clip(min=0))

    options, counts = jax.tree.map(
        lambda each: jnp.broadcast_to(each, spacing.margins.shape)[:, 0], (options, items)
    )
    rows = (problem, bursts), options, counts.astype(int), cuts, reservations
    # A CPU takes one market at a time, so that its arrays stay in the cache.
    in_blocks = partial(map_blocks, jax.vmap(search), most_rows=_ITEMS_AT_ONCE // room)
    return lax.platform_dependent(rows, cpu=partial(lax.map, search), default=in_blocks), spacing


def _grid(problem: Problem, count: int) -> tuple[Array, Array, Candidate]:
    """The cuts and the reservations of the grid, each in rising order, and their spacing."""
    scheduled = problem.market.scheduled
    mode, reach = scheduled.mode(), scheduled.reach(_DEPTH)
    low, high = (clamp(mode + side * reach, scheduled.low, scheduled.high) for side in (-1, 1))
    shares = jnp.linspace(0, 1, count, dtype=low.dtype)[None]
    cuts = jnp.concatenate([scheduled.low, low + (high - low) * shares, scheduled.high], axis=1)
    # An item leaves its lowest type no margin, or its types' margins meet bursty demand.
    least, most = jnp.minimum(problem.law.bulk(_DEPTH)[0], problem.top.margin), problem.top.margin
    width = high - low + most - least
    scattered = (jnp.arange(count + 2, dtype=low.dtype) * GOLDEN % 1)[None]
    kinds = [
        cuts,
        low + least + width * shares,
        # Bursts may be narrower than the even spacing, and the lowest type far below the others.
        cuts + most - (most - least) * scattered,
        scheduled.low + most - (most - least) * scattered[:, :_LOWEST_MARGINS],
    ]
    reservations = jnp.sort(jnp.concatenate(kinds, axis=1))
    return cuts, reservations, Candidate((high - low) / count, width / count)


def _profit_grid(
    problem: Problem, bursts: InterpolatedBursts, db_bears_risk: Flag, cuts: Array, sizes: Array
) -> ProfitGrid:
    """One market's profits at each of the `cuts`, for each of the reservations in `sizes`."""
    market, xi, reserved = problem.market, cuts[:, None], sizes[None]
    served, _ = bursts.at((reserved - xi)[None])
    used = Usage(jnp.minimum(xi, reserved), once(served[0]), reserved)
    value = device_value(market, db_bears_risk, used)
    earned = once(network_profit(market, used) - value)
    above = market.scheduled.tail(xi, 1, problem.total)[:, 0]
    return ProfitGrid(above, value, (earned[1:] + earned[:-1]) / 2, market.min_profit)


def _polish(
    problem: Problem,
    bursts: InterpolatedBursts,
    options: ListOptions,
    start: Candidate,
    spacing: Candidate,
    is_used: Array,
) -> Candidate:
    """The candidate that Rprop reaches from `start`, with its steps in units of the grid's spacing.

    Rprop halves a number's step whenever its slope changes sign, and so closes in on a kink as well
    as on a smooth peak. It treats each number apart, so markets do not affect each other.
    """
    import optax  # here, so that the other policies do not wait for it to load

    scheduled, r = problem.market.scheduled, problem.market.r
    optimiser = optax.scale_by_rprop(0.25, min_step_size=1e-7, max_step_size=2.0)

    def step(state: tuple[Candidate, Any], _: None) -> tuple[tuple[Candidate, Any], None]:
        current, rprop = state
        cuts, reservation = current.cuts_and_reservations(problem)
        by_cut, by_size = profit_slopes(problem, bursts, options.db_bears_risk, cuts, reservation)
        # At a fixed margin, moving an item's lowest type moves its K too.
        _, rprop = optimiser.update(Candidate((by_cut + by_size) / r, by_size / r), rprop)
        # The update that Optax returns is one step old, and would overshoot. Its state has the new.
        moves = zip(current, rprop.prev_updates, spacing, strict=True)
        lowest, margins = (x + move.astype(x.dtype) * unit for x, move, unit in moves)
        # A cut goes halfway to the next at most. If they swapped, neither would see a sign change.
        halfway = (current.lowest_types[:, 1:] + current.lowest_types[:, :-1]) / 2
        limits = jnp.concatenate([scheduled.low, halfway, scheduled.high], axis=1)
        lowest = jnp.where(is_used, lowest.clip(limits[:, :-1], limits[:, 1:]), scheduled.high)
        moved = Candidate(lowest, margins.clip(min=0))
        return (moved.from_lower_bound(problem, options.may_decline), rprop), None

    steps = _LEAST_STEPS + _STEPS_AN_ITEM * is_used.shape[1]
    (polished, _), _ = lax.scan(step, (start, optimiser.init(start)), length=steps)
    return polished
