"""NaN for rows outside the model, in slopes as in values.

`jnp.where` alone would give such a row the slope 0, which a root finder takes for an optimum. A
factor of NaN would spoil a masked sum over the rows, since its cotangent of 0 times NaN is NaN. So
the slope passes through a primitive of our own, for which 0 times NaN is 0.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcontract.numerics.control import anywhere
from jaxcontract.numerics.pytree import PyTree, Tree


def nan_unless(is_valid: Array, values: Tree, inputs: PyTree) -> Tree:
    """`values` where valid, and elsewhere NaN with a NaN slope in each of `inputs`.

    The inputs broadcast to the shape of `is_valid`, and the values may have further axes.
    """
    # Zero, but with derivatives of every order. The weights are unlike, so that no moves cancel.
    leaves = (jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in jax.tree.leaves(inputs))
    moves = (math.exp(at / 7) * (leaf - lax.stop_gradient(leaf)) for at, leaf in enumerate(leaves))
    change = jnp.expm1(sum(moves, jnp.zeros(is_valid.shape, jnp.float32)))
    # A function of a NaN hands back a NaN cotangent, masked or not. With no valid row to protect,
    # that goes through too.
    undefined = jnp.nan + _spoil.bind(change) + jnp.where(anywhere(is_valid), 0, change)

    def select(leaf: Array) -> Array:
        along = partial(jnp.expand_dims, axis=range(is_valid.ndim, leaf.ndim))
        return jnp.where(along(is_valid), leaf, along(undefined).astype(leaf.dtype))

    return jax.tree.map(select, values)


def _spoilt(change: Array) -> Array:
    return jnp.where(jnp.abs(change) > 0, jnp.nan, jnp.zeros_like(change))


_spoil = Primitive("spoil")
_spoil.def_impl(_spoilt)
_spoil.def_abstract_eval(lambda change: change)
mlir.register_lowering(_spoil, mlir.lower_fun(_spoilt, multiple_results=False))
batching.defvectorized(_spoil)
ad.deflinear2(_spoil, lambda cotangent, _: [_spoil.bind(cotangent)])
