"""Hermite's interpolation and quadrature: a function on a cell, from its series at both ends.

With Taylor series of order p, one polynomial of degree 2p + 1 matches both. On [0, 1] it is

    Σₖ (x·(1 − x))ᵏ · (aₖ·(1 − x) + bₖ·x),   k = 0, …, p,

and the sum up to any lower k is the polynomial of that order. So the last terms show the error.

Hermite's rule is the integral of that polynomial: the trapezoid rule with corrections at the ends.
Over a cell of width h, with the series f at its start and g at its end, it is

    Σₖ wₖ·hᵏ⁺¹·fₖ − Σₖ wₖ·(−h)ᵏ⁺¹·gₖ,

so each end adds a share that does not depend on the other.

`HermiteIntegral` applies the rule to one cell after another, and `HermitePolynomial` evaluates the
polynomial on one cell. For p = 1 the polynomial is a cubic: `hermite_pieces` fits such cubics to a
whole table of knots, and `interpolate` evaluates them.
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

from jaxcontract.numerics.control import together
from jaxcontract.numerics.elementary import eps, polynomial, tiny
from jaxcontract.numerics.taylor import Series

_SAFETY = 24
"""How much more slowly than the last two terms the following ones are assumed to shrink."""


class HermiteIntegral(NamedTuple):
    """A running integral by Hermite's rule over one cell after another, with its error.

    A cell is opened with the integrand's series at its start, and closed with the series at its
    end, so no series has to be kept in between. Widths may have either sign. A cell's error is
    taken to be its difference from the rule of one order less.
    """

    value: Array
    """The integral over the closed cells, plus the start's share of an open one."""
    error: Array
    """The sum of the estimated errors of the closed cells."""
    even_part: Array
    """The start's share of the open cell's difference from the rule of one order less. That
    difference is a multiple of aₚ + bₚ, the even part of the polynomial's last term."""
    odd_part: Array | None = None
    """The start's share of the same multiple of aₚ − bₚ, or None to leave that out of the error.

    The even part can pass through 0 where the error does not, which matters if a single cell makes
    most of the error. The two parts hardly vanish together, so the larger is a safer estimate.
    """

    def open_cell(self, series: Series, width: Array) -> "HermiteIntegral":
        """Begin a cell of this width, given the integrand's series at its start."""
        return HermiteIntegral(
            value=self.value + end_share(series, width),
            error=self.error,
            even_part=_even_share(series, width),
            odd_part=None if self.odd_part is None else _odd_share(series, width),
        )

    def close_cell(self, series: Series, width: Array) -> "HermiteIntegral":
        """Finish the open cell of this width, given the integrand's series at its end."""
        error = jnp.abs(self.even_part - _even_share(series, -width))
        if self.odd_part is not None:
            error = jnp.maximum(error, jnp.abs(self.odd_part + _odd_share(series, -width)))
        return self._replace(value=self.value - end_share(series, -width), error=self.error + error)

    def pass_node(self, series: Series, before: Array, after: Array) -> "HermiteIntegral":
        """Close a cell of width `before`, and open one of width `after` with the same series.

        The weights of the two cells are merged first, which takes fewer products.
        """
        order = len(series) - 1
        weights = map(sub, _weights(order, after), _weights(order, -before))
        passed = self.close_cell(series, before).open_cell(series, after)
        return passed._replace(value=self.value + _dot(weights, series))


def end_share(series: Series, width: Array) -> Array:
    """Return Σₖ wₖ·widthᵏ⁺¹·seriesₖ, one end's share of the integral from that end over `width`."""
    return _dot(_weights(len(series) - 1, width), series)


def rule_error(order: int) -> float:
    """Return the rule's error on a cell of width 1, as a multiple of derivative 2·order + 2."""
    return 1 / (math.comb(2 * order + 2, order + 1) * math.factorial(2 * order + 3))


def _even_share(series: Series, width: Array) -> Array:
    """Return one end's share of the rule less the rule of one order less.

    That difference is the integral of (x·(1 − x))ᵖ·(aₚ + bₚ)/2. Both rules have w₀ = 1/2.
    """
    order = len(series) - 1
    factors = [_weight(order, k) - _weight(order - 1, k) for k in range(order + 1)]
    return _dot(_times_powers(factors, width)[1:], series[1:])


def _odd_share(series: Series, width: Array) -> Array:
    """Return one end's share of the integral of (x·(1 − x))ᵖ·(aₚ − bₚ)/2."""
    order = len(series) - 1
    scale = 2 * (2 * order + 1) * math.comb(2 * order, order)
    factors = [math.comb(2 * order - k, order) / scale for k in range(order + 1)]
    return _dot(_times_powers(factors, width), series)


def _weight(order: int, k: int) -> float:
    """Return wₖ, the weight of coefficient k at either end in the rule of this order."""
    return math.comb(order + 1, k + 1) / math.comb(2 * order + 2, k + 1) / (k + 1)


