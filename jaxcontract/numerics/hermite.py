"""A function between two points, from its Taylor series at both.

With series of order p, one polynomial of degree 2p + 1 matches both. On [0, 1] it is

    Σₖ (x·(1 − x))ᵏ · (aₖ·(1 − x) + bₖ·x),   k = 0, …, p,

and the sum up to any lower k is the polynomial of that order. So the last terms show the error.
"""

import math
from functools import reduce
from itertools import accumulate
from operator import add, mul
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.numerics.elementary import tiny
from jaxcontract.numerics.taylor import Series

_SAFETY = 24
"""How much more slowly than the last two terms the following ones are assumed to shrink."""


class Sum(NamedTuple):
    """The integral of such polynomials over one cell after another.

    Each end of a cell adds its own half, so no series has to be kept for the next cell. A cell's
    error is taken to be what the order below would change.
    """

    value: Array
    error: Array
    change: Array
    """The first half of that change, in a cell that is not yet closed."""

    def leaving(self, series: Series, width: Array) -> "Sum":
        """Open a cell at this end."""
        value, change = _half(series, width)
        return Sum(self.value + value, self.error, change)

    def arriving(self, series: Series, width: Array) -> "Sum":
        """Close the cell at this end."""
        value, change = _half(series, -width)
        error = self.error + jnp.abs(self.change - change)
        return Sum(self.value - value, error, jnp.zeros_like(error))


def _half(series: Series, width: Array) -> tuple[Array, Array]:
    order = len(series) - 1
    powers = list(accumulate([width] * (order + 1), mul))
    weights = [_weight(order, k) * power for k, power in enumerate(powers)]
    changes = [(_weight(order, k) - _weight(order - 1, k)) * powers[k] for k in range(1, order + 1)]
    return reduce(add, map(mul, weights, series)), reduce(add, map(mul, changes, series[1:]))


def _weight(order: int, k: int) -> float:
    """Of coefficient k at either end, in Hermite's rule of this order."""
    return math.comb(order + 1, k + 1) / math.comb(2 * order + 2, k + 1) / (k + 1)


class Cell(NamedTuple):
    """The polynomial on [0, 1]."""

    a: Series
    b: Series

    @classmethod
    def between(cls, left: Series, right: Series) -> "Cell":
        mirrored = [-each if k % 2 else each for k, each in enumerate(right)]
        return cls(_terms(left, mirrored), _terms(mirrored, left))

    def at(self, x: Array) -> Array:
        """A line for each x, which all rows share."""
        x = x[:, None]
        bumps = list(accumulate([x * (1 - x)] * (len(self.a) - 1), mul, initial=1))
        return reduce(
            add,
            (
                bump * share * coefficient[None]
                for side, share in ((self.a, 1 - x), (self.b, x))
                for bump, coefficient in zip(bumps, side, strict=True)
            ),
        )

    def error(self) -> Array:
        """The size of the first term left out, judged by the last two."""
        order = len(self.a) - 1
        before, last = (
            jnp.maximum(jnp.abs(self.a[k]), jnp.abs(self.b[k])) / 4**k for k in (order - 1, order)
        )
        return last * (_SAFETY * last / (before + _SAFETY * last + tiny(last)))


def _terms(near: Series, far: Series) -> Series:
    """The aₖ, from series that each run from their own end into the cell."""

    def term(n: int) -> Array:
        own = (math.comb(2 * n - 1 - k, n - 1) * near[k] for k in range(1, n + 1))
        other = (-math.comb(2 * n - 1 - k, n) * far[k] for k in range(1, n))
        return reduce(add, (*own, *other), math.comb(2 * n - 1, n) * (near[0] - far[0]))

    return [near[0], *map(term, range(1, len(near)))]
