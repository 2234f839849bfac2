"""Bursty demand as a table for each market: quick to look up, and good enough to steer a search."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.model.policies.rule import Problem
from jaxcontract.numerics.elementary import eps, tiny
from jaxcontract.numerics.fusion import once

DEPTH = 13
"""Beyond the table's ends lies a probability of at most exp(−DEPTH)."""
_CELLS = 255


class Sketch(NamedTuple):
    """L and 1 − G at margins that rise as squares, since G may have a fractional power at 0.

    Each array has a row for each market.
    """

    least: Array
    width: Array
    """The margins go from `least` to this much more."""
    served: Array
    sf: Array

    @classmethod
    def of(cls, problem: Problem) -> Self:
        law, scheduled = problem.law, problem.market.scheduled
        least, most = law.bulk(DEPTH)
        # No item of a best list is above K°.
        most = jnp.minimum(most, 1.01 * problem.top_reservation - scheduled.low)
        smallest = eps(most) ** 2 * problem.top_reservation + tiny(most)
        least = jnp.minimum(least, most)
        width = jnp.maximum(most - least, smallest)
        shares = jnp.linspace(0, 1, _CELLS + 1, dtype=most.dtype)[None] ** 2
        point = law.at(law.coordinate(jnp.maximum(least + width * shares, smallest)))
        return cls(least, width, point.served, point.sf)

    def at(self, margin: Array) -> tuple[Array, Array]:
        """L and 1 − G, for margins with the markets along their first axis."""
        shape, margin = margin.shape, margin.reshape(len(margin), -1).clip(min=0)
        place = once(jnp.sqrt(((margin - self.least) * (1 / self.width)).clip(0, 1)) * _CELLS)
        cell = jnp.minimum(place.astype(jnp.int32), _CELLS - 1)
        along = place - cell

        pick = jax.vmap(lambda line, at: line.at[at].get(mode="promise_in_bounds"))

        def interpolated(table: Array) -> Array:
            left, right = (pick(table, at.astype(jnp.uint32)) for at in (cell, cell + 1))
            return left + along * (right - left)

        served = interpolated(self.served) + jnp.minimum(margin - self.least, 0)
        return served.reshape(shape), interpolated(self.sf).reshape(shape)
