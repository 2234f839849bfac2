"""Writing files that appear whole or not at all, and handling the paths that users give.

A file is first written as a hidden *draft* in the same folder, and renamed once it is complete.
"""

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
"""Matches the name of a draft for the file `name`. Readers of Parquet folders skip such names."""

_LONGEST_DRAFT_NAME = 56
"""The most characters of a file's name that its draft's name repeats, so that it is never too long
for a file system that takes the file itself."""


@contextmanager
def write_output(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream for a file that the user named. A failure leaves an older file as it was.

    A symbolic link stays a link, and its target gets the content.

    Raises:
        JobError: The file could not be written.
    """
    try:
        # A pipe or a device, such as /dev/null behind a link, must not be replaced by a file.
        is_special = path.exists() and not path.is_file()
        opened = path.open("wb") if is_special else write_atomically(real_path(path))
        with opened as stream:
            yield stream
    except OSError as error:
        remedy = "Free some space" if is_disk_full(error) else "Put that right"
        raise JobError(
            f"Could not write {path}: {reason(error)}. {remedy}, or choose another place."
        ) from error


@contextmanager
def write_atomically(path: Path, *, is_cached: bool = True) -> Iterator[BinaryIO]:
    """Yield a stream whose content takes the place of `path` once all of it is on the disk.

    The new file has the owner and permissions of the one that it replaces. With `is_cached` false,
    the system is told to drop the file from its page cache. The next file then reuses that memory,
    which on a virtual machine is several times as fast as taking more.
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
            info = old.stat()
            os.chown(new, -1, info.st_gid)
            os.chown(new, info.st_uid, -1)  # only root may give a file away
    with suppress(OSError):
        shutil.copystat(old, new)


def real_path(path: Path) -> Path:
    """Follow all symbolic links in a path. Unlike `Path.resolve`, this does not raise on a loop."""
    return Path(os.path.realpath(path))


def as_path(value: object, purpose: str) -> Path:
    """Return a user's `value` as a path, with ~ expanded.

    Raises:
        InputError: It is empty or no path. The message calls it by its `purpose`, such as "folder".
    """
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        shown = repr(value) if isinstance(value, str | None) else f"a {type(value).__name__}"
        raise InputError(f"The {purpose} must be a path, not {shown}.")
    return Path(os.path.expanduser(value))  # noqa: PTH111 (Path's own raises for an unknown user)


def reason(error: OSError) -> str:
    """Return why the system refused, without the error's number and file name."""
    return error.strerror or str(error)


def is_disk_full(error: OSError) -> bool:
    """Tell whether the disk, the user's quota or the limit on a file's size has run out."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
