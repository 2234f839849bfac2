"""Truncated Taylor series, as lists of coefficients from the constant term up."""

from collections.abc import Sequence
from functools import reduce
from operator import add

from jax import Array

from jaxcontract.numerics.pytree import Number

Series = list[Array]


def product_term(f: Sequence[Number], g: Series, k: int) -> Array:
    """Coefficient k of f·g. Coefficients that a list lacks count as zero."""
    return reduce(add, (f[j] * g[k - j] for j in range(k + 1) if j < len(f) and k - j < len(g)))


def product(f: Series, g: Series) -> Series:
    """f·g, to the order that both have."""
    return [product_term(f, g, k) for k in range(min(len(f), len(g)))]


def derivative(f: Series) -> Series:
    return [f[1], *(k * f[k] for k in range(2, len(f)))]


def antiderivative(value: Array, slope: Series) -> Series:
    """The y with y(0) = value and y′ = slope."""
    return [value, slope[0], *(slope[k] * (1 / (k + 1)) for k in range(1, len(slope)))]


def growing(
    value: Array, rate: Sequence[Number], order: int, source: Array | None = None
) -> Series:
    """The y with y(0) = value and y′ = rate·y + source, for a constant source."""
    y = [value, rate[0] * value if source is None else rate[0] * value + source]
    for k in range(1, order):
        y.append(product_term(rate, y, k) * (1 / (k + 1)))
    return y
