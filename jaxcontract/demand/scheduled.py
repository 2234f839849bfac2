"""Scheduled demand ξ: what the solver asks of a family, and the functions that follow from that.

ξ is a device's *type*. It has the cdf F and a log-concave density f on [low, high], so the Mills
ratio m = (1 − F)/f does not rise.

The bounds may lie many standard deviations from the mean, where f and F underflow and m overflows.
So a family never gives f itself. It gives log f relative to the mode (`log_shape`), and
probabilities relative to the density at one of their ends (`area`). The density is then

    f(x) = exp(log_shape(x)) / total().
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.family import Demand, all_finite, distribution_function
from jaxcontract.numerics.control import once
from jaxcontract.numerics.elementary import clamp, eps, fast_log, is_double, row_sum, tiny
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.pytree import Field, Number
from jaxcontract.numerics.quadrature import gauss_points

_UP, _DOWN = 1, -1
"""The two values of a `direction`: towards `high`, and towards `low`."""


def depth(like: Array) -> int:
    """Return how far log f must drop from its mode for the rest of a tail to be negligible.

    A probability of exp(−depth) is far below the tolerance of the floating type that `like` has.
    """
    return 26 if is_double(like) else 15


class Scheduled(Demand):
    """The base class of the families of scheduled demand ξ, which is a device's type.

    A family has the fields `low` and `high`, and defines `log_shape`, `score`, `reach` and `area`.
    It overrides `mode` unless the density is highest at `low`, and `bounds` if a bound has a
    default. All else follows from those.

    `pdf`, `cdf`, `sf`, `quantile` and `isf` take any input. The other methods that evaluate the
    distribution serve the solver, and assume valid fields, both bounds set, and points within the
    bounds. Some take the value of `total()` as an argument, so that it is worked out only once.
    """

    low: Field[Any]
    """The lowest demand, or None for the family's default."""
    high: Field[Any]
    """The highest demand, or None for the family's default."""

    MARCHES: ClassVar[bool] = False
    """Whether sweeps may try the march before the general solver. That requires `canonical` to
    return a `TruncatedNormal`."""

    def bounds(self) -> tuple[Array, Array]:
        """Return `low` and `high`, with the family's default in the place of one that is None."""
        return self.low, self.high

    def mode(self) -> Array:
        """Return the demand within the bounds at which the density is highest."""
        return self.low

    def log_shape(self, x: Array) -> Array:
        """Return log f(x) − log f(mode), the log of the density relative to its maximum."""
        raise NotImplementedError

    def score(self, x: Array) -> Array:
        """Return f′(x)/f(x), the derivative of the log density."""
        raise NotImplementedError

    def reach(self, depth: Number) -> Array:
        """Return a distance from the mode beyond which `log_shape` is at most −depth."""
        raise NotImplementedError

    def area(self, x: Array, end: Array, length: Array, direction: int) -> tuple[Number, Array]:
        """Return the probability between x and `end`, divided by the density f(x).

        Args:
            x: The point at which the interval starts.
            end: The point at which the interval ends.
            length: The distance from x to `end`, which may be more exact than their difference.
            direction: 1 if `end` lies above x, and −1 if it lies below.

        Returns:
            An exponent and a factor. The ratio is exp(exponent)·factor, which may overflow.
        """
        raise NotImplementedError

    def canonical(self) -> "Scheduled":
        """Return a demand that is equal to the last digit, in the family that sweeps solve it as.

        Families that turn into the same one share its compiled code.
        """
        return self

    def bounded(self) -> Self:
        """Return a copy in which both bounds are set, to their defaults if they were None."""
        low, high = self.bounds()
        return replace(self, low=low, high=high)  # type: ignore[type-var]

    def is_valid(self) -> Array:
        """Return where all fields are finite and in range, with 0 ≤ low < high."""
        low, high = self.bounds()
        return all_finite((self, low, high)) & (low >= 0) & (low < high) & self.is_in_range()

    def mills(self, x: Array) -> tuple[Number, Array]:
        """Return the Mills ratio m(x) = (1 − F(x))/f(x), as an exponent and a factor.

        m is exp(exponent)·factor, which overflows far below the mode. Every x counts as a hair
        further from `high` than it is, so that log m and its derivatives are finite at `high`.
        """
        scale = lax.stop_gradient(jnp.minimum(self.reach(1), self.high))
        length = self.high - x + eps(x) ** 2 * scale + tiny(x)
        exponent, factor = self.area(x, self.high, length, _UP)
        return exponent, once(factor)

    def log_mills(self, x: Array) -> Array:
        """Return log m(x), the log of the Mills ratio (1 − F(x))/f(x)."""
        exponent, factor = self.mills(x)
        return exponent + fast_log(factor)

    def total(self) -> Array:
        """Return the integral of exp(log_shape) between the bounds, which is 1/f(mode)."""
        mode = self.mode()
        below = self._relative_mass(mode, self.low, _DOWN)
        above = self._relative_mass(mode, self.high, _UP)
        return below + above

    def bulk(self, extra_depth: Number = 0) -> tuple[Array, Array]:
        """Return the ends of the range of types outside which the probability is negligible.

        The range lies within the bounds. `extra_depth` widens it, until the density at its ends is
        smaller by a further factor of exp(−extra_depth).
        """
        mode = self.mode()
        reach = self.reach(depth(mode) + extra_depth)
        return clamp(mode - reach, self.low, self.high), clamp(mode + reach, self.low, self.high)

    def expect(
        self, function: Callable[[Array], Number], start: Array, end: Array, total: Array
    ) -> Array:
        """Integrate f(ξ)·function(ξ) from `start` to `end`, by one Gauss–Legendre rule.

        The function must be smooth, and both limits must lie within the bulk. The limits, the
        fields and the result have the shape (rows, 1).
        """
        points, weights = gauss_points(start, end)
        return row_sum(weights * jnp.exp(self.log_shape(points)) * function(points)) / total

    def excess(self, x: Array, total: Array) -> Array:
        """Return E max(ξ − x, 0), the mean demand beyond x, for any x of shape (rows, 1)."""
        low, high = self.bulk()
        return self.expect(lambda xi: xi - x, clamp(x, low, high), high, total)

    def total_and_mean(self) -> tuple[Array, Array]:
        """Return `total()` and E ξ, for fields of shape (rows, 1).

        Both come from one quadrature over the bulk, which compiles faster than `total` does.
        """
        points, weights = gauss_points(*self.bulk())
        mode = self.mode()
        masses = weights * jnp.exp(self.log_shape(points))
        total = row_sum(masses)
        return total, mode + row_sum(masses * (points - mode)) / total

    def log_tail(self, x: Array, direction: int, total: Array) -> Array:
        """Return the log of the probability above x (direction 1) or below x (direction −1)."""
        log_shape, mass = self._tail_factors(x, direction)
        return log_shape + jnp.log(mass / total)

    def tail(self, x: Array, direction: int, total: Array) -> Array:
        """Return the probability above x (direction 1) or below x (direction −1)."""
        log_shape, mass = self._tail_factors(x, direction)
        return jnp.exp(log_shape) * (mass / total)

    @distribution_function
    def pdf(self, x: Array) -> Array:
        """Return the density f(x), which is 0 outside the bounds."""
        self = self.bounded()
        inside = clamp(x, self.low, self.high)
        return jnp.where(x == inside, jnp.exp(self.log_shape(inside)) / self.total(), 0)

    @distribution_function
    def cdf(self, x: Array) -> Array:
        """Return F(x), the probability that scheduled demand is at most x."""
        return self.bounded()._tail_at_any(x, _DOWN)

    @distribution_function
    def sf(self, x: Array) -> Array:
        """Return 1 − F(x), the probability that demand exceeds x, accurate even if it is tiny."""
        return self.bounded()._tail_at_any(x, _UP)

    def _relative_mass(self, x: Array, end: Array, direction: int) -> Array:
        """Return the probability between x and `end`, divided by f(x), as a single number."""
        exponent, factor = self.area(x, end, direction * (end - x), direction)
        return jnp.exp(exponent) * factor

    def _tail_factors(self, x: Array, direction: int) -> tuple[Array, Array]:
        """Return `log_shape` at the densest point of a tail, and the tail's mass over f there.

        Measured from its densest point, no part of the tail can overflow.
        """
        mode = self.mode()
        end = self.high if direction == _UP else self.low
        peak = jnp.where(direction * (x - mode) >= 0, x, mode)
        mass = self._relative_mass(peak, end, direction) + self._relative_mass(peak, x, -direction)
        return self.log_shape(peak), mass

    def _tail_at_any(self, x: Array, direction: int) -> Array:
        """Return the probability above or below an x that may lie outside the bounds."""
        inside = clamp(x, self.low, self.high)
        tail = clamp(self.tail(inside, direction, self.total()), 0, 1)
        # The whole range has exactly the probability 1, and on its bound the tail keeps its slope.
        is_whole = inside == (self.low if direction == _UP else self.high)
        return jnp.where(is_whole, 1 + (tail - lax.stop_gradient(tail)), tail)

    def _inverse(self, below: Array, above: Array) -> Array:
        """Find the demand with these probabilities below and above it, from the smaller tail."""
        self = self.bounded()
        is_upper = above < below
        tail = jnp.where(is_upper, above, below)
        bound = jnp.where(is_upper, self.high, self.low)
        total = self.total()

        # Close to the tail's bound the density is nearly constant, which gives a good start.
        distance = tail * total * jnp.exp(-self.log_shape(bound))
        is_close = distance * jnp.abs(self.score(bound)) < 1
        is_close &= distance < self.reach(1)
        near_bound = clamp(bound + jnp.where(is_upper, -distance, distance), self.low, self.high)
        is_at_bound = (tail <= 0) | (near_bound == bound)
        # Elsewhere any start will do, since the log of a tail is concave.
        core_low, core_high = self.bulk(extra_depth=-12)
        start = jnp.where(is_close & ~is_at_bound, near_bound, (core_low + core_high) / 2)

        params = self, total, is_upper, jnp.where(is_at_bound, 0.5, tail)
        root = find_root(_quantile_equation, params, start=start, lower=self.low, upper=self.high)
        return jnp.where(is_at_bound, bound, root.x)


def _quantile_equation(params: tuple[Scheduled, Array, Array, Array], x: Array) -> Local:
    """Evaluate ±log(T(x)/target), where T is the upper or the lower tail of scheduled demand.

    The sign makes the value rise with x, so its slope is f/T for either tail.
    """
    scheduled, total, is_upper, target = params
    log_tail = jnp.where(
        is_upper, scheduled.log_tail(x, _UP, total), scheduled.log_tail(x, _DOWN, total)
    )
    sign = jnp.where(is_upper, -1, 1)
    slope = jnp.exp(scheduled.log_shape(x) - log_tail) / total
    return Local(
        value=sign * (log_tail - jnp.log(target)),
        slope=slope,
        outputs=lambda step: None,
        curvature=scheduled.score(x) - sign * slope,
        is_short=lambda size: size * slope <= jnp.clip(eps(x) * x * slope, eps(x) ** 0.4, 0.1),
    )
