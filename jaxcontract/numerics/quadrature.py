"""Integrals over a batch of rows.

- `integrate` and `integrate_below` take functions, adapt their panels, and estimate their error.
- `cumulative_trapezoid` takes values and slopes at given points, and estimates its error.
- `gauss_legendre` and `gauss_points` give a fixed rule, for integrands known to be smooth.
"""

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
from jaxcontract.numerics.elementary import clamp, fast_log, precise_dot, row_sum, safe_sqrt
from jaxcontract.numerics.pytree import Flag, Number

NODES = 64
"""The number of Gauss–Lobatto nodes in a panel of `integrate`."""
_ERROR_TERMS = 4
"""How many of a panel's highest Legendre components make up its error estimate."""
_SQUEEZE = 1.6
"""Lobatto's nodes crowd a panel's ends. A sinh of this strength moves them towards its middle."""
_LAST_SHARE = 0.5
"""The share of the allowed error that a row's last panel may have."""
_LEAST_SHARE = 0.015
"""The share of the allowed error that any other panel may have, however short it is."""
_SUM_BLOCK = 16
"""The number of terms that a CPU's running sum takes in one matrix product."""


@cache
def gauss_legendre(count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the nodes and weights of the Gauss–Legendre rule with `count` nodes on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_points(start: Array, end: Array, count: int = 48) -> tuple[Array, Array]:
    """Return Gauss–Legendre nodes and weights between two columns, each of shape (rows, count)."""
    shape = (1,) * (start.ndim - 1) + (count,)
    nodes, weights = (part.astype(start.dtype).reshape(shape) for part in gauss_legendre(count))
    return start + (end - start) * nodes, (end - start) * weights


@cache
def _panel_rule() -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """Return a panel's nodes on [0, 1], and two matrices by which to multiply the values there.

    The nodes are (1 + sinh(_SQUEEZE·t)/sinh(_SQUEEZE))/2 for Lobatto's nodes t in [−1, 1]. The
    first matrix gives the integral, and then the highest Legendre components. The second gives the
    Chebyshev series in t of the integral from the panel's start.
    """
    # Lobatto's nodes include both ends, so no boundary layer can hide beside one.
    last = legendre.Legendre.basis(NODES - 1)
    inner = np.real(last.deriv().roots())
    inner = inner - last.deriv()(inner) / last.deriv(2)(inner)  # a Newton step for the last digits
    t = np.array([-1, *inner, 1])
    weights = 2 / (NODES * (NODES - 1) * last(t) ** 2)
    nodes = (1 + np.sinh(_SQUEEZE * t) / math.sinh(_SQUEEZE)) / 2
    stretch = (_SQUEEZE * np.cosh(_SQUEEZE * t) / math.sinh(_SQUEEZE))[:, None] / 2
    degrees = np.array([0, *range(NODES - _ERROR_TERMS, NODES)])
    basis = legendre.legvander(t, NODES - 1)[:, degrees] * np.sqrt(2 * degrees + 1)
    primitive = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(t, NODES - 1)), lbnd=-1).T
    return nodes, stretch * weights[:, None] * basis, stretch * primitive


class Integral(NamedTuple):
    """The result of `integrate`."""

    totals: tuple[Array, ...]
    """The integral of each function, as a column."""
    error: Array
    """The estimated error as a share of what was allowed, so that up to 1 is good."""
    running: Array | None
    """The first function's integral up to each of the `points`, or None if none were given."""


