"""What a sweep returns, and what `open_results` reads."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from jaxcontract.model.terms import OUTPUTS
from jaxcontract.results import summary
from jaxcontract.results.export import export_results
from jaxcontract.results.rows import (
    ResultRows,
    bounds_left_empty,
    columns_of_settings,
    columns_without_menus,
)
from jaxcontract.settings.factors import Axis, axis_length, axis_names, axis_values
from jaxcontract.store.columns import label_names
from jaxcontract.system.errors import InputError, import_extra
from jaxcontract.system.files import as_path
from jaxcontract.tables.labels import to_series

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Results(ResultRows):
    """The rows of a sweep, in memory or in a folder, from `sweep` or `open_results`.

    `len` counts the finished rows. A folder is read only when rows are wanted, and a damaged
    part then raises `JobError`. Where a method takes `columns`, the default is all of them, and an
    unknown one raises `InputError`.

    Example:
        >>> results = jc.sweep({"w": [0.4, 0.5]}, menus=True)
        >>> results.to_pandas()["db_profit"].round(2).tolist(), results.menus().fee.shape
        ([30.95, 31.43], (2, 257))
    """

    def summary(self) -> str:
        """A text with the count and remedy of each status, the devices, and the defaults taken."""
        return summary.describe(self)

    def to_xarray(self) -> "xr.Dataset":
        """An xarray Dataset with a dimension for each swept parameter, and `type` for menus.

        A table or a sampled design is one dimension. The answers are variables. Parameters and
        labels are coordinates, along the dimensions on which they vary.

        Raises:
            InputError: The folder is unfinished, or the `xarray` extra is not installed.
        """
        xarray = import_extra("xarray", "xarray", "to_xarray")
        if not self.is_finished:
            raise InputError(f"{summary.unfinished(self)} Until then, use to_pandas.")
        return xarray.Dataset(*_variables_and_coordinates(self))

    def settings(self) -> "pd.DataFrame":
        """The labels and parameters of each row, as a DataFrame to change and sweep again.

        A bound that was derived is empty here, so it follows a new mean, std or scale. Where a
        folder of version 0.1.0 cannot tell whether it was, the value is kept, with a warning.
        """
        frame = self.to_pandas(["row", *columns_of_settings(self)])
        for name, is_empty in bounds_left_empty(self, frame.pop("row").to_numpy()).items():
            frame[name] = frame[name].mask(is_empty)
        return frame

    def price_lists(self) -> "pd.DataFrame":
        """A DataFrame with a row for each item of each price list whose status is `ok`.

        A contract for discrete types counts as a price list. The columns are the list's `row` and
        settings, the item's number, `reservation`, `fee`, types and `share`, and the list's
        profits. Lists are solved again where the items were not kept.

        Raises:
            InputError: The sweep has no such list.
        """
        from jaxcontract.jobs.price_lists import items_of

        return items_of(self)

    def export(
        self,
        file: str | Path,
        *,
        menus: bool = False,
        overwrite: bool = False,
        settings: bool = False,
    ) -> None:
        """Write the results to one file, whole or not at all.

        Args:
            file: The file's name, which ends in `.csv`, `.tsv`, `.xlsx` or `.parquet`.
            menus: Whether to give each type a row, with its reservation and fee.
            overwrite: Whether to replace the file if it exists.
            settings: Whether to write what `settings()` gives, in place of the answers.

        Raises:
            InputError: The file is in the way, or its format cannot hold the rows or a label.
            JobError: Writing failed.
        """
        export_results(self, file, menus=menus, overwrite=overwrite, settings=settings)

    def __repr__(self) -> str:
        return f"{summary.preview(self)}\n{self.summary()}"

    def _repr_html_(self) -> str:
        return summary.preview_html(self)


def open_results(folder: str | Path) -> Results:
    """The results that a sweep wrote to a folder, with this release or any earlier one.

    Args:
        folder: The folder that was given to `sweep` as `out`.

    Returns:
        `Results`. If the folder is unfinished a warning says so, and they have fewer rows.

    Raises:
        InputError: The folder holds no results, its manifest is damaged, or its format is newer.

    Example:
        >>> _ = jc.sweep({"w": [0.4, 0.5]}, out="two")
        >>> len(jc.open_results("two"))
        2
    """
    from jaxcontract.store.reader import StoredParts

    results = Results(StoredParts(as_path(folder, "folder")))
    if not results.is_finished:
        warnings.warn(summary.unfinished(results), stacklevel=2)
    return results


def _variables_and_coordinates(results: ResultRows) -> tuple[dict[str, Any], dict[str, Any]]:
    """The two arguments of an xarray Dataset that has a dimension for each axis of the sweep."""
    axes = results.sweep["axes"]
    swept = {name for axis in axes for name in axis_names(axis)}
    dimensions = [_dimension_name(axis, swept) for axis in axes]
    shape = [axis_length(axis) for axis in axes]
    table = results.to_arrow(columns_without_menus(results))

    def grid(name: str) -> np.ndarray:
        is_label = name in label_names(results.columns)
        values = _label_values(table[name]) if is_label else table[name].to_numpy()
        return np.array(values).reshape(shape)  # a copy, since Arrow's memory is read-only

    variables = {name: (dimensions, grid(name)) for name in (*OUTPUTS, "status")}
    if results.options.menus:
        for name, values in results.menus()._asdict().items():
            variables[name] = [*dimensions, "type"], values.reshape(*shape, -1)

    coordinates: dict[str, Any] = {
        axis["name"]: axis_values(axis) for axis in axes if "name" in axis
    }
    for name in table.column_names:
        is_used = name in swept or table[name].null_count < len(table)
        if is_used and name not in (*variables, *coordinates, "row"):
            own = [
                dimension
                for axis, dimension in zip(axes, dimensions, strict=True)
                if name == dimension or name in axis_names(axis)
            ]
            coordinates[name] = _without_constant_dimensions(grid(name), dimensions, own)
    return variables, coordinates


def _dimension_name(axis: Axis, swept: set[str]) -> str:
    """Name an axis after its parameter. A table or a design gets a name that no label has."""
    if "name" in axis:
        return axis["name"]
    name = "setting" if "table" in axis else "sample"
    return f"{name}_index" if name in swept else name


def _label_values(label: pa.ChunkedArray) -> "pd.Series":
    """A label in a type of NumPy's, or else as Python's objects with None for each gap."""
    series = to_series(label)
    if isinstance(series.dtype, np.dtype):
        return series
    return series.astype(object).where(series.notna(), None)


def _without_constant_dimensions(
    values: np.ndarray, dimensions: list[str], own: list[str]
) -> tuple[list[str], np.ndarray]:
    """Drop each dimension along which the values do not change, unless it is among their `own`."""
    kept: list[str] = []
    for dimension in dimensions:
        first = values.take([0], axis=len(kept))
        if dimension in own or not _all_equal(values, first):
            kept.append(dimension)
        else:
            values = first.squeeze(len(kept))
    return kept, values


def _all_equal(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two arrays of numbers or of text agree everywhere, with NaN equal to NaN."""
    both_nan = (a != a) & (b != b)
    return bool(((a == b) | both_nan).all())
