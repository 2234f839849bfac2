"""The best price list: globally on a grid by dynamic programming, then locally with Optax."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcontract.demand.bursty import served_by
from jaxcontract.lists.evaluate import Sales, offer_in, sales_of, transposed
from jaxcontract.lists.sketch import Sketch
from jaxcontract.lists.slopes import profit_slopes
from jaxcontract.lists.steps import GOLDEN, ListOptions, Table, best_steps
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.elementary import clamp
from jaxcontract.numerics.fusion import once
from jaxcontract.numerics.pytree import Flag, Number

_DEPTH, _LOWEST_MARGINS = 9, 16
_LEAST_STEPS, _STEPS_AN_ITEM = 40, 2
"""Of polishing. The more items, the further a move of one must spread."""
_ITEMS_AT_ONCE = 512
"""On a GPU, the search keeps a table of up to 1.6 MB for each market and item."""


class Plan(NamedTuple):
    """A price list's free numbers.

    An item with K below its lowest type could grow at no rent. So K is that type plus a margin of
    at least 0, which turns the kink at K = ξ, where many optima lie, into a bound.
    """

    lowest_types: Array
    margins: Array

    def unfold(self, problem: Problem) -> tuple[Array, Array]:
        """All cuts, and the reservations."""
        cuts = jnp.concatenate([self.lowest_types, problem.market.scheduled.high], axis=1)
        return cuts, self.lowest_types + self.margins


def best_list(
    problem: Problem, terms: ListOptions, items: Number, room: int, cuts: int
) -> tuple[Array, Sales]:
    """The reservations, and how they sell. The grid has so many `cuts`.

    `items` and the terms may differ by row, and any spare `room` repeats the last item. Derivatives
    are those of the list that was found, and leave out the search.
    """
    fixed = lax.stop_gradient(problem)
    bursts = Sketch.of(fixed)
    start, unit = plan_on_grid(fixed, bursts, terms, items, room, cuts)
    is_used = jnp.arange(room)[None] < items
    polished = _polish(fixed, bursts, terms, start, unit, is_used)
    plans = _lowered_into_order(polished, is_used), polished, start

    # All are valued, so that polishing can never lose. As rows of one batch, they share its code.
    def each(leaf: Number) -> Array:
        return jnp.tile(jnp.broadcast_to(leaf, problem.total.shape), (len(plans), 1))

    tiled, plan = jax.tree.map(each, problem), Plan(*map(jnp.concatenate, zip(*plans, strict=True)))
    lowest, margins = _from_low(plan, tiled, each(terms.may_decline))
    # Reservations must rise with the type, or devices would not take their items.
    is_used = jnp.arange(room)[None] < each(items)
    reservation = lax.cummax(jnp.where(is_used, lowest + margins, 0), axis=1)
    offer = offer_in(tiled, each(terms.db_bears_risk), reservation, jnp.zeros_like(reservation))
    offer = offer.priced(lowest.T, partial(served_by, transposed(tiled.law)))
    found = reservation, sales_of(tiled, offer, lowest.T)
    parts = (
        jax.tree.map(lambda leaf, at=at: jnp.split(leaf, len(plans))[at], found)
        for at in range(len(plans))
    )
    return reduce(_better, parts)


def _better(first: tuple[Array, Sales], second: tuple[Array, Sales]) -> tuple[Array, Sales]:
    is_first = first[1].earnings.db_profit >= second[1].earnings.db_profit
    return jax.tree.map(partial(jnp.where, is_first), first, second)


def _lowered_into_order(plan: Plan, is_used: Array) -> Plan:
    """The K of an item without types drifts. If it is too high, later ones should not follow."""
    reservation = jnp.where(is_used, plan.lowest_types + plan.margins, jnp.inf)
    excess = reservation - lax.cummin(reservation, axis=1, reverse=True)
    return plan._replace(margins=plan.margins - jnp.where(is_used, excess, 0))


def _from_low(plan: Plan, problem: Problem, may_decline: Flag) -> Plan:
    """A list that serves every type begins at the lower bound, and moves with it."""
    first = jnp.where(may_decline, plan.lowest_types[:, :1], problem.market.scheduled.low)
    return plan._replace(lowest_types=plan.lowest_types.at[:, :1].set(first))


def plan_on_grid(
    problem: Problem, bursts: Sketch, terms: ListOptions, items: Number, room: int, count: int
) -> tuple[Plan, Plan]:
    """The best with one of `count` even types for each cut, and the grids' spacing."""
    cuts, reservations, unit = _grids(problem, count)

    def search(row: tuple[tuple[Problem, Sketch], ListOptions, Array, Array, Array]) -> Plan:
        market, terms, items, cuts, reservations = row
        problem, bursts = jax.tree.map(lambda leaf: leaf[None], market)
        table = _tabulate(problem, bursts, terms.db_bears_risk, cuts, reservations)
        first, chosen = best_steps(table, may_decline=terms.may_decline, items=items, room=room)
        # An empty item copies the next that has types, which polishing may then split.
        has_types = (jnp.diff(first, append=len(cuts) - 1) > 0) | (first == len(cuts) - 1)
        chosen = lax.cummin(jnp.where(has_types, chosen, len(reservations)), reverse=True)
        return Plan(cuts[first], (reservations[chosen] - cuts[first]).clip(min=0))

    by_row = jax.tree.map(
        lambda each: jnp.broadcast_to(each, unit.margins.shape)[:, 0], (terms, items)
    )
    rows = (problem, bursts), by_row[0], by_row[1].astype(int), cuts, reservations
    # On a CPU, one market's tables stay in the cache.
    return lax.platform_dependent(
        rows,
        cpu=partial(lax.map, search),
        default=partial(map_blocks, jax.vmap(search), most_rows=_ITEMS_AT_ONCE // room),
    ), unit


def _grids(problem: Problem, count: int) -> tuple[Array, Array, Plan]:
    """Candidate cuts and reservations, and their spacing."""
    scheduled = problem.market.scheduled
    mode, reach = scheduled.mode(), scheduled.reach(_DEPTH)
    low, high = (clamp(mode + side * reach, scheduled.low, scheduled.high) for side in (-1, 1))
    shares = jnp.linspace(0, 1, count, dtype=low.dtype)[None]
    cuts = jnp.concatenate([scheduled.low, low + (high - low) * shares, scheduled.high], axis=1)
    # An item leaves its lowest type no margin, or its types' margins meet bursty demand.
    least, most = jnp.minimum(problem.law.bulk(_DEPTH)[0], problem.top.margin), problem.top.margin
    width = high - low + most - least
    scattered = (jnp.arange(count + 2, dtype=low.dtype) * GOLDEN % 1)[None]
    candidates = [
        cuts,
        low + least + width * shares,
        # Bursts may be narrower than that grid, and the lowest type far below the others.
        cuts + most - (most - least) * scattered,
        scheduled.low + most - (most - least) * scattered[:, :_LOWEST_MARGINS],
    ]
    reservations = jnp.sort(jnp.concatenate(candidates, axis=1))
    return cuts, reservations, Plan((high - low) / count, width / count)


def _tabulate(
    problem: Problem, bursts: Sketch, db_bears_risk: Flag, cuts: Array, reservations: Array
) -> Table:
    """For one market."""
    market, xi, reserved = problem.market, cuts[:, None], reservations[None]
    served = once(bursts.at((reserved - xi)[None])[0][0])
    used = Usage(jnp.minimum(xi, reserved), served, reserved)
    value = device_value(market, db_bears_risk, used)
    earned = once(network_profit(market, used) - value)
    above = market.scheduled.tail(xi, 1, problem.total)[:, 0]
    return Table(above, value, (earned[1:] + earned[:-1]) / 2, market.min_profit)


def _polish(
    problem: Problem, bursts: Sketch, terms: ListOptions, start: Plan, unit: Plan, is_used: Array
) -> Plan:
    """Rprop, from steps of the grids' spacing.

    It halves a number's step whenever its slope changes sign, and so closes in on a kink as on a
    smooth peak. It treats each number apart, so markets do not mix.
    """
    scheduled, r = problem.market.scheduled, problem.market.r
    optimiser = optax.scale_by_rprop(0.25, min_step_size=1e-7, max_step_size=2.0)

    def step(
        state: tuple[Plan, optax.OptState], _: None
    ) -> tuple[tuple[Plan, optax.OptState], None]:
        plan, earlier = state
        by_cut, by_size = profit_slopes(problem, bursts, terms.db_bears_risk, *plan.unfold(problem))
        slopes = Plan((by_cut + by_size) / r, by_size / r)
        # What Optax returns is the move of the step before, which would overshoot.
        moments: Any = optimiser.update(slopes, earlier)[1]
        cuts, margins = jax.tree.map(
            lambda x, move, size: x + move.astype(x.dtype) * size, plan, moments.prev_updates, unit
        )
        # A cut goes halfway to the next at most. If they swapped, neither would see a sign change.
        halfway = (plan.lowest_types[:, 1:] + plan.lowest_types[:, :-1]) / 2
        limits = jnp.concatenate([scheduled.low, halfway, scheduled.high], axis=1)
        cuts = jnp.where(is_used, cuts.clip(limits[:, :-1], limits[:, 1:]), scheduled.high)
        plan = Plan(cuts, margins.clip(min=0))
        return (_from_low(plan, problem, terms.may_decline), moments), None

    steps = _LEAST_STEPS + _STEPS_AN_ITEM * is_used.shape[1]
    return lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0]
