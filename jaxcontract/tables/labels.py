"""Labels: the columns of a table that are only carried along, on their way into results and out.

A label keeps its type wherever Arrow and Parquet can give it back, and is otherwise its text. Plain
labels need no pandas, which takes longer to import than a small sweep does to run.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Column: TypeAlias = pa.Array | pa.ChunkedArray

_UNFIT = (pa.ArrowException, TypeError, ValueError, OverflowError)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string())


def is_plain(kind: pa.DataType) -> bool:
    """Whether every format writes such values as they are."""
    return is_text(kind) or pa.types.is_integer(kind) or kind in (pa.float64(), pa.null())


def to_label(column: Column | list[object], locate: Callable[[int], str]) -> pa.Array:
    """A column as results hold it. `locate` names the cell in a row."""
    label = _typed(column) if isinstance(column, list) else column
    if isinstance(label, pa.ChunkedArray):
        label = label.combine_chunks()
    if label is not None and (is_plain(label.type) or _can_be_stored(label)):
        return label
    texts = _texts(column if isinstance(column, list) else to_objects(column))
    try:
        return pa.array(texts, pa.string())
    except UnicodeEncodeError as error:
        raise InputError(
            f"{locate(texts.index(error.object))}: the label is not valid Unicode ({error.reason})."
            " Correct it, or decode it with the right encoding."
        ) from None


def to_arrow(values: NDArray[np.number], present: NDArray[np.bool_] | None = None) -> pa.Array:
    """A flat array that is null unless `present`. `pyarrow.array` would import pandas."""
    values = np.ascontiguousarray(values)
    bitmap = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, values.size, [bitmap, pa.py_buffer(values)])


def to_series(label: Column) -> "pd.Series":
    """A label as pandas held it. Arrow's own way makes floats of integers that have gaps."""
    import pandas as pd

    if pa.types.is_nested(label.type) or getattr(label.type, "extension_name", "") == "arrow.uuid":
        return pd.Series(label.to_pylist(), dtype=object)
    if pa.types.is_integer(label.type) and label.null_count:
        nullable = pd.array(np.zeros(0, label.type.to_pandas_dtype())).dtype
        return label.to_pandas(types_mapper=lambda _: nullable)
    if getattr(label.type, "extension_name", "") == "pandas.interval" and label.null_count:
        found = iter(label.drop_null().to_pandas())  # whole bounds have no value for a gap
        return pd.Series(
            [next(found) if each else None for each in label.is_valid().to_pylist()], dtype=object
        )
    return label.to_pandas()


def to_objects(label: Column) -> list[object]:
    """Python's own values, or pandas' for times beyond their range, such as the year 10000."""
    try:
        return label.to_pylist()
    except OverflowError:
        return to_series(label).tolist()


def printed(label: Column) -> Column:
    """The text that pandas prints for each value. That of a time depends on the other times."""
    if is_text(label.type):
        return label
    series = to_series(label)
    texts = series.astype(str) if series.dtype.kind in "mMf" else series.astype(object)
    gaps = series.isna()
    return pa.array(
        [None if gap else str(each) for each, gap in zip(texts, gaps, strict=True)], pa.string()
    )


def with_printed(table: pa.Table, labels: Sequence[str]) -> pa.Table:
    """The table with each of these labels that is not plain as its text."""
    for at, field in enumerate(table.schema):
        if field.name in labels and not is_plain(field.type):
            table = table.set_column(at, field.name, printed(table[at]))
    return table


def _typed(cells: list[object]) -> pa.Array | None:
    """Python objects as an array, if it holds just what they were."""
    with suppress(*_UNFIT):
        array = pa.array(cells)
        if is_text(array.type) or all(map(_is_same, cells, array.to_pylist())):
            return array
    return None


def _is_same(given: object, kept: object) -> bool:
    if isinstance(given, np.ndarray | np.number | np.bool_):
        given = given.tolist()
    if isinstance(given, list) and isinstance(kept, list):
        return all(map(_is_same, given, kept))
    if isinstance(given, dict) and isinstance(kept, dict):
        return given.keys() == kept.keys() and all(_is_same(given[at], kept[at]) for at in given)
    if isinstance(given, int | float | Decimal) and not isinstance(given, bool):
        return given == kept
    return str(given) == str(kept)


def _can_be_stored(label: pa.Array) -> bool:
    import pyarrow.parquet as pq

    with suppress(*_UNFIT):
        sink = pa.BufferOutputStream()
        pq.write_table(pa.table({"label": label.take([0])}), sink)
        return pq.ParquetFile(sink.getvalue()).read()["label"].cast(label.type) is not None
    return False


def _texts(cells: Sequence[object]) -> list[str | None]:
    return [None if cell is None else str(cell) for cell in cells]
