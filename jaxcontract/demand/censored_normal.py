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
    """Bursty demand that is max(0, X) for a normal variable X ~ N(mean, std²).

    The probability that X is negative becomes an atom at 0. Each argument is a number or an array,
    and they broadcast together.

    Args:
        mean: The mean of the normal variable before it is censored. It may have either sign.
        std: The standard deviation before the censoring, which must be positive.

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
        return CensoredNormalLaw(self.std, jnp.log(self.std), centre, _StandardNormal.at(-centre))


class _StandardNormal(NamedTuple):
    """The distribution functions of a standard normal variable T at a point t."""

    log_density: Array
    """The log of the density at t."""
    density: Array
    """The density at t."""
    mills_ratio: Array
    """The probability Prob(T > |t|) of the smaller tail, divided by the density."""
    cdf: Array
    """Prob(T ≤ t)."""
    sf: Array
    """Prob(T > t)."""
    loss: Array
    """The normal loss function at |t|, which is E max(T − |t|, 0)."""

    @classmethod
    def at(cls, t: Array) -> "_StandardNormal":
        """Evaluate all functions from the smaller tail, so that this tail keeps its digits."""
        is_upper = t > 0
        distance = jnp.where(is_upper, t, -t)
        log_density = -t * t / 2 - math.log(SQRT_TAU)
        ratio = mills_ratio(distance)
        density = jnp.exp(log_density)
        tail = density * ratio
        cdf = jnp.where(is_upper, 1 - tail, tail)
        sf = jnp.where(is_upper, tail, 1 - tail)
        return cls(log_density, density, ratio, cdf, sf, loss=density - distance * tail)


class CensoredNormalLaw(NamedTuple):
    """The `Law` of a censored normal demand, in the coordinate u = z/std.

    The methods write t = u − mean/std for the standard score of a margin. `Law` says what each
    method returns.
    """

    std: Array
    """The standard deviation of the normal variable before it is censored."""
    log_std: Array
    """The log of the standard deviation."""
    centre: Array
    """mean/std, which is the coordinate of the normal variable's mean."""
    at_zero: _StandardNormal
    """The standard normal functions at the margin 0, whose standard score is −centre."""

    @property
    def growth(self) -> float:
        return 0.0

    def density(self, u: Array) -> Density:
        t = u - self.centre
        pdf = fast_exp(-t * t / 2 - math.log(SQRT_TAU) - self.log_std)
        return Density(
            self.std * u, pdf, dz_du=self.std, dlogpdf_du=-t, d2logpdf_du2=-jnp.ones_like(t)
        )

    def density_noise(self) -> Array:
        return eps(self.std) * (2 * jnp.abs(self.centre) + jnp.abs(self.log_std))

    def mean_below(self, cdf: Number, dcdf_du: Number) -> Array:
        at_zero = self.at_zero
        return self.std * (self.centre * (cdf - at_zero.cdf) - (dcdf_du - at_zero.density))

    def at(self, u: Array) -> Point:
        """Evaluate the distribution functions and their derivatives at the coordinate u.

        In standard deviations, L = min(u, max(centre, 0)) + loss(|centre|) − loss(|t|). The first
        term is what the margin would serve if demand did not vary.
        """
        t = u - self.centre
        normal = _StandardNormal.at(t)
        is_upper = t > 0
        served_if_constant = jnp.where(is_upper, self._positive_centre(), u)
        # In the lower tail G may underflow, so its two factors go into the logarithm separately.
        log_cdf = jnp.where(is_upper, 0, normal.log_density)
        log_cdf += jnp.log(jnp.where(is_upper, normal.cdf, normal.mills_ratio))
        return Point(
            margin=self.std * u,
            cdf=normal.cdf,
            sf=normal.sf,
            served=self.std * (served_if_constant + (self.at_zero.loss - normal.loss)),
            log_cdf=log_cdf,
            log_pdf=normal.log_density - self.log_std,
            dcdf_du=normal.density,
            dz_du=self.std,
            growth=self.growth,
            dlogpdf_du=-t,
            d2logpdf_du2=-jnp.ones_like(self.std),
        )

    def coordinate(self, margin: Array) -> Array:
        # Long before this cap, the upper tail has underflowed.
        return jnp.minimum(margin / self.std, jnp.abs(self.centre) + 1000)

    def inverse(self, below: Array, above: Array) -> Quantile:
        is_upper = above < below
        t = ndtri(jnp.where(is_upper, above, below))
        u = clamp(self.centre + jnp.where(is_upper, -t, t), 0, jnp.inf)
        normal = _StandardNormal.at(u - self.centre)
        width = normal.mills_ratio * jnp.maximum(normal.cdf, normal.sf)
        return Quantile(u, self.std * u, self.at(u).served, width, spread=self.std * width)

    def floor(self, top: Array) -> Array:
        return jnp.zeros_like(top)

    def lower_tail_at(self, log_pdf: Array) -> Array:
        # At a distance d from the mode, log g has dropped by d²/2.
        drop = -math.log(SQRT_TAU) - self.log_std - log_pdf
        return self.centre - jnp.sqrt(2 * jnp.maximum(drop, 1))

    def origin(self) -> Origin:
        pdf = self.at_zero.density / self.std
        return Origin(
            cdf=self.at_zero.cdf,
            sf=self.at_zero.sf,
            pdf=pdf,
            pdf_slope=pdf * self.centre / self.std,
            power=jnp.full_like(pdf, -1),
            has_atom=True,
        )

    def expected(self) -> Array:
        return self.std * (self._positive_centre() + self.at_zero.loss)

    def bulk(self, depth: Number) -> tuple[Array, Array]:
        distance = (2 * depth) ** 0.5  # by Chernoff's bound, Prob(T > d) ≤ exp(−d²/2)
        low = clamp(self.centre - distance, 0, jnp.inf)
        high = clamp(self.centre + distance, 0, jnp.inf)
        return self.std * low, self.std * high

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        draws = jax.random.normal(key, shape, self.std.dtype)
        return self.std * jnp.maximum(self.centre + draws, 0)

    def total_of(self, count: Array) -> None:
        return None

    def _positive_centre(self) -> Array:
        """Return max(centre, 0). At 0 its derivative is 1, which cancels the kink in the loss."""
        return clamp(self.centre, 0, jnp.inf)
