"""Bursty demand that is a multiple of a chi-square variable."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Bursty, Density, Origin, Point, Quantile
from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.numerics import gamma
from jaxcontract.numerics.control import together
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
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.normal import rough_quantile
from jaxcontract.numerics.pytree import Field, Number, Real, pytree

_DEFAULTS = FAMILIES["bursty"]["chi_square"].defaults


@pytree
class ChiSquare(Bursty):
    """Bursty demand that is `scale` times a chi-square variable with `df` degrees of freedom.

    This is the gamma distribution with the shape df/2 and the mean df·scale. Each argument is a
    number or an array, and they broadcast together.

    Args:
        df: The degrees of freedom, which need not be whole. Contracts are solved for df from 0.1 to
            10⁶, and the distribution functions take any positive df.
        scale: The factor by which the chi-square variable is multiplied. It must be positive.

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
    """The `Law` of a gamma distribution with the shape a, in the coordinate u = log(z/mean).

    In that coordinate the density is

        dG/du = exp(log_peak − a·(eᵘ − 1 − u)),

    and `numerics.gamma` gives the tails as multiples of it. `Law` says what each method returns.
    """

    a: Array
    """The shape parameter."""
    mean: Array
    """The mean demand E ε."""
    log_mean: Array
    """The log of the mean."""
    log_peak: Array
    """The log of dG/du at its maximum, which is at u = 0."""
    inverse_a: Array
    """1/a, which is kept so that evaluations multiply rather than divide."""
    upper_from: Array
    """The u above which 1 − G is computed directly. Up to there G is, and 1 − G follows from it."""

    @classmethod
    def of(cls, a: Array, mean: Array) -> "GammaLaw":
        """Work out the constants of the gamma distribution with this shape and mean."""
        return cls(a, mean, jnp.log(mean), gamma.log_peak(a), 1 / a, gamma.upper_from(a))

    @property
    def growth(self) -> float:
        return 1.0

    def density(self, u: Array) -> Density:
        a = self.a
        exp_u = fast_exp(u)
        # float64 has digits to spare for the cancellation in the plain formula.
        deviance = exp_u - 1 - u if is_double(u) else gamma.deviance(u, exp_u)
        pdf = fast_exp(self.log_peak - self.log_mean - u - a * deviance)
        margin = self.mean * exp_u
        return Density(
            margin, pdf, dz_du=margin, dlogpdf_du=a - 1 - a * exp_u, d2logpdf_du2=-a * exp_u
        )

    def density_noise(self) -> Array:
        cancellation = self.a if is_double(self.a) else jnp.sqrt(self.a)
        return eps(self.a) * (2 * cancellation + jnp.abs(self.log_mean))

    def mean_below(self, cdf: Number, dcdf_du: Number) -> Array:
        return self.mean * (cdf - dcdf_du * self.inverse_a)

    @jax.jit  # traced and differentiated once for each shape, not once for each use
    def at(self, u: Array) -> Point:
        """Evaluate the distribution functions and their derivatives at the coordinate u.

        With G′ = dG/du, the demand served is L = E(ε; ε ≤ z) + z·(1 − G), and the partial mean is
        E(ε; ε ≤ z) = mean·(G − G′/a). That difference cancels in the lower tail, so there
        `tail_ratio` returns a·(G − G′/a)/G′ itself. In the upper tail it returns (1 − G)/G′.
        """
        a = self.a
        exp_u = fast_exp(u)
        log_dcdf_du = self.log_peak - a * gamma.deviance(u, exp_u)
        exp_u, log_dcdf_du, dcdf_du = together((exp_u, log_dcdf_du, fast_exp(log_dcdf_du)))
        ratio = gamma.tail_ratio(a, u, exp_u, self.upper_from)

        is_upper = u > self.upper_from
        tail_per_density = jnp.where(is_upper, ratio, (1 + ratio) * self.inverse_a)
        tail = dcdf_du * tail_per_density
        cdf = jnp.where(is_upper, 1 - tail, tail)
        sf = jnp.where(is_upper, tail, 1 - tail)
        share_of_mean = jnp.where(
            is_upper, cdf - dcdf_du * self.inverse_a, dcdf_du * ratio * self.inverse_a
        )
        # In the lower tail G may underflow, so its two factors go into the logarithm separately.
        log_cdf = jnp.where(is_upper, 0, log_dcdf_du)
        log_cdf += fast_log(jnp.where(is_upper, cdf, tail_per_density))
        margin = self.mean * exp_u
        return Point(
            margin=margin,
            cdf=cdf,
            sf=sf,
            served=self.mean * share_of_mean + margin * sf,
            log_cdf=log_cdf,
            log_pdf=log_dcdf_du - u - self.log_mean,
            dcdf_du=dcdf_du,
            dz_du=margin,
            growth=self.growth,
            dlogpdf_du=a - 1 - a * exp_u,
            d2logpdf_du2=-a * exp_u,
        )

    def coordinate(self, margin: Array) -> Array:
        # Long before this cap, the upper tail has underflowed.
        return jnp.minimum(log_ratio(margin, self.mean), 30)

    def inverse(self, below: Array, above: Array) -> Quantile:
        """Find the margin with G = `below` and 1 − G = `above`, by Halley steps on the log odds."""
        log_below, log_above, log_a = logs(below, above, self.a)
        log_odds = log_below - log_above

        # The bracket and the start do not move the root, so they need no derivatives.
        a, log_below, log_above, log_a = lax.stop_gradient((self.a, log_below, log_above, log_a))
        # G ≤ xᵃ/Γ(a + 1) at x = a·eᵘ bounds the root below, and Chernoff's inequality above.
        lower = (log_below + log_a - lax.stop_gradient(self.log_peak)) / a - 1
        exp_upper = 1 + jnp.sqrt(-2 * log_above / a) - log_above / a
        # The start is Wilson and Hilferty's: the cube root of a gamma variable is nearly normal.
        normal_quantile = rough_quantile(log_below - log_above)
        cube_root = jnp.maximum(1 - 1 / (9 * a) + normal_quantile / jnp.sqrt(9 * a), tiny(a))
        upper, log_cube_root = logs(exp_upper, cube_root)

        root = find_root(
            _odds_equation,
            (self, log_odds),
            start=jnp.maximum(3 * log_cube_root, lower),
            lower=lower - 1,
            upper=upper + 0.01,
        )
        (margin, _, served), width = root.outputs
        margin = jnp.where(root.is_on_bound, jnp.nan, margin)
        return Quantile(root.x, margin, served, width, spread=width * margin)

    def floor(self, top: Array) -> Array:
        return top - (30 if is_double(top) else 14)

    def lower_tail_at(self, log_pdf: Array) -> Array:
        # At a distance d left of the mode, log g has dropped by (a − 1)·(d − 1 + exp(−d)). So d is
        # about √(2·drop) for a small drop, and drop + 1 for a large one, in units of a − 1.
        power = jnp.maximum(self.a - 1, eps(self.a))
        mode = jnp.log(power * self.inverse_a)
        log_pdf_at_mode = self.log_peak - self.log_mean + power * mode + 1
        drop = jnp.maximum(log_pdf_at_mode - log_pdf, 1) / power
        return mode - jnp.minimum(drop + 1, jnp.maximum(drop, drop / 2 + jnp.sqrt(2 * drop)))

    def origin(self) -> Origin:
        a = self.a
        rate = a / self.mean
        pdf = jnp.where(a < 1, jnp.inf, jnp.where(a == 1, rate, 0))
        pdf_slope = jnp.select(
            [a < 1, a == 1, a < 2, a == 2], [-jnp.inf, -(rate**2), jnp.inf, rate**2], 0
        )
        cdf, sf = jnp.zeros_like(pdf), jnp.ones_like(pdf)
        return Origin(cdf, sf, pdf, pdf_slope, power=a - 1, has_atom=False)

    def expected(self) -> Array:
        return self.mean

    def bulk(self, depth: Number) -> tuple[Array, Array]:
        distance = jnp.sqrt(2 * depth / self.a)  # the bounds of Laurent and Massart (2000)
        return self.mean * clamp(1 - distance, 0, 1), self.mean * (1 + distance + depth / self.a)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.gamma(key, self.a, shape, self.a.dtype) * (self.mean / self.a)

    def total_of(self, count: Array) -> "GammaLaw":
        return self.of(count * self.a, count * self.mean)


def _odds_equation(params: tuple[GammaLaw, Array], u: Array) -> Local:
    """Evaluate log(G/(1 − G)) − log_odds, whose root is a quantile that is accurate in both tails.

    With G′ = dG/du, the slope is G′/G + G′/(1 − G). The outputs are (z, G, L) at the root and the
    reciprocal of the slope, which is a `Quantile`'s width.
    """
    law, log_odds = params
    point = law.at(u)
    dlogcdf_du = jnp.exp(point.log_pdf + u + law.log_mean - point.log_cdf)
    hazard = point.dcdf_du / point.sf
    cdf_curvature = point.dlogpdf_du + 1  # G″/G′
    slope = dlogcdf_du + hazard
    return Local(
        value=point.log_cdf - fast_log(point.sf) - log_odds,
        slope=slope,
        curvature=cdf_curvature + hazard - dlogcdf_du,
        is_short=lambda size: size * (1 + slope) <= eps(u) ** 0.3,
        outputs=lambda step: (point.advance(step), 1 / slope),
    )
