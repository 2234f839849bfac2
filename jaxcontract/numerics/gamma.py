"""The incomplete gamma function at a fixed cost, for any shape a and in both tails.

P(a, x) and Q(a, x) = 1 − P(a, x) are the lower and upper tails of a gamma variable. Everything here
is a function of u = log(x/a). So that nothing underflows, tails are relative to the density in u,

    h = xᵃ·e⁻ˣ/Γ(a) = exp(log_peak(a) − a·deviance(u)).

`tail_ratio` takes each element from one of three expansions:

- Temme's uniform expansion, for a large shape near its mean;
- Legendre's continued fraction, in the rest of the upper tail;
- the power series, everywhere else.

Each has a fixed length, and a batch skips those that none of its elements needs.
"""

import math
from functools import cache, partial
from itertools import accumulate
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcontract.numerics.control import anywhere, branch, has_few_rows, quotient, together
from jaxcontract.numerics.elementary import is_double, logs, polynomial
from jaxcontract.numerics.normal import mills_ratio
from jaxcontract.numerics.pytree import Number

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
"""The coefficients of Stirling's series for log Γ(a), in the powers 1/a, 1/a³ and so on."""
_STIRLING_FROM = 8
"""The least shape for which Stirling's series is summed."""
_DEVIANCE = [1 / math.factorial(n) for n in range(2, 16)]
"""The Taylor coefficients of (eᵘ − 1 − u)/u², enough for |u| ≤ _NEAR."""

_LARGE = 32
"""The least shape for Temme's expansion. Near the mean, the other two need about √a terms."""
_NEAR = 0.5
"""The |u| below which x counts as near the mean."""
_SERIES_BLOCK = 18
"""The terms of the power series that one turn of its loop adds, with a single division."""
_FRACTION_BLOCK = 4
"""The terms of the continued fraction that one turn of its loop adds, with a single division."""
_UNIFORM_TERMS = 18
"""The terms of the polynomial in Temme's expansion."""


def log_peak(a: Array) -> Array:
    """Return log h at x = a, without the cancellation of a·log a − a − log Γ(a)."""
    # Stirling's series needs a large shape, so a small one is raised to b = a + n by means of
    # Γ(b) = Γ(a)·a·(a + 1)·…·(b − 1).
    n = _STIRLING_FROM
    is_small = a < n
    small = jnp.where(is_small, a, 1)
    b = jnp.where(is_small, a + n, a)
    per_b = 1 / b
    rising_factorial = math.prod((small + k) * per_b for k in range(n))
    height = jnp.sqrt(b / math.tau) * jnp.where(is_small, rising_factorial, 1)
    log_height, log_share = logs(height, small * per_b)
    return log_height + jnp.where(is_small, small * log_share + n, 0) - _stirling_series(per_b)


def _stirling_series(inverse: Array) -> Array:
    """Return log Γ(a) − log(√(2π/a)·(a/e)ᵃ) for a large shape, from `inverse` = 1/a."""
    return inverse * polynomial(_STIRLING, inverse * inverse)


@jax.custom_jvp
@jax.jit
def deviance(u: Array, exp_u: Array) -> Array:
    """Return eᵘ − 1 − u without cancellation, given `exp_u` = eᵘ.

    The whole derivative is taken through u, and none through `exp_u`.
    """
    is_near = jnp.abs(u) < _NEAR
    near = jnp.where(is_near, u, 0)
    return jnp.where(is_near, near * near * polynomial(_DEVIANCE, near), exp_u - 1 - u)


deviance.defjvps(lambda tangent, value, u, exp_u: (value + u) * tangent, None)


def upper_from(a: Array) -> Array:
    """Return the u above which `tail_ratio` describes the upper tail."""
    return jnp.where(a < _LARGE, jnp.log(1 + (1 + 2 * jnp.sqrt(a)) / a), 0)


@jax.jit
def _tail_ratio(a: Array, u: Array, exp_u: Array, switch: Array) -> Array:
    """Return a tail relative to h, given `exp_u` = eᵘ and `switch` = `upper_from(a)`.

    For u > switch the result is Q(a, x)/h. Elsewhere it is a·P(a + 1, x)/h = a·P(a, x)/h − 1.
    """
    is_central = (a >= _LARGE) & (jnp.abs(u) < _NEAR)
    is_far = (u > switch) & ~is_central

    ratio = jnp.zeros_like(u)
    for applies, expansion, shape, point, harmless_point in (
        (~(is_central | is_far), _power_series, a, exp_u, 0.5),
        (is_far, _continued_fraction, a, exp_u, 50),
        (is_central, _uniform_expansion, jnp.maximum(a, _LARGE), u, 0),
    ):
        operands = shape, jnp.where(applies, point, harmless_point)
        is_needed = has_few_rows(u) or anywhere(applies)
        values = branch(is_needed, partial(expansion, *operands), partial(jnp.zeros_like, u))
        ratio = jnp.where(applies, values, ratio)
    return ratio


tail_ratio = jax.custom_jvp(_tail_ratio)


