"""Applying a stage to any number of rows, in calls of the one size that its kernel takes."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxcontract.engine.backend import Backend, Shape
from jaxcontract.engine.compiler import Kernel, is_out_of_memory
from jaxcontract.engine.markets import RowNumbers, Selection
from jaxcontract.engine.stages import Found, Packed, Stage, kernel_for
from jaxcontract.numerics.pytree import PyTree, Structure
from jaxcontract.settings.block import aligned_empty
from jaxcontract.system.errors import JobError


class Caller:
    """Calls kernels on the devices of a back end. Several threads may use it at once."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._too_large: set[tuple[Stage, Shape]] = set()

    def kernel(self, stage: Stage, shape: Shape, record: Structure, shared: PyTree = ()) -> Kernel:
        """Asking for a kernel sets the compiler going, and does not wait for it."""
        return kernel_for(stage, record, shared, shape, self.backend.devices)

    def apply(
        self, stage: Stage, shape: Shape, record: Packed, rows: RowNumbers, shared: PyTree = ()
    ) -> Iterator[tuple[slice, Found]]:
        """For each call, which of these `rows` of the record it took, and what it found."""
        start = 0
        while start < len(rows):
            while (stage, shape) in self._too_large:
                shape = shape.halved()
            size = shape.tile_rows * shape.tiles * len(self.backend.devices)
            piece = slice(start, start + size)
            try:
                found = self._call(stage, shape, record, rows[piece], shared)
            # After its first call, a kernel's failures come as ValueError.
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
                if shape.tile_rows * shape.tiles == 1:
                    raise JobError(
                        "The device has too little memory for a single row. Ask for fewer types, "
                        "or free the device from other programs."
                    ) from error
                self._too_large.add((stage, shape))
            else:
                yield piece, found
                start += size

    def _call(
        self, stage: Stage, shape: Shape, record: Packed, rows: RowNumbers, shared: PyTree
    ) -> Found:
        devices, count = len(self.backend.devices), len(rows)
        size = shape.tile_rows * shape.tiles * devices
        # With several devices, each works through all its tiles whatever the count.
        tiles = -(-count // shape.tile_rows) if devices == 1 else shape.tiles
        lines, place = aligned_empty((len(record.lines), size), stage.dtype), as_place(rows)
        if isinstance(record.lines, np.ndarray):
            lines[:, :count] = record.lines[:, place]
        else:
            for line, given in zip(lines, record.lines, strict=True):
                line[:count] = given[place]
        # Copies of the last row fill its tile, and so hold up no loop.
        lines[:, count : tiles * shape.tile_rows * devices] = lines[:, count - 1 : count]

        kernel = self.kernel(stage, shape, record.structure, shared)
        packed, named = kernel(np.int32(tiles), lines, shared)
        return Found(
            jax.tree.map(lambda lines: np.asarray(lines)[:, :count], packed),
            {name: np.asarray(values)[:count] for name, values in named.items()},
        )


def as_place(rows: RowNumbers) -> Selection:
    """Consecutive rows are copied much faster as a slice."""
    is_run = rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if is_run else rows
