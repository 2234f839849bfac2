"""Bursty demand that is a multiple of a chi-square variable."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Bursty, Density, Origin, Point, Quantile
from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.numerics import gamma
from jaxcontract.numerics.elementary import (
    clamp,
    eps,
    fast_exp,
    fast_log,
    is_double,
    log_ratio,
    logs,
    tiny,
)
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.normal import rough_quantile
from jaxcontract.numerics.pytree import Field, Number, Real, pytree

_DEFAULTS = FAMILIES["bursty"]["chi_square"].defaults


@pytree
class ChiSquare(Bursty):
    """Bursty demand: scale × χ²(df).

    Args:
        df: Any real number from 0.1 to 10⁶.
        scale: Positive.

    Example:
        >>> print(f"{jc.ChiSquare(df=2).served(2):.2f}")
        1.26
    """

    df: Field[Real] = _DEFAULTS["df"]
    scale: Field[Real] = _DEFAULTS["scale"]

    STAND_IN: ClassVar = _DEFAULTS
    MARCHES: ClassVar = True

    def is_in_range(self) -> Array:
        return (self.df >= 0.1) & (self.df <= 1e6) & (self.scale > 0)

    def is_defined(self) -> Array:
        # The distribution functions hold beyond the range in which contracts are solved.
        return self.is_finite() & (self.df > 0) & (self.scale > 0)

    def power_at_zero(self) -> Array:
        return self.df / 2 - 1

    def law(self) -> "GammaLaw":
        return GammaLaw.of(self.df / 2, self.df * self.scale)


class GammaLaw(NamedTuple):
    """The gamma law of shape a, in the coordinate u = log(z/mean)."""

    a: Array
    mean: Array
    log_mean: Array
    log_peak: Array
    inverse_a: Array
    upper_from: Array

    @classmethod
    def of(cls, a: Array, mean: Array) -> "GammaLaw":
        return cls(a, mean, jnp.log(mean), gamma.log_peak(a), 1 / a, gamma.upper_from(a))

    @property
    def growth(self) -> float:
        return 1.0

    def density(self, u: Array) -> Density:
        a, share = self.a, fast_exp(u)
        # float64 has digits to spare for the cancellation in the plain formula.
        deviance = share - 1 - u if is_double(u) else gamma.deviance(u, share)
        pdf = fast_exp(self.log_peak - self.log_mean - u - a * deviance)
        return Density(self.mean * share, pdf, self.mean * share, a - 1 - a * share, -a * share)

    def density_noise(self) -> Array:
        cancellation = self.a if is_double(self.a) else jnp.sqrt(self.a)
        return eps(self.a) * (2 * cancellation + jnp.abs(self.log_mean))

    def mean_below(self, cdf: Number, mass: Number) -> Array:
        return self.mean * (cdf - mass * self.inverse_a)

    @jax.jit  # traced and differentiated once for each shape, not once for each use
    def at(self, u: Array) -> Point:
        a, share = self.a, fast_exp(u)
        log_mass = self.log_peak - a * gamma.deviance(u, share)
        share, log_mass, mass = together((share, log_mass, fast_exp(log_mass)))
        ratio = gamma.tail_ratio(a, u, share, self.upper_from)
        is_upper = u > self.upper_from
        per_mass = jnp.where(is_upper, ratio, (1 + ratio) * self.inverse_a)
        tail = mass * per_mass
        cdf, sf = jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail)
        mean_below = jnp.where(is_upper, cdf - mass * self.inverse_a, mass * ratio * self.inverse_a)
        margin = self.mean * share
        return Point(
            margin=margin,
            cdf=cdf,
            sf=sf,
            served=self.mean * mean_below + margin * sf,
            log_cdf=jnp.where(is_upper, 0, log_mass) + fast_log(jnp.where(is_upper, cdf, per_mass)),
            log_pdf=log_mass - u - self.log_mean,
            dcdf_du=mass,
            dz_du=margin,
            growth=self.growth,
            dlogpdf_du=a - 1 - a * share,
            d2logpdf_du2=-a * share,
        )

    def coordinate(self, margin: Array) -> Array:
        # Long before this cap, every tail has underflowed.
        return jnp.minimum(log_ratio(margin, self.mean), 30)

    def inverse(self, below: Array, above: Array) -> Quantile:
        log_below, log_above, log_a = logs(below, above, self.a)
        log_odds = log_below - log_above
        a, log_below, log_above, log_a = lax.stop_gradient((self.a, log_below, log_above, log_a))
        # The first term of the series bounds the root below, and Chernoff's inequality above.
        lower = (log_below + log_a - lax.stop_gradient(self.log_peak)) / a - 1
        most = 1 + jnp.sqrt(-2 * log_above / a) - log_above / a
        normal = rough_quantile(log_below - log_above)  # for Wilson and Hilferty's cube root
        cube_root = jnp.maximum(1 - 1 / (9 * a) + normal / jnp.sqrt(9 * a), tiny(a))
        upper, log_cube_root = logs(most, cube_root)
        root = find_root(
            _odds_equation,
            (self, log_odds),
            start=jnp.maximum(3 * log_cube_root, lower),
            lower=lower - 1,
            upper=upper + 0.01,
        )
        (margin, _, served), width = root.outputs
        margin = jnp.where(root.is_on_bound, jnp.nan, margin)
        return Quantile(root.x, margin, served, width, width * margin)

    def floor(self, top: Array) -> Array:
        return top - (30 if is_double(top) else 14)

    def fading_point(self, log_pdf: Array) -> Array:
        # At a distance t left of the mode, log g has fallen by (a − 1)·(t − 1 + exp(−t)).
        power = jnp.maximum(self.a - 1, eps(self.a))
        mode = jnp.log(power * self.inverse_a)
        fall = jnp.maximum(self.log_peak - self.log_mean + power * mode + 1 - log_pdf, 1) / power
        return mode - jnp.minimum(fall + 1, jnp.maximum(fall, fall / 2 + jnp.sqrt(2 * fall)))

    def origin(self) -> Origin:
        a, rate = self.a, self.a / self.mean
        pdf = jnp.where(a < 1, jnp.inf, jnp.where(a == 1, rate, 0))
        slope = jnp.select(
            [a < 1, a == 1, a < 2, a == 2], [-jnp.inf, -(rate**2), jnp.inf, rate**2], 0
        )
        return Origin(jnp.zeros_like(pdf), jnp.ones_like(pdf), pdf, slope, a - 1, has_atom=False)

    def expected(self) -> Array:
        return self.mean

    def bulk(self, depth: Number) -> tuple[Array, Array]:
        spread = jnp.sqrt(2 * depth / self.a)  # the bounds of Laurent and Massart (2000)
        return self.mean * clamp(1 - spread, 0, 1), self.mean * (1 + spread + depth / self.a)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.gamma(key, self.a, shape, self.a.dtype) * (self.mean / self.a)

    def total_of(self, count: Array) -> "GammaLaw":
        return self.of(count * self.a, count * self.mean)


def _odds_equation(params: tuple[GammaLaw, Array], u: Array) -> Local:
    """log(G/(1 − G)) is accurate in both tails."""
    law, log_odds = params
    point = law.at(u)
    left = jnp.exp(point.log_pdf + u + law.log_mean - point.log_cdf)
    right, tilt = point.dcdf_du / point.sf, point.dlogpdf_du + 1
    slope = left + right
    return Local(
        value=point.log_cdf - fast_log(point.sf) - log_odds,
        slope=slope,
        curvature=tilt + right - left,
        is_short=lambda size: size * (1 + slope) <= eps(u) ** 0.3,
        outputs=lambda step: (point.advance(step), 1 / slope),
    )