def _tail_ratio_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]
) -> tuple[Array, Array]:
    """Differentiate `tail_ratio` in u by its closed form, and in the shape through its expansions.

    The slope in the shape is found in forward mode, so that reverse mode stores no term of them.
    """
    a, u, exp_u, switch = primals
    da, du, _, _ = tangents
    if isinstance(da, SymbolicZero):
        ratio, tangent = tail_ratio(*primals), 0
    else:
        ratio, by_shape = jax.jvp(lambda a: _tail_ratio(a, *primals[1:]), (a,), (jnp.ones_like(a),))
        tangent = by_shape * da
    if not isinstance(du, SymbolicZero):
        tangent += (jnp.where(u > switch, -1, a * exp_u) + ratio * a * (exp_u - 1)) * du
    return ratio, jnp.zeros_like(ratio) + tangent


tail_ratio.defjvp(_tail_ratio_jvp, symbolic_zeros=True)


def _power_series(a: Array, exp_u: Array) -> Array:
    """Sum a·P(a + 1, x)/h = x/(a + 1)·(1 + x/(a + 2)·(1 + …)) from the inside, block by block."""
    blocks = 4 if is_double(a) else 3
    unit = 1 / (a + 1)
    # A small shape needs fewer terms. Each element leaves its spare blocks out, even where the
    # batch works them out for others, so that no element depends on another.
    limits = (2.0 if is_double(a) else 1.0), 11.0  # below each, one block less is enough
    spare = sum((a < limit).astype(np.int32) for limit in limits)
    spare_for_all = sum(jnp.int32(~anywhere(a >= limit)) for limit in limits)

    def block(index: Array, inner: Array) -> Array:
        x = a * unit * exp_u  # in units of a + 1, so that products cannot overflow
        last = a + ((blocks - index) * _SERIES_BLOCK).astype(a.dtype)
        products = list(accumulate(((last - n) * unit for n in range(_SERIES_BLOCK)), mul))
        inner = jnp.where(index > spare, inner, 0)
        return quotient(x * polynomial([*reversed(products[:-1]), 1 + inner], x), products[-1])

    return lax.fori_loop(spare_for_all, jnp.int32(blocks), block, jnp.zeros_like(exp_u))


def _continued_fraction(a: Array, exp_u: Array) -> Array:
    """Sum Q(a, x)/h = 1/(x + 1 − a + 1·(a − 1)/(x + 3 − a + …)) from the inside, block by block."""
    blocks = 11 if is_double(a) else 4
    unit = 1 / (a * exp_u)  # terms are in units of x, so that products cannot overflow

    def block(index: Array, inner: Array) -> Array:
        last = ((blocks - index) * _FRACTION_BLOCK).astype(a.dtype)
        numerator, denominator = inner, jnp.ones_like(inner)
        for offset in range(_FRACTION_BLOCK):
            n = last - offset
            numerator, denominator = (
                denominator,
                (1 + (2 * n - 1 - a) * unit) * denominator + n * (a - n) * unit * unit * numerator,
            )
        return quotient(numerator, denominator)

    return unit * lax.fori_loop(jnp.int32(0), jnp.int32(blocks), block, jnp.zeros_like(unit))


def _uniform_expansion(a: Array, u: Array) -> Array:
    """Return `tail_ratio` near the mean of a large shape, by Temme's uniform expansion.

    That is the normal tail at η·√a, where η²/2 = eᵘ − 1 − u, plus a polynomial in η. The
    polynomial's coefficients come from the backward recurrence of Gil, Segura and Temme (2012).
    """
    taylor = _temme_series()
    coefficients: list[Number] = [0.0, 0.0]
    inverse = 1 / a
    for n in reversed(range(_UNIFORM_TERMS)):
        coefficients.insert(0, taylor[n + 1] + (n + 2) * inverse * coefficients[1])
    eta = u * jnp.sqrt(2 * polynomial(_DEVIANCE, u))
    correction = polynomial(together(coefficients[:-2]), eta)
    root = jnp.sqrt(a)
    normal = mills_ratio(jnp.where(u > 0, eta, -eta) * root)
    normal *= jnp.exp(_stirling_series(inverse)) * root
    return jnp.where(u > 0, normal + correction, normal - correction - 1) / jnp.where(u > 0, a, 1)


@cache
def _temme_series() -> list[float]:
    """Return the Taylor coefficients in η of η/μ, where η²/2 = μ − log(1 + μ)."""
    # The series of μ follows from μ·μ′ = η·(1 + μ), and is then inverted.
    mu = [0.0, 1.0]
    for n in range(2, _UNIFORM_TERMS + 2):
        mu.append(mu[n - 1] / (n + 1) - sum(mu[k] * mu[n + 1 - k] for k in range(2, n)) / 2)
    inverse = [1.0]
    for n in range(1, _UNIFORM_TERMS + 1):
        inverse.append(-sum(mu[k + 1] * inverse[n - k] for k in range(1, n + 1)))
    return inverse