def _weights(order: int, width: Array) -> list[Array]:
    """Return wₖ·widthᵏ⁺¹ for each k up to the order."""
    return _times_powers([_weight(order, k) for k in range(order + 1)], width)


def _times_powers(factors: list[float], width: Array) -> list[Array]:
    """Return factors[k]·widthᵏ⁺¹ for each k."""
    powers = accumulate(repeat(width), mul)
    return list(map(mul, factors, powers))


def _dot(weights: Iterable[Array], series: Series) -> Array:
    """Return Σₖ weightsₖ·seriesₖ. Unlike `sum`, this traces no addition of 0."""
    return reduce(add, map(mul, weights, series))


class HermitePolynomial(NamedTuple):
    """The polynomial on [0, 1] that matches two series of the same order, one for each row."""

    left: Series
    """The Taylor series at x = 0, with coefficients of shape (rows,)."""
    right: Series
    """The Taylor series at x = 1, with coefficients of shape (rows,)."""

    def at(self, basis: Array) -> Array:
        """Return the values of shape (points, rows) at the points of a `basis_at`."""
        coefficients = enumerate(self.left + self.right)
        return reduce(add, (basis[:, k : k + 1] * value[None] for k, value in coefficients))

    def error(self) -> Array:
        """Estimate the largest error on [0, 1] as the first term left out.

        That term is extrapolated from the last two, and is never taken to exceed the last.
        """
        order = len(self.left) - 1
        a, b = self.terms()

        def size(k: int) -> Array:
            return jnp.maximum(jnp.abs(a[k]), jnp.abs(b[k])) / 4**k  # since x·(1 − x) ≤ 1/4

        before, last = size(order - 1), size(order)
        return _SAFETY * last * (last / (before + _SAFETY * last + tiny(last)))

    def terms(self) -> tuple[list[Array], list[Array]]:
        """Return the aₖ and the bₖ of the formula in the module's docstring."""
        mirrored = [-value if k % 2 else value for k, value in enumerate(self.right)]
        return _terms_of_end(self.left, mirrored), _terms_of_end(mirrored, self.left)


def basis_at(x: Array, order: int) -> Array:
    """Return Hermite's basis polynomials at points in [0, 1], in the shape (points, 2·order + 2).

    A column holds the weight of one Taylor coefficient: the left end's first, then the right end's.
    """
    # The polynomial is linear in the coefficients, so unit vectors in their place give the basis.
    units: Any = list(np.eye(2 * order + 2))
    a, b = HermitePolynomial(units[: order + 1], units[order + 1 :]).terms()
    x = x[:, None]
    total = jnp.zeros((), x.dtype)
    for k in reversed(range(order + 1)):
        a_k, b_k = a[k][None].astype(x.dtype), b[k][None].astype(x.dtype)
        total = total * (x * (1 - x)) + a_k * (1 - x) + b_k * x
    return total


def _terms_of_end(near: Series, far: Series) -> list[Array]:
    """Return the aₖ of the `near` end. Each series runs from its own end into the cell."""

    def term(n: int) -> Array:
        from_values = math.comb(2 * n - 1, n) * (near[0] - far[0])
        from_near = [math.comb(2 * n - 1 - k, n - 1) * near[k] for k in range(1, n + 1)]
        from_far = [-math.comb(2 * n - 1 - k, n) * far[k] for k in range(1, n)]
        return reduce(add, from_near + from_far, from_values)

    return [near[0], *map(term, range(1, len(near)))]


def hermite_pieces(x: Array, y: Array, slope: Array) -> tuple[Array, ...]:
    """Fit cubic pieces to a monotone function's values and slopes at rising knots x.

    The arguments have the shape (rows, knots). The five results have the shape (rows, knots − 1).
    They are each piece's start, and its coefficients in powers 0 to 3 of the distance from there.
    """
    per_width = 1 / jnp.maximum(jnp.diff(x), eps(x))
    secant = jnp.diff(y) * per_width
    # Slopes within three secants keep a piece monotone, however poorly the knots resolve it.
    left, right = (
        jnp.where(jnp.abs(end) < 3 * jnp.abs(secant), end, 3 * secant)
        for end in (slope[:, :-1], slope[:, 1:])
    )
    square = (3 * secant - 2 * left - right) * per_width
    cube = (left + right - 2 * secant) * per_width**2
    return together((x[:, :-1], y[:, :-1], left, square, cube))


def interpolate(pieces: tuple[Array, ...], x: Array) -> Array:
    """Evaluate each row's `hermite_pieces` at that row's points x, of shape (rows, points).

    The first and the last piece extend beyond the knots.
    """
    columns = [jnp.split(array, array.shape[1], axis=1) for array in pieces]
    chosen, *later = zip(*columns, strict=True)
    # A chain of selections vectorises, whereas a search and a gather do not.
    for piece in later:
        is_past = x >= piece[0]
        chosen = tuple(jnp.where(is_past, new, old) for new, old in zip(piece, chosen, strict=True))
    start, *coefficients = chosen
    return polynomial(coefficients, x - start)
