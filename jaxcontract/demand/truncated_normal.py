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
    """Scheduled demand that is a normal variable N(mean, std²), conditioned on [low, high].

    Each argument is a number or an array, and they broadcast together. A bound that is left to its
    default follows `mean` and `std`, and derivatives with respect to them include that effect.

    Args:
        mean: The mean of the normal variable before it is truncated. It may lie beyond the bounds.
        std: The standard deviation before the truncation, which must be positive.
        low: The lowest demand, which must be at least 0. The default is max(0, mean − 4·std).
        high: The highest demand, which must be above `low`. The default is mean + 4·std.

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
        low = jnp.maximum(0, self.mean - 4 * self.std) if self.low is None else self.low
        high = self.mean + 4 * self.std if self.high is None else self.high
        return low, high

    def mode(self) -> Array:
        return clamp(self.mean, self.low, self.high)

    def log_shape(self, x: Array) -> Array:
        # The difference of two squares is factored, or it would cancel far from the mean.
        mode = self.mode()
        gap = (x - mode) / self.std
        return -gap * (gap / 2 + (mode - self.mean) / self.std)

    def score(self, x: Array) -> Array:
        return (self.mean - x) / self.std / self.std

    def reach(self, depth: Number) -> Array:
        # In standard deviations, this is the positive root t of t·(t/2 + offset) = depth.
        offset = jnp.abs(self.mode() - self.mean) / self.std
        return self.std * 2 * depth / (offset + jnp.sqrt(offset * offset + 2 * depth))

    def total_and_mean(self) -> tuple[Array, Array]:
        """Return `total()` and E ξ, for fields of shape (rows, 1).

        A large batch in float64 uses a rule for normal densities that needs few exponentials.
        """
        if has_few_rows(self.std) or not is_double(self.std):
            return super().total_and_mean()
        low, high = self.bulk()
        span = high - low
        # `log_shape` is a parabola in (x − low)/span, with this value and two derivatives at 0.
        value = self.log_shape(low)
        slope = span * self.score(low)
        curvature = -((span / self.std) ** 2)
        total, moment = normal.moments(value, slope, curvature)
        return span * total, low + span * (moment / total)

    def area(self, x: Array, end: Array, length: Array, direction: int) -> tuple[Array, Array]:
        # By symmetry, an interval that runs downwards is mirrored into one that runs upwards.
        t = direction * (x - self.mean) / self.std
        t_end = direction * (end - self.mean) / self.std
        exponent, factor = normal.area(t, t_end, length / self.std)
        return exponent, self.std * factor
