"""Integrals over a batch of rows, each with an estimate of its error."""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from jaxcontract.numerics.control import anywhere
from jaxcontract.numerics.elementary import clamp, fast_log, row_sum, safe_sqrt, transform
from jaxcontract.numerics.pytree import Flag, Number

NODES, _TAIL, _BLOCK = 64, 4, 16
_SQUEEZE = 1.6
"""Lobatto's nodes crowd a panel's ends. A sinh of this strength moves them towards its middle."""
_LAST_SHARE, _LEAST_SHARE = 0.5, 0.015
"""The share of the allowed error for the last panel, and the least for any other."""


@cache
def gauss_legendre(count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_points(start: Array, end: Array, count: int = 48) -> tuple[Array, Array]:
    """Nodes and weights between two columns."""
    shape = (1,) * (start.ndim - 1) + (count,)
    nodes, weights = (part.astype(start.dtype).reshape(shape) for part in gauss_legendre(count))
    return start + (end - start) * nodes, (end - start) * weights


@cache
def _panel() -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """A panel's nodes on [0, 1], and two matrices to apply to the values there.

    The first gives the mean and the last few Legendre components. The second gives the Chebyshev
    series of the integral from the panel's start.
    """
    # Lobatto's nodes include both ends, so no boundary layer can hide beside one.
    last = legendre.Legendre.basis(NODES - 1)
    inner = np.real(last.deriv().roots())
    inner = inner - last.deriv()(inner) / last.deriv(2)(inner)
    t = np.array([-1, *inner, 1])
    weights = 2 / (NODES * (NODES - 1) * last(t) ** 2)
    nodes = (1 + np.sinh(_SQUEEZE * t) / math.sinh(_SQUEEZE)) / 2
    stretch = (_SQUEEZE * np.cosh(_SQUEEZE * t) / math.sinh(_SQUEEZE))[:, None] / 2
    degrees = np.array([0, *range(NODES - _TAIL, NODES)])
    basis = legendre.legvander(t, NODES - 1)[:, degrees] * np.sqrt(2 * degrees + 1)
    primitive = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(t, NODES - 1)), lbnd=-1).T
    return nodes, stretch * weights[:, None] * basis, stretch * primitive


class Integral(NamedTuple):
    totals: tuple[Array, ...]
    error: Array
    """The estimated error, as a share of what was allowed."""
    running: Array | None
    """The first function's integral up to each of the points asked for."""


class _Progress(NamedTuple):
    attempts: Array
    done: Array
    """A share of the span, like the next."""
    width: Array
    integral: Integral


def integrate(
    functions: Callable[[Array], Sequence[Array]],
    start: Array,
    end: Array,
    *,
    allowed: Sequence[Number],
    attempts: int | Array,
    first_width: Array | None = None,
    points: Array | None = None,
) -> Integral:
    """Integrate several functions from `start` to `end`, both of shape (rows, 1).

    Each row moves along in Gauss–Lobatto panels of its own. It tries a shorter panel when the error
    is too large for what is `allowed`, and its last attempt takes whatever is left. The error is
    taken to be the last Legendre components. They overstate it by far for a smooth function, but
    are of its size at a kink.

    A single attempt needs no loop. The loop has no reverse-mode derivative, so a caller that needs
    one is made `rowwise`.
    """
    nodes, rules, primitive = _panel()
    span, zero = end - start, jnp.zeros_like(start)
    safe_span = jnp.where(span > 0, span, 1)

    functions = jax.jit(functions)  # transformed once, however often the loop is revisited

    def attempt(state: _Progress) -> _Progress:
        index, done, width, integral = state
        is_forced = index >= attempts - 1
        is_last = is_forced | (1.1 * width >= 1 - done)
        width = jnp.where(is_last, 1 - done, width)
        left = start + span * done
        values = functions(left + span * width * nodes[None].astype(start.dtype))
        sums = [transform(value, rules) * (span * width) for value in values]
        errors = (sum(jnp.split(jnp.abs(each[:, 1:]), _TAIL, axis=1)) for each in sums)
        error = lax.stop_gradient(reduce(jnp.maximum, map(jnp.divide, errors, allowed)))
        share = jnp.where(is_last, _LAST_SHARE, jnp.maximum(0.3 * width, _LEAST_SHARE))
        is_kept = is_forced | ~(error > share)

        running = None
        if points is not None:
            place = ((points - start) / safe_span - done) / jnp.where(width > 0, width, 1)
            series = transform(values[0], primitive) * (span * width)
            sinh = (2 * clamp(place, 0, 1) - 1) * math.sinh(_SQUEEZE)
            t = fast_log(sinh + jnp.sqrt(1 + sinh * sinh)) / _SQUEEZE
            running = jnp.where(place < 0, 0, chebyshev_sum(series, t))
        panel = Integral(tuple(each[:, :1] for each in sums), error, running)
        integral = jax.tree.map(
            lambda total, part: total + jnp.where(is_kept & (done < 1), part, 0), integral, panel
        )
        # Trouble mostly sits at an end. So a last panel first gives up only its far end.
        shrink = jnp.where(error < 300, 0.5, jnp.where(is_last, 0.85, 0.15))
        done = jnp.where(is_kept, jnp.where(is_last, 1, done + width), done)
        return _Progress(index + 1, done, width * jnp.where(is_kept, 4, shrink), integral)

    width = zero + (1 if first_width is None else lax.stop_gradient(first_width / safe_span))
    blank = Integral((zero,) * len(allowed), zero, None if points is None else zero * points)
    first = _Progress(jnp.int32(0), zero, width, blank)
    if isinstance(attempts, int) and attempts == 1:
        return attempt(first).integral
    return lax.while_loop(lambda state: anywhere(state.done < 1), attempt, first).integral


