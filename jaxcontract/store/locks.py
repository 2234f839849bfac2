"""File locks that keep two runs from writing the same parts of a folder.

A run holds its *shard lock* for as long as it works. It holds the *folder lock* only briefly, while
it arrives or leaves, so that no other run comes between its looking at the folder and changing it.

The operating system holds the locks and drops them when their process dies, however it dies. So a
lock's file means nothing by itself.
"""

import errno
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, BinaryIO

from jaxcontract.store.layout import Shard

_FOLDER_LOCK = ".lock"
_SHARD_LOCK = re.compile(r"\.lock-([0-9]+)-of-([0-9]+)")


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Wait until no other run is arriving in the folder or leaving it, and keep them waiting."""
    with (folder / _FOLDER_LOCK).open("ab") as file:
        while not _try_lock(file):
            time.sleep(0.02)
        yield


def running_shards(folder: Path) -> list[Shard]:
    """The shards whose locks are held. The caller must hold the `folder_lock`.

    On some clusters locks hold only within a node, and shards on other nodes are not seen.
    """
    running = []
    for path in folder.iterdir():
        if shard := shard_of_lock(path):
            with suppress(FileNotFoundError), path.open("r+b") as file:
                if not _try_lock(file):
                    running.append(shard)
    return running


def shard_of_lock(path: Path) -> Shard | None:
    """The shard whose lock this file is, or None if it is any other file."""
    match = _SHARD_LOCK.fullmatch(path.name)
    return Shard(int(match[1]), int(match[2])) if match else None


@contextmanager
def shard_lock(folder: Path, shard: Shard) -> Iterator[None]:
    """Show other runs that `shard` is at work.

    Enter this while holding the `folder_lock`. Leave it without, since leaving takes that again.
    """
    path = folder / f".lock-{shard.number}-of-{shard.total}"
    with path.open("ab") as file:
        _try_lock(file)
        try:
            yield
        finally:
            with suppress(OSError), folder_lock(folder):
                file.close()
                path.unlink()


def _try_lock(file: BinaryIO) -> bool:
    """Lock a file until it is closed, and return False only if someone else holds its lock.

    File systems without locks fail with all sorts of codes, such as 524 on Cray's. So any failure
    but "held by another" means that there are none, and the run goes on with a warning.
    """
    try:
        _lock(file)
    except OSError as error:
        folder = Path(file.name).parent
        # EACCES says "held" on Windows and its shares, but a system may also say it of every file.
        if isinstance(error, BlockingIOError) or (
            error.errno == errno.EACCES and _can_lock_a_new_file(folder)
        ):
            return False
        warnings.warn(
            f"The file system of {folder} has no locks, so a second run in this folder cannot be "
            "refused. Take care not to start one.",
            stacklevel=1,
        )
    return True


def _can_lock_a_new_file(folder: Path) -> bool:
    """Whether the folder has locks at all, judged by a file that nobody else can hold."""
    with suppress(OSError), tempfile.TemporaryFile(prefix=f"{_FOLDER_LOCK}-", dir=folder) as file:
        _lock(file)
        return True
    return False


def _lock(file: IO[bytes]) -> None:
    """Take an exclusive lock without waiting, or raise `OSError`."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike lockf, flock also keeps out another thread of this process.
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
