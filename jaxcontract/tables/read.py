"""Reads the cells of a table from a DataFrame, a file, a folder or standard input.

A file's first bytes decide which reader it goes to, since its name is often wrong.
"""

import gzip
import io
import os
import sys
import warnings
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path, reason
from jaxcontract.tables.cells import Cells, Table
from jaxcontract.tables.delimited import read_delimited
from jaxcontract.tables.folders import partitions_above
from jaxcontract.tables.header import check_column_levels, warn_if_shadowed
from jaxcontract.tables.labels import CONVERSION_ERRORS, RawColumn
from jaxcontract.tables.request import Request, check_file_size, normalised
from jaxcontract.tables.workbook import read_workbook

if TYPE_CHECKING:
    import pandas as pd

# The first bytes of each binary format. An xlsx workbook is a zip archive.
_GZIP, _ZIP, _PARQUET, _OLD_OFFICE = b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"


def as_source(source: object, purpose: str) -> "pd.DataFrame | Path":
    """Check that the user gave a DataFrame or a path. Messages call it `purpose`, such as "log"."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The {purpose} must be a DataFrame or a file's path, not a {type(source).__name__}."
        )
    return as_path(source, purpose)


def read_cells(source: "pd.DataFrame | Path", request: Request) -> Cells:
    """Read the headers and the raw columns of a table. The path `-` is standard input."""
    if not isinstance(source, Path):
        return _read_frame(source, request)
    try:
        return _read_path(source, request)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {reason(error)}. {request.remedy}") from error


def warn_of_folders(source: "pd.DataFrame | Path", table: Table, request: Request) -> None:
    """Warn if a file lies in a folder such as `risk=wsd`, and its table has no such column."""
    above = partitions_above(source, request) if isinstance(source, Path) else {}
    for name, value in above.items():
        if name not in table.columns:
            warnings.warn(
                f"{source} is in a folder named {name}={value}, which is not used. Only Parquet "
                f"takes a value from a folder's name. If it means {name}, give that a column.",
                stacklevel=1,
            )


def _read_path(path: Path, request: Request) -> Cells:
    """Hand a file, a folder or standard input to the reader of its format."""
    data: bytes | None
    if str(path) == "-" and not path.exists():
        path, data = Path("standard input"), sys.stdin.buffer.read()
    else:
        data = None if path.is_dir() else _bytes_unless_parquet(path)
    if data is not None and data.startswith(_GZIP):
        data = _unzipped(data, path)
    if data is not None and data.startswith(_PARQUET):
        raise InputError(f"{path} is Parquet, which must be a plain file. Save it as one.")
    if data is not None and data.startswith(_ZIP):
        return read_workbook(data, path, request)
    if request.sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet to choose.")
    if data is not None:
        return read_delimited(data, path, request)
    from jaxcontract.tables.parquet import read_parquet

    table, locate = read_parquet(path, request)
    return Cells(str(path), table.column_names, table.columns, locate, usual_mark=".")


def _bytes_unless_parquet(path: Path) -> bytes | None:
    """Read a whole file, or return None for Parquet, which Arrow reads by itself."""
    with path.open("rb") as stream:
        start = stream.peek(4)[:4]
        if start == _OLD_OFFICE:
            raise InputError(f"{path} is an old or protected workbook. Save it as xlsx or CSV.")
        if start == _PARQUET:
            return None
        check_file_size(path, path.stat().st_size, "table")
        # After a peek, reading the stream copies the whole file. Only a pipe leaves no choice.
        return path.read_bytes() if stream.seekable() else stream.read()


def _unzipped(data: bytes, path: Path) -> bytes:
    """Unpack gzip piece by piece, so that too large a table is refused before it fills memory."""
    pieces, size = [], 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while piece := stream.read(2**24):
                pieces.append(piece)
                size += len(piece)
                check_file_size(path, size, "table")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Get it again.") from error
    return b"".join(pieces)


def _read_frame(frame: "pd.DataFrame", request: Request) -> Cells:
    """Read a DataFrame's columns, after those levels of its index that have a name."""
    source, index, named_series = "The DataFrame", frame.index, []
    check_column_levels(frame.columns.names, source, request)
    for place, name in enumerate(index.names):
        level = index.get_level_values(place).to_series()
        if name is not None and name not in frame.columns:
            named_series.append((str(name), level))
        elif name is not None:
            warn_if_shadowed(name, level, frame[name], source, request)
    named_series += [(str(name), series) for name, series in frame.items()]
    headers = [name for name, _ in named_series]
    columns = [_raw_column(name, series, request) for name, series in named_series]
    return Cells(source, headers, columns, lambda row, _: f"row {index[row]}", usual_mark=".")


def _raw_column(name: str, series: "pd.Series", request: Request) -> RawColumn:
    """Convert a Series to Arrow, or to a list of its cells if Arrow might change them."""
    if series.dtype == float and normalised(name) in request.numbers:
        return pa.array(series.to_numpy())  # No copy is needed, since `to_table` makes one.
    try:
        array = pa.array(series.copy(), from_pandas=True)
    except CONVERSION_ERRORS:
        array = None
    # Arrow changes unlike objects to fit one type. A label's are therefore checked one by one.
    values = series.cat.categories if series.dtype == "category" else series
    may_be_changed = values.dtype == object and not request.wants(name)
    if array is not None and (not may_be_changed or array.type == pa.string()):
        return array
    gaps = series.isna()
    return [None if gap else cell for cell, gap in zip(series.astype(object), gaps, strict=True)]
