"""A table from wherever the user keeps it."""

import gzip
import io
import os
import sys
import warnings
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path, reason
from jaxcontract.tables import delimited, frames, partitioned, workbook
from jaxcontract.tables.cells import Cells, Table
from jaxcontract.tables.request import Request, check_file

if TYPE_CHECKING:
    import pandas as pd

_GZIP = b"\x1f\x8b"
_ZIP, _PARQUET, _OLD_OFFICE = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"


def as_source(source: object, purpose: str) -> "pd.DataFrame | Path":
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The {purpose} must be a DataFrame or a file's path, not a {type(source).__name__}."
        )
    return as_path(source, purpose)


def warn_of_folders(source: "pd.DataFrame | Path", table: Table, request: Request) -> None:
    above = partitioned.partitions_above(source, request) if isinstance(source, Path) else {}
    for name, value in above.items():
        if name not in table.columns:
            warnings.warn(
                f"{source} is in a folder named {name}={value}, which is not used. Only Parquet "
                f"takes a value from a folder's name. If it means {name}, give that a column.",
                stacklevel=1,
            )


def read_cells(source: "pd.DataFrame | Path", request: Request) -> Cells:
    if not isinstance(source, Path):
        return frames.read_frame(source, request)
    try:
        return _read_file(source, request)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {reason(error)}. {request.remedy}") from error


def _read_file(source: Path, request: Request) -> Cells:
    if str(source) == "-" and not source.exists():
        source, data = Path("standard input"), cast(bytes | None, sys.stdin.buffer.read())
    else:
        data = None if source.is_dir() else _read_unless_parquet(source)
    if data is not None and data.startswith(_GZIP):
        data = _unzipped(data, source)
    if data is not None and data.startswith(_PARQUET):
        raise InputError(f"{source} is Parquet, which must be a plain file. Save it as one.")
    is_workbook = data is not None and data.startswith(_ZIP)
    if request.sheet is not None and not is_workbook:
        raise InputError(f"{source} is not an xlsx workbook, so it has no sheet to choose.")
    if data is None:
        return partitioned.read_parquet(source, request)
    read = workbook.read_workbook if is_workbook else delimited.read_delimited
    return read(data, source, request)


def _unzipped(data: bytes, source: Path) -> bytes:
    pieces, size = [], 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while piece := stream.read(2**24):
                pieces.append(piece)
                check_file(source, size := size + len(piece), "table")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{source} is a damaged gzip file ({error}). Get it again.") from error
    return b"".join(pieces)


def _read_unless_parquet(path: Path) -> bytes | None:
    """The content decides, since a file's name often lies."""
    with path.open("rb") as stream:
        start = stream.peek(4)[:4]
        if start == _OLD_OFFICE:
            raise InputError(f"{path} is an old or protected workbook. Save it as xlsx or CSV.")
        if start == _PARQUET:
            return None
        check_file(path, path.stat().st_size, "table")
        return path.read_bytes() if stream.seekable() else stream.read()  # the second copies
