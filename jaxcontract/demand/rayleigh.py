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
    """Bursty demand from random users on Rayleigh fading channels, which falls as the price rises.

    At the price s, each user asks for `power·exp(−(1 + s/beta))·|h|²/noise`, where the channel gain
    h is a standard complex normal variable. Since the distribution depends on s, methods such as
    `cdf` raise `InputError`. Call them on the result of `at_price(s)` instead.

    Each argument is a number or an array, and they broadcast together.

    Args:
        users: The number of random users, from 0.05 to 5·10⁵. It need not be whole.
        power: Each user's transmission power, which must be positive.
        noise: The noise density of a channel, which must be positive.
        beta: The rise in s over which demand falls by a factor of e. It must be positive.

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
        """Return the demand when random users pay s, as a `ChiSquare`.

        The result has `df = 2·users` and `scale = power·exp(−(1 + s/beta))/(2·noise)`.
        """
        self, price = aligned(as_arrays((self, s)))
        scale = self.power * jnp.exp(-1 - price / self.beta) / (2 * self.noise)
        return ChiSquare(df=2 * self.users, scale=scale)

    def law(self) -> Law:
        """Raise `InputError`, since this demand has no distribution until a price is given."""
        raise InputError("Rayleigh demand depends on the price. Use its .at_price(s) instead.")
