"""Scheduled demand that is normal within its bounds."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.numerics import normal
from jaxcontract.numerics.control import has_few_rows
from jaxcontract.numerics.elementary import clamp, is_double
from jaxcontract.numerics.pytree import Real, pytree


@pytree
class TruncatedNormal(Scheduled):
    """N(mean, std²) conditioned on [low, high].

    By default low = max(0, mean − 4·std) and high = mean + 4·std, and these move under `grad`.
    """

    mean: Real = 30.0
    std: Real = 8.0
    low: Real = None
    high: Real = None

    STAND_IN: ClassVar = {"mean": 30.0, "std": 8.0, "low": 0.0, "high": 62.0}

    def is_in_range(self) -> Array:
        return self.std > 0

    def bounds(self) -> tuple[Real, Real]:
        return (
            jnp.maximum(0, self.mean - 4 * self.std) if self.low is None else self.low,
            self.mean + 4 * self.std if self.high is None else self.high,
        )

    def mode(self) -> Array:
        return clamp(self.mean, self.low, self.high)

    def log_shape(self, x: Array) -> Array:
        mode = self.mode()
        gap = (x - mode) / self.std
        return -gap * (gap / 2 + (mode - self.mean) / self.std)

    def score(self, x: Array) -> Array:
        return (self.mean - x) / self.std / self.std

    def reach(self, depth: Any) -> Array:
        offset = jnp.abs(self.mode() - self.mean) / self.std
        return self.std * 2 * depth / (offset + jnp.sqrt(offset * offset + 2 * depth))

    def total_and_mean(self) -> tuple[Array, Array]:
        if has_few_rows(self.std) or not is_double(self.std):
            return super().total_and_mean()
        low, high = self.bulk()
        span = high - low
        parabola = self.log_shape(low), span * self.score(low), -((span / self.std) ** 2)
        total, moment = normal.moments(*parabola)
        return span * total, low + span * (moment / total)

    def area(self, x: Array, end: Array, length: Array, direction: int) -> tuple[Array, Array]:
        t, t_end = (direction * (point - self.mean) / self.std for point in (x, end))
        exponent, factor = normal.area(t, t_end, length / self.std)
        return exponent, self.std * factor
