"""Reading the rows of a sweep, whether they are in memory or in a folder.

Rows come in *parts*, which are runs of consecutive rows. `store.reader.StoredParts` reads them from
a folder, and `MemoryParts` makes them from the solver's arrays. `ResultRows` works with either.
"""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.grid import types_of_menus
from jaxcontract.model.terms import MENU_FIELDS
from jaxcontract.settings.block import Outputs
from jaxcontract.settings.factors import axis_length, axis_names, axis_values
from jaxcontract.settings.options import Options, check_in_memory
from jaxcontract.settings.parameters import BOUNDS
from jaxcontract.settings.product import Settings
from jaxcontract.store.columns import (
    count_statuses,
    label_names,
    parameter_names,
    result_schema,
    result_table,
)
from jaxcontract.store.layout import Layout
from jaxcontract.system.errors import InputError, suggest
from jaxcontract.tables.labels import is_text, to_series

if TYPE_CHECKING:
    import pandas as pd

    from jaxcontract.store.reader import StoredParts

_TOO_LARGE = "Ask for fewer columns, or go through them with Results.batches()."


class Menus(NamedTuple):
    """The menu of each row, as arrays of shape (rows, types). An invalid row is NaN."""

    xi: NDArray[np.floating]
    """The types ξ, in rising order."""
    reservation: NDArray[np.floating]
    """The reservation K that each type takes."""
    fee: NDArray[np.floating]
    """The fee P that each type pays."""


@dataclass
class MemoryParts:
    """The parts of a sweep that was never written, with the attributes of `StoredParts`."""

    settings: Settings
    """The parameters and labels of every row."""
    options: Options
    """The `menus`, `types` and `dtype` with which the rows were solved."""
    layout: Layout
    """How the rows are cut into parts."""
    outputs: Outputs
    """The solver's answers by name, each as one array over all rows."""
    engines: set[str]
    """The devices and precision that solved the rows, in words for the summary."""
    folder = None

    def __post_init__(self) -> None:
        settings = self.settings
        self.schema = result_schema(settings.label_types, self.options, settings.parameters)
        self.columns = self.schema.names
        self.defaulted = settings.defaulted
        self.curves = settings.curves
        self.finished = list(self.layout.parts)
        self.counts = Counter(count_statuses(self.outputs["status"]))

    @cached_property
    def sweep(self) -> dict[str, Any]:
        """The sweep's `axes` and `fixed` values, as a manifest would record them."""
        return self.settings.describe()

    @cached_property
    def empty_bounds(self) -> Mapping[str, np.ndarray]:
        """For each bound that is a column of a table of settings, which of its cells were empty."""
        return self.settings.empty_bounds()

    def table(self, part: int, names: Sequence[str]) -> pa.Table:
        """The columns `names` of one part."""
        start, stop = self.layout.span(part)
        outputs = {name: values[start:stop] for name, values in self.outputs.items()}
        schema = pa.schema(map(self.schema.field, names))
        return result_table(self.settings.block(start, stop), outputs, schema)


