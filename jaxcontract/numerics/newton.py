"""Safeguarded Newton iterations over a batch of equations, and their implicit derivative.

`find_root` solves one scalar equation F(params, x) = 0 for each element of an array. F is negative
left of its root and positive right of it, so every evaluation narrows a bracket. The next point is
Newton's, or Halley's if the equation gives its curvature. Where that point would leave the bracket,
the bracket is bisected instead. The equation itself says when a step is short enough to be the
last, and carries its other outputs over that step, so no evaluation is spent on the final point.

The loop is never differentiated. By the implicit function theorem the root moves by
dx = −(∂F/∂params)·dparams / (∂F/∂x), and that rule can itself be differentiated, to any order.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.numerics.control import anywhere, quotient, together
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.pytree import Number, PyTree
from jaxcontract.numerics.rowwise import as_function_of_leaves, varying_leaves

_MOST_STEPS = 100
"""The number of steps after which an element without a root is given up."""
_FREE_STEPS = 12
"""After this many steps every other one bisects, so that no cycle can use up the rest."""

Params = TypeVar("Params")
Wanted = TypeVar("Wanted")


class Local(NamedTuple, Generic[Wanted]):
    """What an equation F(x) = 0 reports about itself at one point."""

    value: Array
    """F(x), which is negative left of the root and positive right of it."""
    slope: Array
    """F′(x)."""
    is_short: Callable[[Array], Array]
    """Whether a step of this size lands close enough to the root to be the last."""
    outputs: Callable[[Array], Wanted]
    """Whatever else is wanted at the root, as a function of the last step towards it.

    Only through that step does an output's derivative see the root move.
    """
    curvature: Array | None = None
    """F″(x)/F′(x), if known. With it steps are Halley's, and converge cubically."""
    noise: Number = 0.0
    """The rounding error of the value, within which no further step can help."""


class Root(NamedTuple, Generic[Wanted]):
    """The result of `find_root`, for each element."""

    x: Array
    """The root, or NaN where none was found."""
    outputs: Wanted
    """`Local.outputs` at the root. Where no root was found, they were given a step of NaN."""
    is_on_bound: Array
    """Whether the root lies beyond a bound, at which x has stopped."""


Equation: TypeAlias = Callable[[Params, Array], Local[Wanted]]
"""A function of the parameters and of x, which evaluates an equation for all elements."""


class _Bracket(NamedTuple):
    """What is known of where each root lies."""

    x: Array
    """The next point to try."""
    left: Array
    """The nearest point known to lie left of the root, or −∞."""
    right: Array
    """The nearest point known to lie right of the root, or ∞."""


class _NewtonState(NamedTuple):
    """The state of the loop in `_search`."""

    steps: Array
    """The number of steps taken."""
    bracket: _Bracket
    """The next point and the bracket of each element."""
    is_busy: Array
    """Whether any element needs another step."""
    root: Root
    """The answer so far, which is NaN for elements that need another step."""


def find_root(
    equation: Equation[Params, Wanted],
    params: Params,
    *,
    start: Array,
    lower: Number,
    upper: Number,
) -> Root[Wanted]:
    """Solve `equation(params, x).value = 0` for each element of `start`, within [lower, upper].

    An element's answer does not depend on the others. Derivatives with respect to `params` come
    from the implicit function theorem, so the equation must not close over traced values.
    """
    root = _search(equation, *lax.stop_gradient((params, start, lower, upper)))
    return _with_implicit_derivative(equation, params, root)


def _step(local: Local) -> Array:
    """Return Newton's or Halley's step, of which the sign always points towards the root.

    The step is 0 if the value is within its noise, and infinite if the slope is of no use.
    """
    slope = local.slope
    if local.curvature is not None:
        slope = jnp.clip(slope - local.value * local.curvature / 2, slope / 2, 2 * slope)
    is_settled = jnp.abs(local.value) <= local.noise
    is_useful = (slope > 0) & (slope < jnp.inf)
    # One division at the very end, so that XLA works all this out only once.
    return quotient(jnp.where(is_settled, 0, -local.value), jnp.where(is_useful, slope, is_settled))


