"""Control over how array code on a batch of rows is compiled, for the sake of speed.

`anywhere`, `branch`, `choose`, `running` and `map_blocks` are branches, scans and maps in forms
that compile and run quickly.

`once`, `together` and `quotient` change no value, but steer how XLA cuts array code into loops. On
a CPU each loop has one result, and a chain of cheap operations is repeated in every loop that needs
it. JAX 0.10 ignores `optimization_barrier` there, so these functions use operations that XLA will
not repeat or split: a division and a reduction. A GPU gets neither.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcontract.numerics.pytree import Flag, Number, PyTree, Tree

_FEW_ROWS = 8
"""The most rows that `has_few_rows` counts as few."""


def has_few_rows(array: Array) -> bool:
    """Whether an array of shape (rows, points) has so few rows that plain formulas serve it best.

    On so few rows, a trick for speed would take longer to compile than it could save.
    """
    return array.ndim == 2 and len(array) <= _FEW_ROWS


@custom_vmap
def anywhere(mask: Array) -> Array:
    """Return whether any element of the mask is true, as one flag for a whole `vmap` too.

    With a flag for each member of its batch, `vmap` would run both sides of a branch, and mask a
    loop's whole state. So use `anywhere` only where extra work cannot change a member's answer.
    """
    return mask.any()


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return anywhere(mask), False


def branch(flag: bool | Array, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    """Call `yes` or `no` by `lax.cond`. With a Python bool, only the side taken is compiled."""
    if isinstance(flag, bool):
        return yes() if flag else no()
    return lax.cond(flag, yes, no)


def choose(flag: Flag, yes: Number, no: Number) -> Number:
    """Select by `jnp.where`. A Python bool returns its choice untouched, even a NumPy array."""
    if isinstance(flag, bool):
        return yes if flag else no
    return jnp.where(flag, yes, no)


def running(combine: Callable[[Array, Array], Array], table: Array, axis: int) -> Array:
    """Accumulate a 2-D array along an axis with an associative function, such as `jnp.maximum`.

    A CPU combines one whole line at a time, in vector lanes, which is five times as fast as
    `lax.cummax`. Other devices use a parallel scan.
    """

    def by_lines(table: Array) -> Array:
        def update(index: Array, lines: Array) -> Array:
            index = index.astype(jnp.uint32)  # spares the code that handles negative indices
            previous = lax.dynamic_slice_in_dim(lines, index - 1, 1)
            current = lax.dynamic_slice_in_dim(lines, index, 1)
            return lax.dynamic_update_slice_in_dim(lines, combine(previous, current), index, 0)

        lines = lax.fori_loop(1, table.shape[axis], update, table.swapaxes(0, axis))
        return lines.swapaxes(0, axis)

    at_once = partial(lax.associative_scan, combine, axis=axis)
    return lax.platform_dependent(table, cpu=by_lines, default=at_once)


def map_blocks(function: Callable[[PyTree], Tree], tree: PyTree, most_rows: int) -> Tree:
    """Return `function(tree)`, computed in turn on equal blocks of at most `most_rows` rows.

    Every array of the tree and of the result has the rows on its first axis. The last block is
    padded with copies of the last row, whose results are dropped.
    """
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


@jax.custom_jvp
@jax.jit
def once(x: Array) -> Array:
    """Return x, and make a CPU compute it a single time however many loops use it.

    XLA never repeats a division, so x is divided by a 1 that the compiler cannot see through.
    """
    return lax.platform_dependent(x, cpu=lambda x: x / jnp.where(x == x, 1, x), default=lambda x: x)


once.defjvps(lambda tangent, _, x: tangent)


@jax.custom_jvp
@jax.jit
def together(tree: Tree) -> Tree:
    """Return the tree, and make XLA compute its arrays in a single loop that shares their work.

    The arrays must be of floats or Booleans, and of one shape. Scalars are left as they are.

    On a CPU only a reduction can have several results, so each array is taken as the larger of two
    copies of itself. On a GPU a barrier ends the loop here, before it outgrows the registers.
    """
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf for leaf in leaves if jnp.ndim(leaf)]
    if not arrays:
        return tree
    fused = iter(
        lax.platform_dependent(arrays, cpu=_larger_of_two, default=lax.optimization_barrier)
    )
    leaves = [next(fused) if jnp.ndim(leaf) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


@partial(together.defjvp, symbolic_zeros=True)
def _together_jvp(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
    return together(*primals), tangents[0]


def quotient(top: Array, bottom: Array) -> Array:
    """Return top / bottom, for a division that ends a long calculation on columns.

    XLA would put the calculation and the division into one loop, and let its result overwrite one
    of its inputs. With `xla_cpu_use_fusion_emitters` off, such a loop uses no vector lanes. So the
    calculation gets a loop of its own here, which never overwrites an input.
    """
    if top.shape == bottom.shape and top.shape[1:] == (1,) and not has_few_rows(top):
        top, bottom = together((top, bottom))
    return top / bottom


def _larger_of_two(leaves: list[Array]) -> list[Array]:
    """Return the arrays unchanged, as the results of one reduction over two copies of each."""
    pairs = [jnp.broadcast_to(leaf, (2, *leaf.shape)) for leaf in leaves]
    least = [np.array(False if leaf.dtype == bool else -np.inf, leaf.dtype) for leaf in leaves]
    return lax.reduce(pairs, least, lambda a, b: list(map(lax.max, a, b)), (0,))
