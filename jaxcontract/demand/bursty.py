"""Bursty demand ε: what the solver asks of a family, and the distribution functions that follow.

ε has the cdf G and the density g. A margin z = K − ξ serves L(z) = E min(ε, max(z, 0)) of it.

A family (`Bursty`) holds the parameters as users give them. The solver works with the family's
`Law`, which has its constants worked out. A law takes a margin by its *coordinate* u, which is
linear in z or in log z, whichever makes the distribution smooth. A prime, as in G′, is a derivative
with respect to u.
"""

from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.family import Demand, distribution_function
from jaxcontract.numerics.pytree import Number, Real


class Density(NamedTuple):
    """The density of a law at a coordinate u. This is cheap, since it needs no tail probability."""

    margin: Array
    """The margin z that belongs to u."""
    pdf: Array
    """The density g(z), with respect to z."""
    dz_du: Array
    """The derivative of the margin with respect to u."""
    dlogpdf_du: Array
    """The first derivative of log g with respect to u."""
    d2logpdf_du2: Array
    """The second derivative of log g with respect to u."""


class Point(NamedTuple):
    """The values and derivatives of a law at a coordinate u."""

    margin: Array
    """The margin z that belongs to u."""
    cdf: Array
    """G(z), the probability that bursty demand is at most z."""
    sf: Array
    """1 − G(z), which keeps its digits in the upper tail."""
    served: Array
    """L(z) = E min(ε, z), the bursty demand that the margin serves."""
    log_cdf: Array
    """log G(z), which is finite even where G underflows."""
    log_pdf: Array
    """log g(z), where g is the density with respect to z."""
    dcdf_du: Array
    """The derivative of G with respect to u, which is g·dz/du."""
    dz_du: Array
    """The derivative of the margin with respect to u."""
    growth: float
    """The constant z″/z′, which is 0 if u is linear in z and 1 if u is log z plus a constant."""
    dlogpdf_du: Array
    """The first derivative of log g with respect to u."""
    d2logpdf_du2: Array
    """The second derivative of log g with respect to u."""

    def advance(self, step: Number) -> tuple[Array, Array, Array]:
        """Return z, G and L at u + step by Taylor's formula. The error is of the order step³."""
        dz = self.dz_du * step * (1 + self.growth * step / 2 * (1 + self.growth * step / 3))
        dcdf = self.dcdf_du * step * (1 + (self.dlogpdf_du + self.growth) * step / 2)
        return self.margin + dz, self.cdf + dcdf, self.served + (self.sf - dcdf / 2) * dz


class Origin(NamedTuple):
    """The behaviour of a law at the margin z = 0, for which there may be no finite coordinate."""

    cdf: Array
    """G(0), the probability that there is no bursty demand."""
    sf: Array
    """1 − G(0), the probability that there is some bursty demand."""
    pdf: Array
    """The limit of the density g from the right, which may be infinite."""
    pdf_slope: Array
    """The limit of dg/dz from the right, which may be infinite."""
    power: Array
    """The exponent p for which g is proportional to zᵖ near 0. An atom at 0 counts as p = −1."""
    has_atom: bool
    """Whether the family has an atom at 0, however small."""


class Quantile(NamedTuple):
    """The margin at which a law's cdf has a given value, and the law's local scale there."""

    u: Array
    """The coordinate of the margin."""
    margin: Array
    """The margin z."""
    served: Array
    """L(z), the bursty demand that the margin serves."""
    width: Array
    """G·(1 − G)/(dG/du), the distance in u over which the odds G/(1 − G) grow by a factor of e."""
    spread: Array
    """G·(1 − G)/g, the distance in z over which the odds G/(1 − G) grow by a factor of e."""