class ResultRows:
    """The base class of `Results`, with the members that read rows.

    `solved` is the number of rows that this process has just solved, and the seconds it took.
    """

    def __init__(
        self, parts: "MemoryParts | StoredParts", solved: tuple[int, float] | None = None
    ) -> None:
        self._parts, self._solved = parts, solved

    def __len__(self) -> int:
        """The number of finished rows. In an unfinished folder it is below `total_rows`."""
        return self._parts.counts.total()

    @property
    def folder(self) -> Path | None:
        """The folder that holds the results, or None if they are in memory."""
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
        """The number of rows in the whole sweep, finished or not."""
        return self._parts.layout.rows

    @property
    def is_finished(self) -> bool:
        """Whether every row of the sweep is finished."""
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
            options = replace(self.options, menus=not set(MENU_FIELDS).isdisjoint(names))
            # The memory that is needed is counted in rows of all columns.
            share = 1 if options.menus else len(names) / len(self.columns)
            check_in_memory(int(len(self) * share), options, _TOO_LARGE)
        return self._joined(list(self.batches(names)), names)

    def to_pandas(self, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """A DataFrame with a row for each setting, in the order given."""
        table = self.to_arrow(columns)
        # Arrow's own conversion is slow for menus, and changes the type of some labels.
        labels = label_names(self.columns)
        by_hand = {
            place: field.name
            for place, field in enumerate(table.schema)
            if field.name in MENU_FIELDS or (field.name in labels and not is_text(field.type))
        }
        by_arrow = [place for place in range(table.num_columns) if place not in by_hand]
        frame = table.select(by_arrow).to_pandas()
        for place, name in by_hand.items():
            column = table.column(place)
            cells = (
                _menu_cells(column, self.options.types)
                if name in MENU_FIELDS
                else to_series(column)
            )
            frame.insert(place, name, cells, allow_duplicates=True)
        return frame

    def menus(self) -> Menus:
        """A named tuple of `xi`, `reservation` and `fee`, each of shape `(rows, types)`.

        Raises:
            InputError: The sweep was run without `menus`.
        """
        self.require_menus()
        if isinstance(self._parts, MemoryParts):
            low, high, reservation, fee = (
                self._parts.outputs[name] for name in (*BOUNDS, *MENU_FIELDS)
            )
            return Menus(types_of_menus(low, high, reservation), reservation, fee)
        return menus_of(self.to_arrow([*BOUNDS, *MENU_FIELDS]), self.options.types)

    def require_menus(self) -> None:
        """Raise `InputError` unless the sweep was run with `menus`."""
        if not self.options.menus:
            raise InputError(
                "These results have no menus. Run the sweep with --menus (menus=True in Python)."
            )

    def _names(self, columns: Sequence[str] | None) -> list[str]:
        """Check the columns that a user asked for. None stands for all of them."""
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
        """Join tables of the columns `names`. Without any, the empty table still has its types."""
        if tables:
            return pa.concat_tables(tables)
        return pa.Table.from_batches([], pa.schema(map(self._parts.schema.field, names)))


def columns_without_menus(results: ResultRows) -> list[str]:
    """The names of the columns that have one value for each row."""
    return [name for name in results.columns if name not in MENU_FIELDS]


def menus_of(table: pa.Table, types: int) -> Menus:
    """The menus in a table of results that has the bounds, the reservations and the fees."""
    low, high = (table[name].to_numpy() for name in BOUNDS)
    reservation, fee = (
        table[name].combine_chunks().flatten().to_numpy().reshape(-1, types) for name in MENU_FIELDS
    )
    return Menus(types_of_menus(low, high, reservation), reservation, fee)


def axis_positions(results: ResultRows, numbers: ArrayLike) -> tuple[np.ndarray, ...]:
    """For each axis of the sweep, the position along it of each row with one of these numbers."""
    lengths = [axis_length(axis) for axis in results.sweep["axes"]]
    return np.unravel_index(np.asarray(numbers), lengths) if lengths else ()


def bounds_left_empty(results: ResultRows, numbers: np.ndarray) -> dict[str, NDArray[np.bool_]]:
    """For each bound, whether each row with one of these numbers is known to have left it empty.

    Results hold the bounds that were used, so only the record of the sweep can tell.
    """
    axes, fixed = results.sweep["axes"], results.sweep["fixed"]
    is_empty = {
        name: np.full(len(numbers), np.isnan(float(fixed.get(name, "nan")))) for name in BOUNDS
    }
    for axis, positions in zip(axes, axis_positions(results, numbers), strict=True):
        for name in is_empty.keys() & axis_names(axis):
            if "values" in axis:
                is_empty[name] = np.isnan(axis_values(axis))[positions]
            elif name in results._parts.empty_bounds:
                is_empty[name] = results._parts.empty_bounds[name][positions]
            else:  # a range, a design, or a table in a folder that has no such record
                is_empty[name][:] = False
    return is_empty


def columns_of_settings(results: ResultRows) -> list[str]:
    """The names of the labels and the parameters, which are all that is needed to sweep again.

    Warns if the folder is too old to tell which bounds its table of settings left empty.
    """
    in_tables = [name for axis in results.sweep["axes"] for name in axis.get("columns", ())]
    recorded = results._parts.empty_bounds
    unknown = [name for name in BOUNDS if name in in_tables and name not in recorded]
    deriving = {name for name, family in FAMILIES["scheduled"].items() if family.derived_bounds}
    families = (table[0].unique().to_pylist() for table in results.batches(["scheduled_family"]))
    if unknown and any(map(deriving.intersection, families)):
        warnings.warn(
            f"{results.folder} is from a version that did not record which cells of "
            f"{' and '.join(unknown)} its table left empty, so all are kept as they were used. "
            "Empty those that should move with the mean, std or scale.",
            stacklevel=3,
        )
    return [*label_names(results.columns), *parameter_names(results.columns)]


def _menu_cells(column: pa.ChunkedArray, types: int) -> NDArray[np.object_]:
    """The cells of a DataFrame's column of menus, each of which is an array over the types."""
    parts = (part.flatten().to_numpy().reshape(-1, types) for part in column.chunks)
    return np.fromiter(chain.from_iterable(parts), object, len(column))
