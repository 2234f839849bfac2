"""Scheduled demand whose density falls exponentially from its lower bound."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.numerics.pytree import Field, Number, Real, pytree

_DEFAULTS = FAMILIES["scheduled"]["exponential"].defaults


@pytree
class Exponential(Scheduled):
    """Scheduled demand that is `low` plus an exponential variable, conditioned on ξ ≤ `high`.

    The density is proportional to exp(−(ξ − low)/scale) between the bounds. Each argument is a
    number or an array, and they broadcast together.

    Args:
        scale: The mean of the exponential variable before it is cut off. It must be positive.
        low: The lowest demand, which must be at least 0. The default is 0.
        high: The highest demand, which must be above `low`. The default is low + 21·scale, and
            derivatives then include the effect of `low` and `scale` on this bound.

    Example:
        >>> print(f"{jc.Exponential(scale=5).sf(5):.2f}")
        0.37
    """

    scale: Field[Real]
    low: Field[Real | None] = _DEFAULTS["low"]
    high: Field[Real | None] = _DEFAULTS["high"]

    STAND_IN: ClassVar = {"scale": 5.0, "low": 0.0, "high": 105.0}
    MARCHES: ClassVar = True

    def is_in_range(self) -> Array:
        return self.scale > 0

    def bounds(self) -> tuple[Array, Array]:
        low = jnp.zeros_like(self.scale) if self.low is None else self.low
        high = low + 21 * self.scale if self.high is None else self.high
        return low, high

    def canonical(self) -> TruncatedNormal:
        """Return a normal demand so far out in its tail that it is exponential to within 1e-17."""
        mean = self.low - 1e20 * self.scale
        std = 1e10 * self.scale
        return TruncatedNormal(mean=mean, std=std, low=self.low, high=self.high)

    def log_shape(self, x: Array) -> Array:
        return (self.low - x) / self.scale

    def score(self, x: Array) -> Array:
        return jnp.zeros_like(x) - 1 / self.scale

    def reach(self, depth: Number) -> Array:
        return depth * self.scale

    def area(self, x: Array, end: Array, length: Array, direction: int) -> tuple[Number, Array]:
        scaled_length = length / self.scale
        exponent = scaled_length if direction < 0 else 0.0
        return exponent, -self.scale * jnp.expm1(-scaled_length)
