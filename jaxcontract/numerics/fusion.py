"""Functions that change no value, but steer how XLA cuts array code into loops.

On a CPU each loop has one result, and a chain of cheap operations is repeated in every loop that
needs it. JAX 0.10 ignores `optimization_barrier` there, so these functions use tricks instead. A
GPU gets none of the tricks.
"""

from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.numerics.control import has_few_rows

Tree = TypeVar("Tree")


@jax.custom_jvp
@jax.jit
def once(x: Array) -> Array:
    """x, computed a single time. XLA never repeats a division, so this divides by a 1 that the
    compiler cannot see through."""
    return lax.platform_dependent(x, cpu=lambda x: x / jnp.where(x == x, 1, x), default=lambda x: x)


once.defjvps(lambda tangent, _, x: tangent)


@jax.custom_jvp
@jax.jit
def together(tree: Tree) -> Tree:
    """Float and Boolean arrays of one shape, computed in a single loop that shares their work.

    On a CPU only a reduction can have several results, so each is taken as the larger of two
    copies. On a GPU a barrier ends the loop here, before it outgrows the registers. Scalars among
    the arrays are left as they are.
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
    """top / bottom, at the end of a long calculation on columns.

    XLA would put the calculation and the division into one loop, and let its result overwrite one
    of its inputs. With `xla_cpu_use_fusion_emitters` off, such a loop uses no vector lanes. So the
    calculation gets a loop of its own here, which never overwrites an input.
    """
    if top.shape == bottom.shape and top.shape[1:] == (1,) and not has_few_rows(top):
        top, bottom = together((top, bottom))
    return top / bottom


def _larger_of_two(leaves: list[Array]) -> list[Array]:
    pairs = [jnp.broadcast_to(leaf, (2, *leaf.shape)) for leaf in leaves]
    least = [np.array(False if leaf.dtype == bool else -np.inf, leaf.dtype) for leaf in leaves]
    return lax.reduce(pairs, least, lambda a, b: list(map(lax.max, a, b)), (0,))
