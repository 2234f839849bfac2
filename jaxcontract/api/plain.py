"""Plain calls: calls whose arguments have values, unlike calls under `jit`, `vmap` or `grad`.

The compiled code of a plain call is kept on disk by the engine. JAX's own cache would need a global
setting changed, and would still trace the function in every process.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.stages import Lowered

from jaxcontract.engine.compiler import Kernel, Tier
from jaxcontract.engine.devices import local_devices
from jaxcontract.model.market import Market, checked
from jaxcontract.numerics.pytree import PyTree, Structure

Value = TypeVar("Value")

_NEED_JIT = "jax_default_device", "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
"""Settings of JAX that only an ordinary call of `jit` respects."""
_CHANGE_THE_PROGRAM = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)
"""Settings of JAX that change the compiled code, and so belong in its key."""


def accepted(market: Market) -> Market:
    """A user's market, checked. If JAX cannot start, the error that is raised here explains why."""
    market = checked(market)
    local_devices()
    return market


def is_plain(arguments: PyTree) -> bool:
    """Whether a call with these arguments may run on the engine's kernels.

    It may not if an argument is traced, lies on another device than the default, or is of a class
    that the user defined. Nor may it while JAX is set to debug, or to use a mesh or another device.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if any(isinstance(leaf, Tracer) for leaf in leaves) or not _is_ours(structure):
        return False
    if any(getattr(jax.config, name) for name in _NEED_JIT):
        return False
    device = local_devices()[0]
    if device.platform not in ("cpu", "gpu"):  # the engine needs float64
        return False
    is_there = all(leaf.devices() == {device} for leaf in leaves if isinstance(leaf, jax.Array))
    return is_there and jax.sharding.get_abstract_mesh().empty


def numpy_for(arguments: PyTree) -> Any:
    """The module `jax.numpy`, or `numpy` for a plain call, since JAX compiles each operation."""
    return np if is_plain(arguments) else jnp


def call(function: Callable[..., Value], *arguments: PyTree, **static: object) -> Value:
    """Call one of our jitted functions. A plain call compiles once for each machine and shape."""
    if not is_plain(arguments):
        return function(*arguments, **static)
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [
        jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type)
        for each in map(jax.typeof, leaves)
    ]

    def lower(name: str) -> Lowered:
        program: Any = partial(function, **static)
        program.__name__ = name
        return jax.jit(program).lower(*jax.tree.unflatten(structure, shapes))

    options = {name: getattr(each, "__qualname__", each) for name, each in static.items()}
    settings = [getattr(jax.config, name) for name in _CHANGE_THE_PROGRAM]
    key = f"{function.__module__}.{function.__name__} {options} {structure} {shapes} {settings}"
    return Kernel.get(key, lower, local_devices()[:1], Tier.USUAL)(*arguments)


def _is_ours(structure: Structure) -> bool:
    """Whether every class in a pytree is ours. The cache cannot tell if other code changes."""
    kind, _ = structure.node_data() or (tuple, None)
    is_ours = kind.__module__.partition(".")[0] in ("builtins", "jaxcontract")
    return is_ours and all(map(_is_ours, structure.children()))