class Law(Protocol):
    """A batch of bursty distributions with their constants worked out, as the solver uses them.

    A law is smooth in its coordinate u, which is linear in the margin z or in log z. The methods
    assume valid parameters, and their arguments broadcast with those parameters.
    """

    @property
    def growth(self) -> float:
        """The constant z″/z′: 0 if u is linear in z, and 1 if u is log z plus a constant."""

    def at(self, u: Array) -> Point:
        """Evaluate the distribution functions and their derivatives at the coordinate u."""

    def density(self, u: Array) -> Density:
        """Evaluate only the density and its derivatives at u, which is far cheaper than `at`."""

    def density_noise(self) -> Array:
        """Return the relative rounding error of `density`, where the density is not negligible."""

    def mean_below(self, cdf: Number, dcdf_du: Number) -> Array:
        """Return the partial mean E(ε; ε ≤ z) from G and dG/du at z. It is affine in both."""

    def coordinate(self, margin: Array) -> Array:
        """Return the coordinate u of a positive margin, capped far beyond the upper tail."""

    def inverse(self, below: Array, above: Array) -> Quantile:
        """Return the margin with G = `below` and 1 − G = `above`, or NaN if it was not found.

        Both probabilities are passed because only the smaller has all its digits. If an atom at 0
        holds more than `below`, the margin is 0.
        """

    def floor(self, top: Array) -> Array:
        """Return the u below which a margin is negligible beside the margin at u = `top`."""

    def lower_tail_at(self, log_pdf: Array) -> Array:
        """Return roughly the u left of the mode at which log g equals `log_pdf`. It may be −∞."""

    def origin(self) -> Origin:
        """Return the behaviour of the law at the margin 0."""

    def expected(self) -> Array:
        """Return the mean bursty demand E ε."""

    def bulk(self, depth: Number) -> tuple[Array, Array]:
        """Return a low and a high margin, each with a probability of at most e^−depth beyond it."""

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draw independent bursty demands, in a shape to which the parameters broadcast."""

    def total_of(self, count: Array) -> "Law | None":
        """Return the law of a sum of `count` independent draws, or None without a closed form."""


def point_at(law: Law, margin: Array) -> Point:
    """Evaluate a law at finite margins of any sign. The result means nothing unless z > 0.

    Other margins have no coordinate. They are taken as 1, so that no NaN reaches a derivative.
    """
    return law.at(law.coordinate(jnp.where(margin > 0, margin, 1)))


def served_by(law: Law, margin: Array) -> Array:
    """Return L(z), the bursty demand served, for finite margins z of any sign.

    L is 0 for z ≤ 0. At z = 0 its derivative is the one from the right, 1 − G(0).
    """
    point = point_at(law, margin)
    return jnp.where(margin > 0, point.served, _slope_at_zero(margin, law.origin().sf))


class Bursty(Demand):
    """The base class of the families of bursty demand ε, which is drawn anew in each access period.

    A family defines `law`, or else `at_price` if its demand depends on the price. The distribution
    functions follow from the law.
    """

    MARCHES: ClassVar[bool] = False
    """Whether sweeps may try the march before the general solver. That requires dz/du and
    d(log g)/du to be linear in z, so that a `Density` determines all its higher derivatives. A
    family that sets this must also define `power_at_zero`."""

    def law(self) -> Law:
        """Return the distribution in the form that the solver uses. The fields must be valid."""
        raise NotImplementedError

    def at_price(self, s: Real) -> "Bursty":
        """Return the demand when random users pay s. Most families do not depend on the price."""
        return self

    def power_at_zero(self) -> Number:
        """Return the exponent p for which the density goes like zᵖ near 0, or −1 for an atom there.

        Sweeps choose a row's solver by it before any JAX code runs. So it must use Python's
        operators alone, which leave NumPy's arrays in NumPy.
        """
        raise NotImplementedError

    def regime(self) -> Array:
        """Return a number that is similar for demands that take the solver down the same paths.

        Sweeps sort rows by it, since a batch runs every path that any of its rows needs. The
        default is the family's first field.
        """
        return jax.tree.leaves(self)[0]

    @distribution_function
    def pdf(self, x: Array) -> Array:
        """Return the density g(x). At 0 this is the limit from the right, without any atom."""
        point, origin = self._point_and_origin(x)
        at_zero = origin.pdf + _slope_at_zero(x, origin.pdf_slope)
        return _by_range(x, negative=0, zero=at_zero, positive=jnp.exp(point.log_pdf), infinite=0)

    @distribution_function
    def log_pdf(self, x: Array) -> Array:
        """Return log g(x), the log of the density. It is finite even where `pdf` underflows."""
        point, origin = self._point_and_origin(x)
        at_zero = jnp.log(lax.stop_gradient(origin.pdf))
        return _by_range(
            x, negative=-jnp.inf, zero=at_zero, positive=point.log_pdf, infinite=-jnp.inf
        )

    @distribution_function
    def cdf(self, x: Array) -> Array:
        """Return G(x), the probability that bursty demand is at most x."""
        point, origin = self._point_and_origin(x)
        at_zero = origin.cdf + _slope_at_zero(x, origin.pdf)
        return _by_range(x, negative=0, zero=at_zero, positive=point.cdf, infinite=1)

    @distribution_function
    def sf(self, x: Array) -> Array:
        """Return 1 − G(x), the probability that bursty demand exceeds x, accurate even if tiny."""
        point, origin = self._point_and_origin(x)
        at_zero = origin.sf - _slope_at_zero(x, origin.pdf)
        return _by_range(x, negative=1, zero=at_zero, positive=point.sf, infinite=0)

    @distribution_function
    def served(self, x: Array) -> Array:
        """Return L(x) = E min(ε, max(x, 0)), the mean bursty demand that a margin x serves."""
        law = self.law()
        is_bounded = x < jnp.inf
        return jnp.where(is_bounded, served_by(law, jnp.where(is_bounded, x, 0)), law.expected())

    def _point_and_origin(self, x: Array) -> tuple[Point, Origin]:
        """Evaluate the law at x and at 0. The point means nothing unless 0 < x < ∞."""
        law = self.law()
        margin = jnp.where((x > 0) & (x < jnp.inf), x, 1)
        return law.at(law.coordinate(margin)), law.origin()

    def _inverse(self, below: Array, above: Array) -> Array:
        is_inside = (below > 0) & (above > 0)
        quantile = self.law().inverse(
            jnp.where(is_inside, below, 0.5), jnp.where(is_inside, above, 0.5)
        )
        return jnp.where(is_inside, quantile.margin, jnp.where(above > 0, 0, jnp.inf))


def _by_range(
    x: Array, *, negative: Number, zero: Array, positive: Array, infinite: Number
) -> Array:
    """Select one of four values, for x < 0, for x = 0, for a finite x > 0 and for x = ∞."""
    return jnp.select([x < 0, x == 0, x < jnp.inf], [negative, zero, positive], infinite)


def _slope_at_zero(x: Array, slope: Array) -> Array:
    """Return zeros whose derivative with respect to x is `slope` where x = 0, and 0 elsewhere.

    The plain product x·slope would be NaN for an infinite slope.
    """
    return _zero_with_slope(x, jnp.where(x == 0, lax.stop_gradient(slope), 0))


@jax.custom_jvp
def _zero_with_slope(x: Array, slope: Array) -> Array:
    """Return zeros whose derivative with respect to x is `slope`."""
    return jnp.zeros_like(slope)


_zero_with_slope.defjvps(lambda tangent, _, x, slope: slope * tangent, None)
