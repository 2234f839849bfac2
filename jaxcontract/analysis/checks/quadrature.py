"""The checks' two ways to take an expectation over one market's types.

`gauss_over_types` is accurate for a function whose kinks are known. `slice_types` assumes no
smoothness, and gives bounds for a function that rises.

Of scheduled demand they use only the shape of its density and its *bulk*, the range beyond which
lies a negligible probability. They lay out their nodes and normalise their weights themselves, so
an error in the solvers' integrals is not repeated here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcontract.demand.bursty import Law
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.numerics.quadrature import gauss_legendre

SLICES = 8192
"""The number of slices into which `slice_types` cuts the types."""

_BULK_PANELS = 32
"""The even panels into which a demand's bulk is cut."""
_NODES = 14
"""The Gauss nodes in each panel."""
_GRADED = 4.0 ** -np.arange(21)
"""The distances below K, as shares of K, at which panels end as they close in on it."""
_COARSE_SLICES = 256
"""The even slices from which the probability is estimated before the thin ones are cut."""
_EVEN_SHARE = 0.1
"""The share of the thin slices that is spread evenly, so that none in a tail is wide."""


class TypeQuadrature(NamedTuple):
    """Gauss's rule on panels that cover all types. Both arrays have shape (panels, nodes)."""

    xi: Array
    """The nodes."""
    probability: Array
    """The weight of each node, with the density included. All weights add up to 1."""

    def expect(self, values: Array) -> Array:
        """The expectation of a function, from its values at `xi`."""
        return (self.probability * values).sum()


class TypeSlices(NamedTuple):
    """The types cut into thin slices of nearly equal probability.

    The expectation of a rising function lies between its sums over the slices' lower and upper
    edges, however sharply the function bends or jumps.
    """

    edges: Array
    """The types at which the slices meet, and both ends: shape (SLICES + 1,)."""
    probability: Array
    """The probability of each slice."""
    mean: Array
    """The mean type of each slice."""

    def expect(self, values: Array) -> Array:
        """The expectation of a function, from a value for each slice along the last axis."""
        return jnp.matmul(values, self.probability, precision="highest")


def gauss_over_types(scheduled: Scheduled, *breaks: Array) -> TypeQuadrature:
    """A quadrature for functions of the type that are smooth between the `breaks`.

    The breaks may have any shape and order, and may lie outside the bounds.
    """
    bounds = jnp.stack([scheduled.low, scheduled.high])
    across_bulk = jnp.linspace(*scheduled.bulk(20), _BULK_PANELS + 1)
    edges = jnp.concatenate([bounds, across_bulk, *map(jnp.ravel, breaks)])
    return _gauss(scheduled, jnp.sort(edges.clip(*bounds)), _NODES)


def usage_breaks(law: Law, reservation: Array) -> Array:
    """The types between which the usage of a reservation K is smooth, in a row for each K.

    Usage has a kink, or for df < 2 a cusp, at ξ = K, so some breaks close in on that type. The
    others are the types whose margins K − ξ cut the bulk of bursty demand into even panels.
    """
    reservation = reservation.reshape(-1, 1)
    graded = reservation * (1 - _GRADED).astype(reservation.dtype)[None]
    margins = jnp.linspace(*law.bulk(40), _BULK_PANELS + 1)
    return jnp.hstack([reservation, graded, reservation - margins[None]])


def slice_types(scheduled: Scheduled) -> TypeSlices:
    """Cut the bulk of the types into `SLICES` slices."""
    coarse = jnp.linspace(*scheduled.bulk(), _COARSE_SLICES + 1)
    coarse_probability = _gauss(scheduled, coarse, 1).probability[:, 0]
    share_of_slices = (1 - _EVEN_SHARE) * coarse_probability + _EVEN_SHARE / _COARSE_SLICES
    share_below = jnp.pad(jnp.cumsum(share_of_slices), (1, 0))
    edges = jnp.interp(jnp.linspace(0, share_below[-1], SLICES + 1), share_below, coarse)
    edges = edges.clip(coarse[0], coarse[-1])

    xi, weights = _gauss(scheduled, edges, 2)
    probability = weights.sum(axis=1)
    upper_share = weights[:, 1] / jnp.where(probability > 0, probability, 1)
    return TypeSlices(edges, probability, xi[:, 0] + upper_share * (xi[:, 1] - xi[:, 0]))


def _gauss(scheduled: Scheduled, edges: Array, count: int) -> TypeQuadrature:
    """Gauss's rule with `count` nodes between each two neighbouring `edges`."""
    nodes, weights = (jnp.asarray(part[None], edges.dtype) for part in gauss_legendre(count))
    starts, widths = edges[:-1, None], jnp.diff(edges)[:, None]
    xi = jnp.minimum(starts + widths * nodes, scheduled.high)
    mass = widths * weights * jnp.exp(scheduled.log_shape(xi))
    return TypeQuadrature(xi, mass / mass.sum())
