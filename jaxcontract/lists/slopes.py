"""How the database's profit moves with each cut and each K, accurately enough to steer a search.

These are the derivatives of the formula at the top of `steps`, summed over the items. They are
written out, since `jax.grad` of the quadrature takes twice as long to compile. For speed, bursty
demand is interpolated here. No reported profit rests on these approximations.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.scheduled import depth
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.numerics.control import once
from jaxcontract.numerics.elementary import clamp, eps, fast_exp, tiny
from jaxcontract.numerics.pytree import Flag
from jaxcontract.numerics.quadrature import gauss_legendre

_DEPTH = 13
"""Tails of demand with a probability below exp(−_DEPTH) are left out."""
_CELLS, _NODES = 255, 14
"""The cells over which bursts are interpolated, and the nodes of each item's integral."""


class InterpolatedBursts(NamedTuple):
    """L and 1 − G at a grid of margins, with a row for each market.

    The margins rise as squares, since G may have a fractional power at 0.
    """

    least: Array
    """The first margin of the grid."""
    width: Array
    """The distance from the first margin of the grid to the last."""
    served: Array
    sf: Array

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The grid over the margins that a best list can have."""
        law, scheduled = problem.law, problem.market.scheduled
        least, most = law.bulk(_DEPTH)
        # No item of a best list is above K°.
        most = jnp.minimum(most, 1.01 * problem.top_reservation - scheduled.low)
        smallest = eps(most) ** 2 * problem.top_reservation + tiny(most)
        least = jnp.minimum(least, most)
        width = jnp.maximum(most - least, smallest)
        shares = jnp.linspace(0, 1, _CELLS + 1, dtype=most.dtype)[None] ** 2
        point = law.at(law.coordinate(jnp.maximum(least + width * shares, smallest)))
        return cls(least, width, point.served, point.sf)

    def at(self, margin: Array) -> tuple[Array, Array]:
        """L and 1 − G, for margins that have the markets along their first axis."""
        shape, margin = margin.shape, margin.reshape(len(margin), -1).clip(min=0)
        place = once(jnp.sqrt(((margin - self.least) * (1 / self.width)).clip(0, 1)) * _CELLS)
        cell = jnp.minimum(place.astype(jnp.int32), _CELLS - 1)
        along = place - cell
        pick = jax.vmap(lambda row, at: row.at[at].get(mode="promise_in_bounds"))

        def interpolated(values: Array) -> Array:
            left, right = (pick(values, at.astype(jnp.uint32)) for at in (cell, cell + 1))
            return left + along * (right - left)

        # Below the grid, nearly every burst fills the margin, so L falls with a slope of 1.
        served = interpolated(self.served) + jnp.minimum(margin - self.least, 0)
        return served.reshape(shape), interpolated(self.sf).reshape(shape)


def profit_slopes(
    problem: Problem, bursts: InterpolatedBursts, db_bears_risk: Flag, cuts: Array, sizes: Array
) -> tuple[Array, Array]:
    """The derivatives of the database's profit in each item's lowest type, and in each item's K.

    Item j reserves `sizes[:, j]` for the types between cuts j and j + 1. Where K equals the item's
    lowest type the profit has a kink, and the derivatives are those on the side of a larger K.
    """
    market, law, scheduled = problem.market, problem.law, problem.market.scheduled
    rows, lowest, highest = len(cuts), cuts[:, :-1], cuts[:, 1:]
    # Types below `first` would never use one more unit of K, and types above `last` always would.
    last, first = (clamp(sizes - margin, lowest, highest) for margin in law.bulk(_DEPTH))
    start, end = (clamp(each, *scheduled.bulk(_DEPTH - depth(cuts))) for each in (first, last))
    # Squared nodes smooth the fractional power that G may have at z = 0.
    nodes, weights = (each.astype(cuts.dtype)[None, :, None] for each in gauss_legendre(_NODES))
    inner = end[:, None] - (end - start)[:, None] * nodes**2
    # The middle axis holds each item's lowest type, its highest type, and then the nodes.
    xi = jnp.concatenate([lowest[:, None], highest[:, None], inner], axis=1)

    margin = sizes[:, None] - xi
    served, sf = bursts.at(margin)
    density = fast_exp(scheduled.log_shape(xi.reshape(rows, -1))) / problem.total
    density = density.reshape(xi.shape)
    tails = scheduled.tail(jnp.concatenate([lowest, highest, last], axis=1), 1, problem.total)
    above_lowest, above_highest, above_last = jnp.split(tails, 3, axis=1)

    def at_end(side: int, above: Array) -> tuple[Array, Array]:
        """f·Π − (1 − F)·∂V/∂ξ and (1 − F)·∂V/∂K, at each item's lowest or highest type."""
        has_room = margin[:, side] >= 0
        overflow = jnp.where(has_room, sf[:, side], 0)
        used = Usage(jnp.minimum(sizes, xi[:, side]), served[:, side], sizes)
        by_type = device_value(market, db_bears_risk, Usage(1.0 * has_room, -overflow, 0.0))
        by_size = device_value(market, db_bears_risk, Usage(1.0 - has_room, overflow, 1.0))
        return density[:, side] * network_profit(market, used) - above * by_type, above * by_size

    # Raising a cut hands its type to the item below, or saves `min_profit` if there is none.
    lost, fees_from_lowest = at_end(0, above_lowest)
    gained, fees_from_highest = at_end(1, above_highest)
    gained_below = jnp.concatenate([density[:, 0, :1] * market.min_profit, gained[:, :-1]], axis=1)

    # Raising K changes the expected usage by `more`. The database is paid alike for scheduled and
    # for bursty use, so only their sum counts.
    more_bursts = (2 * nodes * weights * (density * sf)[:, 2:]).sum(axis=1) * (end - start)
    more = Usage(above_last - above_highest + more_bursts, 0.0, above_lowest - above_highest)
    earned = network_profit(market, more) - device_value(market, db_bears_risk, more)
    return gained_below - lost, earned + fees_from_lowest - fees_from_highest