def _search(equation: Equation, params: PyTree, start: Array, lower: Number, upper: Number) -> Root:
    """Iterate until every element has its root, without regard to derivatives."""

    @jax.jit  # traced once, for its shapes and for the loop
    def iterate(steps: Array, bracket: _Bracket) -> _NewtonState:
        x, left, right = bracket
        local = equation(params, x)
        step = _step(local)
        is_left = step > 0

        # An element ends with a short step, on a bound, or when its bracket has closed to rounding.
        is_last = local.is_short(jnp.abs(step)) | (step == 0) | jnp.isnan(step)
        is_on_bound = ~is_last & jnp.where(is_left, x >= upper, x <= lower)
        width = jnp.where(is_left, right - x, x - left)
        is_stuck = is_on_bound | (width <= 4 * eps(x) * jnp.abs(x))
        last_step = jnp.where(is_last, step, jnp.where(is_stuck, 0, jnp.nan))
        is_busy = ~(is_last | is_stuck)

        # A step may try a bound once. After that, the bracket's ends are points already seen.
        below = jnp.where(step > 0, x, left)
        above = jnp.where(step > 0, right, x)
        target = jnp.clip(x + step, lower, upper)
        is_free = (steps < _FREE_STEPS) | (steps % 2 == 0)
        is_safe = is_free & (target > below) & (target < above)
        middle = (jnp.maximum(below, lower) + jnp.minimum(above, upper)) / 2
        # A finished element stays where it is, so later rounds give it the same answer again.
        next_x = jnp.where(is_busy, jnp.where(is_safe, target, middle), x)
        root = Root(x + last_step, local.outputs(last_step), is_on_bound)
        bracket, is_busy, root = together((_Bracket(next_x, below, above), is_busy, root))
        return _NewtonState(steps + 1, bracket, anywhere(is_busy), root)

    infinity = jnp.full_like(start, jnp.inf)
    steps = jnp.int32(0)
    bracket = _Bracket(jnp.clip(start, lower, upper), -infinity, infinity)
    # Ones make `is_busy` true, and hold the place of the root. Made like `start`, they vary over
    # the same devices under `jax.shard_map`, which a loop's state must do from the beginning.
    ones = jax.tree.map(
        lambda leaf: lax.full_like(start, 1, leaf.dtype, leaf.shape),
        jax.eval_shape(iterate, steps, bracket),
    )
    return lax.while_loop(
        lambda state: state.is_busy & (state.steps < _MOST_STEPS),
        lambda state: iterate(state.steps, state.bracket),
        ones._replace(steps=steps, bracket=bracket),
    ).root


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_implicit_derivative(equation: Equation, params: PyTree, root: Root) -> Root:
    """Return the root unchanged, but with the derivatives in `params` that the equation implies."""
    return root


@partial(_with_implicit_derivative.defjvp, symbolic_zeros=True)
def _implicit_jvp(equation: Equation, primals: PyTree, tangents: PyTree) -> tuple[Root, Root]:
    """Apply the implicit function theorem. A root stays put on a bound, or where F′ ≤ 0."""
    root = _with_implicit_derivative(equation, *primals)  # this call gives higher derivatives

    def evaluate(params: PyTree, step: Array) -> tuple[tuple[Array, PyTree], Array]:
        local = equation(params, root.x)
        return (local.value, local.outputs(step)), local.slope

    zero = jnp.zeros_like(root.x)
    indices, leaf_tangents = varying_leaves(tangents[0])
    params_from, leaves = as_function_of_leaves(primals[0], indices)
    _, linear, slope = jax.linearize(
        lambda leaves, step: evaluate(params_from(leaves), step), leaves, zero, has_aux=True
    )
    value_tangent, _ = linear(leaf_tangents, zero)
    is_fixed = root.is_on_bound | ~(slope > 0)
    x_tangent = jnp.where(is_fixed, 0, -value_tangent / jnp.where(is_fixed, 1, slope))
    _, outputs_tangent = linear(leaf_tangents, x_tangent)
    return root, Root(x_tangent, outputs_tangent, jnp.zeros(root.x.shape, jax.dtypes.float0))