def integrate_below(
    functions: Callable[[Array, Array], Sequence[Array]],
    peak: Array,
    start: Array,
    end: Array,
    *,
    allowed: Sequence[Number],
    attempts: int | Array,
) -> Integral:
    """`integrate` for functions of x and z = peak − x ≥ 0 that may hold a fractional power of z.

    The variable is √z, which smooths such a power. It is measured from its value at `end`, so that
    a short interval far below the peak keeps its digits.
    """
    least, most = safe_sqrt(peak - end), safe_sqrt(peak - start)

    def substituted(offset: Array) -> list[Array]:
        root, x = least + offset, clamp(end - offset * (2 * least + offset), start, end)
        return [2 * root * value for value in functions(x, root * root)]

    length = (end - start) / jnp.where(most > 0, least + most, jnp.inf)
    zero = jnp.zeros_like(length)
    return integrate(substituted, zero, length, allowed=allowed, attempts=attempts)


def cumulative_trapezoid(
    x: Array, y: Array, slope: Array, may_bend: Flag = False
) -> tuple[Array, Array]:
    """The integral of a monotone y up to each x, by the end-corrected rule, and its error.

    The correction −h²/12·Δy' makes the rule one of fourth order. Leading points may coincide.
    Where y `may_bend` sharply inside a cell, the worst cell counts several times over.
    """

    h = jnp.diff(x)
    cells = h * ((y[:, 1:] + y[:, :-1]) / 2 - h * jnp.diff(slope) / 12)

    # What merging two cells would change. That multiplies a smooth function's error by 16, but
    # only doubles a step's, and the estimate assumes the worse.
    (x0, x1, x2), (y0, y1, y2), (s0, s1, s2) = (
        (each[:, :-2], each[:, 1:-1], each[:, 2:]) for each in (x, y, slope)
    )
    left, right = x1 - x0, x2 - x1
    chord = (right * (y1 - y0) - left * (y2 - y1)) / 2
    ends = right * (2 * left + right) * (s1 - s0) + left * (2 * right + left) * (s2 - s1)
    changes = jnp.abs(chord + ends / 12)
    worst = jnp.max(changes, axis=1, keepdims=True, initial=0)
    error = row_sum(changes) / 2 + jnp.where(may_bend, 3 * worst, 0)
    total = jnp.pad(running_sum(cells), ((0, 0), (1, 0)))
    # With under three cells there is too little to compare, and only monotony bounds the error.
    whole, span = total[:, -1:], x[:, -1:] - x[:, :1]
    bound = jnp.maximum(jnp.abs(whole - span * y[:, :1]), jnp.abs(whole - span * y[:, -1:]))
    if x.shape[1] > 3:
        # The last cell is in one comparison only, which can vanish by chance. So Simpson's rule
        # on the slopes gives a second.
        h, slopes = x[:, -1:] - x[:, -2:-1], slope[:, -3:-2] + 4 * slope[:, -2:-1] + slope[:, -1:]
        error += h * jnp.abs(y[:, -1:] - y[:, -3:-2] - h * slopes / 3) / 2
        bound = jnp.where(x[:, -3:-2] > x[:, :1], error, bound)
    return total, lax.stop_gradient(bound)


def running_sum(values: Array) -> Array:
    """The cumulative sum along each row."""
    return lax.platform_dependent(values, cpu=_blocked_sum, default=lambda v: jnp.cumsum(v, axis=1))


def _blocked_sum(values: Array) -> Array:
    # Products with a triangle of ones vectorise, and XLA's own cumulative sum does not.
    rows, length = values.shape
    if length <= _BLOCK:
        return transform(values, np.triu(np.ones((length, length))))
    blocks = -(-length // _BLOCK)
    padded = jnp.pad(values, ((0, 0), (0, blocks * _BLOCK - length)))
    within = _blocked_sum(padded.reshape(-1, _BLOCK)).reshape(rows, blocks, _BLOCK)
    before = jnp.pad(_blocked_sum(within[:, :-1, -1]), ((0, 0), (1, 0)))
    return (within + before[..., None]).reshape(rows, blocks * _BLOCK)[:, :length]


def chebyshev_sum(coefficients: Array, x: Array) -> Array:
    """Each row's Chebyshev series at that row's points, by Clenshaw's recurrence."""
    first, *others = jnp.split(coefficients, coefficients.shape[1], axis=1)
    twice, near, far = 2 * x, jnp.zeros_like(x), jnp.zeros_like(x)
    for coefficient in reversed(others):
        near, far = twice * near + (coefficient - far), near
    return x * near + (first - far)
