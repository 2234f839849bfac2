"""Tells which files of a folder make up its table, and what the folders' names say of their rows.

pandas, Spark and others may store a table as a folder of Parquet files. Each subfolder is a
*partition*: its name NAME=VALUE stands for a column that its files lack. Here the rows of the first
file have the risk `db`::

    settings/risk=db/part-0.parquet
    settings/risk=wsd/part-0.parquet

This module imports no Arrow, since the destination of every sweep is checked with it.
"""

import os
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from jaxcontract.system.errors import InputError
from jaxcontract.system.files import real_path
from jaxcontract.tables.request import Request, normalised

Partitions = dict[str, str | None]
"""The columns that the names of folders give to a file, each with its value or None for a gap."""

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def files_of_table(path: Path, request: Request) -> dict[Path, Partitions]:
    """List the Parquet files at `path`, which is a file or a folder, each with its partitions.

    The files come in the order in which pandas reads them. For a series, numbers in their paths are
    compared by value, so that month=2 comes before month=10.
    """
    given = partitions_above(path, request).items()
    above = {name: text for name, text in given if _is_valid_value(name, text, request)}
    files = dict(_files_under(path, above)) if path.is_dir() else {path: above}
    if not files:
        raise InputError(f"{path} is a folder with no Parquet file. Name a file.")
    if not request.is_series:
        return files
    # Names of one length are in order as they are, even if their numbers are hexadecimal.
    name_key = str if len({len(file.name) for file in files}) == 1 else _zero_padded
    in_order = sorted(files, key=lambda file: (_zero_padded(file.parent), name_key(file.name)))
    return {file: files[file] for file in in_order}


def partitions_above(path: Path, request: Request) -> Partitions:
    """Read the wanted names and their values from the NAME=VALUE folders directly above `path`.

    A folder at `path` counts too. If two folders give one name, the inner folder wins.
    """
    full = Path(os.path.normpath(path.absolute()))
    folders = [full, *full.parents] if path.is_dir() and "=" in full.name else full.parents
    pairs = [_partition(folder) for folder in takewhile(lambda each: "=" in each.name, folders)]
    wanted = {normalised(key): value for key, value in reversed(pairs) if request.wants(key)}
    return {name: value for name, value in wanted.items() if name not in request.given}


def is_part_of_table(folder: Path, path: Path) -> bool:
    """Whether a reader of `folder` would come upon `path` once it exists, even through a link."""
    target, visited = real_path(path), set()
    for place, subfolders, files in os.walk(folder, followlinks=True):
        here = real_path(Path(place))
        if here in visited:  # Links can lead in a circle.
            subfolders.clear()
            continue
        visited.add(here)
        subfolders[:] = [name for name in subfolders if _is_read(name)]
        if target.is_relative_to(here) and all(map(_is_read, target.relative_to(here).parts)):
            return True
        if any(real_path(here / name) == target for name in files if _is_read(name)):
            return True
    return False


def _is_read(name: str) -> bool:
    """Whether readers of Parquet folders take an entry of this name. They skip `_SUCCESS`."""
    return "=" in name or not name.startswith(("_", "."))


def _files_under(folder: Path, partitions: Partitions) -> Iterator[tuple[Path, Partitions]]:
    """Yield each file under a folder that has these `partitions`, with all of the file's own."""
    if (folder / "_delta_log").exists():
        raise InputError(
            f"{folder} is a Delta table, whose files keep deleted rows. Save it as plain Parquet."
        )
    # pandas sorts whole paths, in which a slash follows the name of a folder.
    for path in sorted(folder.iterdir(), key=lambda each: each.name + "/" * each.is_dir()):
        if not _is_read(path.name):
            continue
        if not path.is_dir():
            yield path, partitions
        elif "=" in path.name:
            yield from _files_under(path, partitions | dict([_partition(path)]))
        else:
            raise InputError(
                f"{path} is a folder whose name is not NAME=VALUE, so what it says of its rows "
                "cannot be read. Rename it, or name one file."
            )


def _partition(folder: Path) -> tuple[str, str | None]:
    """Split the name of a NAME=VALUE folder, and decode its escapes such as %20."""
    key, _, value = folder.name.partition("=")
    return unquote(key), None if value == _NO_VALUE else unquote(value)


def _is_valid_value(name: str, text: str | None, request: Request) -> bool:
    """Whether the column `name` can hold this text. A folder `policy=v2` is no partition."""
    if text is None:
        return True
    if name in request.words:
        return normalised(text) in request.words[name]
    return bool(re.fullmatch(r"-?\d*\.?\d+(e[-+]?\d+)?", text, re.IGNORECASE))


def _zero_padded(name: Path | str) -> str:
    """Pad each number in a name with zeros, so that sorting the texts sorts the numbers."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(24), str(name))
