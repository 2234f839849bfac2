"""Bursty demand from users on Rayleigh fading channels, who ask for less as the price rises."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.bursty import Bursty, Law
from jaxcontract.demand.chi_square import ChiSquare
from jaxcontract.numerics.pytree import Field, Real, aligned, as_arrays, pytree
from jaxcontract.system.errors import InputError


@pytree
class Rayleigh(Bursty):
    """Bursty demand from users who each ask `power·exp(−(1 + s/beta))·|h|²/noise`, h ~ CN(0, 1).

    It depends on the price, so its distribution functions raise `InputError`. Use those of
    `at_price`.

    Args:
        users: Their number, from 0.05 to 5·10⁵.
        power: Positive, like the next two.
        noise: The noise density.
        beta: The rise in s at which demand falls by a factor of e.

    Example:
        >>> print(f"{jc.Rayleigh(users=15, power=10, noise=1, beta=1).at_price(0.8).scale:.2f}")
        0.83
    """

    users: Field[Real]
    power: Field[Real]
    noise: Field[Real]
    beta: Field[Real]

    STAND_IN: ClassVar = {"users": 15.0, "power": 10.0, "noise": 1.0, "beta": 1.0}
    MARCHES: ClassVar = True

    def is_in_range(self) -> Array:
        return (self.users > 0) & (self.power > 0) & (self.noise > 0) & (self.beta > 0)

    def power_at_zero(self) -> Array:
        return self.users - 1

    def at_price(self, s: Real) -> ChiSquare:
        """The equal `ChiSquare` when random users pay s."""
        self, price = aligned(as_arrays((self, s)))
        scale = self.power * jnp.exp(-1 - price / self.beta) / (2 * self.noise)
        return ChiSquare(df=2 * self.users, scale=scale)

    def law(self) -> Law:
        raise InputError("Rayleigh demand depends on the price. Use its .at_price(s) instead.")
