"""What the items of a price list sell to intervals of continuous types.

The hard part is the bursty demand served, the integral of f(ξ)·L(K − ξ). L takes an incomplete
gamma function, and its second derivative −g only an exponential. So with z₁ the margin of an
interval's lowest type, Taylor's formula

    L(z) = L(z₁) − (1 − G(z₁))·(z₁ − z) − ∫ from z to z₁ of (t − z)·g(t) dt

leaves one value of L, and a double integral of f times g, which is a fixed matrix between their
values at Gauss's nodes. Only types within the bulk of f whose margins are within that of g need it.

Markets lie along the last axis, and items along the one before.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxcontract.demand.bursty import Law
from jaxcontract.demand.scheduled import Scheduled, depth
from jaxcontract.model.profits import Usage
from jaxcontract.numerics.control import anywhere
from jaxcontract.numerics.elementary import clamp, fast_exp
from jaxcontract.numerics.fusion import once
from jaxcontract.numerics.quadrature import gauss_legendre

_NODES = 40
_SPARE_DEPTH = 5
"""The bulks here end this much sooner than usual, which saves nodes and is still far enough."""


class Takings(NamedTuple):
    share: Array
    """For each item, the probability of its types."""
    used: Usage
    """In expectation over all types."""
    error: Array
    """An estimate of the error in the bursty demand served."""


class _Rule(NamedTuple):
    """Gauss's rule on [0, 1], with its nodes squared to smooth a fractional power of z at 0."""

    nodes: np.ndarray
    weights: np.ndarray
    twice: np.ndarray
    """From a function's values at the nodes to those of its second integral from 0."""
    roughness: np.ndarray
    """From those values to the last two terms of its Legendre series."""


@cache
def _rule() -> _Rule:
    roots, weights = gauss_legendre(_NODES)
    to_series = np.linalg.inv(legendre.legvander(2 * roots - 1, _NODES - 1))
    integral = legendre.legvander(2 * roots - 1, _NODES) @ legendre.legint(to_series, lbnd=-1)
    once, nodes = integral * roots, roots**2
    twice = once * (nodes[:, None] - nodes)
    return _Rule(nodes, 2 * roots * weights, twice, to_series[-2:] * 2 * roots)


def takings(
    scheduled: Scheduled, total: Array, law: Law, cuts: Array, reservation: Array
) -> Takings:
    """Item j goes to the types between cuts j and j + 1. `total` is that of scheduled demand."""
    above = scheduled.tail(cuts, 1, total)
    share = above[:-1] - above[1:]
    # From here on there is one line, with each item of each market. XLA vectorises that best.
    shape, lowest, highest = share.shape, cuts[:-1], cuts[1:]
    scheduled, total, law, lowest, highest, reservation, own_share = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, shape).reshape(1, -1),
        (scheduled, total, law, lowest, highest, reservation, share),
    )
    bulk, bursts = scheduled.bulk(-_SPARE_DEPTH), law.bulk(depth(cuts) - _SPARE_DEPTH)
    start, end = clamp(lowest, *bulk), clamp(highest, *bulk)
    # Types up to `first` get all their bursts served, and from `last` on bursts fill the margin.
    kink, last, first = (clamp(reservation - each, start, end) for each in (0.0, *bursts))

    rule = _rule()
    nodes = rule.nodes[:, None].astype(cuts.dtype)

    def density(bottom: Array, top: Array) -> Array:
        """f at the nodes from the top down, in units of the interval's width."""
        xi = top - (top - bottom) * nodes
        return fast_exp(scheduled.log_shape(xi)) * ((top - bottom) / total)

    def moments(values: Array) -> tuple[Array, Array]:
        """The probability, and the integral of the distance from the top, in widths."""
        mass, distance = _apply(np.stack([rule.weights, rule.weights * rule.nodes]), values)
        return mass[None], distance[None]

    def if_any(bottom: Array, top: Array) -> tuple[Array, Array]:
        """The probability and E(ξ; interval), for the intervals that are mostly empty."""
        nothing = jnp.zeros_like(top), jnp.zeros_like(top)
        mass, distance = lax.cond(
            anywhere(top > bottom), lambda: moments(density(bottom, top)), lambda: nothing
        )
        return mass, top * mass - (top - bottom) * distance

    width, f = last - first, density(first, last)
    mass, distance = moments(f)
    margins = reservation - last + width * nodes
    g = law.density(once(law.coordinate(jnp.where(margins > 0, margins, 1)))).pdf * width
    remainder = g * _apply(rule.twice, f)
    has_margin = reservation > first
    top = law.at(law.coordinate(jnp.where(has_margin, reservation - first, 1)))
    most, sf = jnp.where(has_margin, top.served, 0), top.sf
    served = mass * most - width * (sf * (mass - distance) + _apply(rule.weights[None], remainder))

    (low_mass, low_demand), (high_mass, high_demand) = if_any(start, first), if_any(last, kink)
    served += low_mass * most + (high_mass * reservation - high_demand)
    subscribed = low_demand + (last * mass - width * distance) + high_demand
    beyond = jnp.where(reservation < end, own_share - (low_mass + mass + high_mass), 0)
    parts = subscribed + reservation * beyond, served, own_share * reservation

    # Gauss's rule is exact to twice the degree that the nodes can show, so a series that has
    # nearly ended leaves an error far below its last terms.
    rough = jnp.abs(_apply(rule.roughness, lax.stop_gradient(f + remainder))).sum(0, keepdims=True)
    error = lax.stop_gradient(width) * rough * jnp.maximum(rough, 1e-4)
    *sums, error = (each.reshape(shape).sum(axis=0, keepdims=True) for each in (*parts, error))
    return Takings(share, Usage(*sums), error)


def _apply(matrix: np.ndarray, values: Array) -> Array:
    """A matrix times the axis of nodes, in full precision, which is not a GPU's default."""
    return jnp.tensordot(matrix.astype(values.dtype), values, 1, precision=lax.Precision.HIGHEST)
