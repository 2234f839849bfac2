"""Reading the rows of a sweep, wherever they are. Summaries, exports and grids build on this."""

from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.grid import types_of_menus
from jaxcontract.model.terms import MENUS
from jaxcontract.results.memory import MemoryParts
from jaxcontract.settings.options import Options, check_in_memory
from jaxcontract.settings.parameters import BOUNDS
from jaxcontract.store.columns import label_names
from jaxcontract.system.errors import InputError, suggest
from jaxcontract.tables.labels import is_text, to_series

if TYPE_CHECKING:
    import pandas as pd

    from jaxcontract.store.reader import StoredParts

_TOO_LARGE = "Ask for fewer columns, or go through them with Results.batches()."


class Menus(NamedTuple):
    """Arrays of shape (rows, types). An invalid row is NaN."""

    xi: NDArray[np.floating]
    reservation: NDArray[np.floating]
    fee: NDArray[np.floating]


class ResultRows:
    """The part of `Results` that only reads."""

    def __init__(
        self, parts: "MemoryParts | StoredParts", solved: tuple[int, float] | None = None
    ) -> None:
        self._parts, self._solved = parts, solved

    def __len__(self) -> int:
        """The rows that are there, which in an unfinished folder are not all."""
        return self._parts.counts.total()

    @property
    def folder(self) -> Path | None:
        """Where they are stored, or None in memory."""
        return self._parts.folder

    @property
    def options(self) -> Options:
        """The sweep's `menus`, `types` and `dtype`."""
        return self._parts.options

    @property
    def columns(self) -> list[str]:
        """The names of the columns, in order."""
        return list(self._parts.columns)

    @property
    def sweep(self) -> dict[str, Any]:
        """The sweep's `axes` and `fixed` values, as the manifest records them."""
        return self._parts.sweep

    @property
    def demands(self) -> dict[str, OwnDemand]:
        """The user's own demands that the sweep used, by name, as another sweep takes them."""
        return {name: OwnDemand.of_curves(name, own) for name, own in self._parts.curves.items()}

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
        """Whether every row of the sweep is there."""
        return len(self) == self.total_rows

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
        tables = [self._parts.table(part, names).take(places[parts == part]) for part in wanted]
        return self._joined(tables, names)

    def to_arrow(self, columns: Sequence[str] | None = None) -> pa.Table:
        """An Arrow table with a row for each setting."""
        names = self._names(columns)
        if self.folder is not None:
            options = replace(self.options, menus=not set(MENUS).isdisjoint(names))
            share = 1 if options.menus else len(names) / len(self.columns)
            check_in_memory(int(len(self) * share), options, _TOO_LARGE)
        return self._joined(list(self.batches(names)), names)

    def to_pandas(self, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """A DataFrame with a row for each setting, in the order given."""
        table, schema = self.to_arrow(columns), self._parts.schema
        names = table.column_names
        labels = [
            each for each in label_names(self.columns) if not is_text(schema.field(each).type)
        ]
        special = {at: name for at, name in enumerate(names) if name in (*MENUS, *labels)}
        frame = table.select([at for at in range(len(names)) if at not in special]).to_pandas()
        for at, name in special.items():
            column = table.column(at)
            cells = _menu_cells(column, self.options.types) if name in MENUS else to_series(column)
            frame.insert(at, name, cells, allow_duplicates=True)
        return frame

    def menus(self) -> Menus:
        """A named tuple of `xi`, `reservation` and `fee`, each of shape `(rows, types)`.

        Raises:
            InputError: The sweep was run without `menus`.
        """
        self.require_menus()
        if isinstance(self._parts, MemoryParts):
            outputs = self._parts.outputs
            return _with_types(*(outputs[name] for name in (*BOUNDS, *MENUS)))
        return menus_of(self.to_arrow([*BOUNDS, *MENUS]), self.options.types)

    def require_menus(self) -> None:
        """Raise `InputError` unless the sweep was run with `menus`."""
        if not self.options.menus:
            raise InputError(
                "These results have no menus. Run the sweep with --menus (menus=True in Python)."
            )

    def _names(self, columns: Sequence[str] | None) -> list[str]:
        if columns is None:
            return self.columns
        names = [columns] if isinstance(columns, str) else list(columns)
        for name in names:
            if name not in self._parts.columns:
                raise InputError(
                    f"The results have no column {name!r}. {suggest(name, self.columns)}"
                )
        is_unordered = isinstance(columns, set | frozenset)
        return sorted(names, key=self.columns.index) if is_unordered else names

    def _joined(self, tables: list[pa.Table], names: list[str]) -> pa.Table:
        if tables:
            return pa.concat_tables(tables)
        return pa.Table.from_batches([], pa.schema(map(self._parts.schema.field, names)))


def menus_of(table: pa.Table, types: int) -> Menus:
    """The menus in a table that has their columns and the bounds."""
    bounds = (table[name].to_numpy() for name in BOUNDS)
    items = (table[name].combine_chunks().flatten().to_numpy().reshape(-1, types) for name in MENUS)
    return _with_types(*bounds, *items)


def _menu_cells(column: pa.ChunkedArray, types: int) -> NDArray[np.object_]:
    """An array for each row, four times as fast as by Arrow's own way."""
    parts = (part.flatten().to_numpy().reshape(-1, types) for part in column.chunks)
    return np.fromiter(chain.from_iterable(parts), object, len(column))


def _with_types(*arrays: NDArray[np.floating]) -> Menus:
    low, high, reservation, fee = arrays
    return Menus(types_of_menus(low, high, reservation), reservation, fee)
