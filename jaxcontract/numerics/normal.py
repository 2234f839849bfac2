"""Tails, moments and quantiles of the normal distribution.

T is a standard normal variable, and φ its density. Probabilities are given relative to φ, so that
none underflows.
"""

import math
from functools import cache
from itertools import accumulate
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxcontract.numerics import taylor
from jaxcontract.numerics.control import together
from jaxcontract.numerics.elementary import fast_exp, is_double, polynomial

SQRT_TAU = math.sqrt(math.tau)
"""√(2π), which is 1/φ(0)."""
_CENTRE = 5.0
"""The t that the Mills ratio's polynomial maps to the middle of its range."""
_CELLS = 32
"""The number of cells in the trapezoid rule of `moments`."""
_END_WEIGHTS = [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
"""B₂ₖ/2k with Bernoulli's numbers B: Euler and Maclaurin's weights of the odd Taylor coefficients
at either end."""


@jax.custom_jvp
@jax.jit
def mills_ratio(t: Array) -> Array:
    """Return Prob(T > t)/φ(t) for t ≥ 0. On a CPU this is five times as fast as XLA's erfc."""
    y = (t - _CENTRE) / (t + _CENTRE)
    return polynomial(_mills_series(22 if is_double(t) else 10), y) / (t + _CENTRE)


mills_ratio.defjvps(lambda tangent, ratio, t: (t * ratio - 1) * tangent)


@cache
def _mills_series(degree: int) -> list[float]:
    """Fit a polynomial in y = (t − centre)/(t + centre) to (t + centre) times the Mills ratio.

    That product is smooth in y up to t = ∞. The result lists the coefficients from y⁰ up.
    """

    def scaled(y: float) -> float:
        t = _CENTRE * (1 + y) / (1 - y)
        if t < 2:
            return (t + _CENTRE) * SQRT_TAU / 2 * math.erfc(t / math.sqrt(2)) * math.exp(t * t / 2)
        fraction = t
        for n in range(200, 0, -1):  # Laplace's continued fraction
            fraction = t + n / fraction
        return (t + _CENTRE) / fraction

    nodes = chebyshev.chebpts1(4 * degree)
    series = chebyshev.chebfit(nodes, np.vectorize(scaled)(nodes), degree)
    return chebyshev.cheb2poly(series).tolist()


def moments(start: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
    """Integrate y = exp(start + slope·x + curvature·x²/2), and x·y, over [0, 1] in float64.

    y may vary by a factor of up to e³⁰. The rule is Euler and Maclaurin's: the trapezoid rule, with
    corrections from the Taylor series at both ends.
    """
    # From here on x counts cells.
    slope, curvature = slope / _CELLS, curvature / _CELLS**2
    # The ratios of neighbouring values form a geometric sequence, so three exponentials give all.
    exponents = start, slope + curvature / 2, curvature
    first_value, first_ratio, factor = together(tuple(map(fast_exp, exponents)))
    ratios = accumulate([factor] * (_CELLS - 1), mul, initial=first_ratio)
    y = list(accumulate(ratios, mul, initial=first_value))

    total = sum(y[1:-1], (y[0] + y[-1]) / 2)
    moment = sum((k * y[k] for k in range(1, _CELLS)), _CELLS / 2 * y[-1])
    for end, sign in ((0, 1), (_CELLS, -1)):
        log_slope = [slope + end * curvature, curvature]
        series = taylor.solve_linear_ode(y[end], log_slope, 2 * len(_END_WEIGHTS) - 1)
        even = sum(map(mul, _END_WEIGHTS, series[0::2]))
        odd = sum(map(mul, _END_WEIGHTS, series[1::2]))
        total += sign * odd
        moment += sign * (end * odd + even)  # the odd coefficients of x·y
    return together((total / _CELLS, moment / _CELLS**2))


def rough_quantile(log_odds: Array) -> Array:
    """Return T's quantile at given log odds to within 0.13%, by a fit, to start Newton's steps."""
    fourth_power = 6.4515 + log_odds**2 * (0.2508 + 1.818 / (6.491 + jnp.abs(log_odds)))
    return log_odds / jnp.sqrt(jnp.sqrt(fourth_power))


@jax.jit
def area(t: Array, end: Array, length: Array) -> tuple[Array, Array]:
    """Return Prob(t < T < end)/φ(t), as the exponent and the factor of exp(exponent)·factor.

    `length` is end − t, which the caller knows more exactly than their difference.
    """
    # Tails are taken outwards from the densest point of the interval, so that they do not cancel.
    # That point is t, 0 or the end, and exp(exponent) is φ there over φ(t).
    starts_below, ends_below = t < 0, end < 0
    log_drop = length * (t + end) / 2  # log φ(t) − log φ(end)
    exponent = jnp.where(starts_below, jnp.where(ends_below, -log_drop, t * t / 2), 0)
    density_ratio = jnp.exp(jnp.where(starts_below, -exponent, -log_drop))
    start_tail = mills_ratio(jnp.where(starts_below, -t, t))
    end_tail = mills_ratio(jnp.where(ends_below, -end, end))
    up_to_end = jnp.where(ends_below, end_tail, SQRT_TAU - end_tail * jnp.exp(-end * end / 2))
    factor = jnp.where(
        starts_below, up_to_end - start_tail * density_ratio, start_tail - end_tail * density_ratio
    )

    # Over a short interval the tails cancel all the same, and a series about its middle takes over.
    # The series is in p = (middle·length)² and q = length².
    is_short = length * (jnp.abs(t) + 1) < (0.03 if is_double(t) else 0.3)
    length = jnp.where(is_short, length, 0)
    p = ((t + length / 2) * length) ** 2
    q = length * length
    series = 1 + (p - q) / 24 + (p * (p - 6 * q) + 3 * q * q) / 1920
    return (
        jnp.where(is_short, -length * (t / 2 + length / 8), exponent),
        jnp.where(is_short, length * series, factor),
    )
