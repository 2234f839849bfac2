"""Places that an output may go: not into a results folder, onto an input or onto another output."""

import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations, product
from pathlib import Path

from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path, real_path
from jaxcontract.tables.folders import is_part_of_table

MANIFEST, FORMAT = "_manifest.json", "jaxcontract-results"


def check_destination(path: Path, endings: Sequence[str]) -> None:
    """Refuse a file that could not or should not be written, before any work goes into it."""
    if os.path.isdir(path):  # noqa: PTH112 (unlike Path, this never raises)
        raise InputError(f"{path} is a folder. Name a file.")
    if path.suffix.lower() not in endings:
        raise InputError(
            f"Cannot tell how to write {path}. End its name with one of {', '.join(endings)}."
        )
    check_outside_results(path)
    target = real_path(path) if os.path.islink(path) else path  # noqa: PTH114
    if os.path.islink(target):  # noqa: PTH114
        raise InputError(f"{path} is a link that leads in a circle. Choose another name.")
    if not os.path.isdir(target.parent):  # noqa: PTH112
        raise InputError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it first."
        )
    is_special = os.path.exists(target) and not os.path.isfile(target)  # noqa: PTH110, PTH113
    if not os.access(target if is_special else target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")


def check_apart(inputs: Mapping[str, object], outputs: Mapping[str, object]) -> None:
    """Refuse an output that would replace or join an input, or replace another output.

    Inputs are keyed by what they are, such as "log", and outputs by their option, such as "--out".
    Each is a path, or None if it was not given.
    """
    read, written = (
        [(name, as_path(path, name)) for name, path in each.items() if path is not None]
        for each in (inputs, outputs)
    )
    for (noun, source), (option, path) in product(read, written):
        if _is_same(source, path):
            raise InputError(f"{path} is the {noun} itself. Choose another name for {option}.")
        if is_part_of_table(source, path):
            raise InputError(
                f"{path} would be read as part of the {noun}, which is the whole folder {source}. "
                f"Choose a place outside it for {option}."
            )
    for (first, path), (second, other) in combinations(written, 2):
        if _is_same(path, other):
            raise InputError(
                f"{first} and {second} both name {path}, so one would replace the other. Give "
                "each a name of its own."
            )


def _is_same(first: Path, second: Path) -> bool:
    """Whether two names lead to one file, even if it does not exist yet."""
    with suppress(OSError):
        return first.samefile(second)
    ignores_case = sys.platform in ("darwin", "win32")
    names = (str(real_path(path)) for path in (first, second))
    return len({name.casefold() if ignores_case else name for name in names}) == 1


def check_outside_results(path: Path) -> None:
    """Readers of a results folder would take anything in it, at any depth, for a part."""
    for folder in real_path(path).parents:
        if _holds_results(folder):
            raise InputError(
                f"{path} is inside the results folder {folder.name}, where it would be mistaken "
                "for a part. Choose a place outside it."
            )


def _holds_results(folder: Path) -> bool:
    with suppress(OSError), (folder / MANIFEST).open("rb") as stream:
        return FORMAT.encode() in stream.read(4096)
    return False
