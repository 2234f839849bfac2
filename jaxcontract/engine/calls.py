"""Applying a stage to any number of rows, in calls of the one size that its kernel takes."""

import jax
import numpy as np

from jaxcontract.engine.backend import Backend, Shape
from jaxcontract.engine.compiler import Kernel, is_out_of_memory
from jaxcontract.engine.markets import RowNumbers, Selection
from jaxcontract.engine.stages import Found, Packed, Stage, kernel_for
from jaxcontract.numerics.pytree import PyTree, Structure
from jaxcontract.system.errors import JobError
from jaxcontract.system.memory import aligned_empty


class Caller:
    """Calls kernels on the devices of a back end. Several threads may use it at once."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._too_large: set[tuple[object, Shape]] = set()

    def kernel(self, stage: Stage, shape: Shape, record: Structure, shared: PyTree = ()) -> Kernel:
        """Asking for a kernel sets the compiler going, and does not wait for it."""
        return kernel_for(stage, record, shared, shape, self.backend.devices)

    def pieces(self, rows: RowNumbers, shape: Shape) -> list[RowNumbers]:
        """The rows of each call."""
        size = shape.rows * len(self.backend.devices)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def apply(
        self, stage: Stage, shape: Shape, record: Packed, rows: RowNumbers, shared: PyTree = ()
    ) -> Found:
        """What a stage finds for these `rows` of a record.

        Its columns have just those rows, and its own record may have padding after them.
        """
        program = stage, record.structure, jax.tree.structure(shared)
        while (program, shape) in self._too_large:
            shape = shape.halved()
        if len(pieces := self.pieces(rows, shape)) > 1:
            return _joined([self.apply(stage, shape, record, each, shared) for each in pieces])
        try:
            return self._call(stage, shape, record, rows, shared)
        # After its first call, a kernel's failures come as ValueError.
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            if shape.rows == 1:
                raise JobError(
                    "The device has too little memory for a single row. Ask for fewer types, "
                    "or free the device from other programs."
                ) from error
        self._too_large.add((program, shape))
        return self.apply(stage, shape, record, rows, shared)

    def _call(
        self, stage: Stage, shape: Shape, record: Packed, rows: RowNumbers, shared: PyTree
    ) -> Found:
        devices, count = len(self.backend.devices), len(rows)
        size = shape.rows * devices
        # With several devices, each works through all its tiles whatever the count.
        tiles = -(-count // shape.tile_rows) if devices == 1 else shape.tiles
        lines = _lines(record, rows, size, tiles * shape.tile_rows * devices, stage.dtype)
        kernel = self.kernel(stage, shape, record.structure, shared)
        packed, named = kernel(np.int32(tiles), lines, shared)
        return Found(
            jax.tree.map(np.asarray, packed),
            {name: np.asarray(values)[:count] for name, values in named.items()},
        )


def _joined(calls: list[Found]) -> Found:
    """What several calls found, as if one call had taken all their rows."""
    counts = [len(next(iter(each.columns.values()))) for each in calls]
    columns = jax.tree.map(lambda *parts: np.concatenate(parts), *(each.columns for each in calls))

    def side_by_side(*parts: np.ndarray) -> np.ndarray:
        return np.hstack([lines[:, :count] for lines, count in zip(parts, counts, strict=True)])

    return Found(jax.tree.map(side_by_side, *(each.record for each in calls)), columns)


def _lines(record: Packed, rows: RowNumbers, size: int, used: int, dtype: str) -> np.ndarray:
    """These rows of a record, in lines of the `size` that a kernel takes, of which `used` count."""
    place, count = as_place(rows), len(rows)
    is_packed = isinstance(record.lines, np.ndarray)
    if is_packed and record.lines.shape[1] == size and isinstance(place, slice) and not place.start:
        return record.lines  # as the stage before left them, padding and all
    lines = aligned_empty((len(record.lines), size), dtype)
    if is_packed:
        lines[:, :count] = record.lines[:, place]
    else:
        for line, given in zip(lines, record.lines, strict=True):
            line[:count] = given[place]
    # Copies of the last row fill its tile, and so hold up no loop.
    lines[:, count:used] = lines[:, count - 1 : count]
    return lines


def as_place(rows: RowNumbers) -> Selection:
    """Consecutive rows are copied much faster as a slice."""
    is_run = rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if is_run else rows
