"""Writing pictures as PNG, PDF or SVG.

Importing this module loads no matplotlib, so that a bad file name is refused at once.
"""

import io
import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcontract.store.destination import check_destination, check_outside_results
from jaxcontract.system.errors import InputError, JobError
from jaxcontract.system.files import reason, write_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METADATA: dict[str, dict[str, Any]] = {
    ".png": {"Software": None},
    ".pdf": {"CreationDate": None},
    ".svg": {"Date": None},
}
"""What each format must leave out, so that the same picture is always the same file."""

ENDINGS = tuple(_METADATA)


def check_picture(path: Path) -> None:
    """Raise `InputError` unless `save` could write a picture to this path."""
    check_destination(path, ENDINGS)


def make_folder(folder: Path) -> None:
    """Create a folder for pictures, or raise `InputError` if none could be written there."""
    check_outside_results(folder / "figures")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {reason(error)}. Choose another."
        ) from error
    check_picture(folder / "figure.png")


def publication_settings() -> AbstractContextManager[None]:
    """A context in which matplotlib writes vector files that a publisher accepts.

    Fonts are embedded as TrueType, which matplotlib calls type 42, instead of its default Type 3.
    The ids in an SVG are not random. On leaving the context, the user's `rcParams` are restored.
    """
    from matplotlib import rc_context

    return rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "jaxcontract"})


def save(figure: "Figure", path: Path, *, dpi: int = 200) -> None:
    """Write a picture in the format that its name ends with.

    In a PDF or an SVG, `dpi` matters only for a heat map that is too dense for vectors.
    """
    ending = path.suffix.lower()
    picture = io.BytesIO()
    with publication_settings():
        figure.savefig(picture, format=ending[1:], dpi=dpi, metadata=_METADATA[ending])
    write(path, picture.getvalue())


def write(path: Path, content: bytes) -> None:
    """Write a file whole or not at all. An older file is replaced, unless it is read-only."""
    if path.exists() and not os.access(path, os.W_OK):
        raise JobError(f"Could not write {path}: it is read-only. Choose another name.")
    with write_output(path) as stream:
        stream.write(content)
