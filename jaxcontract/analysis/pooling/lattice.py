"""The law of Σ min(εₙ, capₙ), which has no closed form, by convolution on a lattice.

Each term's probability goes to its two nearest lattice points in the shares that keep its mean.
That adds at most step²/4 to the term's variance, so errors are of second order in the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Law, served_by
from jaxcontract.numerics.elementary import eps

DEPTH = 18
"""A term is cut off where less than exp(−DEPTH) lies beyond."""
_DEVIATIONS = 7


class Lattice(NamedTuple):
    """A sum's law at even points, with a row for each group of devices."""

    x: Array
    sf: Array
    """The probability beyond half a step above each point."""
    excess: Array
    """E max(sum − x, 0)."""

    @property
    def step(self) -> Array:
        return self.x[:, 1:2] - self.x[:, :1]

    def excess_at(self, x: Array) -> Array:
        place = jnp.floor((x - self.x[:, :1]) / self.step).clip(0, self.x.shape[1] - 1).astype(int)
        start, sf, excess = (jnp.take_along_axis(each, place, 1) for each in self)
        return jnp.maximum(excess - jnp.where(x < start, 1, sf) * (x - start), 0)


def cells_for(devices: int) -> int:
    return 2048 if devices <= 64 else 4096 if devices <= 1024 else 16384


def capped_sum(law: Law, caps: Array) -> Lattice:
    """For a law whose fields are columns, and caps of shape (rows, devices)."""
    cells = cells_for(caps.shape[1])
    least, most = law.bulk(DEPTH)
    caps = jnp.minimum(caps, most)
    ranges, certain = jnp.maximum(caps - least, 0), jnp.minimum(caps, least).sum(1, keepdims=True)

    # The lattice covers the sum's bulk. Convolution is circular, so it need not start at 0.
    near, far = law.bulk(0.5)
    variance = (jnp.minimum(far - near, ranges) ** 2 / 4).sum(1, keepdims=True)
    bulk = 2 * (_DEVIATIONS * jnp.sqrt(variance) + ranges.max(1, keepdims=True))
    whole = ranges.sum(1, keepdims=True)
    spare = min(caps.shape[1] + 2, cells // 4)  # each term may round up by a step
    step = (jnp.minimum(whole, bulk) + 64 * cells * eps(most) * most) / (cells - spare)
    offsets = step * jnp.arange(cells + 1, dtype=step.dtype)[None]
    served = served_by(law, jnp.concatenate([least + offsets, least + ranges], axis=1))
    served, at_caps = jnp.split(served - served[:, :1], [cells + 1], axis=1)

    def include(spectrum: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        extent, at_cap = term
        sf = jnp.diff(jnp.where(offsets < extent, served, at_cap), axis=1) / step
        return spectrum * jnp.fft.rfft(-jnp.diff(sf, axis=1, prepend=1)), None

    unit = jnp.ones((len(caps), cells // 2 + 1), jnp.result_type(step, 1j))
    spectrum, _ = lax.scan(include, unit, (ranges.T[..., None], at_caps.T[..., None]))
    centre = jnp.round(at_caps.sum(1, keepdims=True) / step)
    first = jnp.where(whole <= bulk, 0, jnp.maximum(centre - cells // 2, 0))
    places = first.astype(int) + jnp.arange(cells)[None]
    masses = jnp.take_along_axis(jnp.fft.irfft(spectrum), places % cells, axis=1)
    sf = lax.cumsum(masses, axis=1, reverse=True) - masses
    x = certain + step * places.astype(step.dtype)
    return Lattice(x, sf, step * lax.cumsum(sf, axis=1, reverse=True))
