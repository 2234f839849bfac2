"""Places that a file may go, which the inside of a results folder is not."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from jaxcontract.system.errors import InputError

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
    if not os.path.isdir(path.parent):  # noqa: PTH112
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")


def check_outside_results(path: Path) -> None:
    """Readers of a results folder would take anything in it, at any depth, for a part."""
    for folder in Path(os.path.realpath(path)).parents:
        if _holds_results(folder):
            raise InputError(
                f"{path} is inside the results folder {folder.name}, where it would be mistaken "
                "for a part. Choose a place outside it."
            )


def _holds_results(folder: Path) -> bool:
    with suppress(OSError), (folder / MANIFEST).open("rb") as stream:
        return FORMAT.encode() in stream.read(4096)
    return False
