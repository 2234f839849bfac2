"""Scheduled demand that is equally likely anywhere within its bounds."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.numerics.pytree import Field, Number, Real, pytree


@pytree
class Uniform(Scheduled):
    """Scheduled demand that is uniform on [low, high].

    Each argument is a number or an array, and they broadcast together.

    Args:
        low: The lowest demand, which must be at least 0.
        high: The highest demand, which must be above `low`.

    Example:
        >>> print(f"{jc.Uniform(low=10, high=50).cdf(20):.2f}")
        0.25
    """

    low: Field[Real]
    high: Field[Real]

    STAND_IN: ClassVar = {"low": 10.0, "high": 50.0}
    MARCHES: ClassVar = True

    def is_in_range(self) -> Array:
        return self.low < self.high

    def canonical(self) -> TruncatedNormal:
        """Return a normal demand so wide that its density is flat to within 1e-18."""
        return TruncatedNormal(
            mean=self.low, std=1e9 * (self.high - self.low), low=self.low, high=self.high
        )

    def log_shape(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def score(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def reach(self, depth: Number) -> Array:
        """Return a distance that lies well beyond the bounds, since the density never falls."""
        return 2 * (self.high - self.low)

    def area(self, x: Array, end: Array, length: Array, direction: int) -> tuple[Number, Array]:
        return 0.0, length
