"""A function between two points, from its Taylor series at both.

With series of order p, one polynomial of degree 2p + 1 matches both. On [0, 1] it is

    Σₖ (x·(1 − x))ᵏ · (aₖ·(1 − x) + bₖ·x),   k = 0, …, p,

and the sum up to any lower k is the polynomial of that order. So the last terms show the error.
"""

import math
from collections.abc import Iterable
from functools import reduce
from itertools import accumulate, repeat
from operator import add, mul, sub
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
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
    tilt: Array | None = None
    """Likewise of the last term's odd part, aₚ − bₚ, if the error is to take that in too.

    The change comes from the even part alone, so it can pass through 0 where the error does not.
    That matters if a single cell makes most of the error. The two parts hardly vanish together.
    """

    def leaving(self, series: Series, width: Array) -> "Sum":
        """Open a cell at this end."""
        tilt = None if self.tilt is None else _half_tilt(series, width)
        return Sum(self.value + half(series, width), self.error, _half_change(series, width), tilt)

    def arriving(self, series: Series, width: Array) -> "Sum":
        """Close the cell at this end."""
        error = jnp.abs(self.change - _half_change(series, -width))
        if self.tilt is not None:
            error = jnp.maximum(error, jnp.abs(self.tilt + _half_tilt(series, -width)))
        return self._replace(value=self.value - half(series, -width), error=self.error + error)

    def passing(self, series: Series, before: Array, after: Array) -> "Sum":
        """Close one cell and open the next, with fewer products than the two would take."""
        order = len(series) - 1
        weights = map(sub, _weights(order, after), _weights(order, -before))
        both = self.arriving(series, before).leaving(series, after)
        return both._replace(value=self.value + _dot(weights, series))


def half(series: Series, width: Array) -> Array:
    """One end's share of the integral from there over a width of either sign."""
    return _dot(_weights(len(series) - 1, width), series)


def rule_error(order: int) -> float:
    """The error over a cell of width 1, as a multiple of the derivative of order 2·order + 2."""
    return 1 / (math.comb(2 * order + 2, order + 1) * math.factorial(2 * order + 3))


def _half_change(series: Series, width: Array) -> Array:
    order = len(series) - 1
    shares = [_weight(order, k) - _weight(order - 1, k) for k in range(order + 1)]
    return _dot(_times_powers(shares, width)[1:], series[1:])


def _half_tilt(series: Series, width: Array) -> Array:
    """On the scale of the change, which is the integral of (x·(1 − x))ᵖ·(aₚ + bₚ)/2."""
    order = len(series) - 1
    scale = 2 * (2 * order + 1) * math.comb(2 * order, order)
    shares = [math.comb(2 * order - k, order) / scale for k in range(order + 1)]
    return _dot(_times_powers(shares, width), series)


def _weights(order: int, width: Array) -> Series:
    return _times_powers([_weight(order, k) for k in range(order + 1)], width)


def _times_powers(shares: list[float], width: Array) -> Series:
    return list(map(mul, shares, accumulate(repeat(width), mul)))


def _dot(weights: Iterable[Array], series: Series) -> Array:
    return reduce(add, map(mul, weights, series))


def _weight(order: int, k: int) -> float:
    """Of coefficient k at either end, in Hermite's rule of this order."""
    return math.comb(order + 1, k + 1) / math.comb(2 * order + 2, k + 1) / (k + 1)


class Cell(NamedTuple):
    """The polynomial on [0, 1], for series of one length."""

    left: Series
    right: Series

    def at(self, weights: Array) -> Array:
        """A line for each line of `weights_at`."""
        ends = enumerate((*self.left, *self.right))
        return reduce(add, (weights[:, k : k + 1] * end[None] for k, end in ends))

    def error(self) -> Array:
        """The size of the first term left out, judged by the last two."""
        order, (a, b) = len(self.left) - 1, self.terms()
        before, last = (
            jnp.maximum(jnp.abs(a[k]), jnp.abs(b[k])) / 4**k for k in (order - 1, order)
        )
        return _SAFETY * last * (last / (before + _SAFETY * last + tiny(last)))

    def terms(self) -> tuple[Series, Series]:
        """The aₖ and the bₖ."""
        mirrored = [-each if k % 2 else each for k, each in enumerate(self.right)]
        return _terms(self.left, mirrored), _terms(mirrored, self.left)


def weights_at(x: Array, order: int) -> Array:
    """For each x, the weight of each coefficient at either end."""
    units: Any = list(np.eye(2 * order + 2))
    a, b = Cell(units[: order + 1], units[order + 1 :]).terms()
    x, total = x[:, None], jnp.zeros((), x.dtype)
    for near, far in np.stack([a, b], axis=1)[::-1, :, None].astype(x.dtype):
        total = total * (x * (1 - x)) + near * (1 - x) + far * x
    return total


def _terms(near: Series, far: Series) -> Series:
    """The aₖ, from series that each run from their own end into the cell."""

    def term(n: int) -> Array:
        own = (math.comb(2 * n - 1 - k, n - 1) * near[k] for k in range(1, n + 1))
        other = (-math.comb(2 * n - 1 - k, n) * far[k] for k in range(1, n))
        return reduce(add, (*own, *other), math.comb(2 * n - 1, n) * (near[0] - far[0]))

    return [near[0], *map(term, range(1, len(near)))]
