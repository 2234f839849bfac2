"""Converts labels between Arrow, pandas and text, on their way into results and out again.

A *label* is a column that the caller did not ask for, such as the name of a site. It is only
carried along. It keeps its type if Arrow and Parquet can give that type back, and otherwise becomes
text. Plain labels need no pandas, which takes longer to import than a small sweep takes to run.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Column: TypeAlias = pa.Array | pa.ChunkedArray
RawColumn: TypeAlias = Column | list[object]
"""A column as it was read: an Arrow array, or a list where the cells may be of mixed types."""

CONVERSION_ERRORS = (pa.ArrowException, TypeError, ValueError, OverflowError)
"""The errors that Arrow raises for values that it cannot hold."""


def is_text(kind: pa.DataType) -> bool:
    """Whether an Arrow type is one of its two ordinary types of text."""
    return kind in (pa.string(), pa.large_string())


def is_text_column(column: RawColumn) -> TypeGuard[Column]:
    """Whether a column is an Arrow array of text."""
    return not isinstance(column, list) and is_text(column.type)


def is_plain(kind: pa.DataType) -> bool:
    """Whether every file format can write the values of an Arrow type as they are."""
    return is_text(kind) or pa.types.is_integer(kind) or kind in (pa.float64(), pa.null())


def to_label(column: RawColumn, locate: Callable[[int], str]) -> pa.Array:
    """Convert a column to an array that results can store, or to text if its type cannot be stored.

    `locate` takes the position of a row, and gives the address of its cell for a message.
    """
    label = _exact_array(column) if isinstance(column, list) else column
    if isinstance(label, pa.ChunkedArray):
        label = label.combine_chunks()
    if label is not None and (is_plain(label.type) or _can_be_stored(label)):
        return label
    texts = [None if cell is None else str(cell) for cell in to_objects(column)]
    try:
        return pa.array(texts, pa.string())
    except UnicodeEncodeError as error:
        raise InputError(
            f"{locate(texts.index(error.object))}: the label is not valid Unicode ({error.reason})."
            " Correct it, or decode it with the right encoding."
        ) from None


def to_arrow(values: NDArray[np.number], present: NDArray[np.bool_] | None = None) -> pa.Array:
    """Make a flat Arrow array of some numbers, with a null wherever `present` is False.

    It is built from buffers, because `pyarrow.array` would import pandas.
    """
    values = np.ascontiguousarray(values)
    bitmap = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, values.size, [bitmap, pa.py_buffer(values)])


def from_frame(frame: "pd.DataFrame") -> pa.Table:
    """Convert a DataFrame to an Arrow table, without its index."""
    return pa.Table.from_pandas(frame, preserve_index=False)


def to_series(label: Column) -> "pd.Series":
    """Convert a label to the Series that it came from.

    Arrow's own conversion changes some labels. It makes floats of integers that have gaps, arrays
    of lists, and bytes of UUIDs.
    """
    import pandas as pd

    extension = getattr(label.type, "extension_name", "")
    if pa.types.is_nested(label.type) or extension == "arrow.uuid":
        return pd.Series(label.to_pylist(), dtype=object)
    if pa.types.is_integer(label.type) and label.null_count:
        nullable = pd.array(np.zeros(0, label.type.to_pandas_dtype())).dtype  # such as Int64
        return label.to_pandas(types_mapper=lambda _: nullable)
    if extension == "pandas.interval" and label.null_count:
        # pandas has no missing value for an interval whose ends are integers.
        intervals, is_filled = iter(label.drop_null().to_pandas()), label.is_valid().to_pylist()
        return pd.Series([next(intervals) if each else None for each in is_filled], dtype=object)
    return label.to_pandas()


def to_objects(column: RawColumn) -> list[object]:
    """List a column's cells as Python objects, or as pandas' for times such as the year 10000."""
    try:
        return column if isinstance(column, list) else column.to_pylist()
    except OverflowError:
        return to_series(column).tolist()


def printed(label: Column) -> Column:
    """Convert a label to the text that pandas prints for each value. Nulls stay null.

    The text of a time depends on the other times: if all are at midnight, only dates are printed.
    """
    if is_text(label.type):
        return label
    series = to_series(label)
    is_time_or_float = series.dtype.kind in "mMf"
    values = series.astype(str if is_time_or_float else object)
    texts = [None if gap else str(value) for value, gap in zip(values, series.isna(), strict=True)]
    return pa.array(texts, pa.string())


def with_printed(table: pa.Table, labels: Sequence[str]) -> pa.Table:
    """Replace each of the named `labels` in a table by its printed text, unless it is plain."""
    for at, field in enumerate(table.schema):
        if field.name in labels and not is_plain(field.type):
            table = table.set_column(at, field.name, printed(table[at]))
    return table


def _exact_array(cells: list[object]) -> pa.Array | None:
    """Convert Python objects to an Arrow array, or return None if that would change any."""
    with suppress(*CONVERSION_ERRORS):
        array = pa.array(cells)
        if is_text(array.type) or all(map(_is_same, cells, array.to_pylist())):
            return array
    return None


def _is_same(given: object, kept: object) -> bool:
    """Whether the value that Arrow `kept` is the value that it was `given`."""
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
    """Whether Parquet can store a label's type and give it back, as tried on its first cell."""
    import pyarrow.parquet as pq

    with suppress(*CONVERSION_ERRORS):
        sink = pa.BufferOutputStream()
        pq.write_table(pa.table({"label": label.take([0])}), sink)
        return pq.ParquetFile(sink.getvalue()).read()["label"].cast(label.type) is not None
    return False
