"""Applying a stage to any number of rows, in calls of the one size that its kernel takes.

The rows of a call are divided evenly among the devices, and padded to the kernel's size. A call is
as large as the back end likes, unless the compiler says that it would not fit in memory, or it
turns out not to. Then the kernel's shape is halved until it fits.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from itertools import chain
from typing import Self, TypeVar

import jax
import numpy as np

from jaxcontract.engine import kernels
from jaxcontract.engine.backend import Backend
from jaxcontract.engine.compiler import is_out_of_memory, own_settings
from jaxcontract.engine.kernels import Work, kernel_for
from jaxcontract.engine.markets import RowIndex, RowNumbers
from jaxcontract.engine.stages import Found, Packed
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.system.errors import JobError
from jaxcontract.system.memory import aligned_empty
from jaxcontract.system.sharing import share

T = TypeVar("T")
R = TypeVar("R")

_USABLE_MEMORY = 0.9
"""The share of a device's memory that calls may fill. The rest is for the gaps between buffers."""


class Caller:
    """Calls kernels on the devices of a back end. Several threads may use it at once."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._pool = ThreadPoolExecutor(backend.threads, "jaxcontract-call")
        self._too_large: set[str] = set()  # the keys of the kernels that have run out of memory

    def afresh(self) -> Self:
        """Return a copy for another job, with the same threads and no record of lacking memory."""
        fresh = copy(self)
        fresh._too_large = set()
        return fresh

    def map(self, task: Callable[[T], R], arguments: Iterable[T]) -> list[R]:
        """Run a task for each argument on the back end's threads, and return the results in order.

        Call `apply` and `spread` only from such a task. It runs under the engine's JAX settings,
        and the number of threads bounds the memory that calls take at once.
        """
        return list(self._pool.map(own_settings()(task), arguments))

    def apply(self, work: Work, rows: RowNumbers) -> Found:
        """Apply a stage to these `rows` of its record, on this thread.

        The result's columns have exactly those rows. Its record may have padding after them.
        """
        return _concatenate([result for _, result in self._call_in_turn(work, rows)])

    def spread(
        self, work: Work, rows: RowNumbers, consume: Callable[[RowNumbers, Found], R]
    ) -> list[R]:
        """Apply a stage to these `rows` of its record, letting idle threads take some of the calls.

        The results are never joined. Instead `consume` gets the rows that a device had in a call
        and the result for them. What it returns is listed in the order of the rows.
        """

        @own_settings()
        def call_and_consume(call_rows: RowNumbers) -> list[R]:
            return [consume(some, result) for some, result in self._call_in_turn(work, call_rows)]

        size = self._fit_to_memory(work).shape.rows * len(self.backend.devices)
        calls = [rows[start : start + size] for start in range(0, len(rows), size)]
        return list(chain.from_iterable(share(self._pool, call_and_consume, calls)))

    def _fit_to_memory(self, work: Work) -> Work:
        """Halve the work's kernel until a device has room for a call from every thread."""
        while work.key() in self._too_large:
            work = work.halved()
        if self.backend.memory is None or work.shape.rows == 1:
            return work
        try:
            needed = kernel_for(work, self.backend.devices).memory()
        except jax.errors.JaxRuntimeError as error:  # even compiling can run out of memory
            if not is_out_of_memory(error):
                raise
            self._too_large.add(work.key())
            return self._fit_to_memory(work)
        budget = _USABLE_MEMORY * self.backend.memory / self.backend.threads
        if needed <= budget:
            return work
        # Memory grows with the rows, so the shapes in between need not be compiled.
        most_rows = max(work.shape.rows * budget / needed, 1)
        while work.shape.rows > most_rows:
            work = work.halved()
        return self._fit_to_memory(work)

    def _call_in_turn(self, work: Work, rows: RowNumbers) -> Iterator[tuple[RowNumbers, Found]]:
        """Make as many calls as the rows need, and yield each device's rows and result in each.

        A call that runs out of memory is made again with a smaller kernel.
        """
        while len(rows):
            fitted = self._fit_to_memory(work)
            size = fitted.shape.rows * len(self.backend.devices)
            try:
                results = self._call_once(fitted, rows[:size])
            # After its first call, a kernel's failures come as ValueError.
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
                if fitted.shape.rows == 1:
                    raise JobError(
                        "The device has too little memory for a single row. Ask for fewer types or "
                        "items, or free the device from other programs."
                    ) from error
                # Threads that fail together name the same kernel, so it is halved only once.
                self._too_large.add(fitted.key())
            else:
                yield from results
                rows = rows[size:]

    def _call_once(self, work: Work, rows: RowNumbers) -> list[tuple[RowNumbers, Found]]:
        """Make one kernel call, and return the rows and the result of each device that had any."""
        stage, shape, record, shared = work
        devices = self.backend.devices
        rows_by_device = np.array_split(rows, len(devices)) if len(devices) > 1 else [rows]
        most_rows = len(rows_by_device[0])
        used_tiles = math.ceil(most_rows / shape.tile_rows)
        copied_rows = shape.rows
        if self.backend.memory is not None:  # a GPU, to which little padding should be copied
            copied_rows = min(kernels.rows_to_copy(most_rows), shape.rows)

        used_rows = used_tiles * shape.tile_rows
        lines: PyTree = _gather_lines(record, rows_by_device, copied_rows, used_rows, stage.dtype)
        if copied_rows < shape.rows:
            lines = kernels.pad_on_devices(lines, shape.rows, devices)
        result = kernel_for(work, devices)(np.int32(used_tiles), lines, shared)
        if copied_rows < shape.rows:
            trimmed = kernels.trim_on_devices(result.columns, copied_rows, devices)
            result = result._replace(columns=trimmed)

        results = []
        fetched = kernels.fetch_from_devices(result, devices)
        for device_rows, padded in zip(rows_by_device, fetched, strict=True):
            if count := len(device_rows):
                columns = {name: values[:count] for name, values in padded.columns.items()}
                results.append((device_rows, Found(columns, padded.record)))
        return results


