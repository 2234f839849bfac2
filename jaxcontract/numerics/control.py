"""Control flow over a batch of rows."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcontract.numerics.pytree import Flag, Number, PyTree

Value = TypeVar("Value")

_FEW_ROWS = 8


def has_few_rows(array: Array) -> bool:
    """Whether a shortcut would take longer to compile than it could save on these."""
    return array.ndim == 2 and len(array) <= _FEW_ROWS


@custom_vmap
def anywhere(mask: Array) -> Array:
    """Whether any element is set, across `vmap` too.

    A batched predicate would make `vmap` run both sides of a branch, and mask a loop's whole state.
    """
    return mask.any()


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return anywhere(mask), False


def branch(flag: bool | Array, yes: Callable[[], Value], no: Callable[[], Value]) -> Value:
    """`lax.cond`, except that a plain flag compiles only the side that it takes."""
    if isinstance(flag, bool):
        return yes() if flag else no()
    return lax.cond(flag, yes, no)


def choose(flag: Flag, yes: Number, no: Number) -> Number:
    """`jnp.where`, except that a plain flag hands on its choice untouched, even NumPy's arrays."""
    if isinstance(flag, bool):
        return yes if flag else no
    return jnp.where(flag, yes, no)


def running(combine: Callable[[Array, Array], Array], table: Array, axis: int) -> Array:
    """The running sum or maximum along one axis of a table.

    A CPU takes a line at a time, in vector lanes, which is five times as fast as `lax.cummax`.
    """

    def by_lines(table: Array) -> Array:
        def add(at: Array, lines: Array) -> Array:
            at = at.astype(jnp.uint32)  # which spares the code for negative places
            before, own = (lax.dynamic_slice_in_dim(lines, each, 1) for each in (at - 1, at))
            return lax.dynamic_update_slice_in_dim(lines, combine(before, own), at, 0)

        return lax.fori_loop(1, table.shape[axis], add, table.swapaxes(0, axis)).swapaxes(0, axis)

    at_once = partial(lax.associative_scan, combine, axis=axis)
    return lax.platform_dependent(table, cpu=by_lines, default=at_once)


def map_blocks(function: Callable[[PyTree], Value], tree: PyTree, most_rows: int) -> Value:
    """Apply a function of rows to equal blocks of them in turn."""
    rows = len(jax.tree.leaves(tree)[0])
    blocks = -(-rows // most_rows)
    if blocks <= 1:
        return function(tree)
    size = -(-rows // blocks)

    def split(leaf: Array) -> Array:
        padding = jnp.broadcast_to(leaf[-1:], (blocks * size - rows, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(blocks, size, *leaf.shape[1:])

    results = lax.map(function, jax.tree.map(split, tree))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * size, *leaf.shape[2:])[:rows], results)
