"""DataFrames. An index with a name is a column like any other."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from jaxcontract.system.errors import InputError
from jaxcontract.tables.cells import Cells, RawColumn
from jaxcontract.tables.request import Request, normalised

if TYPE_CHECKING:
    import pandas as pd

_SOURCE = "The DataFrame"


def read_frame(frame: "pd.DataFrame", request: Request) -> Cells:
    """An index without a name only serves to name rows in messages."""
    check_column_levels(frame.columns.names, _SOURCE, request)
    index, columns = frame.index, []
    for place, name in enumerate(index.names):
        level = index.get_level_values(place).to_series()
        if name is not None and name not in frame.columns:
            columns.append((str(name), level))
        elif name is not None:
            check_shadowed_index(name, level.to_numpy(), frame[name].to_numpy(), _SOURCE, request)
    columns += [(str(name), series) for name, series in frame.items()]
    return Cells(
        _SOURCE,
        [name for name, _ in columns],
        [_column(name, series, request) for name, series in columns],
        lambda row, column: f"row {index[row]}",
        usual_mark=".",
    )


def check_column_levels(names: Sequence[object], source: str, request: Request) -> None:
    """Refuse headers that hold more than names, as those of a pivoted table do."""
    if len(names) > 1:
        raise InputError(
            f"{source} has {len(names)} levels of column names. Give each column a single name, "
            f"such as {request.numbers[0]}."
        )
    if names and request.wants(names[0]):
        raise InputError(
            f"{source} has the values of {names[0]} as its column names. Give {names[0]} a column "
            f"of its own, with melt or stack, so that each row is one {request.row}."
        )


def check_shadowed_index(
    name: str, index: np.ndarray, column: np.ndarray, source: str, request: Request
) -> None:
    if request.wants(name) and not np.array_equal(index.astype(str), column.astype(str)):
        warnings.warn(
            f"{source} has an index and a column named {name}, with different values. The column "
            "is used.",
            stacklevel=1,
        )


def _column(name: str, series: "pd.Series", request: Request) -> RawColumn:
    if series.dtype == float and normalised(name) in request.numbers:
        return pa.array(series.to_numpy())  # `to_table` copies these, and NaN is as good as null
    values = series.cat.categories if series.dtype == "category" else series
    try:
        array = pa.array(series.copy(), from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        array = None
    # Arrow finds one type for unlike objects by changing them, so labels are checked cell by cell.
    is_guess = values.dtype == object and not request.wants(name)
    if array is not None and (not is_guess or array.type == pa.string()):
        return array
    gaps = series.isna()
    return [None if gap else cell for cell, gap in zip(series.astype(object), gaps, strict=True)]