def _concatenate(results: list[Found]) -> Found:
    """Join the results of several calls, as if one call had taken all their rows."""
    if len(results) == 1:
        return results[0]
    columns, records = zip(*results, strict=True)
    row_counts = [len(jax.tree.leaves(named)[0]) for named in columns]

    def join_lines(*padded: np.ndarray) -> np.ndarray:
        pairs = zip(padded, row_counts, strict=True)
        return np.hstack([lines[:, :count] for lines, count in pairs])

    joined_columns = jax.tree.map(lambda *arrays: np.concatenate(arrays), *columns)
    return Found(joined_columns, jax.tree.map(join_lines, *records))


def _gather_lines(
    record: Packed, rows_by_device: list[RowNumbers], size: int, used: int, dtype: str
) -> np.ndarray:
    """Copy some rows of a record into a kernel's input, which has `size` columns for each device.

    A device's columns start with its rows. Copies of its last row follow up to column `used`, the
    end of the last tile that the kernel will read. Any further columns are not initialised.
    """
    is_one_array = isinstance(record.lines, np.ndarray)
    if is_one_array and len(rows_by_device) == 1 and record.lines.shape[1] == size:
        index = as_index(rows_by_device[0])
        if isinstance(index, slice) and index.start == 0:
            return record.lines  # as the stage before left them, padding and all

    lines = aligned_empty((len(record.lines), len(rows_by_device) * size), dtype)
    stretches = np.split(lines, len(rows_by_device), axis=1)
    for stretch, rows in zip(stretches, rows_by_device, strict=True):
        if not len(rows):
            rows = rows_by_device[0]  # an idle device needs something harmless to do
        index = as_index(rows)
        count = len(rows)
        if is_one_array:
            stretch[:, :count] = record.lines[:, index]
        else:
            for line, source in zip(stretch, record.lines, strict=True):
                line[:count] = source[index]
        # Padding that repeats a real row holds up no loop.
        stretch[:, count:used] = stretch[:, count - 1 : count]
    return lines


def as_index(rows: RowNumbers) -> RowIndex:
    """Return consecutive rows as a slice, which NumPy copies much faster. Others stay an array."""
    is_consecutive = rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if is_consecutive else rows
