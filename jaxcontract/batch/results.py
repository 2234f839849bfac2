"""What a sweep returns, and what `open_results` reads."""

import warnings
from collections.abc import Iterator, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcontract.batch import summary
from jaxcontract.batch.block import BOUNDS, MENUS, Options
from jaxcontract.batch.columns import label_names
from jaxcontract.batch.files import as_path
from jaxcontract.batch.labels import is_text, to_series
from jaxcontract.batch.limits import check_in_memory
from jaxcontract.batch.machine import usable_cores
from jaxcontract.batch.memory import MemoryParts
from jaxcontract.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxcontract.batch.store.reader import StoredParts

_TOO_LARGE = "Ask for fewer columns, or go through them with Results.batches()."
_TYPES_AT_ONCE = 2**16


class Menus(NamedTuple):
    """Arrays of shape (rows, types). An invalid row is NaN."""

    xi: NDArray[Any]
    reservation: NDArray[Any]
    fee: NDArray[Any]


class Results:
    """The rows of a sweep, in memory or in a folder. A folder is read only when rows are wanted."""

    def __init__(
        self, parts: "MemoryParts | StoredParts", solved: tuple[int, float] | None = None
    ) -> None:
        self._parts, self._solved = parts, solved

    def __len__(self) -> int:
        """The rows that are there, which in an unfinished folder are not all."""
        return self._parts.counts.total()

    @property
    def folder(self) -> Path | None:
        return self._parts.folder

    @property
    def options(self) -> Options:
        """The sweep's `menus`, `types` and `dtype`."""
        return self._parts.options

    @property
    def columns(self) -> list[str]:
        return list(self._parts.columns)

    @property
    def sweep(self) -> dict[str, Any]:
        """The sweep's `axes` and `fixed` values, as the manifest records them."""
        return self._parts.sweep

    @property
    def counts(self) -> dict[str, int]:
        """The number of rows with each status."""
        return dict(self._parts.counts)

    @property
    def total_rows(self) -> int:
        """The rows of the whole sweep."""
        return self._parts.layout.rows

    @property
    def is_finished(self) -> bool:
        return len(self) == self.total_rows

    def summary(self) -> str:
        """Each status with its count and remedy, the devices, and the defaults taken."""
        return summary.describe(self, self._parts.engines, self._parts.defaulted, self._solved)

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Arrow tables of consecutive rows, one for each part, for results of any size."""
        names = self._names(columns)
        return (self._parts.table(part, names) for part in self._parts.finished)

    def rows(
        self, numbers: Sequence[int] | NDArray[np.int64], columns: Sequence[str] | None = None
    ) -> pa.Table:
        """The rows with these numbers, in rising order, leaving out any that are unfinished.

        Only the parts that hold them are read.
        """
        names = self._names(columns)
        numbers = np.unique(list(numbers) if isinstance(numbers, Iterator | Set) else numbers)
        parts, places = np.divmod(numbers, self._parts.layout.part_rows)
        if len(numbers) and not 0 <= numbers[0] <= numbers[-1] < self.total_rows:
            raise InputError(
                f"Rows are numbered from 0 to {self.total_rows - 1:,}. Choose one of those."
            )
        wanted = sorted(set(self._parts.finished) & set(np.unique(parts).tolist()))
        return self._joined(
            [self._parts.table(part, names).take(places[parts == part]) for part in wanted], names
        )

    def to_arrow(self, columns: Sequence[str] | None = None) -> pa.Table:
        names = self._names(columns)
        if self.folder is not None:
            options = replace(self.options, menus=not set(MENUS).isdisjoint(names))
            share = 1 if options.menus else len(names) / len(self.columns)
            check_in_memory(int(len(self) * share), options, _TOO_LARGE)
        return self._joined(list(self.batches(names)), names)

    def to_pandas(self, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """A row for each setting, in the order given."""
        table = self.to_arrow(columns)
        labels = [each for each in label_names(self.columns) if not is_text(self._type(each))]
        special = {
            at: name for at, name in enumerate(table.column_names) if name in (*MENUS, *labels)
        }
        frame = table.select(
            [at for at in range(table.num_columns) if at not in special]
        ).to_pandas()
        for at, name in special.items():
            column = table.column(at)
            cells = _menu_cells(column, self.options.types) if name in MENUS else to_series(column)
            frame.insert(at, name, cells, allow_duplicates=True)
        return frame

    def to_xarray(self) -> "xr.Dataset":
        """A dimension for each swept parameter. A table or a sampled design is one dimension."""
        from jaxcontract.batch.dataset import to_dataset

        return to_dataset(self)

    def export(self, file: str | Path, *, menus: bool = False, overwrite: bool = False) -> None:
        """Write one CSV, TSV, xlsx or Parquet file. With `menus`, each type gets a row."""
        from jaxcontract.batch.export import export

        export(self, file, menus=menus, overwrite=overwrite)

    def menus(self) -> Menus:
        """Every row's types, reservations and fees."""
        self.require_menus()
        if isinstance(self._parts, MemoryParts):
            outputs = self._parts.outputs
            return _with_types(*(outputs[name] for name in (*BOUNDS, *MENUS)))
        return menus_of(self.to_arrow([*BOUNDS, *MENUS]), self.options.types)

    def require_menus(self) -> None:
        if not self.options.menus:
            raise InputError(
                "These results have no menus. Run the sweep with --menus (menus=True in Python)."
            )

    def __repr__(self) -> str:
        return f"{summary.preview(self)}\n{self.summary()}"

    def _repr_html_(self) -> str:
        return summary.preview_html(self)

    def _names(self, columns: Sequence[str] | None) -> list[str]:
        if columns is None:
            return self.columns
        names = [columns] if isinstance(columns, str) else list(columns)
        for name in names:
            if name not in self._parts.columns:
                raise InputError(
                    f"The results have no column {name!r}. {suggest(name, self.columns)}"
                )
        return (
            sorted(names, key=self.columns.index) if isinstance(columns, set | frozenset) else names
        )

    def _type(self, name: str) -> pa.DataType:
        return self._parts.schema.field(name).type

    def _joined(self, tables: list[pa.Table], names: list[str]) -> pa.Table:
        if tables:
            return pa.concat_tables(tables)
        return pa.Table.from_batches([], pa.schema(map(self._parts.schema.field, names)))


