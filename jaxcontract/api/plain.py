"""Plain calls: those whose arguments have values, so that their compiled code can be kept on disk.

JAX's own cache would need a setting changed, and would still trace the function in every process.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.core import Tracer
from jax.stages import Lowered

from jaxcontract.engine.compiler import Kernel, Tier
from jaxcontract.engine.devices import local_devices
from jaxcontract.model.market import Market, checked
from jaxcontract.numerics.pytree import PyTree, Structure

Value = TypeVar("Value")

_NEED_JIT = "jax_default_device", "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
_CHANGE_THE_PROGRAM = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)


def accepted(market: Market) -> Market:
    """A user's market, checked. If JAX cannot start, that is explained before anything uses it."""
    market = checked(market)
    local_devices()
    return market


def is_plain(arguments: PyTree) -> bool:
    """Whether nothing is traced, placed by the caller, being debugged, or of a foreign class."""
    leaves, structure = jax.tree.flatten(arguments)
    if any(isinstance(leaf, Tracer) for leaf in leaves) or not _is_ours(structure):
        return False
    if any(getattr(jax.config, name) for name in _NEED_JIT):
        return False
    home = {device := local_devices()[0]}
    if device.platform not in ("cpu", "gpu"):  # the engine needs float64
        return False
    is_at_home = all(leaf.devices() == home for leaf in leaves if isinstance(leaf, jax.Array))
    return is_at_home and jax.sharding.get_abstract_mesh().empty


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
    """The cache cannot tell when the code of somebody else's class has changed."""
    kind, _ = structure.node_data() or (tuple, None)
    is_ours = kind.__module__.partition(".")[0] in ("builtins", "jaxcontract")
    return is_ours and all(map(_is_ours, structure.children()))
