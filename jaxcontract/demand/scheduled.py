"""Scheduled demand: a log-concave density on [low, high], so that m = (1 − F)/f does not rise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.family import Demand, all_finite, elementwise
from jaxcontract.numerics.elementary import clamp, eps, fast_log, is_double, row_sum, tiny
from jaxcontract.numerics.fusion import once
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.pytree import Field, Number
from jaxcontract.numerics.quadrature import gauss_points


def depth(like: Array) -> int:
    """Where a density has fallen by exp(−depth), the rest is far below the tolerance."""
    return 26 if is_double(like) else 15


class Scheduled(Demand):
    """A family defines the methods up to `area`, and the rest follows from them.

    Methods without `@elementwise` serve the solver. They need valid fields with both bounds, and
    points within those. Some take `total()` as an argument, so that it is worked out only once.
    """

    low: Field[Any]
    high: Field[Any]

    MARCHES: ClassVar[bool] = False
    """Whether `canonical` gives a normal density, which the march needs."""

    def bounds(self) -> tuple[Array, Array]:
        """Low and high, with a default for each that is None."""
        return self.low, self.high

    def mode(self) -> Array:
        """Where the density is highest."""
        return self.low

    def log_shape(self, x: Array) -> Array:
        """log f(x) − log f(mode)."""
        raise NotImplementedError

    def score(self, x: Array) -> Array:
        """The derivative of log f."""
        raise NotImplementedError

    def reach(self, depth: Number) -> Array:
        """The distance from the mode at which `log_shape` has fallen to −depth."""
        raise NotImplementedError

    def area(self, x: Array, end: Array, length: Array, direction: int) -> tuple[Number, Array]:
        """The probability between x and `end` over f(x), as exp(exponent)·factor.

        `end` lies `length` away, upwards for `direction` 1 and downwards for −1.
        """
        raise NotImplementedError

    def canonical(self) -> "Scheduled":
        """An equal demand, to the last digit, of a family whose compiled code a sweep can share."""
        return self

    def bounded(self) -> Self:
        low, high = self.bounds()
        return replace(self, low=low, high=high)  # type: ignore[type-var]

    def is_valid(self) -> Array:
        low, high = self.bounds()
        return all_finite((self, low, high)) & (low >= 0) & (low < high) & self.is_in_range()

    def mills(self, x: Array) -> tuple[Number, Array]:
        """m as exp(exponent)·factor, since it can overflow.

        The top type counts as a hair below `high`, which keeps derivatives finite.
        """
        size = lax.stop_gradient(jnp.minimum(self.reach(1), self.high))
        exponent, factor = self.area(x, self.high, self.high - x + eps(x) ** 2 * size + tiny(x), 1)
        return exponent, once(factor)

    def log_mills(self, x: Array) -> Array:
        exponent, factor = self.mills(x)
        return exponent + fast_log(factor)

    def total(self) -> Array:
        """The integral of exp(log_shape), which is 1/f(mode)."""
        mode = self.mode()
        return self._mass(mode, self.low, -1) + self._mass(mode, self.high, 1)

    def bulk(self, extra_depth: Number = 0) -> tuple[Array, Array]:
        """The range beyond which lies a negligible probability."""
        mode = self.mode()
        reach = self.reach(depth(mode) + extra_depth)
        return clamp(mode - reach, self.low, self.high), clamp(mode + reach, self.low, self.high)

    def expect(
        self, function: Callable[[Array], Number], start: Array, end: Array, total: Array
    ) -> Array:
        """The integral of f times a smooth function, between two columns within the bulk."""
        points, weights = gauss_points(start, end)
        return row_sum(weights * jnp.exp(self.log_shape(points)) * function(points)) / total

    def excess(self, x: Array, total: Array) -> Array:
        """E max(ξ − x, 0), for a column of x."""
        low, high = self.bulk()
        return self.expect(lambda xi: xi - x, clamp(x, low, high), high, total)

    def total_and_mean(self) -> tuple[Array, Array]:
        """`total()` and E ξ, for fields that are columns. Quadrature compiles faster."""
        points, weights = gauss_points(*self.bulk())
        mode, masses = self.mode(), weights * jnp.exp(self.log_shape(points))
        total = row_sum(masses)
        return total, mode + row_sum(masses * (points - mode)) / total

    def log_tail(self, x: Array, direction: int, total: Array) -> Array:
        """The log of the probability above x (direction 1) or below it (−1)."""
        log_shape, mass = self._tail(x, direction)
        return log_shape + jnp.log(mass / total)

    def tail(self, x: Array, direction: int, total: Array) -> Array:
        log_shape, mass = self._tail(x, direction)
        return jnp.exp(log_shape) * (mass / total)

    @elementwise
    def pdf(self, x: Array) -> Array:
        """The density at x."""
        self = self.bounded()
        inside = clamp(x, self.low, self.high)
        return jnp.where(x == inside, jnp.exp(self.log_shape(inside)) / self.total(), 0)

    @elementwise
    def cdf(self, x: Array) -> Array:
        """Prob(ξ ≤ x)."""
        return self.bounded()._probability(x, -1)

    @elementwise
    def sf(self, x: Array) -> Array:
        """1 − cdf, with all its digits."""
        return self.bounded()._probability(x, 1)

    def _mass(self, x: Array, end: Array, direction: int) -> Array:
        exponent, factor = self.area(x, end, direction * (end - x), direction)
        return jnp.exp(exponent) * factor

    def _tail(self, x: Array, direction: int) -> tuple[Array, Array]:
        # Measured from the densest point of the tail, so that nothing overflows.
        mode, end = self.mode(), self.high if direction > 0 else self.low
        peak = jnp.where(direction * (x - mode) >= 0, x, mode)
        mass = self._mass(peak, end, direction) + self._mass(peak, x, -direction)
        return self.log_shape(peak), mass

    def _probability(self, x: Array, direction: int) -> Array:
        inside = clamp(x, self.low, self.high)
        tail = clamp(self.tail(inside, direction, self.total()), 0, 1)
        # Exactly 1 from the far bound on, but with the density as its slope on that bound.
        is_whole = inside == (self.low if direction > 0 else self.high)
        return jnp.where(is_whole, 1 + (tail - lax.stop_gradient(tail)), tail)

    def _inverse(self, below: Array, above: Array) -> Array:
        self, is_upper = self.bounded(), above < below
        tail = jnp.where(is_upper, above, below)
        end, total = jnp.where(is_upper, self.high, self.low), self.total()
        # Close to a bound the density is nearly constant. Elsewhere Newton steps converge from
        # any start, since the log of a tail is concave.
        distance = tail * total * jnp.exp(-self.log_shape(end))
        is_close = distance * jnp.abs(self.score(end)) < 1
        is_close &= distance < self.reach(1)
        near = clamp(end + jnp.where(is_upper, -distance, distance), self.low, self.high)
        is_end = (tail <= 0) | (near == end)
        middle = sum(self.bulk(-12)) / 2
        params = self, total, is_upper, jnp.where(is_end, 0.5, tail)
        start = jnp.where(is_close & ~is_end, near, middle)
        root = find_root(_tail_equation, params, start=start, lower=self.low, upper=self.high)
        return jnp.where(is_end, end, root.x)


def _tail_equation(params: tuple[Scheduled, Array, Array, Array], x: Array) -> Local:
    scheduled, total, is_upper, tail = params
    above, below = (scheduled.log_tail(x, side, total) for side in (1, -1))
    log_tail = jnp.where(is_upper, above, below)
    sign = jnp.where(is_upper, -1, 1)
    slope = jnp.exp(scheduled.log_shape(x) - log_tail) / total
    return Local(
        value=sign * (log_tail - jnp.log(tail)),
        slope=slope,
        outputs=lambda step: None,
        curvature=scheduled.score(x) - sign * slope,
        is_short=lambda size: size * slope <= jnp.clip(eps(x) * x * slope, eps(x) ** 0.4, 0.1),
    )
