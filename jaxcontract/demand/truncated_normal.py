"""Scheduled demand that is normal within its bounds."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.numerics import normal
from jaxcontract.numerics.control import has_few_rows
from jaxcontract.numerics.elementary import clamp, is_double
from jaxcontract.numerics.pytree import Field, Number, Real, pytree

_DEFAULTS = FAMILIES["scheduled"]["normal"].defaults


@pytree
class TruncatedNormal(Scheduled):
    """Scheduled demand: N(mean, std²) conditioned on [low, high].

    Args:
        mean: Of the normal law before it is cut.
        std: Likewise, and positive.
        low: At least 0. By default max(0, mean − 4·std), which moves under `grad`.
        high: Above `low`. By default mean + 4·std, likewise.

    Example:
        >>> print(f"{jc.TruncatedNormal(mean=30, std=8).quantile(0.9):.2f}")
        40.25
    """

    mean: Field[Real] = _DEFAULTS["mean"]
    std: Field[Real] = _DEFAULTS["std"]
    low: Field[Real | None] = _DEFAULTS["low"]
    high: Field[Real | None] = _DEFAULTS["high"]

    STAND_IN: ClassVar = _DEFAULTS | {"low": 0.0, "high": 62.0}
    MARCHES: ClassVar = True

    def is_in_range(self) -> Array:
        return self.std > 0

    def bounds(self) -> tuple[Array, Array]:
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

    def reach(self, depth: Number) -> Array:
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
