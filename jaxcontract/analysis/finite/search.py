"""The best price list: globally on a grid by dynamic programming, then locally with Optax."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcontract.analysis.finite.price_list import earnings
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

    inner_cuts: Array
    margins: Array

    def unfold(self, problem: Problem) -> tuple[Array, Array]:
        """All cuts, and the reservations."""
        scheduled = problem.market.scheduled
        cuts = jnp.concatenate([scheduled.low, self.inner_cuts, scheduled.high], axis=1)
        return cuts, cuts[:, :-1] + self.margins


def best_plan(problem: Problem, db_bears_risk: Flag, items: int) -> Plan:
    cuts, reservations, unit = _grids(problem)
    values = _running_values(problem, db_bears_risk, cuts, reservations)
    at_cuts, at_reservations = jax.vmap(lambda table: _best_steps(table, items))(values)
    lowest = jnp.take_along_axis(cuts, at_cuts, 1)
    chosen = jnp.take_along_axis(reservations, at_reservations, 1)
    return _polish(problem, db_bears_risk, Plan(lowest[:, 1:], (chosen - lowest).clip(min=0)), unit)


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


def _running_values(
    problem: Problem, db_bears_risk: Flag, cuts: Array, reservations: Array
) -> Array:
    """The integral of f·(Π − m·∂V/∂ξ) up to each cut, for each K: shape (rows, K, cuts).

    By parts that is the integral of f·(Π − V) less (1 − F)·V, which needs no derivative.
    """
    market, shape = problem.market, (len(cuts), reservations.shape[1], cuts.shape[1])
    xi, reserved = (
        jnp.broadcast_to(each, shape).reshape(len(cuts), -1)
        for each in (cuts[:, None], reservations[..., None])
    )
    used = usage(problem.law, xi, reserved - xi)
    value = device_value(market, db_bears_risk, used).reshape(shape)
    earned = network_profit(market, used).reshape(shape) - value
    sf = market.scheduled.tail(cuts, 1, problem.total)[:, None]
    cells = (earned[..., 1:] + earned[..., :-1]) / 2 * -jnp.diff(sf)
    return jnp.pad(jnp.cumsum(cells, axis=2), ((0, 0), (0, 0), (1, 0))) - sf * value


def _best_steps(values: Array, items: int) -> tuple[Array, Array]:
    """The rising step function with the largest total: each step's first cut and its K."""
    reservations, cuts = jnp.indices(values.shape, sparse=True)

    def extend(best: Array, _: None) -> tuple[Array, Array]:
        # best[k, t]: the most that the steps so far earn up to cut t, with no K above k.
        entry = best - values
        return lax.cummax(values + lax.cummax(entry, axis=1), axis=0), entry

    nothing_yet = jnp.where(cuts == 0, jnp.zeros_like(values), -jnp.inf)
    _, entries = lax.scan(extend, nothing_yet, length=items)

    def retrace(
        limits: tuple[Array, Array], entry: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        cut, reservation = limits
        is_allowed = (cuts <= cut) & (reservations <= reservation)
        best = jnp.argmax(jnp.where(is_allowed, entry + values[:, cut, None], -jnp.inf))
        found = best % values.shape[1], best // values.shape[1]
        return found, found

    last = jnp.array(values.shape[1] - 1, int), jnp.array(values.shape[0] - 1, int)
    return lax.scan(retrace, last, entries, reverse=True)[1]


def _polish(problem: Problem, db_bears_risk: Flag, start: Plan, unit: Plan) -> Plan:
    """Adam, in steps of the grids' spacing. It treats each number apart, so markets do not mix."""
    scheduled, scale = problem.market.scheduled, problem.market.r * unit.margins
    optimiser = optax.adam(optax.cosine_decay_schedule(0.4, _STEPS), b1=0.8, b2=0.99, eps=1e-12)

    def loss(plan: Plan) -> Array:
        return -(earnings(problem, db_bears_risk, *plan.unfold(problem), 1).db_profit / scale).sum()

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
        return (Plan(cuts, margins.clip(min=0)), moments), None

    (plan, _), _ = lax.scan(step, (start, optimiser.init(start)), length=_STEPS)
    # Reservations must rise with the type, or devices would not take their items.
    _, reservations = plan.unfold(problem)
    return plan._replace(margins=plan.margins + (lax.cummax(reservations, axis=1) - reservations))
