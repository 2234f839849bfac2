"""Reads a Parquet file, or a folder of them, with the values that it keeps outside its columns.

pandas keeps an evenly spaced index in a file's metadata alone, and the value of a partition in the
name of its folder, such as `risk=wsd`. Both become columns here, so that no default replaces them.
"""

import re
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxcontract.system.errors import InputError
from jaxcontract.system.text import quoted
from jaxcontract.tables.folders import files_of_table
from jaxcontract.tables.header import check_column_levels, warn_if_shadowed
from jaxcontract.tables.request import Request, normalised

_MOST_ROWS = 10**8
"""The limit is on rows, since the size of Parquet on disk says little about its size in memory."""
_INTEGER = re.compile("0|-?[1-9][0-9]{0,17}")
"""An integer that fits in 64 bits and has no leading zero to lose."""


@contextmanager
def open_parquet(path: Path) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file, with the types that pandas gave its columns."""
    # Arrow gets a stream, because it takes a name with a colon for a URI.
    with path.open("rb") as stream:
        with_pandas_types(lambda: pq.ParquetFile(stream).schema_arrow)
        yield pq.ParquetFile(stream)


def with_pandas_types(read_schema: Callable[[], pa.Schema]) -> pa.Schema:
    """Call `read_schema`, and call it again if pandas must first register its types with Arrow.

    Until then, Arrow reads pandas' periods and intervals as bare numbers. pandas is slow to import,
    so it is loaded only for a schema that names one of its types.
    """
    schema = read_schema()
    names = ((field.metadata or {}).get(b"ARROW:extension:name", b"") for field in schema)
    if not any(name.startswith(b"pandas.") for name in names):
        return schema
    import pandas as pd

    pa.array(pd.PeriodIndex([], freq="D").array)  # The first conversion registers the types.
    return read_schema()


def read_parquet(path: Path, request: Request) -> tuple[pa.Table, Callable[[int, int], str]]:
    """Read a Parquet file, or all the files of a folder as one table.

    Returns:
        The table, and the function that `cells.Cells` needs as its `locate`.
    """
    partitions_of = files_of_table(path, request)
    files = list(partitions_of)
    # A partition's column holds integers, unless some folder gives it another value.
    text_names = {
        name
        for partitions in partitions_of.values()
        for name, text in partitions.items()
        if text is not None and not _INTEGER.fullmatch(text)
    }
    tables: list[pa.Table] = []
    first_rows = [0]
    for file, partitions in partitions_of.items():
        table = _read_file(file, _MOST_ROWS - first_rows[-1], path, request)
        for name, text in partitions.items():
            if normalised(name) not in map(normalised, table.column_names):
                kind = pa.string() if name in text_names else pa.int64()
                cell = pa.scalar(text, pa.string()).cast(kind)
                table = table.append_column(name, pa.repeat(cell, len(table)))
        if tables and (unshared := set(table.column_names) ^ set(tables[0].column_names)):
            raise InputError(
                f"Only one of {files[0]} and {file} has the column {quoted(min(unshared))}. Give "
                "all files of a folder the same columns, or read them one by one."
            )
        tables.append(table)
        first_rows.append(first_rows[-1] + len(table))
    try:
        whole = pa.concat_tables(tables, promote_options="permissive") if tables[1:] else tables[0]
    except pa.ArrowException as error:
        raise InputError(
            f"The files of {path} do not fit together ({error}). Write them with the same types."
        ) from error

    def locate(row: int, column: int) -> str:
        place = bisect_right(first_rows, row) - 1
        in_file = "" if files[place] == path else f"{files[place].relative_to(path)}, "
        return f"{in_file}row {row - first_rows[place] + 1}"

    return whole, locate


def _read_file(file: Path, most_rows: int, source: Path, request: Request) -> pa.Table:
    """Read one file of at most `most_rows`. The user named `source`, the file or its folder."""
    try:
        with open_parquet(file) as opened:
            if opened.metadata.num_rows > most_rows:
                raise InputError(
                    f"{source} has more than {_MOST_ROWS:,} rows, which is the limit for a "
                    "table. Split it. A sweep can also take ranges."
                )
            return _with_index_as_columns(opened.read(), str(file), request)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        remedy = "Write it again." if file == source else "Write it again, or move it out."
        raise InputError(f"{file} is not a readable Parquet file ({error}). {remedy}") from error


def _with_index_as_columns(table: pa.Table, source: str, request: Request) -> pa.Table:
    """Make a column of each named level of pandas' index, and drop the levels without a name.

    pandas stores most named levels as ordinary columns. It stores a level as `__index_level_0__` if
    its name is missing or taken, and a `RangeIndex` as a start, stop and step in the metadata.
    """
    metadata = table.schema.pandas_metadata or {}
    column_levels = [level["name"] for level in metadata.get("column_indexes", [])]
    check_column_levels(column_levels, source, request)
    names = {column.get("field_name"): column["name"] for column in metadata.get("columns", [])}
    stored = [field for field in table.column_names if field.startswith("__index_level_")]
    levels = [(names.get(field), table[field]) for field in stored]
    table = table.drop_columns(stored)

    for index in metadata.get("index_columns", []):
        if not isinstance(index, dict) or index["name"] is None:
            continue
        name, steps = str(index["name"]), (index["start"], index["stop"], index["step"])
        if len(range(*steps)) == len(table):
            levels.append((name, pa.chunked_array([np.arange(*steps)])))
        elif name not in table.column_names:
            message = (
                f"{source} has lost its index {name}, which pandas recorded for another number of "
                "rows. Write it again with index=True."
            )
            if request.wants(name):
                raise InputError(message)
            warnings.warn(message, stacklevel=1)

    for level, values in levels:
        if level in table.column_names:
            warn_if_shadowed(str(level), values, table[level], source, request)
        elif level is not None and normalised(level) not in request.reserved:
            table = table.append_column(str(level), values)
    return table.replace_schema_metadata()
