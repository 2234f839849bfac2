"""Bursty demand that is a normal variable, or zero where that is negative."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxcontract.demand.bursty import Bursty, Density, Origin, Point, Quantile
from jaxcontract.numerics.elementary import clamp, eps, fast_exp
from jaxcontract.numerics.normal import SQRT_TAU, mills_ratio
from jaxcontract.numerics.pytree import Field, Number, Real, pytree


@pytree
class CensoredNormal(Bursty):
    """Bursty demand: max(0, N(mean, std²)), which has an atom at 0.

    Args:
        mean: Of the normal law, and of either sign.
        std: Positive.

    Example:
        >>> print(f"{jc.CensoredNormal(mean=4, std=4).cdf(0):.2f}")
        0.16
    """

    mean: Field[Real]
    std: Field[Real]

    STAND_IN: ClassVar = {"mean": 30.0, "std": 4.0}
    MARCHES: ClassVar = True

    def is_in_range(self) -> Array:
        return self.std > 0

    def power_at_zero(self) -> float:
        return -1.0

    def regime(self) -> Array:
        return self.mean / self.std

    def law(self) -> "CensoredNormalLaw":
        centre = self.mean / self.std
        return CensoredNormalLaw(self.std, jnp.log(self.std), centre, _Tail.beyond(-centre))


class _Tail(NamedTuple):
    """The smaller tail of the standard normal at t."""

    log_density: Array
    density: Array
    ratio: Array
    cdf: Array
    sf: Array
    loss: Array
    """E max(T − |t|, 0)."""

    @classmethod
    def beyond(cls, t: Array) -> "_Tail":
        is_upper = t > 0
        distance = jnp.where(is_upper, t, -t)
        log_density, ratio = -t * t / 2 - math.log(SQRT_TAU), mills_ratio(distance)
        density = jnp.exp(log_density)
        tail = density * ratio
        cdf, sf = jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail)
        return cls(log_density, density, ratio, cdf, sf, density - distance * tail)


class CensoredNormalLaw(NamedTuple):
    """In the coordinate u = z/std."""

    std: Array
    log_std: Array
    centre: Array
    zero: _Tail

    @property
    def growth(self) -> float:
        return 0.0

    def density(self, u: Array) -> Density:
        t = u - self.centre
        pdf = fast_exp(-t * t / 2 - math.log(SQRT_TAU) - self.log_std)
        return Density(self.std * u, pdf, self.std, -t, -jnp.ones_like(t))

    def density_noise(self) -> Array:
        return eps(self.std) * (2 * jnp.abs(self.centre) + jnp.abs(self.log_std))

    def mean_below(self, cdf: Number, mass: Number) -> Array:
        return self.std * (self.centre * (cdf - self.zero.cdf) - (mass - self.zero.density))

    def at(self, u: Array) -> Point:
        t = u - self.centre
        tail, is_upper = _Tail.beyond(t), t > 0
        certain = jnp.where(is_upper, self._positive_centre(), u)
        return Point(
            margin=self.std * u,
            cdf=tail.cdf,
            sf=tail.sf,
            served=self.std * (certain + (self.zero.loss - tail.loss)),
            log_cdf=jnp.where(is_upper, 0, tail.log_density)
            + jnp.log(jnp.where(is_upper, tail.cdf, tail.ratio)),
            log_pdf=tail.log_density - self.log_std,
            dcdf_du=tail.density,
            dz_du=self.std,
            growth=self.growth,
            dlogpdf_du=-t,
            d2logpdf_du2=-jnp.ones_like(self.std),
        )

    def coordinate(self, margin: Array) -> Array:
        return jnp.minimum(margin / self.std, jnp.abs(self.centre) + 1000)  # far past any tail

    def inverse(self, below: Array, above: Array) -> Quantile:
        is_upper = above < below
        t = ndtri(jnp.where(is_upper, above, below))
        u = clamp(self.centre + jnp.where(is_upper, -t, t), 0, jnp.inf)
        tail = _Tail.beyond(u - self.centre)
        width = tail.ratio * jnp.maximum(tail.cdf, tail.sf)
        return Quantile(u, self.std * u, self.at(u).served, width, self.std * width)

    def floor(self, top: Array) -> Array:
        return jnp.zeros_like(top)

    def fading_point(self, log_pdf: Array) -> Array:
        fall = -math.log(SQRT_TAU) - self.log_std - log_pdf
        return self.centre - jnp.sqrt(2 * jnp.maximum(fall, 1))

    def origin(self) -> Origin:
        pdf = self.zero.density / self.std
        slope, power = pdf * self.centre / self.std, jnp.full_like(pdf, -1)
        return Origin(self.zero.cdf, self.zero.sf, pdf, slope, power, has_atom=True)

    def expected(self) -> Array:
        return self.std * (self._positive_centre() + self.zero.loss)

    def bulk(self, depth: Number) -> tuple[Array, Array]:
        spread = (2 * depth) ** 0.5
        low, high = (clamp(self.centre + side * spread, 0, jnp.inf) for side in (-1, 1))
        return self.std * low, self.std * high

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        draws = jax.random.normal(key, shape, self.std.dtype)
        return self.std * jnp.maximum(self.centre + draws, 0)

    def total_of(self, count: Array) -> None:
        return None

    def _positive_centre(self) -> Array:
        return clamp(self.centre, 0, jnp.inf)
