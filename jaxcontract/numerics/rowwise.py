"""Derivatives and `vmap` for a function whose rows are independent of each other.

If each row of a result depends only on the same row of the arguments, the Jacobian in any one
argument is diagonal. One forward pass with a tangent of ones then gives all of it. `rowwise`
computes these slopes along with the value, and tells JAX that the tangent is Σ slope·change.
Reverse mode has only that sum to transpose. So no loop is stored, reversed or compiled twice, and
loops may end when they like.
"""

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

from jaxcontract.numerics.pytree import PyTree, Structure, Tree

OutTree = TypeVar("OutTree")
"""The pytree that a function returns, beside the `Tree` that it takes."""


def rowwise(function: Callable[[Tree], OutTree]) -> Callable[[Tree], OutTree]:
    """Give a function derivatives of any order in either mode, and a `vmap` that adds rows.

    The function takes one pytree and returns one, with the rows on the first axis of every array.
    Each element of a result may depend on just one element of each argument: the one with the same
    leading indices. It must not depend on an argument that has more axes than it has.
    """
    function = _traced_once(function)
    batched = custom_vmap(function)
    wrapped = jax.custom_jvp(lambda tree: batched(tree))

    @batched.def_vmap
    def as_more_rows(size: int, is_mapped: list[Tree], tree: Tree) -> tuple[OutTree, PyTree]:
        def merge(leaf: Array, has_axis: bool) -> Array:
            whole = leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return whole.reshape(size * whole.shape[1], *whole.shape[2:])

        row_axis = 1 if jax.tree.leaves(is_mapped)[0] else 0
        rows = jax.tree.leaves(tree)[0].shape[row_axis]
        value = wrapped(jax.tree.map(merge, tree, *is_mapped))
        value = jax.tree.map(lambda leaf: leaf.reshape(size, rows, *leaf.shape[1:]), value)
        return value, jax.tree.map(lambda _: True, value)

    def with_tangent(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[OutTree, OutTree]:
        indices, changes = varying_leaves(*tangents)
        # The slopes are a function of rows in turn, which gives higher derivatives.
        value, slopes = rowwise(lambda tree: _value_and_slopes(function, tree, indices))(*primals)

        def tangent_of(result: Array, slopes: tuple[Array, ...] | None) -> Array | np.ndarray:
            if slopes is None:
                return np.zeros(result.shape, jax.dtypes.float0)
            tangent = jnp.zeros_like(result)
            for slope, change in zip(slopes, changes, strict=True):
                new_axes = result.ndim - change.ndim
                if new_axes >= 0:
                    tangent += slope * change.reshape(change.shape + (1,) * new_axes)
            return tangent

        return value, jax.tree.map(tangent_of, value, slopes)

    wrapped.defjvp(with_tangent, symbolic_zeros=True)
    return wrapped


def varying_leaves(tangent: PyTree) -> tuple[list[int], list[Array]]:
    """Return the indices of a tangent's leaves that are no symbolic zeros, and those leaves."""
    leaves = jax.tree.leaves(tangent)
    indices = [index for index, leaf in enumerate(leaves) if not isinstance(leaf, SymbolicZero)]
    return indices, [leaves[index] for index in indices]


def as_function_of_leaves(
    tree: Tree, indices: list[int]
) -> tuple[Callable[[list[Array]], Tree], list[Array]]:
    """Return a function that rebuilds the tree with new leaves at these indices, and the old ones.

    Differentiating through that function spends no work on the leaves that do not vary.
    """
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(new_leaves: list[Array]) -> Tree:
        replaced = dict(zip(indices, new_leaves, strict=True))
        all_leaves = [replaced.get(index, leaf) for index, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, all_leaves)

    return rebuild, [leaves[index] for index in indices]


def _value_and_slopes(
    function: Callable[[PyTree], PyTree], tree: PyTree, indices: list[int]
) -> tuple[PyTree, PyTree]:
    """Return the function's value, and its slopes in the tree's leaves at these indices.

    The slopes are laid out like the value. Each array of floats has a tuple with one slope for each
    index, and any other array has None.
    """
    rebuild, leaves = as_function_of_leaves(tree, indices)

    def along(direction: list[Array]) -> tuple[PyTree, PyTree]:
        value, slope = jax.jvp(lambda leaves: function(rebuild(leaves)), (leaves,), (direction,))
        return value, jax.tree.map(lambda a: None if a.dtype == jax.dtypes.float0 else a, slope)

    if len(leaves) == 1:
        value, slope = along([jnp.ones_like(leaves[0])])
        return value, jax.tree.map(lambda array: (array,), slope)
    # Direction k is 1 throughout leaf k, and 0 in the other leaves.
    directions = [
        jnp.stack([jnp.full_like(leaf, entry) for entry in unit_vector])
        for leaf, unit_vector in zip(leaves, np.eye(len(leaves)), strict=True)
    ]
    value, slopes = jax.vmap(_traced_once(along), out_axes=(None, 0))(directions)
    return value, jax.tree.map(tuple, slopes)  # unstacked, so that the rows are the first axis


def _traced_once(function: Callable[[Tree], OutTree]) -> Callable[[Tree], OutTree]:
    """Wrap a function so that its Python runs once for each set of shapes, and is then replayed.

    `jit` would run the Python again inside each transformation.
    """

    @cache
    def program(
        structure: Structure, *shapes: jax.ShapeDtypeStruct
    ) -> tuple[Callable[..., list[Array]], Structure]:
        # Derivative rules run with the mesh set, and reuse only what was traced with it set too.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            tree = structure.unflatten(shapes)
            jaxpr, results = jax.make_jaxpr(function, return_shape=True)(tree)
        return jaxpr_as_fun(jaxpr), jax.tree.structure(results)

    def run(tree: Tree) -> OutTree:
        leaves, structure = jax.tree.flatten(tree)
        shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        flat_function, result_structure = program(structure, *shapes)
        return result_structure.unflatten(flat_function(*leaves))

    return run
