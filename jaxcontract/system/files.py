"""Files that appear whole or not at all."""

import errno
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from jaxcontract.system.errors import InputError, JobError

DRAFT = re.compile(r"\.(?P<name>.+)\.[0-9a-f]{8}\.tmp")
"""The name of a file on its way to becoming `name`. Readers of Parquet folders pass over it."""

_LONGEST_DRAFT_NAME = 56
"""In characters. A longer name is cut, so that its draft fits wherever the file itself does."""


@contextmanager
def write_output(path: Path) -> Iterator[BinaryIO]:
    """A stream for a file that the user named. A failure leaves an older file as it was.

    A symbolic link stays a link, and its target gets the content.

    Raises:
        JobError: The file could not be written.
    """
    try:
        # A pipe or a device, such as /dev/null behind a link, must not be replaced by a file.
        is_special = path.exists() and not path.is_file()
        with path.open("wb") if is_special else write_atomically(real_path(path)) as stream:
            yield stream
    except OSError as error:
        remedy = "Free some space" if is_disk_full(error) else "Put that right"
        raise JobError(
            f"Could not write {path}: {reason(error)}. {remedy}, or choose another place."
        ) from error


@contextmanager
def write_atomically(path: Path, *, is_cached: bool = True) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` once all of it is on the disk.

    The new file has the owner and permissions of the one that it replaces. Unless it `is_cached`,
    the system is told to keep no copy in memory. The next file then reuses that memory, which on a
    virtual machine is several times as fast as taking more.
    """
    draft = path.with_name(f".{path.name[:_LONGEST_DRAFT_NAME]}.{os.urandom(4).hex()}.tmp")
    is_replacement = path.is_file()
    # Until it has the permissions of the older file, nobody else may open the draft.
    opener = partial(os.open, mode=0o600 if is_replacement else 0o666)
    try:
        with open(draft, "xb", opener=opener) as stream:
            if is_replacement:
                _copy_access(path, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())  # network file systems report a full disk only here
            if not is_cached and hasattr(os, "posix_fadvise"):
                with suppress(OSError):
                    os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_access(old: Path, new: Path) -> None:
    """Give `new` the group, owner, mode and access lists of `old`, as far as the system lets us."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            facts = old.stat()
            os.chown(new, -1, facts.st_gid)
            os.chown(new, facts.st_uid, -1)  # only root may give a file away
    with suppress(OSError):
        shutil.copystat(old, new)


def real_path(path: Path) -> Path:
    """Where `path` leads once all links are followed. Unlike `Path.resolve`, it never raises."""
    return Path(os.path.realpath(path))


def as_path(value: object, purpose: str) -> Path:
    """The path that a user means by `value`."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        shown = repr(value) if isinstance(value, str | None) else f"a {type(value).__name__}"
        raise InputError(f"The {purpose} must be a path, not {shown}.")
    return Path(os.path.expanduser(value))  # noqa: PTH111 (Path's own raises for an unknown user)


def reason(error: OSError) -> str:
    """Why the system refused, without the error's number and file name."""
    return error.strerror or str(error)


def is_disk_full(error: OSError) -> bool:
    """Whether the disk, the user's quota or the limit on a file's size has run out."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
