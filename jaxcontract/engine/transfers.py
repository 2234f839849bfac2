"""Spreading arrays over devices, and copying little padding to and from them.

A kernel has one size, whatever the number of rows in a call. So on a device with memory of its own,
padding is added after the rows arrive, and cut off before the answers leave.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcontract.engine.compiler import Kernel, Tier
from jaxcontract.numerics.pytree import PyTree

BY_ROW, BY_COLUMN = PartitionSpec("devices"), PartitionSpec(None, "devices")
"""Each device has an equal stretch of an array's first axis, or of its second."""

_LEAST_ROWS, _BINARY_DIGITS = 4, 4


def on_each_device(
    function: Callable[..., PyTree],
    name: str,
    devices: Sequence[Device],
    *,
    arguments: tuple[PartitionSpec, ...],
    results: PyTree,
) -> Any:
    """`function` under `jit`, which each device applies to its own stretch of the arrays."""
    mesh = Mesh(np.array(devices), "devices")
    if len(devices) > 1:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=arguments, out_specs=results, check_vma=False
        )
    program: Any = partial(function)
    program.__name__ = name
    return jax.jit(program, in_shardings=[NamedSharding(mesh, each) for each in arguments])


def rows_to_copy(rows: int) -> int:
    """At most an eighth more than `rows`, in few enough sizes that each can have its own code."""
    step = 1 << max(rows.bit_length() - _BINARY_DIGITS, 0)
    return max(-(-rows // step) * step, _LEAST_ROWS)


def padded(lines: np.ndarray, rows: int, devices: Sequence[Device]) -> Array:
    """These lines on the devices, where each repeats its last column until it has `rows`."""

    def pad(own: Array) -> Array:
        return jnp.pad(own, ((0, 0), (0, rows - own.shape[1])), "edge")

    return _resized(pad, rows, lines, BY_COLUMN, devices)


def trimmed(columns: PyTree, rows: int, devices: Sequence[Device]) -> PyTree:
    """The first `rows` that each device has of these arrays."""

    def trim(own: PyTree) -> PyTree:
        return jax.tree.map(lambda each: each[:rows], own)

    return _resized(trim, rows, columns, BY_ROW, devices)


def fetched(arrays: PyTree, devices: Sequence[Device]) -> list[PyTree]:
    """What each device has of these arrays, in NumPy's. All the copies run at once."""
    if len(devices) == 1:
        return [jax.device_get(arrays)]

    def stretch(device: Device, array: Array) -> Array:
        return next(shard.data for shard in array.addressable_shards if shard.device == device)

    return jax.device_get([jax.tree.map(partial(stretch, each), arrays) for each in devices])


def _resized(
    resize: Callable[[PyTree], PyTree],
    rows: int,
    arrays: PyTree,
    spread: PartitionSpec,
    devices: Sequence[Device],
) -> PyTree:
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), arrays)

    def lower(name: str) -> Any:
        program = on_each_device(resize, name, devices, arguments=(spread,), results=spread)
        return program.lower(shapes)

    return Kernel.get(f"{resize.__name__} {rows} {shapes}", lower, devices, Tier.FLAT)(arrays)