class _PanelState(NamedTuple):
    """The state of the loop in `integrate`."""

    attempts: Array
    """The number of panels tried, which is the same for all rows."""
    done: Array
    """The share of each row's interval that its accepted panels cover."""
    width: Array
    """The width of the next panel to try, as a share of the row's interval."""
    integral: Integral
    """The sum over the accepted panels."""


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
    is too large, and its last attempt takes whatever is left. A panel's error is taken to be its
    highest Legendre components. They overstate it by far for a smooth function, but are of its size
    at a kink.

    The loop has no reverse-mode derivative, so a caller that needs one is made `rowwise`.

    Args:
        functions: Maps points of shape (rows, NODES) to the values of all integrands there.
        start: The lower limit.
        end: The upper limit.
        allowed: The absolute error allowed for each integrand.
        attempts: The most panels to try. The Python integer 1 compiles no loop.
        first_width: The width of the first panel to try. By default it is the whole interval.
        points: Upper limits of shape (rows, points), up to which the first integrand's integral is
            wanted too.
    """
    nodes, rules, primitive = _panel_rule()
    span = end - start
    zero = jnp.zeros_like(start)
    safe_span = jnp.where(span > 0, span, 1)
    functions = jax.jit(functions)  # transformed once, however often the loop is revisited

    def attempt(state: _PanelState) -> _PanelState:
        index, done, width, integral = state
        is_forced = index >= attempts - 1
        is_last = is_forced | (1.1 * width >= 1 - done)  # so that no sliver is left over
        width = jnp.where(is_last, 1 - done, width)
        left = start + span * done
        values = functions(left + span * width * nodes[None].astype(start.dtype))
        components = [precise_dot(value, rules) * (span * width) for value in values]

        errors = (sum(jnp.split(jnp.abs(c[:, 1:]), _ERROR_TERMS, axis=1)) for c in components)
        error = lax.stop_gradient(reduce(jnp.maximum, map(jnp.divide, errors, allowed)))
        share = jnp.where(is_last, _LAST_SHARE, jnp.maximum(0.3 * width, _LEAST_SHARE))
        is_kept = is_forced | ~(error > share)  # a NaN is kept, so that its row can end

        running = None
        if points is not None:
            position = ((points - start) / safe_span - done) / jnp.where(width > 0, width, 1)
            running = _integral_up_to(precise_dot(values[0], primitive) * (span * width), position)
        panel = Integral(tuple(c[:, :1] for c in components), error, running)
        integral = jax.tree.map(
            lambda total, part: total + jnp.where(is_kept & (done < 1), part, 0), integral, panel
        )
        # A near miss halves the panel. Worse trouble mostly sits at an end of the interval, so a
        # last panel then gives up only its far end, and any other keeps only its near end.
        shrink = jnp.where(error < 300, 0.5, jnp.where(is_last, 0.85, 0.15))
        done = jnp.where(is_kept, jnp.where(is_last, 1, done + width), done)
        return _PanelState(index + 1, done, width * jnp.where(is_kept, 4, shrink), integral)

    width = zero + (1 if first_width is None else lax.stop_gradient(first_width / safe_span))
    blank = Integral((zero,) * len(allowed), zero, None if points is None else zero * points)
    first = _PanelState(jnp.int32(0), zero, width, blank)
    if isinstance(attempts, int) and attempts == 1:
        return attempt(first).integral
    return lax.while_loop(lambda state: anywhere(state.done < 1), attempt, first).integral


def _integral_up_to(series: Array, position: Array) -> Array:
    """Return a panel's integral up to positions that run from 0 at its start to 1 at its end.

    `series` is the Chebyshev series of `_panel_rule`. Positions beyond the end get the whole panel.
    """
    sinh = (2 * clamp(position, 0, 1) - 1) * math.sinh(_SQUEEZE)
    t = fast_log(sinh + jnp.sqrt(1 + sinh * sinh)) / _SQUEEZE  # the logarithm is arsinh
    return jnp.where(position < 0, 0, chebyshev_sum(series, t))


def integrate_below(
    functions: Callable[[Array, Array], Sequence[Array]],
    peak: Array,
    start: Array,
    end: Array,
    *,
    allowed: Sequence[Number],
    attempts: int | Array,
) -> Integral:
    """Integrate functions of x and z = peak − x ≥ 0 that may hold a fractional power of z.

    The integral runs over x from `start` to `end`, and `allowed` and `attempts` go to `integrate`.
    The variable of integration is √z, which smooths such a power. It is measured from its value at
    `end`, so that a short interval far below the peak keeps its digits.
    """
    least, most = safe_sqrt(peak - end), safe_sqrt(peak - start)

    def substituted(offset: Array) -> list[Array]:
        root = least + offset
        x = clamp(end - offset * (2 * least + offset), start, end)
        return [2 * root * value for value in functions(x, root * root)]

    # This is most − least, without the cancellation.
    length = (end - start) / jnp.where(most > 0, least + most, jnp.inf)
    zero = jnp.zeros_like(length)
    return integrate(substituted, zero, length, allowed=allowed, attempts=attempts)


def cumulative_trapezoid(
    x: Array, y: Array, slope: Array, may_bend: Flag = False
) -> tuple[Array, Array]:
    """Integrate a monotone y from the first x up to each x, by the end-corrected trapezoid rule.

    x, y and y's slope have the shape (rows, points), and leading points may coincide. The
    correction −h²/12·Δy′ makes the rule one of fourth order. The results are the integrals, of the
    same shape, and a column of estimated errors. Where y `may_bend` sharply inside a cell, the
    worst cell counts several times over in that estimate.
    """
    h = jnp.diff(x)
    cells = h * ((y[:, 1:] + y[:, :-1]) / 2 - h * jnp.diff(slope) / 12)
    # Merging two cells multiplies a smooth function's error by 16, but only doubles a step's. The
    # estimate assumes the worse.
    changes = _changes_by_merging(x, y, slope)
    worst = jnp.max(changes, axis=1, keepdims=True, initial=0)
    error = row_sum(changes) / 2 + jnp.where(may_bend, 3 * worst, 0)
    total = jnp.pad(running_sum(cells), ((0, 0), (1, 0)))

    # With under three cells there is too little to compare, and only monotony bounds the error.
    whole = total[:, -1:]
    span = x[:, -1:] - x[:, :1]
    bound = jnp.maximum(jnp.abs(whole - span * y[:, :1]), jnp.abs(whole - span * y[:, -1:]))
    if x.shape[1] > 3:
        # The last cell is in one comparison only, which can vanish by chance. So Simpson's rule
        # on the slopes gives a second.
        h = x[:, -1:] - x[:, -2:-1]
        slopes = slope[:, -3:-2] + 4 * slope[:, -2:-1] + slope[:, -1:]
        error += h * jnp.abs(y[:, -1:] - y[:, -3:-2] - h * slopes / 3) / 2
        has_three_cells = x[:, -3:-2] > x[:, :1]
        bound = jnp.where(has_three_cells, error, bound)
    return total, lax.stop_gradient(bound)


def _changes_by_merging(x: Array, y: Array, slope: Array) -> Array:
    """Return by how much the end-corrected rule changes if each inner point in turn is left out."""
    x0, x1, x2 = x[:, :-2], x[:, 1:-1], x[:, 2:]
    y0, y1, y2 = y[:, :-2], y[:, 1:-1], y[:, 2:]
    s0, s1, s2 = slope[:, :-2], slope[:, 1:-1], slope[:, 2:]
    left, right = x1 - x0, x2 - x1
    trapezoids = (right * (y1 - y0) - left * (y2 - y1)) / 2
    corrections = right * (2 * left + right) * (s1 - s0) + left * (2 * right + left) * (s2 - s1)
    return jnp.abs(trapezoids + corrections / 12)


def running_sum(values: Array) -> Array:
    """Return the cumulative sum along each row of an array of shape (rows, points)."""
    return lax.platform_dependent(values, cpu=_blocked_sum, default=lambda v: jnp.cumsum(v, axis=1))


def _blocked_sum(values: Array) -> Array:
    """Return the cumulative sum along each row, within blocks and then over the blocks' totals.

    Each sum is a product with a triangle of ones, which vectorises where `jnp.cumsum` does not.
    """
    rows, length = values.shape
    if length <= _SUM_BLOCK:
        return precise_dot(values, np.triu(np.ones((length, length))))
    blocks = -(-length // _SUM_BLOCK)
    padded = jnp.pad(values, ((0, 0), (0, blocks * _SUM_BLOCK - length)))
    within = _blocked_sum(padded.reshape(-1, _SUM_BLOCK)).reshape(rows, blocks, _SUM_BLOCK)
    before = jnp.pad(_blocked_sum(within[:, :-1, -1]), ((0, 0), (1, 0)))
    return (within + before[..., None]).reshape(rows, blocks * _SUM_BLOCK)[:, :length]


def chebyshev_sum(coefficients: Array, x: Array) -> Array:
    """Evaluate each row's Chebyshev series at that row's points x, by Clenshaw's recurrence."""
    first, *others = jnp.split(coefficients, coefficients.shape[1], axis=1)
    twice_x = 2 * x
    latest, previous = jnp.zeros_like(x), jnp.zeros_like(x)
    for coefficient in reversed(others):
        latest, previous = twice_x * latest + (coefficient - previous), latest
    return x * latest + (first - previous)
