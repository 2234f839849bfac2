"""A Parquet file, or a folder of them, with the values that it keeps outside its columns.

pandas keeps an evenly spaced index in a file's metadata alone, and a partition's value in the name
of its folder, such as `risk=wsd`.
"""

import os
import re
import warnings
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from jaxcontract.system.errors import InputError
from jaxcontract.system.text import quoted
from jaxcontract.tables.cells import Cells
from jaxcontract.tables.folders import is_passed_over
from jaxcontract.tables.frames import check_column_levels, check_shadowed_index
from jaxcontract.tables.request import MOST_TABLE_ROWS, Request, normalised

Partitions = dict[str, str | None]

_WHOLE = re.compile("0|-?[1-9][0-9]{0,17}")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(path: Path, request: Request) -> Cells:
    above = {
        key: text
        for key, text in partitions_above(path, request).items()
        if _is_value(key, text, request)
    }
    files = list(_files(path, above)) if path.is_dir() else [(path, above)]
    if request.is_series:
        is_padded = len({len(file.name) for file, _ in files}) == 1  # and perhaps hexadecimal
        files.sort(
            key=lambda each: (
                _by_number(each[0].parent),
                each[0].name if is_padded else _by_number(each[0].name),
            )
        )
    if not files:
        raise InputError(f"{path} is a folder with no Parquet file. Name a file.")
    texts = {
        key
        for _, each in files
        for key, text in each.items()
        if not _WHOLE.fullmatch("0" if text is None else text)
    }
    tables: list[pa.Table] = []
    starts = [0]
    for file, partitions in files:
        table = _read_file(file, MOST_TABLE_ROWS - starts[-1], path, request)
        for key, value in partitions.items():
            if normalised(key) not in map(normalised, table.column_names):
                cell = pa.scalar(value, pa.string()).cast(
                    pa.string() if key in texts else pa.int64()
                )
                table = table.append_column(key, pa.repeat(cell, len(table)))
        if tables and (odd := set(table.column_names) ^ set(tables[0].column_names)):
            raise InputError(
                f"Only one of {files[0][0]} and {file} has the column {quoted(min(odd))}. Give "
                "all files of a folder the same columns, or read them one by one."
            )
        tables.append(table)
        starts.append(starts[-1] + len(table))
    try:
        whole = pa.concat_tables(tables, promote_options="permissive") if tables[1:] else tables[0]
    except pa.ArrowException as error:
        raise InputError(
            f"The files of {path} do not fit together ({error}). Write them with the same types."
        ) from error

    def locate(row: int, column: int) -> str:
        at = int(np.searchsorted(starts, row, "right")) - 1
        inside = "" if files[at][0] == path else f"{files[at][0].relative_to(path)}, "
        return f"{inside}row {row - starts[at] + 1}"

    return Cells(str(path), whole.column_names, whole.columns, locate, ".")


def partitions_above(path: Path, request: Request) -> Partitions:
    """What the NAME=VALUE folders that lead directly to `path` give of the names still wanted."""
    place = Path(os.path.normpath(path.absolute()))
    folders = [place, *place.parents] if path.is_dir() and "=" in place.name else place.parents
    pairs = [_partition(each) for each in takewhile(lambda each: "=" in each.name, folders)]
    wanted = {normalised(key): value for key, value in pairs[::-1] if request.wants(key)}
    return {name: value for name, value in wanted.items() if name not in request.given}


def _is_value(name: str, text: str | None, request: Request) -> bool:
    """A folder such as c=0.2,s=0.7 or policy=v2 is no partition."""
    if text is None or name in request.words:
        return text is None or normalised(text) in request.words[name]
    return bool(re.fullmatch(r"-?\d*\.?\d+(e[-+]?\d+)?", text, re.IGNORECASE))


def _partition(folder: Path) -> tuple[str, str | None]:
    key, _, value = folder.name.partition("=")
    return unquote(key), None if value == _NO_VALUE else unquote(value)


def _files(folder: Path, partitions: Partitions) -> Iterator[tuple[Path, Partitions]]:
    """In the order in which pandas reads them."""
    if (folder / "_delta_log").exists():
        raise InputError(
            f"{folder} is a Delta table, whose files keep deleted rows. Save it as plain Parquet."
        )
    for path in sorted(folder.iterdir(), key=lambda each: each.name + "/" * each.is_dir()):
        if is_passed_over(path.name):
            continue
        if not path.is_dir():
            yield path, partitions
        elif "=" in path.name:
            yield from _files(path, partitions | dict([_partition(path)]))
        else:
            raise InputError(
                f"{path} is a folder whose name is not NAME=VALUE, so what it says of its rows "
                "cannot be read. Rename it, or name one file."
            )


def _read_file(file: Path, most_rows: int, whole: Path, request: Request) -> pa.Table:
    from jaxcontract.tables.parquet import open_parquet

    try:
        with open_parquet(file) as opened:
            if opened.metadata.num_rows > most_rows:
                raise InputError(
                    f"{whole} has more than {MOST_TABLE_ROWS:,} rows, which is the limit for a "
                    "table. Split it. A sweep can also take ranges."
                )
            return _with_index(opened.read(), file, request)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        remedy = "Write it again." if file == whole else "Write it again, or move it out."
        raise InputError(f"{file} is not a readable Parquet file ({error}). {remedy}") from error


def _with_index(table: pa.Table, file: Path, request: Request) -> pa.Table:
    """The table with each named level of pandas' index as a column, and without the others."""
    facts = table.schema.pandas_metadata or {}
    check_column_levels(
        [each["name"] for each in facts.get("column_indexes", [])], str(file), request
    )
    names = {each.get("field_name"): each["name"] for each in facts.get("columns", [])}
    levels = [(names.get(each), table[each]) for each in _unnamed(table)]
    table = table.drop_columns(_unnamed(table))
    for index in facts.get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == len(table):
                values = np.arange(steps.start, steps.stop, steps.step)
                levels.append((str(index["name"]), pa.chunked_array([values])))
            elif str(index["name"]) not in table.column_names:
                _report_lost_index(str(index["name"]), file, request)
    for name, values in levels:
        if name in table.column_names:
            check_shadowed_index(
                str(name), values.to_numpy(), table[name].to_numpy(), str(file), request
            )
        elif name is not None and normalised(name) not in request.reserved:
            table = table.append_column(str(name), values)
    return table.replace_schema_metadata()


def _unnamed(table: pa.Table) -> list[str]:
    return [name for name in table.column_names if name.startswith("__index_level_")]


def _report_lost_index(name: str, file: Path, request: Request) -> None:
    message = (
        f"{file} has lost its index {name}, which pandas recorded for another number of rows. "
        "Write it again with index=True."
    )
    if request.wants(name):
        raise InputError(message)
    warnings.warn(message, stacklevel=1)


def _by_number(name: Path | str) -> str:
    """A key by which month=2 comes before month=10."""
    return re.sub("[0-9]+", lambda run: run[0].zfill(24), str(name))
