"""Piecewise cubic interpolation of monotone functions, with separate knots for each row."""

import jax.numpy as jnp
from jax import Array

from jaxcontract.numerics.elementary import eps, polynomial
from jaxcontract.numerics.fusion import together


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
