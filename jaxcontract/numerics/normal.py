"""Tails of the standard normal distribution, relative to its density so that none underflows."""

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
from jaxcontract.numerics.elementary import fast_exp, is_double, polynomial
from jaxcontract.numerics.fusion import together

SQRT_TAU = math.sqrt(math.tau)
_CENTRE = 5.0
"""The t that the Mills ratio's polynomial maps to the middle of its range."""
_CELLS = 32
_END_WEIGHTS = [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
"""B₂ₖ/2k, for the odd Taylor coefficients at either end."""


@jax.custom_jvp
@jax.jit
def mills_ratio(t: Array) -> Array:
    """Prob(T > t) / density(t), for t ≥ 0. Five times as fast as XLA's erfc on a CPU."""
    y = (t - _CENTRE) / (t + _CENTRE)
    return polynomial(_mills_series(22 if is_double(t) else 10), y) / (t + _CENTRE)


mills_ratio.defjvps(lambda tangent, ratio, t: (t * ratio - 1) * tangent)


@cache
def _mills_series(degree: int) -> list[float]:
    """(t + centre) times the ratio is smooth in y = (t − centre)/(t + centre), up to t = ∞."""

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


def moments(start: Array, slope: Array, bend: Array) -> tuple[Array, Array]:
    """The integrals over [0, 1] of y = exp(start + slope·x + bend·x²/2), and of x·y, in float64.

    y may vary by a factor of up to e³⁰. The rule is Euler and Maclaurin's, whose even points
    follow from each other by two products, and so take no exponential of their own.
    """
    slope, bend = slope / _CELLS, bend / _CELLS**2
    first, ratio, change = together(tuple(map(fast_exp, (start, slope + bend / 2, bend))))
    ratios = accumulate([change] * (_CELLS - 1), mul, initial=ratio)
    y = list(accumulate(ratios, mul, initial=first))
    total = sum(y[1:-1], (y[0] + y[-1]) / 2)
    moment = sum((k * y[k] for k in range(1, _CELLS)), _CELLS / 2 * y[-1])
    for end, sign in ((0, 1), (_CELLS, -1)):
        series = taylor.growing(y[end], [slope + end * bend, bend], 2 * len(_END_WEIGHTS) - 1)
        even, odd = (sum(map(mul, _END_WEIGHTS, series[parity::2])) for parity in (0, 1))
        total, moment = total + sign * odd, moment + sign * (end * odd + even)
    return together((total / _CELLS, moment / _CELLS**2))


def rough_quantile(log_odds: Array) -> Array:
    """The quantile at given log odds to within 0.13%, by a fit, as a start for Newton steps."""
    fourth_power = 6.4515 + log_odds**2 * (0.2508 + 1.818 / (6.491 + jnp.abs(log_odds)))
    return log_odds / jnp.sqrt(jnp.sqrt(fourth_power))


@jax.jit
def area(t: Array, end: Array, length: Array) -> tuple[Array, Array]:
    """Prob(t < T < end) / density(t), as the exponent and factor of exp(exponent)·factor.

    `length` is end − t, which the caller knows more exactly than their difference.
    """
    # Tails are taken outwards from the densest point of the interval, so that they do not cancel.
    rising, all_rising = t < 0, end < 0
    drop = length * (t + end) / 2
    exponent = jnp.where(rising, jnp.where(all_rising, -drop, t * t / 2), 0)
    fade = jnp.exp(jnp.where(rising, -exponent, -drop))
    near, far = mills_ratio(jnp.where(rising, -t, t)), mills_ratio(jnp.where(all_rising, -end, end))
    up_to_end = jnp.where(all_rising, far, SQRT_TAU - far * jnp.exp(-end * end / 2))
    factor = jnp.where(rising, up_to_end - near * fade, near - far * fade)

    # Over a short interval they cancel all the same, and a series about its middle takes over.
    is_short = length * (jnp.abs(t) + 1) < (0.03 if is_double(t) else 0.3)
    length = jnp.where(is_short, length, 0)
    tilt, curve = ((t + length / 2) * length) ** 2, length * length
    series = 1 + (tilt - curve) / 24 + (tilt * (tilt - 6 * curve) + 3 * curve * curve) / 1920
    return (
        jnp.where(is_short, -length * (t / 2 + length / 8), exponent),
        jnp.where(is_short, length * series, factor),
    )
