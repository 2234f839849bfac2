"""What a price list earns. Item j goes to the types between cuts j and j + 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.bursty import served_by
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import Usage, device_value, network_profit, usage
from jaxcontract.numerics.elementary import clamp
from jaxcontract.numerics.pytree import Flag
from jaxcontract.numerics.quadrature import integrate_below

_ATTEMPTS = 32


class Earnings(NamedTuple):
    fee: Array
    share: Array
    """Of the types, for each item."""
    usage: Usage
    db_profit: Array
    network_profit: Array
    error: Array
    """Of the profits, as a share of their tolerance."""


def earnings(problem: Problem, db_bears_risk: Flag, cuts: Array, reservation: Array) -> Earnings:
    """With the highest fees at which the lowest type keeps `min_profit` and no type moves."""
    market, (rows, items) = problem.market, reservation.shape
    lowest, highest = cuts[:, :-1], cuts[:, 1:]
    ends = jnp.concatenate([lowest, highest], axis=1)
    at_ends = usage(problem.law, ends, jnp.tile(reservation, (1, 2)) - ends)
    values = device_value(market, db_bears_risk, at_ends)
    at_lowest, at_highest = jnp.split(values, 2, axis=1)
    rents = jnp.cumsum(at_highest - at_lowest, axis=1)
    fee = at_highest - rents - market.min_profit

    # Each item's types become a row of their own, so that each gets its own panels.
    by_item = jax.tree.map(lambda leaf: jnp.repeat(leaf, items, axis=0), problem)
    *sums, error = _item_sums(
        by_item,
        *(each.reshape(-1, 1) for each in (lowest, highest, reservation)),
    )
    share, scheduled, bursty = (each.reshape(rows, items) for each in sums)
    used = Usage(*(each.sum(1, keepdims=True) for each in (scheduled, bursty, share * reservation)))
    network = network_profit(market, used)
    db = network - device_value(market, db_bears_risk, used) + (share * fee).sum(1, keepdims=True)
    worst = error.reshape(rows, items).max(1, keepdims=True)
    return Earnings(fee, share, used, db, network, worst)


def _item_sums(
    problem: Problem, lowest: Array, highest: Array, reservation: Array
) -> tuple[Array, ...]:
    """The integrals of f times 1, min(K, ξ) and L(K − ξ) over an item's types, and their error."""
    scheduled, total = problem.market.scheduled, problem.total
    start, end = (clamp(each, *scheduled.bulk()) for each in (lowest, highest))
    kink = clamp(reservation, start, end)
    share = scheduled.expect(lambda xi: 1, start, end, total)
    spare = scheduled.expect(lambda xi: reservation - xi, start, kink, total)

    def served(xi: Array, margin: Array) -> tuple[Array]:
        return (jnp.exp(scheduled.log_shape(xi)) / total * served_by(problem.law, margin),)

    bursty = integrate_below(
        served,
        reservation,
        start,
        kink,
        allowed=(problem.money_tolerance / problem.market.s,),
        attempts=_ATTEMPTS,
    )
    return share, share * reservation - spare, bursty.totals[0], bursty.error
