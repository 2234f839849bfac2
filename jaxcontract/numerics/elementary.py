"""Elementary functions, in forms that XLA vectorises and that keep gradients finite."""

import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxcontract.numerics.control import has_few_rows, together
from jaxcontract.numerics.pytree import Number

_EXP_SERIES = [1 / math.factorial(n) for n in range(13)]
"""The Taylor coefficients of eʳ, enough for float64 where |r| ≤ log(2)/2."""
_ATANH_SERIES = [2 / (2 * n + 1) for n in range(12)]
"""The coefficients of 2·atanh(t)/t in powers of t², enough for float64 where |t| ≤ 1/5."""
_LOG_2_HEAD = 0.6931471803691238
"""The leading bits of log 2, so few that a product with any float's exponent is exact."""
_LOG_2_REST = 1.9082149292705877e-10
"""log 2 less `_LOG_2_HEAD`."""


def eps(x: Array) -> float:
    """Return the machine epsilon of x's dtype: the gap between 1 and the next number."""
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    """Return the smallest positive normal number of x's dtype."""
    return float(jnp.finfo(x.dtype).tiny)


def is_double(x: Array) -> bool:
    """Whether x is of float64."""
    return x.dtype == np.float64


def polynomial(coefficients: Sequence[Number], x: Array) -> Array:
    """Return the sum of coefficients[n]·xⁿ.

    Horner's rule would leave the processor waiting for each step, so a long polynomial is split
    into its even and odd parts, which run side by side.
    """
    if len(coefficients) > 6:
        square = x * x
        return polynomial(coefficients[::2], square) + x * polynomial(coefficients[1::2], square)
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return cast(Array, total)  # a constant stays one, and broadcasts


def precise_dot(values: Array, matrix: NDArray[np.float64]) -> Array:
    """Return values @ matrix in the full precision of `values`, which is not a GPU's default."""
    return jnp.dot(values, matrix.astype(values.dtype), precision=lax.Precision.HIGHEST)


@jax.custom_jvp
@jax.jit
def fast_exp(x: Array) -> Array:
    """Return eˣ for x up to 709.

    In float64 on a CPU this takes half the time of `jnp.exp`, since it needs no division.
    """
    if not is_double(x) or has_few_rows(x):
        return jnp.exp(x)
    return lax.platform_dependent(x, cpu=_exp_from_bits, default=jnp.exp)


fast_exp.defjvps(lambda tangent, value, x: value * tangent)


def _exp_from_bits(x: Array) -> Array:
    """Return eˣ in float64 as 2ⁿ·eʳ with |r| ≤ log(2)/2, by writing n into a float's exponent."""
    n = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - n * _LOG_2_HEAD - n * _LOG_2_REST
    # Adding 2⁵² leaves an integer in the last bits. AVX2 has no conversion that would do so.
    bits = lax.bitcast_convert_type(n + (2.0**52 + 1023), jnp.int64)
    power = lax.bitcast_convert_type(bits << 52, jnp.float64)
    return jnp.where(x < -708, 0, polynomial(_EXP_SERIES, r) * power)


@jax.custom_jvp
@jax.jit
def log_ratio(x: Array, y: Array) -> Array:
    """Return log(x/y) for x ≥ 0 and a positive, finite y, with all its digits also for x near y.

    In float64 on a CPU this is four times as fast as XLA, which takes logarithms one at a time.
    """
    if not is_double(x) or has_few_rows(x):
        return _plain_log_ratio(x, y)
    return lax.platform_dependent(x, y, cpu=_log_ratio_from_bits, default=_plain_log_ratio)


log_ratio.defjvps(
    lambda x_tangent, value, x, y: jnp.broadcast_to(x_tangent / x, value.shape),
    lambda y_tangent, value, x, y: jnp.broadcast_to(-y_tangent / y, value.shape),
)


def fast_log(x: Array) -> Array:
    """Return log x, by way of `log_ratio` where that is faster."""
    if not is_double(x) or has_few_rows(x):
        return jnp.log(x)
    return log_ratio(x, jnp.ones((), x.dtype))


def logs(*values: Array) -> tuple[Array, ...]:
    """Return the logarithms of arrays that broadcast, each computed once however often used."""
    if has_few_rows(values[0]):
        return tuple(map(jnp.log, values))
    return together(tuple(map(fast_log, jnp.broadcast_arrays(*values))))


def _plain_log_ratio(x: Array, y: Array) -> Array:
    """Return log(x/y) from XLA's logarithms, by `log1p` where their difference would cancel."""
    is_near = jnp.abs(x - y) < y / 2
    return jnp.where(is_near, jnp.log1p(jnp.where(is_near, x - y, 0) / y), jnp.log(x) - jnp.log(y))


def _log_ratio_from_bits(x: Array, y: Array) -> Array:
    """Return log(x/y) in float64 as n·log 2 + 2·atanh((m − y)/(m + y)).

    Here x = 2ⁿ·m, with m within a factor of 1.5 of y.
    """
    # The bits of a float rise almost as its logarithm does, so their difference gives n + 2048.
    x_bits = lax.bitcast_convert_type(x, jnp.uint64)
    y_bits = lax.bitcast_convert_type(y, jnp.uint64)
    shifted = (x_bits - y_bits + np.uint64(2**63 + 2**51)) >> np.uint64(52)
    m_bits = x_bits - (shifted << np.uint64(52)) + np.uint64(2**63)
    m = lax.bitcast_convert_type(m_bits, jnp.float64)
    # An integer in the last bits of 2⁵² is a float, which spares a conversion that AVX2 lacks.
    n = lax.bitcast_convert_type(shifted | np.float64(2**52).view(np.uint64), jnp.float64)
    n -= 2.0**52 + 2048
    t = (m - y) / (m + y)
    value = n * math.log(2) + t * polynomial(_ATANH_SERIES, t * t)
    at_limit = jnp.where(x > 0, x, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, at_limit)


def safe_sqrt(x: Array) -> Array:
    """Return √max(x, 0), with a zero derivative where that is 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def clamp(x: Array, low: Number, high: Number) -> Array:
    """Clip x to [low, high]. Unlike in `jnp.clip`, an x on a bound keeps its whole derivative."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def nan_with(value: Array, source: Array) -> Array:
    """Return `value`, but NaN wherever `source` is not finite, such as a root that was not found.

    Unlike a selection, adding 0·source leaves derivatives as they are at no cost.
    """
    return value + 0 * source


def row_sum(values: Array) -> Array:
    """Return the sum of each row, as a column.

    On a CPU a matrix product with ones is several times as fast as `jnp.sum`.
    """
    return precise_dot(values, np.ones((values.shape[1], 1)))
