"""Functions that change no value, but steer how XLA cuts array code into loops.

On a CPU each loop has one result, and a chain of cheap operations is repeated in every loop that
needs it. JAX 0.10 ignores `optimization_barrier` there, so these functions use operations that XLA
will not repeat or split: a division and a reduction. A GPU gets neither.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.numerics.control import has_few_rows
from jaxcontract.numerics.pytree import Tree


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
