"""Safeguarded Newton iterations over a batch of equations, and their implicit derivative."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.numerics.control import anywhere
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.fusion import quotient, together
from jaxcontract.numerics.pytree import Number, PyTree
from jaxcontract.numerics.rowwise import split, varying

_MOST_STEPS = 100
_FREE_STEPS = 12
"""After this many steps every other one bisects, so that no cycle can use up the rest."""

Params = TypeVar("Params")
Wanted = TypeVar("Wanted")


class Local(NamedTuple, Generic[Wanted]):
    """What is known of an equation at one point. Its value is negative left of the root."""

    value: Array
    slope: Array
    is_short: Callable[[Array], Array]
    """Whether a step of this size lands close enough to the root to be the last."""
    outputs: Callable[[Array], Wanted]
    """Whatever else is wanted at the root, as a function of the last step towards it.

    Only through that step does an output's derivative see the root move.
    """
    curvature: Array | None = None
    """The second derivative over the first. With it steps are Halley's, and converge cubically."""
    noise: Number = 0.0
    """The rounding error of the value, within which no further step can help."""


class Root(NamedTuple, Generic[Wanted]):
    x: Array
    """NaN where no root was found. The last step is then NaN too."""
    outputs: Wanted
    is_on_bound: Array
    """Where the root lies beyond a bound, at which x has stopped."""


Equation: TypeAlias = Callable[[Params, Array], Local[Wanted]]


class _Bracket(NamedTuple):
    x: Array
    """The next point to try."""
    left: Array
    """The nearest point known to lie on that side of the root, like the next."""
    right: Array


class _Search(NamedTuple):
    steps: Array
    bracket: _Bracket
    is_busy: Array
    """Whether any element needs another step."""
    root: Root


def find_root(
    equation: Equation[Params, Wanted],
    params: Params,
    *,
    start: Array,
    lower: Number,
    upper: Number,
) -> Root[Wanted]:
    """Solve `equation(params, x).value = 0` for each element, within bounds.

    An element's answer does not depend on the others. Derivatives with respect to `params` come
    from the implicit function theorem, so the equation must not close over traced values.
    """
    root = _search(equation, *lax.stop_gradient((params, start, lower, upper)))
    return _following(equation, params, root)


def _step(local: Local) -> Array:
    """A step towards the root: 0 within noise, and infinite where the slope is of no use."""
    slope = local.slope
    if local.curvature is not None:
        slope = jnp.clip(slope - local.value * local.curvature / 2, slope / 2, 2 * slope)
    is_settled, is_useful = jnp.abs(local.value) <= local.noise, (slope > 0) & (slope < jnp.inf)
    # One division at the very end, so that XLA works all this out only once.
    return quotient(jnp.where(is_settled, 0, -local.value), jnp.where(is_useful, slope, is_settled))


def _search(equation: Equation, params: PyTree, start: Array, lower: Number, upper: Number) -> Root:
    @jax.jit  # traced once, for its shapes and for the loop
    def iterate(steps: Array, bracket: _Bracket) -> _Search:
        x, left, right = bracket
        local = equation(params, x)
        step = _step(local)
        is_left, is_last = step > 0, local.is_short(jnp.abs(step)) | (step == 0) | jnp.isnan(step)
        is_on_bound = ~is_last & jnp.where(is_left, x >= upper, x <= lower)
        room = jnp.where(is_left, right - x, x - left)
        is_stuck = is_on_bound | (room <= 4 * eps(x) * jnp.abs(x))
        last = jnp.where(is_last, step, jnp.where(is_stuck, 0, jnp.nan))
        is_busy = ~(is_last | is_stuck)

        # A step may try a bound once. After that, the bracket's ends are points already seen.
        below, above = jnp.where(step > 0, x, left), jnp.where(step > 0, right, x)
        target = jnp.clip(x + step, lower, upper)
        is_free = (steps < _FREE_STEPS) | (steps % 2 == 0)
        is_safe = is_free & (target > below) & (target < above)
        middle = (jnp.maximum(below, lower) + jnp.minimum(above, upper)) / 2
        # A finished element stays where it is, so later rounds give it the same answer again.
        following = jnp.where(is_busy, jnp.where(is_safe, target, middle), x)
        root = Root(x + last, local.outputs(last), is_on_bound)
        bracket, is_busy, root = together((_Bracket(following, below, above), is_busy, root))
        return _Search(steps + 1, bracket, anywhere(is_busy), root)

    far = jnp.full_like(start, jnp.inf)
    steps, bracket = jnp.int32(0), _Bracket(jnp.clip(start, lower, upper), -far, far)
    ones = jax.tree.map(
        lambda leaf: lax.full_like(start, 1, leaf.dtype, leaf.shape),
        jax.eval_shape(iterate, steps, bracket),
    )
    return lax.while_loop(
        lambda search: search.is_busy & (search.steps < _MOST_STEPS),
        lambda search: iterate(search.steps, search.bracket),
        ones._replace(steps=steps, bracket=bracket),
    ).root


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(equation: Equation, params: PyTree, root: Root) -> Root:
    """The root as it is, but moving with `params`."""
    return root


@partial(_following.defjvp, symbolic_zeros=True)
def _implicit(equation: Equation, primals: PyTree, tangents: PyTree) -> tuple[Root, Root]:
    root = _following(equation, *primals)  # differentiable in turn, which gives higher derivatives

    def evaluate(params: PyTree, step: Array) -> tuple[tuple[Array, PyTree], Array]:
        local = equation(params, root.x)
        return (local.value, local.outputs(step)), local.slope

    zero = jnp.zeros_like(root.x)
    places, changes = varying(tangents[0])
    moved, points = split(primals[0], places)
    _, linear, slope = jax.linearize(
        lambda points, step: evaluate(moved(points), step), points, zero, has_aux=True
    )
    shift, _ = linear(changes, zero)
    is_fixed = root.is_on_bound | ~(slope > 0)
    x_tangent = jnp.where(is_fixed, 0, -shift / jnp.where(is_fixed, 1, slope))
    _, outputs_tangent = linear(changes, x_tangent)
    return root, Root(x_tangent, outputs_tangent, jnp.zeros(root.x.shape, jax.dtypes.float0))