def open_results(folder: str | Path) -> Results:
    """The results in a folder. If it is unfinished, a warning says so, and they have fewer rows."""
    from jaxcontract.batch.store.reader import StoredParts

    results = Results(StoredParts(as_path(folder, "folder")))
    if not results.is_finished:
        warnings.warn(summary.unfinished(results), stacklevel=2)
    return results


def menus_of(table: pa.Table, types: int) -> Menus:
    """The menus in a table that has their columns and the bounds."""
    bounds = (table[name].to_numpy() for name in BOUNDS)
    items = (table[name].combine_chunks().flatten().to_numpy().reshape(-1, types) for name in MENUS)
    return _with_types(*bounds, *items)


def _menu_cells(column: pa.ChunkedArray, types: int) -> NDArray[np.object_]:
    """An array for each row, four times as fast as by Arrow's own way."""
    parts = (part.flatten().to_numpy().reshape(-1, types) for part in column.chunks)
    return np.fromiter(chain.from_iterable(parts), object, len(column))


def _with_types(*arrays: NDArray[Any]) -> Menus:
    low, high, reservation, fee = arrays
    low = np.where(np.isnan(reservation[:, -1]), np.nan, low)
    xi, shares = np.empty_like(reservation), np.linspace(0, 1, reservation.shape[1])
    size = max(_TYPES_AT_ONCE // len(shares), 1)

    def fill(rows: range) -> None:
        for start in rows:
            at = slice(start, start + size)
            with np.errstate(invalid="ignore"):
                np.multiply((high[at] - low[at])[:, None], shares, out=xi[at], casting="same_kind")
                xi[at] += low[at, None]
            xi[at, -1] = np.where(np.isnan(low[at]), np.nan, high[at])

    # Most of the time goes on fresh memory, which each core can fetch for itself.
    starts, cores = range(0, len(xi), size), usable_cores()
    length = -(-len(starts) // cores) or 1
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(fill, (starts[at : at + length] for at in range(0, len(starts), length))))
    return Menus(xi, reservation, fee)
