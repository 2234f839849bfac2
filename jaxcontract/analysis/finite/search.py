"""The best price list: globally on a grid by dynamic programming, then locally with Optax."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcontract.analysis.finite.price_list import earnings
from jaxcontract.analysis.finite.steps import Table, Terms, best_steps
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import device_value, network_profit, usage
from jaxcontract.numerics.elementary import clamp
from jaxcontract.numerics.pytree import Flag

_CUTS, _DEPTH = 256, 9
_STEPS = 200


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


def best_plan(problem: Problem, terms: Terms, items: int) -> Plan:
    cuts, reservations, unit = _grids(problem)
    table = _tabulate(problem, terms.db_bears_risk, cuts, reservations)
    search = partial(best_steps, may_decline=terms.may_decline, items=items, room=items)
    at_cuts, at_reservations = jax.vmap(search)(table)
    lowest = jnp.take_along_axis(cuts, at_cuts, 1)
    chosen = jnp.take_along_axis(reservations, at_reservations, 1)
    return _polish(problem, terms, Plan(lowest, (chosen - lowest).clip(min=0)), unit)


def _grids(problem: Problem) -> tuple[Array, Array, Plan]:
    """Candidate cuts and reservations, and their spacing."""
    scheduled = problem.market.scheduled
    mode, reach = scheduled.mode(), scheduled.reach(_DEPTH)
    low, high = (clamp(mode + side * reach, scheduled.low, scheduled.high) for side in (-1, 1))
    shares = jnp.linspace(0, 1, _CUTS, dtype=low.dtype)[None]
    cuts = jnp.concatenate([scheduled.low, low + (high - low) * shares, scheduled.high], axis=1)
    # An item leaves its lowest type no margin, or its types' margins meet bursty demand.
    first = low + jnp.minimum(problem.law.bulk(_DEPTH)[0], problem.top.margin)
    last = high + problem.top.margin
    with_margin = first + (last - first) * jnp.linspace(0, 1, 2 * _CUTS, dtype=low.dtype)[None]
    reservations = jnp.sort(jnp.concatenate([cuts, with_margin], axis=1))
    return cuts, reservations, Plan((high - low) / _CUTS, (last - first) / _CUTS)


def _tabulate(problem: Problem, db_bears_risk: Flag, cuts: Array, reservations: Array) -> Table:
    market, shape = problem.market, (*cuts.shape, reservations.shape[1])
    xi, reserved = (
        jnp.broadcast_to(each, shape).reshape(len(cuts), -1)
        for each in (cuts[..., None], reservations[:, None])
    )
    used = usage(problem.law, xi, reserved - xi)
    value = device_value(market, db_bears_risk, used).reshape(shape)
    earned = network_profit(market, used).reshape(shape) - value
    above = market.scheduled.tail(cuts, 1, problem.total)
    return Table(above, value, (earned[:, 1:] + earned[:, :-1]) / 2, market.min_profit)


def _polish(problem: Problem, terms: Terms, start: Plan, unit: Plan) -> Plan:
    """Adam, in steps of the grids' spacing. It treats each number apart, so markets do not mix."""
    scheduled, scale = problem.market.scheduled, problem.market.r * unit.margins
    optimiser = optax.adam(optax.cosine_decay_schedule(0.4, _STEPS), b1=0.8, b2=0.99, eps=1e-12)

    def loss(plan: Plan) -> Array:
        earned = earnings(problem, terms.db_bears_risk, *plan.unfold(problem), 1)
        return -(earned.db_profit / scale).sum()

    def step(
        state: tuple[Plan, optax.OptState], _: None
    ) -> tuple[tuple[Plan, optax.OptState], None]:
        plan, moments = state
        slopes = jax.tree.map(jnp.multiply, jax.grad(loss)(plan), unit)
        moves, moments = optimiser.update(slopes, moments)
        cuts, margins = jax.tree.map(
            lambda x, move, size: x + move.astype(x.dtype) * size, plan, moves, unit
        )
        cuts = jnp.sort(cuts, axis=1).clip(scheduled.low, scheduled.high)
        cuts = cuts.at[:, :1].set(jnp.where(terms.may_decline, cuts[:, :1], scheduled.low))
        return (Plan(cuts, margins.clip(min=0)), moments), None

    (plan, _), _ = lax.scan(step, (start, optimiser.init(start)), length=_STEPS)
    # Reservations must rise with the type, or devices would not take their items.
    _, reservations = plan.unfold(problem)
    return plan._replace(margins=plan.margins + (lax.cummax(reservations, axis=1) - reservations))
