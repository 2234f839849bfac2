"""Bursty demand: what the solver asks of a family, and the distribution functions that follow."""

from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.family import Demand, elementwise
from jaxcontract.numerics.pytree import Number, Real


class Density(NamedTuple):
    """The part of a `Point` that takes no tail probability, and so is cheap."""

    margin: Array
    pdf: Array
    dz_du: Array
    dlogpdf_du: Array
    d2logpdf_du2: Array


class Point(NamedTuple):
    """A law at the margin z(u). Derivatives are with respect to u."""

    margin: Array
    cdf: Array
    sf: Array
    served: Array
    """L(z) = E min(ε, z)."""
    log_cdf: Array
    log_pdf: Array
    dcdf_du: Array
    """G'."""
    dz_du: Array
    """z'."""
    growth: float
    """z''/z', a constant."""
    dlogpdf_du: Array
    """(log g)'."""
    d2logpdf_du2: Array
    """(log g)''."""

    def advance(self, step: Number) -> tuple[Array, Array, Array]:
        """z, G and L a short step further on, by Taylor's formula."""
        move = self.dz_du * step * (1 + self.growth * step / 2 * (1 + self.growth * step / 3))
        rise = self.dcdf_du * step * (1 + (self.dlogpdf_du + self.growth) * step / 2)
        return self.margin + move, self.cdf + rise, self.served + (self.sf - rise / 2) * move


class Origin(NamedTuple):
    """A law at z = 0, with its density and that density's slope from the right."""

    cdf: Array
    sf: Array
    pdf: Array
    pdf_slope: Array
    power: Array
    """The p in g ∝ zᵖ near 0. An atom counts as −1."""
    has_atom: bool


class Quantile(NamedTuple):
    """A law at a given probability."""

    u: Array
    margin: Array
    served: Array
    width: Array
    """G·(1 − G)/G', the distance in u over which the odds change by a factor of e."""
    spread: Array
    """The same distance in z."""


class Law(Protocol):
    """A bursty distribution with its constants worked out, in a coordinate u that suits it.

    The law is smooth in u, and u is linear in z or in log z.
    """

    @property
    def growth(self) -> float:
        """z''/z', a constant."""

    def at(self, u: Array) -> Point: ...

    def density(self, u: Array) -> Density: ...

    def density_noise(self) -> Array:
        """The relative rounding error of a `Density`, where it is not negligible."""

    def mean_below(self, cdf: Number, mass: Number) -> Array:
        """E(ε; ε ≤ z), from G and G' there. It is linear in both."""

    def coordinate(self, margin: Array) -> Array:
        """The u of a positive margin."""

    def inverse(self, below: Array, above: Array) -> Quantile:
        """The point with these probabilities below and above it, or NaN if none was found.

        They add up to 1, and the smaller is exact.
        """

    def floor(self, top: Array) -> Array:
        """The u below which a margin is nothing beside the one at `top`."""

    def fading_point(self, log_pdf: Array) -> Array:
        """Roughly the u, left of the mode, where log g has fallen to this. It may be −∞."""

    def origin(self) -> Origin: ...

    def expected(self) -> Array:
        """E ε."""

    def bulk(self, depth: Number) -> tuple[Array, Array]:
        """Margins beyond each of which lies a probability of at most exp(−depth)."""

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array: ...

    def total_of(self, count: Array) -> "Law | None":
        """The law of a sum of independent draws, if it has a closed form."""


def served_by(law: Law, margin: Array) -> Array:
    """L, for finite margins of any sign."""
    point = law.at(law.coordinate(jnp.where(margin > 0, margin, 1)))
    return jnp.where(margin > 0, point.served, _tangent(margin, law.origin().sf))


class Bursty(Demand):
    """A family defines `law`, or `at_price` if its demand depends on the price."""

    MARCHES: ClassVar[bool] = False
    """Whether z' and (log g)' of its law are linear in z. A `Density` then determines all its own
    derivatives, and sweeps try the march before the general solver. Such a family defines
    `power_at_zero` too."""

    def law(self) -> Law:
        raise NotImplementedError

    def at_price(self, s: Real) -> "Bursty":
        """The demand when random users pay s."""
        return self

    def power_at_zero(self) -> Number:
        """The `power` of its `Origin`, in operators alone, so that NumPy's arrays stay NumPy's."""
        raise NotImplementedError

    def regime(self) -> Array:
        """A number that is similar for demands that take the solver down the same paths."""
        return jax.tree.leaves(self)[0]

    @elementwise
    def pdf(self, x: Array) -> Array:
        """The density, from the right at 0. An atom at 0 is not part of it."""
        point, origin = self._at(x)
        at_zero = origin.pdf + _tangent(x, origin.pdf_slope)
        return _by_range(x, 0, at_zero, jnp.exp(point.log_pdf), 0)

    @elementwise
    def log_pdf(self, x: Array) -> Array:
        """The log of `pdf`, also where that underflows."""
        point, origin = self._at(x)
        at_zero = jnp.log(lax.stop_gradient(origin.pdf))
        return _by_range(x, -jnp.inf, at_zero, point.log_pdf, -jnp.inf)

    @elementwise
    def cdf(self, x: Array) -> Array:
        """Prob(ε ≤ x)."""
        point, origin = self._at(x)
        return _by_range(x, 0, origin.cdf + _tangent(x, origin.pdf), point.cdf, 1)

    @elementwise
    def sf(self, x: Array) -> Array:
        """1 − cdf, with all its digits."""
        point, origin = self._at(x)
        return _by_range(x, 1, origin.sf - _tangent(x, origin.pdf), point.sf, 0)

    @elementwise
    def served(self, x: Array) -> Array:
        """L(x) = E min(ε, max(x, 0)), the demand that a margin x serves."""
        law = self.law()
        return jnp.where(x < jnp.inf, served_by(law, jnp.where(x < jnp.inf, x, 0)), law.expected())

    def _at(self, x: Array) -> tuple[Point, Origin]:
        law = self.law()
        return law.at(law.coordinate(jnp.where((x > 0) & (x < jnp.inf), x, 1))), law.origin()

    def _inverse(self, below: Array, above: Array) -> Array:
        is_inside = (below > 0) & (above > 0)
        found = self.law().inverse(*(jnp.where(is_inside, p, 0.5) for p in (below, above)))
        return jnp.where(is_inside, found.margin, jnp.where(above > 0, 0, jnp.inf))


def _by_range(x: Array, negative: Number, zero: Array, positive: Array, infinite: Number) -> Array:
    return jnp.select([x < 0, x == 0, x < jnp.inf], [negative, zero, positive], infinite)


def _tangent(x: Array, slope: Array) -> Array:
    """Zero, with the derivative `slope` in x at x = 0. The slope may be infinite."""
    return _zero(x, jnp.where(x == 0, lax.stop_gradient(slope), 0))


@jax.custom_jvp
def _zero(x: Array, slope: Array) -> Array:
    return jnp.zeros_like(slope)


_zero.defjvps(lambda tangent, _, x, slope: slope * tangent, None)
