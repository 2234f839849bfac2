"""How the database's profit moves with each cut and each K, accurately enough to steer a search.

These are the derivatives of an item's earnings as `steps` gives them. They are written out, since
`jax.grad` of the quadrature takes twice as long to compile.
"""

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.scheduled import depth
from jaxcontract.lists.sketch import DEPTH, Sketch
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.numerics.elementary import clamp, fast_exp
from jaxcontract.numerics.pytree import Flag
from jaxcontract.numerics.quadrature import gauss_legendre

_NODES = 14


def profit_slopes(
    problem: Problem, bursts: Sketch, db_bears_risk: Flag, cuts: Array, reservation: Array
) -> tuple[Array, Array]:
    """In each item's lowest type, and in its K. Where K is that type, they hold for K above it."""
    market, law, scheduled = problem.market, problem.law, problem.market.scheduled
    rows, lowest, highest = len(cuts), cuts[:, :-1], cuts[:, 1:]
    # Types below `first` never use one more unit, and those above `last` always do.
    last, first = (clamp(reservation - each, lowest, highest) for each in law.bulk(DEPTH))
    start, end = (clamp(each, *scheduled.bulk(DEPTH - depth(cuts))) for each in (first, last))
    # Squared nodes smooth the fractional power that G may have at z = 0.
    nodes, weights = (each.astype(cuts.dtype)[None, :, None] for each in gauss_legendre(_NODES))
    inner = end[:, None] - (end - start)[:, None] * nodes**2
    xi = jnp.concatenate([lowest[:, None], highest[:, None], inner], axis=1)

    margin = reservation[:, None] - xi
    served, sf = bursts.at(margin)
    density = fast_exp(scheduled.log_shape(xi.reshape(rows, -1))) / problem.total
    density = density.reshape(xi.shape)
    tails = scheduled.tail(jnp.concatenate([lowest, highest, last], axis=1), 1, problem.total)
    above_lowest, above_highest, above_last = jnp.split(tails, 3, axis=1)

    def at_end(side: int, above: Array) -> tuple[Array, Array]:
        """What moving that end up would take from the item, and what moving K would give it."""
        has_room = margin[:, side] >= 0
        bursts = jnp.where(has_room, sf[:, side], 0)
        used = Usage(jnp.minimum(reservation, xi[:, side]), served[:, side], reservation)
        by_type, by_size = (
            device_value(market, db_bears_risk, each)
            for each in (Usage(1.0 * has_room, -bursts, 0.0), Usage(1.0 - has_room, bursts, 1.0))
        )
        return density[:, side] * network_profit(market, used) - above * by_type, above * by_size

    (lost, rent_above), (gained, rent_beyond) = at_end(0, above_lowest), at_end(1, above_highest)
    below = jnp.concatenate([density[:, 0, :1] * market.min_profit, gained[:, :-1]], axis=1)

    # The database is paid alike for scheduled and bursty use, so only their sum counts.
    in_bursts = (2 * nodes * weights * (density * sf)[:, 2:]).sum(axis=1) * (end - start)
    more = Usage(above_last - above_highest + in_bursts, 0.0, above_lowest - above_highest)
    earned = network_profit(market, more) - device_value(market, db_bears_risk, more)
    return below - lost, earned + rent_above - rent_beyond
