"""The programs that run on the devices: a stage in a loop over tiles, padding, and trimming.

Each device gets an equal stretch of a call's rows, and exchanges nothing with the others.

A *tile* is the rows that go through the arithmetic together, and one call loops over several tiles.

A stage's kernel has one size, whatever the number of rows in a call, and its padding is not worth
copying to a GPU and back. So two small kernels add the padding after the rows have been copied
there (`pad_on_devices`), and cut it off before the answers leave (`trim_on_devices`).
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Lowered

from jaxcontract.engine.backend import KernelShape
from jaxcontract.engine.compiler import Kernel, Tier
from jaxcontract.engine.stages import Found, Packed, Packing, Stage
from jaxcontract.numerics.pytree import PyTree

_SPLIT_AXIS_0 = PartitionSpec("devices")
"""How a stage's columns are divided among the devices."""
_SPLIT_AXIS_1 = PartitionSpec(None, "devices")
"""How the lines of a packed record are divided among the devices."""
_REPLICATED = PartitionSpec()
"""Every device gets the whole of such an argument."""

_LEAST_COPIED_ROWS = 4
"""The fewest rows that are copied to a device."""
_COPIED_ROWS_BITS = 4
"""The number of rows that are copied to a device is rounded up to this many significant bits."""


class Work(NamedTuple):
    """A stage with its arguments: all that a kernel call needs but the numbers of its rows."""

    stage: Stage
    """The stage to apply."""
    shape: KernelShape
    """The shape of the kernel. A `Caller` halves it if memory is short."""
    record: Packed
    """The stage's input, from which each call takes some rows."""
    shared: PyTree = ()
    """The stage's further arguments, which are the same for all rows."""

    def key(self) -> str:
        """Return the text that names this work's kernel. The values of arguments have no part."""
        leaves, structure = jax.tree.flatten(self.shared)
        shared_shapes = structure, tuple(leaf.shape for leaf in leaves)
        return _key(self.stage, self.record.packing, shared_shapes, self.shape)

    def halved(self) -> "Work":
        """Return this work with a kernel of half the size."""
        return self._replace(shape=self.shape.halved())


@cache  # every call needs its key, and printing pytree structures is slow
def _key(stage: Stage, packing: Packing, shared_shapes: Hashable, shape: KernelShape) -> str:
    function, dtype, static_args = stage
    return f"{function.__name__} {static_args} {dtype} {packing} {shared_shapes} {shape}"


def kernel_for(work: Work, devices: Sequence[Device]) -> Kernel:
    """Return the kernel for some work. If it is new, this starts the compiler but does not wait.

    It is called as `kernel(used_tiles, lines, shared)`, where the `lines` have `work.shape.rows`
    columns for each device.
    """
    stage, shape, record, shared = work
    packing = record.packing  # the kernel keeps `lower`, which must not keep the record's arrays

    def lower(name: str) -> Lowered:
        lines = jax.ShapeDtypeStruct((sum(packing.widths), shape.rows * len(devices)), stage.dtype)
        function = partial(_apply_in_tiles, stage, packing, shape)
        in_specs = _REPLICATED, _SPLIT_AXIS_1, _REPLICATED
        out_specs = Found(_SPLIT_AXIS_0, _SPLIT_AXIS_1)  # type: ignore[arg-type]
        program = _jit_on_devices(function, name, devices, in_specs, out_specs)
        return program.lower(np.int32(0), lines, shared)

    return Kernel.get(work.key(), lower, devices, shape.tier)


