"""Arithmetic on truncated Taylor series.

A series is a Python list of arrays, so every loop here is unrolled when JAX traces it. A series of
order p has the p + 1 coefficients of x⁰ to xᵖ.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

from jax import Array

from jaxcontract.numerics.pytree import Number

Series = list[Array]
"""Taylor coefficients, from the constant term up. Coefficient k is derivative k over k!."""


def product_term(f: Sequence[Number], g: Series, k: int) -> Array:
    """Return coefficient k of f·g. Coefficients that a list lacks count as zero."""
    return reduce(add, (f[j] * g[k - j] for j in range(k + 1) if j < len(f) and k - j < len(g)))


def product(f: Series, g: Series) -> Series:
    """Return f·g, to the order of the shorter series."""
    return [product_term(f, g, k) for k in range(min(len(f), len(g)))]


def derivative(f: Series) -> Series:
    """Return f′, which has one term less than f."""
    return [f[1], *(k * f[k] for k in range(2, len(f)))]


def antiderivative(value: Array, slope: Series) -> Series:
    """Return the y with y(0) = value and y′ = slope, which has one term more than `slope`."""
    return [value, slope[0], *(slope[k] * (1 / (k + 1)) for k in range(1, len(slope)))]


def solve_linear_ode(
    value: Array, rate: Sequence[Number], order: int, source: Array | None = None
) -> Series:
    """Return the y with y(0) = value and y′ = rate·y + source, to the given order.

    `rate` is a series, and `source` a constant. Without a source, `rate` is the slope of log y.
    """
    y = [value, rate[0] * value if source is None else rate[0] * value + source]
    for k in range(1, order):
        y.append(product_term(rate, y, k) * (1 / (k + 1)))
    return y
