"""From results back to the settings that were given, in which derived bounds are empty."""

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.results.rows import ResultRows
from jaxcontract.settings.factors import axis_length, axis_names, axis_values
from jaxcontract.settings.parameters import BOUNDS
from jaxcontract.store.columns import label_names, parameter_names

if TYPE_CHECKING:
    import pandas as pd


def settings_frame(results: ResultRows) -> "pd.DataFrame":
    frame = results.to_pandas(["row", *_names(results)])
    _warn_of_unknown(results)
    for name, is_derived in derived_bounds(results, frame.pop("row").to_numpy()).items():
        frame[name] = frame[name].mask(is_derived)
    return frame


def settings_tables(results: ResultRows) -> Iterator[pa.Table]:
    """The same, part by part."""
    _warn_of_unknown(results)
    names = ["row", *_names(results)]
    for table in results.batches(names) if len(results) else [results.to_arrow(names)]:
        for name, is_derived in derived_bounds(results, table["row"].to_numpy()).items():
            given = pc.if_else(pa.array(is_derived), None, table[name])
            table = table.set_column(names.index(name), name, given)
        yield table.drop_columns("row")


def derived_bounds(results: ResultRows, rows: np.ndarray) -> Mapping[str, NDArray[np.bool_]]:
    """For each bound, which of these rows are known to have left it to its default."""
    axes, fixed = results.sweep["axes"], results.sweep["fixed"]
    found = {name: np.full(len(rows), np.isnan(float(fixed.get(name, "nan")))) for name in BOUNDS}
    places = np.unravel_index(rows, [axis_length(axis) for axis in axes]) if axes else ()
    for axis, place in zip(axes, places, strict=True):
        for name in found.keys() & axis_names(axis):
            if "values" in axis:
                found[name] = np.isnan(axis_values(axis))[place]
            elif name in results._parts.empty_bounds:
                found[name] = results._parts.empty_bounds[name][place]
            else:
                found[name][:] = False
    return found


def _names(results: ResultRows) -> list[str]:
    return [*label_names(results.columns), *parameter_names(results.columns)]


def _warn_of_unknown(results: ResultRows) -> None:
    columns = [name for axis in results.sweep["axes"] for name in axis.get("columns", ())]
    unknown = [
        name for name in BOUNDS if name in columns and name not in results._parts.empty_bounds
    ]
    deriving = {word for word, each in FAMILIES["scheduled"].items() if each.derived_bounds}
    families = (pc.unique(table[0]).to_pylist() for table in results.batches(["scheduled_family"]))
    if unknown and any(map(deriving.intersection, families)):
        warnings.warn(
            f"{results.folder} is from a version that did not record which cells of "
            f"{' and '.join(unknown)} its table left empty, so all are kept as they were used. "
            "Empty those that should move with the mean, std or scale.",
            stacklevel=4,
        )
