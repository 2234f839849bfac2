"""Who is writing to a folder.

The operating system holds the locks and drops them when their process dies, however it dies. A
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

_GATE = ".lock"
_CLAIM = re.compile(r"\.lock-([0-9]+)-of-([0-9]+)")


@contextmanager
def gate(folder: Path) -> Iterator[None]:
    """Be the only run that is arriving or leaving. The other functions here need this."""
    with (folder / _GATE).open("ab") as file:
        while not _try_lock(file):
            time.sleep(0.02)
        yield


def running_shards(folder: Path) -> list[Shard]:
    """The shards at work in the folder, as far as locks reach: on some clusters, within a node."""
    running = []
    for path in folder.iterdir():
        if shard := claimant(path):
            with suppress(FileNotFoundError), path.open("r+b") as file:
                if not _try_lock(file):
                    running.append(shard)
    return running


def claimant(path: Path) -> Shard | None:
    """The shard whose lock this file is."""
    match = _CLAIM.fullmatch(path.name)
    return Shard(int(match[1]), int(match[2])) if match else None


@contextmanager
def claim(folder: Path, shard: Shard) -> Iterator[None]:
    """Show that `shard` is at work. Enter inside the gate, and leave outside it."""
    path = folder / f".lock-{shard.number}-of-{shard.total}"
    with path.open("ab") as file:
        _try_lock(file)
        try:
            yield
        finally:
            with suppress(OSError), gate(folder):
                file.close()
                path.unlink()


def _try_lock(file: BinaryIO) -> bool:
    """Lock a file until it is closed, unless someone else has.

    File systems without locks fail with all sorts of codes, such as 524 on Cray's. So any failure
    but "held by another" means that there are none, and the run goes on without.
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
    with suppress(OSError), tempfile.TemporaryFile(prefix=f"{_GATE}-", dir=folder) as file:
        _lock(file)
        return True
    return False


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike lockf, flock also keeps out another thread of this process.
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
