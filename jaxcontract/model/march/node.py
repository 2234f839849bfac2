"""A type on the march, in three stages: arrive with a guess, correct it, and expand the root."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.bursty import Density
from jaxcontract.model.march.course import SHAPE_ORDER, Course
from jaxcontract.model.march.root import Guess, Path, mass_series
from jaxcontract.numerics import taylor
from jaxcontract.numerics.elementary import eps, fast_exp
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.hermite import Sum, half
from jaxcontract.numerics.taylor import Series

ORDER = 5
"""That of the margin's series. Money has a looser tolerance, and its series one term less."""


class Leg(NamedTuple):
    """The way to the next type, with the two integrals that place it half done."""

    depth: Array
    """At its end, like the next."""
    guess: Array
    step: Array
    """Its length in depth."""
    u_step: Array
    """And from the last guess to this one."""
    tail: Array
    """The integral of `Place.shape` from the highest type."""
    rise: Sum
    """That of G_u from the centralized margin, which is minus the surplus."""

    @classmethod
    def to_top(cls, course: Course, depth: Array) -> "Leg":
        """There A = 0, so the centralized margin is the root."""
        zero, guess = jnp.zeros_like(course.cell), course.problem.top.u
        return cls(depth, guess, depth, zero, zero, Sum(zero, course.noise.level, zero))


class Place(NamedTuple):
    """Both demands at a type and a guess of its root."""

    depth: Array
    guess: Array
    shape: Array
    """f, over its highest value."""
    density: Density
    tail: Array
    rise: Sum

    @classmethod
    def after(cls, course: Course, leg: Leg) -> "Place":
        law = course.problem.law
        shape, density = fast_exp(course.shape.log_value(leg.depth)), law.density(leg.guess)
        place = cls(leg.depth, leg.guess, shape, density, leg.tail, leg.rise)
        return place._replace(
            tail=leg.tail - half(place.shape_series(course), -leg.step),
            rise=leg.rise.arriving(mass_series(density, law.growth, ORDER), leg.u_step),
        )

    def leg(self, course: Course, step: Array, guess: Array) -> Leg:
        mass = mass_series(self.density, course.problem.law.growth, ORDER)
        tail, u_step = self.tail + half(self.shape_series(course), step), guess - self.guess
        return Leg(self.depth + step, guess, step, u_step, tail, self.rise.leaving(mass, u_step))

    def shape_series(self, course: Course) -> Series:
        return taylor.growing(self.shape, course.shape.log_slope(self.depth), SHAPE_ORDER)


class NodeRoot(NamedTuple):
    """The condition solved at a place, and how far each part of that may be out."""

    u: Array
    density: Density
    surplus: Array
    weight: Array
    u_error: Array
    surplus_error: Array
    weight_error: Array

    @classmethod
    def near(cls, course: Course, place: Place) -> "NodeRoot":
        growth, pdf, rounding = course.problem.law.growth, place.density.pdf, eps(place.guess)
        weight = course.weight_per_depth * place.tail / place.shape
        guess = Guess.at(place.density, growth, -place.rise.value)
        step, step_error, per_surplus = guess.correction(weight, course.per_width)
        density, surplus = guess.moved(growth, step)

        weight_error = jnp.abs(weight) * course.noise.weight
        surplus_error = place.rise.error + 16 * rounding * jnp.abs(surplus)
        u_error = (surplus_error + pdf * weight_error) * per_surplus + step_error
        u_error += 2 * rounding * (1 + jnp.abs(place.guess))
        surplus_error += pdf * density.dz_du * u_error
        u = place.guess + step
        return cls(u, density, surplus, weight, u_error, surplus_error, weight_error)


class Node(NamedTuple):
    """All that depends on the type, in powers of depth."""

    u: Series
    margin: Series
    served: Series
    rent_slope: Series
    weight: Series
    shape: Series
    tail: Series

    @classmethod
    def at(cls, course: Course, place: Place, root: NodeRoot, *, is_shared: bool) -> "Node":
        """A path that `is_shared` by a menu gets a loop of its own, or XLA would repeat it."""
        law, rents, density = course.problem.law, course.rents, root.density
        fall = [-each for each in course.shape.log_slope(place.depth)]
        weight = taylor.growing(root.weight, fall, ORDER, source=course.weight_per_depth)
        path = Path.through(root.u, density, law.growth, course.level - root.surplus, weight)
        path = together(path) if is_shared else path
        cdf, *rises = path.cdf
        sf = [1 - course.level + root.surplus, *(-each for each in rises[:-1])]
        served = law.mean_below(cdf, density.pdf * density.dz_du) + density.margin * sf[0]
        served_slope = taylor.product(sf, taylor.derivative(path.margin))
        shape = place.shape_series(course)
        return cls(
            u=path.u,
            margin=path.margin,
            served=taylor.antiderivative(served, served_slope),
            rent_slope=[rents.slope(cdf), *(rents.b * each for each in rises)],
            weight=weight,
            shape=shape,
            tail=taylor.antiderivative(place.tail, shape),
        )

    def integrands(self) -> tuple[Series, ...]:
        """Of E z, E L and the part of E U that margins cause."""
        pairs = (self.shape, self.margin), (self.shape, self.served), (self.tail, self.rent_slope)
        return tuple(taylor.product(*pair) for pair in pairs)
