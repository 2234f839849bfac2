"""The share of each item of a price list, and the expected usage, for intervals of types.

The hard part is the bursty demand served, the integral of f(ξ)·L(K − ξ). L takes an incomplete
gamma function, and its second derivative −g only an exponential. So with z₁ the margin of an
interval's lowest type, Taylor's formula

    L(z) = L(z₁) − (1 − G(z₁))·(z₁ − z) − ∫ from z to z₁ of (t − z)·g(t) dt

leaves one value of L, and a double integral of f times g, which is a fixed matrix between their
values at Gauss's nodes. Only types within the bulk of f whose margins are within the bulk of g
need the double integral. An item's types therefore fall into four ranges:

    start to first    The margin is above nearly every burst, so L is constant.
    first to last     The margin is among the bursts, and Taylor's formula gives L.
    last to kink      The margin is below nearly every burst, so L(z) = z.
    kink to end       The type is above K, and its scheduled demand uses all of K.

Markets lie along the last axis, and items along the axis before it.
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
from jaxcontract.numerics.control import anywhere, once
from jaxcontract.numerics.elementary import clamp, fast_exp
from jaxcontract.numerics.quadrature import gauss_legendre

_NODES = 40
_SPARE_DEPTH = 5
"""The bulks here end this much sooner than usual, which saves nodes and is still far enough."""


class _Quadrature(NamedTuple):
    """Gauss's rule on [0, 1], with its nodes squared to smooth a fractional power of z at 0."""

    nodes: np.ndarray
    weights: np.ndarray
    second_integral: np.ndarray
    """The matrix from a function's values at the nodes to its second integral from 0 there."""
    last_terms: np.ndarray
    """The matrix from a function's values at the nodes to its last two Legendre coefficients."""


@cache
def _quadrature() -> _Quadrature:
    roots, weights = gauss_legendre(_NODES)
    to_series = np.linalg.inv(legendre.legvander(2 * roots - 1, _NODES - 1))
    integral = legendre.legvander(2 * roots - 1, _NODES) @ legendre.legint(to_series, lbnd=-1)
    nodes = roots**2
    second_integral = integral * roots * (nodes[:, None] - nodes)
    return _Quadrature(nodes, 2 * roots * weights, second_integral, to_series[-2:] * 2 * roots)


def shares_and_usage(
    scheduled: Scheduled, total: Array, law: Law, cuts: Array, reservation: Array
) -> tuple[Array, Usage, Array]:
    """Each item's share, the expected usage, and an estimate of the error in the bursts served.

    Item j goes to the types between cuts j and j + 1. `total` is the normaliser of `scheduled`.
    """
    above = scheduled.tail(cuts, 1, total)
    share = above[:-1] - above[1:]
    # From here on, one axis holds each item of each market, since XLA vectorises that best.
    scheduled, total, law, lowest, highest, reservation, item_share = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, share.shape).reshape(1, -1),
        (scheduled, total, law, cuts[:-1], cuts[1:], reservation, share),
    )
    bulk, bursts = scheduled.bulk(-_SPARE_DEPTH), law.bulk(depth(cuts) - _SPARE_DEPTH)
    start, end = clamp(lowest, *bulk), clamp(highest, *bulk)
    kink, last, first = (clamp(reservation - margin, start, end) for margin in (0.0, *bursts))

    rule = _quadrature()
    nodes = rule.nodes[:, None].astype(cuts.dtype)

    def density(bottom: Array, top: Array) -> Array:
        """f at the nodes from the top of a range down, times the range's width."""
        xi = top - (top - bottom) * nodes
        return fast_exp(scheduled.log_shape(xi)) * ((top - bottom) / total)

    def moments(f: Array) -> tuple[Array, Array]:
        """A range's probability, and E(distance from its top, in widths; range)."""
        mass, distance = _apply(np.stack([rule.weights, rule.weights * rule.nodes]), f)
        return mass[None], distance[None]

    def mass_and_demand(bottom: Array, top: Array) -> tuple[Array, Array]:
        """A range's probability and E(ξ; range). The work is skipped if every range is empty."""
        zeros = jnp.zeros_like(top), jnp.zeros_like(top)
        is_needed = anywhere(top > bottom)
        mass, distance = lax.cond(is_needed, lambda: moments(density(bottom, top)), lambda: zeros)
        return mass, top * mass - (top - bottom) * distance

    # Taylor's formula, for the types from `first` to `last`.
    width, f = last - first, density(first, last)
    mass, distance = moments(f)
    margins = reservation - last + width * nodes
    g = law.density(once(law.coordinate(jnp.where(margins > 0, margins, 1)))).pdf * width
    remainder = g * _apply(rule.second_integral, f)
    has_margin = reservation > first
    at_first = law.at(law.coordinate(jnp.where(has_margin, reservation - first, 1)))
    most_served = jnp.where(has_margin, at_first.served, 0)
    shortfall = at_first.sf * (mass - distance) + _apply(rule.weights[None], remainder)
    served = mass * most_served - width * shortfall

    # The other three ranges.
    low_mass, low_demand = mass_and_demand(start, first)
    high_mass, high_demand = mass_and_demand(last, kink)
    served += low_mass * most_served + (high_mass * reservation - high_demand)
    demand_below_kink = low_demand + (last * mass - width * distance) + high_demand
    mass_above_kink = jnp.where(reservation < end, item_share - (low_mass + mass + high_mass), 0)
    used = demand_below_kink + reservation * mass_above_kink, served, item_share * reservation

    # Gauss's rule is exact to twice the degree that the nodes can show, so a series that has
    # nearly ended leaves an error far below its last terms.
    last_terms = _apply(rule.last_terms, lax.stop_gradient(f + remainder))
    roughness = jnp.abs(last_terms).sum(0, keepdims=True)
    error = lax.stop_gradient(width) * roughness * jnp.maximum(roughness, 1e-4)
    *sums, error = (each.reshape(share.shape).sum(0, keepdims=True) for each in (*used, error))
    return share, Usage(*sums), error


def _apply(matrix: np.ndarray, values: Array) -> Array:
    """A matrix times the axis of nodes, in full precision, which is not a GPU's default."""
    return jnp.tensordot(matrix.astype(values.dtype), values, 1, precision=lax.Precision.HIGHEST)
