"""The root of the first-order condition at one type, and its Taylor series from there.

With γ = c/s and the weight A = m·b/s, the condition is surplus = A·g, where the surplus is
1 − γ − G. Its derivative has no G in it:

    u′·(z_u + A·(log g)_u) = −A′.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.bursty import Density
from jaxcontract.numerics import taylor
from jaxcontract.numerics.elementary import polynomial
from jaxcontract.numerics.taylor import Series

_LONGEST_CORRECTION = 0.2
"""In units of the distance over which the condition bends. Past this it has no error estimate."""


def mass_series(density: Density, growth: float, order: int) -> Series:
    """G_u = g·z_u, in powers of u."""
    return taylor.growing(density.pdf * density.dz_du, _tilt(density, growth, growth, order), order)


def _tilt(density: Density, growth: float, shift: float, terms: int) -> Series:
    """(log g)_u + shift, in powers of u."""
    higher = (
        density.d2logpdf_du2 * (growth ** (k - 1) / math.factorial(k)) for k in range(2, terms)
    )
    return [density.dlogpdf_du + shift, density.d2logpdf_du2, *(higher if growth else ())]


class Guess(NamedTuple):
    """The law about a guess of the root, as cubics in u."""

    density: Density
    pdf: Series
    surplus: Series

    @classmethod
    def at(cls, density: Density, growth: float, surplus: Array) -> "Guess":
        pdf = taylor.growing(density.pdf, _tilt(density, growth, 0, 3), 3)
        fall = [-each for each in mass_series(density, growth, 2)]
        return cls(density, pdf, taylor.antiderivative(surplus, fall))

    def correction(self, weight: Array, width: Array) -> tuple[Array, Array, Array]:
        """The step to the root, its error, and how far an error of 1 in the surplus moves it.

        The step is NaN if the guess is too far out, or the root is no maximum of profit.
        """
        miss, slope, *higher = (weight * g - s for g, s in zip(self.pdf, self.surplus, strict=True))
        inverse = 1 / slope
        newton, (second, third) = -miss * inverse, (each * inverse for each in higher)
        step = newton * (1 - newton * (second - newton * (2 * second * second - third)))
        # The next term of this reversion, were nothing in it to cancel.
        reach = jnp.abs(newton) * (3 * jnp.abs(second) + width)
        error = jnp.abs(newton) ** 3 * (2 * second * second + jnp.abs(third) + width**2 / 8) * reach
        is_sound = (slope > 0) & (reach < _LONGEST_CORRECTION)
        return jnp.where(is_sound, step, jnp.nan), error, inverse

    def moved(self, growth: float, step: Array) -> tuple[Density, Array]:
        """The density and the surplus a short step on."""
        here, move = self.density, step * polynomial([1, growth / 2, growth**2 / 6], step)
        density = Density(
            margin=here.margin + here.dz_du * move,
            pdf=polynomial(self.pdf, step),
            dz_du=here.dz_du * (1 + growth * move),
            dlogpdf_du=here.dlogpdf_du + here.d2logpdf_du2 * move,
            d2logpdf_du2=here.d2logpdf_du2 * (1 + growth * move),
        )
        return density, polynomial(self.surplus, step)


class Path(NamedTuple):
    """The root as the type moves, in powers of that move."""

    u: Series
    margin: Series
    cdf: Series
    """This has one term less."""

    @classmethod
    def through(
        cls, u: Array, density: Density, growth: float, cdf: Array, weight: Series
    ) -> "Path":
        """Each coefficient of u′ follows from the lower ones, by the differentiated condition."""
        stretch, decay, pull = [density.dz_du], [density.dlogpdf_du], taylor.derivative(weight)
        inverse = -1 / (density.dz_du + weight[0] * density.dlogpdf_du)
        resistance: Series = []  # z_u + A·(log g)_u, without its constant term
        speed: Series = []  # u′
        moves: Series = []  # z − z₀ over z_u, from the linear term on
        for k in range(len(pull)):
            if k:
                stretch.append(density.dz_du * growth * moves[-1])
                decay.append(density.d2logpdf_du2 * moves[-1])
                resistance.append(stretch[k] + taylor.product_term(weight, decay, k))
            drag = taylor.product_term(resistance, speed, k - 1) if k else 0
            speed.append((pull[k] + drag) * inverse)
            compound = growth * taylor.product_term(moves, speed, k - 1) if k and growth else 0
            moves.append((speed[k] + compound) * (1 / (k + 1)))

        log_mass_slope = taylor.product([decay[0] + growth, *decay[1:]], speed)
        mass = taylor.growing(density.pdf * density.dz_du, log_mass_slope, len(speed) - 2)
        return cls(
            u=taylor.antiderivative(u, speed),
            margin=[density.margin, *(density.dz_du * move for move in moves)],
            cdf=taylor.antiderivative(cdf, taylor.product(mass, speed)),
        )
