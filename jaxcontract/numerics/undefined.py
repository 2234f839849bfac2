"""Derivatives that are undefined or unknown, and so must not pass for 0.

`nan_unless` makes rows outside the model NaN, in slopes as in values. `jnp.where` alone would give
such a row the slope 0, which a root finder takes for an optimum. A factor of NaN would spoil a
masked sum over the rows, since its cotangent of 0 times NaN is NaN. So the slope passes through a
primitive of our own, for which 0 times NaN is 0.

`without_slopes` marks results that have values but no known derivatives, by a second primitive.
"""

import math
from collections.abc import Callable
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
    """Return `values` where valid, and elsewhere NaN with a NaN slope in each of `inputs`.

    The inputs broadcast to the shape of `is_valid`, and the values may have further axes.
    """
    # `change` is zero, but has derivatives of every order in each input. The inputs' weights
    # differ, so that their tangents do not cancel.
    leaves = (jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in jax.tree.leaves(inputs))
    zeros = (math.exp(n / 7) * (leaf - lax.stop_gradient(leaf)) for n, leaf in enumerate(leaves))
    change = jnp.expm1(sum(zeros, jnp.zeros(is_valid.shape, jnp.float32)))
    # A function of a NaN hands back a NaN cotangent, masked or not, which `_spoil` turns into 0 to
    # protect the valid rows. If no row is valid, the last term lets that NaN through.
    undefined = jnp.nan + _spoil.bind(change) + jnp.where(anywhere(is_valid), 0, change)

    def select(leaf: Array) -> Array:
        expand = partial(jnp.expand_dims, axis=range(is_valid.ndim, leaf.ndim))
        return jnp.where(expand(is_valid), leaf, expand(undefined).astype(leaf.dtype))

    return jax.tree.map(select, values)


def without_slopes(values: Tree, inputs: PyTree, reason: str) -> Tree:
    """Return `values`, marked as having no known derivatives in `inputs`.

    Asking for such a derivative in reverse mode raises `InputError` with this reason. Forward mode
    cannot tell which derivatives are wanted, and gives NaN.
    """

    @jax.custom_jvp
    def marked(value: Array, inputs: PyTree) -> Array:
        return value

    @marked.defjvp
    def _(primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[Array, Array]:
        value = marked(*primals)
        change = sum(jnp.sum(tangent) for tangent in jax.tree.leaves(tangents[1]))
        tangent = jnp.broadcast_to(change, value.shape).astype(value.dtype)
        return value, _refuse.bind(tangent, reason=reason)

    def mark(leaf: Array) -> Array:
        is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
        return marked(lax.stop_gradient(leaf), inputs) if is_real else leaf

    return jax.tree.map(mark, values)


def _linear_primitive(
    name: str, function: Callable[..., Array], transpose: Callable[..., list[Array]]
) -> Primitive:
    """Define an elementwise primitive that JAX takes to be linear.

    Forward mode applies `function` to a tangent, and reverse mode `transpose` to a cotangent.
    """
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda change, **options: change)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.defvectorized(primitive)
    ad.deflinear2(primitive, transpose)
    return primitive


def _raise_reason(cotangent: Array, change: Array, *, reason: str) -> list[Array]:
    raise InputError(reason)


_spoil: Primitive = _linear_primitive(
    "spoil",
    lambda change: jnp.where(jnp.abs(change) > 0, jnp.nan, jnp.zeros_like(change)),
    lambda cotangent, _: [_spoil.bind(cotangent)],
)
"""The product with NaN, in both modes, except that a change of 0 or NaN gives 0."""

_refuse = _linear_primitive(
    "refuse", lambda change, reason: jnp.full_like(change, jnp.nan), _raise_reason
)
"""A tangent that is NaN in forward mode, and raises `InputError` in reverse mode."""
