"""Applying a stage to any number of rows, in calls of the one size that its kernel takes.

The rows of a call are dealt out evenly among the devices. A call is as large as the back end likes,
unless the compiler says that it would not fit in memory, or it turns out not to.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import partial
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxcontract.engine import transfers
from jaxcontract.engine.backend import Backend, Shape
from jaxcontract.engine.compiler import Kernel, is_out_of_memory, own_settings
from jaxcontract.engine.markets import RowNumbers, Selection
from jaxcontract.engine.stages import Found, Packed, Packing, Stage, form_of, kernel_for
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.system.errors import JobError
from jaxcontract.system.memory import aligned_empty
from jaxcontract.system.sharing import share

Piece = TypeVar("Piece")
Done = TypeVar("Done")

_USABLE_MEMORY = 0.9
"""The rest is left for the gaps between buffers."""


class Work(NamedTuple):
    """All that a call needs but the numbers of its rows."""

    stage: Stage
    shape: Shape
    """That which the back end would like."""
    record: Packed
    shared: PyTree = ()
    """Further arguments of the stage, which are the same for all rows."""


class Caller:
    """Calls kernels on the devices of a back end. Several threads may use it at once."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._pool = ThreadPoolExecutor(backend.threads, "jaxcontract-call")
        self._too_large: set[tuple[object, Shape]] = set()

    def afresh(self) -> Self:
        """For another job. It has the same threads, but has never run out of memory."""
        caller = copy(self)
        caller._too_large = set()
        return caller

    def map(self, task: Callable[[Piece], Done], pieces: Iterable[Piece]) -> list[Done]:
        """Do a task for each piece on the back end's threads, which alone may make calls."""
        return list(self._pool.map(partial(_with_own_settings, task), pieces))

    def kernel(self, stage: Stage, shape: Shape, packing: Packing, shared: PyTree = ()) -> Kernel:
        """Asking for a kernel sets the compiler going, and does not wait for it."""
        return kernel_for(stage, packing, shared, shape, self.backend.devices)

    def apply(self, work: Work, rows: RowNumbers) -> Found:
        """What a stage finds for these `rows` of a record.

        Its columns have just those rows, and its own record may have padding after them.
        """
        return _joined([found for _, found in self._calls(work, rows)])

    def spread(
        self, work: Work, rows: RowNumbers, take: Callable[[RowNumbers, Found], Done]
    ) -> list[Done]:
        """Like `apply`, but idle threads help, and nothing is joined.

        `take` is given some of the rows and what was found for them, and its results are returned
        in the order of the rows.
        """

        def do_piece(piece: RowNumbers) -> list[Done]:
            with own_settings():
                return [take(own, found) for own, found in self._calls(work, piece)]

        pieces = self._pieces(rows, self.fitting_shape(work))
        return [done for of_piece in share(self._pool, do_piece, pieces) for done in of_piece]

    def fitting_shape(self, work: Work) -> Shape:
        """The shape of the work, halved until a device has room for a call from every thread."""
        shape = work.shape
        while True:
            while (_program(work), shape) in self._too_large:
                shape = shape.halved()
            if self.backend.memory is None or shape.rows == 1:
                return shape
            room = _USABLE_MEMORY * self.backend.memory / self.backend.threads
            if (needed := self._memory(work, shape, room)) <= room:
                return shape
            # Memory grows with the rows, so the shapes in between need not be compiled.
            most_rows = max(shape.rows * room / needed, 1)
            while shape.rows > most_rows:
                shape = shape.halved()

    def _memory(self, work: Work, shape: Shape, room: float) -> float:
        """The bytes that a call needs. If the compiler itself runs out, they exceed the `room`."""
        try:
            return self.kernel(work.stage, shape, work.record.packing, work.shared).memory()
        except jax.errors.JaxRuntimeError as error:
            if not is_out_of_memory(error):
                raise
        self._too_large.add((_program(work), shape))
        return 1.5 * room

    def _pieces(self, rows: RowNumbers, shape: Shape) -> list[RowNumbers]:
        """The rows of each call."""
        size = shape.rows * len(self.backend.devices)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _calls(self, work: Work, rows: RowNumbers) -> Iterator[tuple[RowNumbers, Found]]:
        """For each call and each device in it, the rows that it had and what it found."""
        while len(rows):
            shape = self.fitting_shape(work)
            size = shape.rows * len(self.backend.devices)
            try:
                found = self._call(work._replace(shape=shape), rows[:size])
            # After its first call, a kernel's failures come as ValueError.
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
                if shape.rows == 1:
                    raise JobError(
                        "The device has too little memory for a single row. Ask for fewer types or "
                        "items, or free the device from other programs."
                    ) from error
                # Threads that fail together name the same shape, so it is halved only once.
                self._too_large.add((_program(work), shape))
            else:
                yield from found
                rows = rows[size:]

    def _call(self, work: Work, rows: RowNumbers) -> list[tuple[RowNumbers, Found]]:
        stage, shape, record, shared = work
        devices = self.backend.devices
        shares = np.array_split(rows, len(devices)) if len(devices) > 1 else [rows]
        tiles = -(-len(shares[0]) // shape.tile_rows)
        copied = shape.rows
        if self.backend.memory is not None:
            copied = min(transfers.rows_to_copy(len(shares[0])), copied)

        lines: PyTree = _lines(record, shares, copied, tiles * shape.tile_rows, stage.dtype)
        if copied < shape.rows:
            lines = transfers.padded(lines, shape.rows, devices)
        found = self.kernel(stage, shape, record.packing, shared)(np.int32(tiles), lines, shared)
        if copied < shape.rows:
            found = found._replace(columns=transfers.trimmed(found.columns, copied, devices))

        return [
            (own, Found({name: each[: len(own)] for name, each in columns.items()}, following))
            for own, (columns, following) in zip(
                shares, transfers.fetched(found, devices), strict=True
            )
            if len(own)
        ]


def _with_own_settings(task: Callable[[Piece], Done], piece: Piece) -> Done:
    with own_settings():
        return task(piece)


def _program(work: Work) -> object:
    """What tells one kernel from another, apart from its shape."""
    return work.stage, work.record.packing, form_of(work.shared)


def _joined(calls: list[Found]) -> Found:
    """What several calls found, as if one call had taken all their rows."""
    if len(calls) == 1:
        return calls[0]
    counts = [len(next(iter(each.columns.values()))) for each in calls]
    columns = jax.tree.map(lambda *parts: np.concatenate(parts), *(each.columns for each in calls))

    def side_by_side(*parts: np.ndarray) -> np.ndarray:
        return np.hstack([lines[:, :count] for lines, count in zip(parts, counts, strict=True)])

    return Found(columns, jax.tree.map(side_by_side, *(each.record for each in calls)))


def _lines(
    record: Packed, shares: list[RowNumbers], size: int, used: int, dtype: str
) -> np.ndarray:
    """A record's lines with `size` columns for each device's rows, of which `used` count."""
    is_packed = isinstance(record.lines, np.ndarray)
    if is_packed and len(shares) == 1 and record.lines.shape[1] == size:
        place = as_place(shares[0])
        if isinstance(place, slice) and not place.start:
            return record.lines  # as the stage before left them, padding and all
    lines = aligned_empty((len(record.lines), len(shares) * size), dtype)
    for own, rows in zip(np.split(lines, len(shares), axis=1), shares, strict=True):
        rows = rows if len(rows) else shares[0]  # an idle device needs something harmless to do
        place, count = as_place(rows), len(rows)
        if is_packed:
            own[:, :count] = record.lines[:, place]
        else:
            for line, given in zip(own, record.lines, strict=True):
                line[:count] = given[place]
        # Copies of the last row fill its tile, and so hold up no loop.
        own[:, count:used] = own[:, count - 1 : count]
    return lines


def as_place(rows: RowNumbers) -> Selection:
    """Consecutive rows are copied much faster as a slice."""
    is_run = rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if is_run else rows
