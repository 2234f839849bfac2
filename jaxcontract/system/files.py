"""Files that appear whole or not at all."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxcontract.system.errors import InputError

DRAFT = re.compile(r"\.(?P<name>.+)\.[0-9a-f]{8}\.tmp")
"""The name of a file on its way to becoming `name`. Readers of Parquet folders pass over it."""


@contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` once all of it is on the disk."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())  # network file systems report a full disk only here
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def as_path(value: object, purpose: str) -> Path:
    """The path that a user means by `value`."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        shown = repr(value) if isinstance(value, str | None) else f"a {type(value).__name__}"
        raise InputError(f"The {purpose} must be a path, not {shown}.")
    return Path(os.path.expanduser(value))  # noqa: PTH111 (Path's own raises for an unknown user)


def reason(error: OSError) -> str:
    """Why the system refused, without the error's number and file name."""
    return error.strerror or str(error)
