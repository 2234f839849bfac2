"""The checks' own ways to take an expectation over one market's types.

They need nothing of scheduled demand but the shape of its density, and share no rule of
integration with the solver.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcontract.demand.bursty import Law
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.numerics.quadrature import gauss_legendre

SLICES = 8192

_PIECES, _NODES = 32, 14
_GRADED = 4.0 ** -np.arange(21)
_COARSE_SLICES, _EVEN_SHARE = 256, 0.1


class Panels(NamedTuple):
    """Gauss's rule over all types. Both arrays have a row for each panel."""

    xi: Array
    probability: Array
    """The weight of each type in `xi`. Together they add up to 1."""

    def expect(self, values: Array) -> Array:
        return (self.probability * values).sum()


class Slices(NamedTuple):
    """The types cut into thin slices of nearly equal probability.

    The expectation of a rising function lies between its sums over the slices' lower and upper
    edges, however sharply the function bends or jumps.
    """

    edges: Array
    probability: Array
    mean: Array
    """The mean type of each slice."""

    def expect(self, values: Array) -> Array:
        """From a value for each slice, along the last axis."""
        return jnp.matmul(values, self.probability, precision="highest")


def panels(scheduled: Scheduled, *breaks: Array) -> Panels:
    """For a function that is smooth between these breaks."""
    ends = jnp.stack([scheduled.low, scheduled.high])
    edges = jnp.concatenate([ends, _pieces(*scheduled.bulk(20)), *map(jnp.ravel, breaks)])
    return _gauss(scheduled, jnp.sort(edges.clip(*ends)), _NODES)


def breaks_below(law: Law, reservation: Array) -> Array:
    """The types between which what they use of a reservation K is smooth. K may be an array.

    Usage has a kink, or for df < 2 a cusp, at ξ = K, so the breaks close in on that type.
    """
    reservation = reservation.reshape(-1, 1)
    graded = reservation * (1 - _GRADED).astype(reservation.dtype)[None]
    return jnp.hstack([reservation, graded, reservation - _pieces(*law.bulk(40))[None]])


def slices(scheduled: Scheduled) -> Slices:
    """They cover the bulk of the types, beyond which lies a negligible probability."""
    coarse = jnp.linspace(*scheduled.bulk(), _COARSE_SLICES + 1)
    probability = _gauss(scheduled, coarse, 1).probability[:, 0]
    # A share of the slices is spread evenly, so that none in a tail is wide.
    deserved = (1 - _EVEN_SHARE) * probability + _EVEN_SHARE / _COARSE_SLICES
    progress = jnp.pad(jnp.cumsum(deserved), (1, 0))
    edges = jnp.interp(jnp.linspace(0, progress[-1], SLICES + 1), progress, coarse)
    edges = edges.clip(coarse[0], coarse[-1])
    xi, weights = _gauss(scheduled, edges, 2)
    probability = weights.sum(axis=1)
    upper_share = weights[:, 1] / jnp.where(probability > 0, probability, 1)
    return Slices(edges, probability, xi[:, 0] + upper_share * (xi[:, 1] - xi[:, 0]))


def _gauss(scheduled: Scheduled, edges: Array, count: int) -> Panels:
    nodes, weights = (jnp.asarray(part[None], edges.dtype) for part in gauss_legendre(count))
    starts, widths = edges[:-1, None], jnp.diff(edges)[:, None]
    xi = jnp.minimum(starts + widths * nodes, scheduled.high)
    mass = widths * weights * jnp.exp(scheduled.log_shape(xi))
    return Panels(xi, mass / mass.sum())


def _pieces(low: Array, high: Array) -> Array:
    """Points that cut a demand's bulk into pieces on which it is smooth."""
    return jnp.linspace(low, high, _PIECES + 1)
