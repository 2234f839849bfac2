"""Settings from wherever the user keeps them."""

import os
import sys
import tomllib
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxcontract.batch.files import as_path, reason
from jaxcontract.batch.limits import check_file
from jaxcontract.batch.settings.factors import Table
from jaxcontract.batch.settings.settings import Settings
from jaxcontract.batch.settings.spec import factors_of, named, parse_assignments
from jaxcontract.batch.settings.text import as_utf8, decode
from jaxcontract.errors import InputError

_ZIP, _PARQUET, _OLD_OFFICE = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"


def load_settings(
    source: Any,
    assignments: Iterable[str] = (),
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Settings:
    """`source` is a mapping, a DataFrame, a path or None. NAME=VALUES override or cross it."""
    if isinstance(source, Settings):
        return source
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    extra = parse_assignments(assignments)
    pandas = sys.modules.get("pandas")  # if it is not loaded, this is no DataFrame
    if source is None or isinstance(source, Mapping):
        return Settings(factors_of(named((source or {}).items()) | extra))
    if pandas and isinstance(source, pandas.DataFrame):
        from jaxcontract.batch.settings.frames import read_frame
        from jaxcontract.batch.settings.table import to_table

        return _crossed(to_table(read_frame(source), decimal), extra)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "Settings must be a DataFrame, a dict shaped like a sweep file, or the path of a sweep "
            f"file or table, not a {type(source).__name__}."
        )

    path = as_path(source, "file of settings")
    try:
        if path.suffix.lower() == ".toml" and not path.is_dir():
            return _load_sweep_file(path, extra, encoding)
        return _crossed(_load_table(path, extra, decimal, encoding, sheet), extra)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {reason(error)}. Give a sweep file or a table, or write a "
            "parameter as NAME=VALUES."
        ) from error


def _load_sweep_file(path: Path, extra: dict[str, Any], encoding: str | None) -> Settings:
    check_file(path, path.stat().st_size, "sweep file")
    text = decode(path.read_bytes(), path, encoding)
    try:
        spec = named(tomllib.loads(text).items())
        if not spec:
            raise InputError("The file sets no parameter. Add a line such as w = [0.4, 0.5].")
        return Settings(factors_of(spec | extra))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. A line looks like w = 0.5, c = [0.1, 0.2], "
            'risk = "db" or w = { from = 0.25, to = 0.75, count = 11 }.'
        ) from None


def _load_table(
    path: Path, given: Collection[str], decimal: str | None, encoding: str | None, sheet: str | None
) -> Table:
    from jaxcontract.batch.settings import delimited, partitioned, workbook
    from jaxcontract.batch.settings.table import to_table

    data = None if path.is_dir() else _read_unless_parquet(path)
    is_workbook = data is not None and data.startswith(_ZIP)
    if sheet is not None and not is_workbook:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet to choose.")
    if data is None:
        return to_table(partitioned.read_parquet(path, given), decimal)
    if is_workbook:
        table = to_table(workbook.read_workbook(data, path, sheet), decimal)
    else:
        cells = delimited.read_delimited(as_utf8(data, path, encoding), path, decimal)
        table = to_table(cells, decimal)
    for name, value in partitioned.partitions_above(path).items():
        if name not in (*table.names, *given):
            warnings.warn(
                f"{path} is in a folder named {name}={value}, but only Parquet takes values from "
                f"folder names. If the name means the parameter {name}, give that a column.",
                stacklevel=1,
            )
    return table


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


def _crossed(table: Table, extra: dict[str, Any]) -> Settings:
    for name in extra:
        if name in table.names:
            raise InputError(
                f"{name} is both a column of the table and given as {name}=…. Remove one of them."
            )
    return Settings([table, *factors_of(extra)])
