"""Places that an output may go: not into a results folder, onto an input or onto another output."""

# The tests of `os.path` never raise, unlike those of `Path`.
# ruff: noqa: PTH110, PTH112, PTH113, PTH114

import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations, product
from pathlib import Path

from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path, real_path
from jaxcontract.tables.folders import is_part_of_table

MANIFEST = "_manifest.json"
"""The name of a results folder's manifest. Readers of Parquet folders pass over such a name."""
FORMAT = "jaxcontract-results"
"""The manifest's first value, which tells it from another program's file of the same name."""


def check_destination(path: Path, endings: Sequence[str]) -> None:
    """Refuse a file that could not or should not be written, before any work goes into it.

    Its name must have one of the `endings`, which are in lower case and include the dot.
    """
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name a file.")
    if path.suffix.lower() not in endings:
        raise InputError(
            f"Cannot tell how to write {path}. End its name with one of {', '.join(endings)}."
        )
    check_outside_results(path)
    target = real_path(path) if os.path.islink(path) else path
    if os.path.islink(target):
        raise InputError(f"{path} is a link that leads in a circle. Choose another name.")
    if not os.path.isdir(target.parent):
        raise InputError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it first."
        )
    # A pipe or a device is written in place. Any other file is replaced, which takes the folder.
    is_special = os.path.exists(target) and not os.path.isfile(target)
    if not os.access(target if is_special else target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")


def check_apart(inputs: Mapping[str, object], outputs: Mapping[str, object]) -> None:
    """Refuse an output that would replace or join an input, or replace another output.

    Inputs are keyed by what they are, such as "log", and outputs by their option, such as "--out".
    Each is a path, or None if it was not given.
    """
    read, written = _given_paths(inputs), _given_paths(outputs)
    for (noun, source), (option, path) in product(read, written):
        if _is_same_file(source, path):
            raise InputError(f"{path} is the {noun} itself. Choose another name for {option}.")
        if is_part_of_table(source, path):
            raise InputError(
                f"{path} would be read as part of the {noun}, which is the whole folder {source}. "
                f"Choose a place outside it for {option}."
            )
    for (first, path), (second, other) in combinations(written, 2):
        if _is_same_file(path, other):
            raise InputError(
                f"{first} and {second} both name {path}, so one would replace the other. Give "
                "each a name of its own."
            )


def check_outside_results(path: Path) -> None:
    """Refuse a path at any depth inside a results folder, where it would pass for a part."""
    for folder in real_path(path).parents:
        if _holds_results(folder):
            raise InputError(
                f"{path} is inside the results folder {folder.name}, where it would be mistaken "
                "for a part. Choose a place outside it."
            )


def _given_paths(arguments: Mapping[str, object]) -> list[tuple[str, Path]]:
    """The name and the path of each argument that is not None."""
    return [(name, as_path(path, name)) for name, path in arguments.items() if path is not None]


def _is_same_file(first: Path, second: Path) -> bool:
    """Whether two names lead to one file, even if it does not exist yet."""
    with suppress(OSError):
        return first.samefile(second)
    first_name, second_name = str(real_path(first)), str(real_path(second))
    if sys.platform in ("darwin", "win32"):  # their file systems usually ignore case
        return first_name.casefold() == second_name.casefold()
    return first_name == second_name


def _holds_results(folder: Path) -> bool:
    """Whether a folder has a manifest of ours. Only its start is read, so it may be damaged."""
    with suppress(OSError), (folder / MANIFEST).open("rb") as stream:
        return FORMAT.encode() in stream.read(4096)
    return False
