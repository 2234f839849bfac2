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
    """Scheduled demand: low + Exp(scale), conditioned on not exceeding high.

    Args:
        scale: Positive.
        low: At least 0, and by default 0.
        high: Above `low`. By default low + 21·scale, which moves under `grad`.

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
        return low, low + 21 * self.scale if self.high is None else self.high

    def canonical(self) -> TruncatedNormal:
        # Ten billion standard deviations out, a normal tail is exponential to 1e-17.
        mean, std = self.low - 1e20 * self.scale, 1e10 * self.scale
        return TruncatedNormal(mean=mean, std=std, low=self.low, high=self.high)

    def log_shape(self, x: Array) -> Array:
        return (self.low - x) / self.scale

    def score(self, x: Array) -> Array:
        return jnp.zeros_like(x) - 1 / self.scale

    def reach(self, depth: Number) -> Array:
        return depth * self.scale

    def area(self, x: Array, end: Array, length: Array, direction: int) -> tuple[Number, Array]:
        steps = length / self.scale
        return steps if direction < 0 else 0.0, -self.scale * jnp.expm1(-steps)
