"""Derivatives and `vmap` for a function whose rows are independent of each other."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun

from jaxcontract.numerics.pytree import PyTree, Structure

Tree = TypeVar("Tree")
Value = TypeVar("Value")


def rowwise(function: Callable[[Tree], Value]) -> Callable[[Tree], Value]:
    """`function`, with derivatives of any order in either mode, and with `vmap` adding rows.

    Each element of a result must depend on just one element of each argument: the one with the
    same leading indices, and none if it has more axes. Then one forward pass for each argument that
    varies gives the whole Jacobian. So no loop is stored, reversed or compiled twice, and loops may
    end when they like.
    """
    function = _traced_once(function)
    batched = custom_vmap(function)
    wrapped = jax.custom_jvp(lambda tree: batched(tree))

    @batched.def_vmap
    def as_more_rows(size: int, is_mapped: list[Tree], tree: Tree) -> tuple[Value, PyTree]:
        def merge(leaf: Array, has_axis: bool) -> Array:
            whole = leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return whole.reshape(size * whole.shape[1], *whole.shape[2:])

        first, has_axis = jax.tree.leaves(tree)[0], jax.tree.leaves(is_mapped)[0]
        rows, value = first.shape[int(has_axis)], wrapped(jax.tree.map(merge, tree, *is_mapped))
        value = jax.tree.map(lambda leaf: leaf.reshape(size, rows, *leaf.shape[1:]), value)
        return value, jax.tree.map(lambda _: True, value)

    def with_tangent(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Value, Value]:
        places, changes = varying(*tangents)
        value, slopes = rowwise(lambda tree: _with_slopes(function, tree, places))(*primals)

        def total(result: Array, by_argument: tuple[Array, ...] | None) -> Array | np.ndarray:
            if by_argument is None:
                return np.zeros(result.shape, jax.dtypes.float0)
            pairs = zip(by_argument, changes, strict=True)
            parts = (slope * _expanded(by, result) for slope, by in pairs if by.ndim <= result.ndim)
            return sum(parts, jnp.zeros_like(result))

        return value, jax.tree.map(total, value, slopes)

    wrapped.defjvp(with_tangent, symbolic_zeros=True)
    return wrapped


def varying(tangent: PyTree) -> tuple[list[int], list[Array]]:
    """The places of the leaves that have a tangent, and those tangents."""
    leaves = jax.tree.leaves(tangent)
    places = [at for at, leaf in enumerate(leaves) if not isinstance(leaf, SymbolicZero)]
    return places, [leaves[at] for at in places]


def split(tree: Tree, places: list[int]) -> tuple[Callable[[list[Array]], Tree], list[Array]]:
    """The tree as a function of the leaves at these places, and those leaves."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuilt(points: list[Array]) -> Tree:
        chosen = dict(zip(places, points, strict=True))
        return jax.tree.unflatten(structure, [chosen.get(*each) for each in enumerate(leaves)])

    return rebuilt, [leaves[at] for at in places]


def _with_slopes(
    function: Callable[[PyTree], PyTree], tree: PyTree, places: list[int]
) -> tuple[PyTree, PyTree]:
    """The value, and for each of its float arrays the slope along each of these leaves."""
    rebuilt, points = split(tree, places)

    def along(units: list[Array]) -> tuple[PyTree, PyTree]:
        value, slope = jax.jvp(lambda points: function(rebuilt(points)), (points,), (units,))
        return value, jax.tree.map(lambda a: None if a.dtype == jax.dtypes.float0 else a, slope)

    if len(points) == 1:
        value, slope = along([jnp.ones_like(*points)])
        return value, jax.tree.map(lambda each: (each,), slope)
    units = [
        jnp.stack([jnp.full_like(point, share) for share in shares])
        for point, shares in zip(points, np.eye(len(points)), strict=True)
    ]
    value, slopes = jax.vmap(_traced_once(along), out_axes=(None, 0))(units)
    return value, jax.tree.map(tuple, slopes)  # apart again, so that these too have rows


def _expanded(change: Array, like: Array) -> Array:
    return change.reshape(change.shape + (1,) * (like.ndim - change.ndim))


def _traced_once(function: Callable[[Tree], Value]) -> Callable[[Tree], Value]:
    """`jit` would run the function's Python again inside each transformation."""

    @cache
    def program(
        structure: Structure, *shapes: jax.ShapeDtypeStruct
    ) -> tuple[Callable[..., list[Array]], Structure]:
        # Derivative rules run with the mesh set, and reuse only what was traced likewise.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            tree = structure.unflatten(shapes)
            jaxpr, results = jax.make_jaxpr(function, return_shape=True)(tree)
        return jaxpr_as_fun(jaxpr), jax.tree.structure(results)

    def run(tree: Tree) -> Value:
        leaves, structure = jax.tree.flatten(tree)
        shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        flat, results = program(structure, *shapes)
        return results.unflatten(flat(*leaves))

    return run
