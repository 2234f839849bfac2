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
from jaxcontract.system.errors import InputError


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


def without_slopes(values: Tree, inputs: PyTree, reason: str) -> Tree:
    """`values`, whose derivatives in `inputs` are not known, and so must not pass for 0.

    To ask for one in reverse mode raises `InputError` with this reason. Forward mode cannot tell
    which are wanted, and gives NaN.
    """

    @jax.custom_jvp
    def marked(value: Array, inputs: PyTree) -> Array:
        return value

    @marked.defjvp
    def _(primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[Array, Array]:
        value, change = (
            marked(*primals),
            sum(jnp.sum(each) for each in jax.tree.leaves(tangents[1])),
        )
        return value, _refuse.bind(
            jnp.broadcast_to(change, value.shape).astype(value.dtype), reason=reason
        )

    def mark(leaf: Array) -> Array:
        is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
        return marked(lax.stop_gradient(leaf), inputs) if is_real else leaf

    return jax.tree.map(mark, values)


def _unknown(change: Array, *, reason: str) -> Array:
    return jnp.full_like(change, jnp.nan)


def _refuse_cotangent(cotangent: Array, change: Array, *, reason: str) -> list[Array]:
    raise InputError(reason)


_refuse = Primitive("refuse")
_refuse.def_impl(_unknown)
_refuse.def_abstract_eval(lambda change, reason: change)
mlir.register_lowering(_refuse, mlir.lower_fun(_unknown, multiple_results=False))
batching.defvectorized(_refuse)
ad.deflinear2(_refuse, _refuse_cotangent)