def _apply_in_tiles(
    stage: Stage,
    packing: Packing,
    shape: KernelShape,
    used_tiles: Array,
    lines: Array,
    shared: PyTree,
) -> Found:
    """Apply a stage to the first `used_tiles` tiles of one device's lines. The rest get zeros."""

    @jax.jit  # traced once, for its shapes and for the loop
    def apply_to_tile(index: Array) -> Found:
        tile = lax.dynamic_slice_in_dim(lines, index * shape.tile_rows, shape.tile_rows, axis=1)
        record = Packed(lines=tile, packing=packing).unpacked()
        return stage.function(*stage.static_args, record, *shared)

    if shape.tiles == 1:
        return apply_to_tile(0)

    def zeros_for_all_tiles(tile: Array, axis: int) -> Array:
        sizes = list(tile.shape)
        sizes[axis] *= shape.tiles
        return jnp.zeros(sizes, tile.dtype)

    def fill_tile(index: Array, results: Found) -> Found:
        insert = partial(lax.dynamic_update_slice_in_dim, start_index=index * shape.tile_rows)
        return _map_along_rows(insert, results, apply_to_tile(index))

    zeros = _map_along_rows(zeros_for_all_tiles, jax.eval_shape(apply_to_tile, used_tiles))
    return lax.fori_loop(jnp.zeros_like(used_tiles), used_tiles, fill_tile, zeros)


def _map_along_rows(function: Callable[..., Array], *results: Found) -> Found:
    """Map a function over the arrays of stage results, telling it which `axis` holds the rows."""
    columns, records = zip(*results, strict=True)
    return Found(
        jax.tree.map(partial(function, axis=0), *columns),
        jax.tree.map(partial(function, axis=1), *records),
    )


def rows_to_copy(rows: int) -> int:
    """Round a number of rows up by at most an eighth, and to at least 4.

    Each size that is copied needs its own kernels to pad and to trim, so there should be few sizes.
    """
    step = 1 << max(rows.bit_length() - _COPIED_ROWS_BITS, 0)
    return max(math.ceil(rows / step) * step, _LEAST_COPIED_ROWS)


def pad_on_devices(lines: np.ndarray, rows: int, devices: Sequence[Device]) -> Array:
    """Copy lines to the devices, where each repeats its last column until it has `rows` columns."""

    def pad(stretch: Array) -> Array:
        return jnp.pad(stretch, ((0, 0), (0, rows - stretch.shape[1])), "edge")

    return _resize_on_devices(pad, rows, lines, _SPLIT_AXIS_1, devices)


def trim_on_devices(columns: PyTree, rows: int, devices: Sequence[Device]) -> PyTree:
    """Keep the first `rows` rows that each device has of a stage's columns."""

    def trim(stretches: PyTree) -> PyTree:
        return jax.tree.map(lambda stretch: stretch[:rows], stretches)

    return _resize_on_devices(trim, rows, columns, _SPLIT_AXIS_0, devices)


def fetch_from_devices(arrays: PyTree, devices: Sequence[Device]) -> list[PyTree]:
    """Return, for each device, its stretch of these arrays in NumPy. All copies run at once."""
    if len(devices) == 1:
        return [jax.device_get(arrays)]

    def stretch_on(device: Device, array: Array) -> Array:
        return next(shard.data for shard in array.addressable_shards if shard.device == device)

    return jax.device_get([jax.tree.map(partial(stretch_on, device), arrays) for device in devices])


def _resize_on_devices(
    resize: Callable[[PyTree], PyTree],
    rows: int,
    arrays: PyTree,
    spec: PartitionSpec,
    devices: Sequence[Device],
) -> PyTree:
    """Run `resize` on each device's stretch of the arrays, as a kernel that is keyed by `rows`."""
    shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)

    def lower(name: str) -> Lowered:
        return _jit_on_devices(resize, name, devices, (spec,), spec).lower(shapes)

    return Kernel.get(f"{resize.__name__} {rows} {shapes}", lower, devices, Tier.FLAT)(arrays)


def _jit_on_devices(
    function: Callable[..., PyTree],
    name: str,
    devices: Sequence[Device],
    in_specs: tuple[PartitionSpec, ...],
    out_specs: PyTree,
) -> Any:
    """Jit a function under this name, so that each device applies it to its own stretch.

    `in_specs` and `out_specs` say how arguments and results are divided, as for `jax.shard_map`.
    """
    mesh = Mesh(np.array(devices), "devices")
    if len(devices) > 1:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )
    program: Any = partial(function)  # a wrapper, so that naming it leaves `function` as it is
    program.__name__ = name
    return jax.jit(program, in_shardings=[NamedSharding(mesh, spec) for spec in in_specs])
