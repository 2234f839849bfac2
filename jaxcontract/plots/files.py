"""Writing pictures. Imports no matplotlib, so that a bad file name is refused at once."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcontract.store.destination import check_destination, check_outside_results
from jaxcontract.system.errors import InputError, JobError
from jaxcontract.system.files import reason, write_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Without dates and versions, the same picture is the same file.
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}


def check_picture(path: Path) -> None:
    """Refuse a file name that `save` could not serve."""
    check_destination(path, [f".{name}" for name in _METADATA])


def make_folder(folder: Path) -> None:
    check_outside_results(folder / "figures")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {reason(error)}. Choose another."
        ) from error
    check_picture(folder / "figure.png")


def save(figure: "Figure", path: Path, *, dpi: int = 200) -> None:
    """Write a picture in the format that its name ends with."""
    from matplotlib import rc_context

    picture = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # publishers refuse the default Type 3 fonts
        figure.savefig(picture, format=_format(path), dpi=dpi, metadata=_METADATA[_format(path)])
    write(path, picture.getvalue())


def write(path: Path, content: bytes) -> None:
    """Write a file whole or not at all. It replaces an older one, unless that is read-only."""
    if path.exists() and not os.access(path, os.W_OK):
        raise JobError(f"Could not write {path}: it is read-only. Choose another name.")
    with write_output(path) as stream:
        stream.write(content)


def _format(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")
