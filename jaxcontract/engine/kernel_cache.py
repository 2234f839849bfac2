"""Compiled kernels kept on disk. Any failure here costs only time.

JAX's own cache spares the compiler but not the tracing, which alone takes longer than most sweeps.
Loading a kernel runs its code, so the folder must be private.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from platformdirs import user_cache_path

import jaxcontract
from jaxcontract.system.files import DRAFT, write_atomically
from jaxcontract.system.machine import processor_facts

if TYPE_CHECKING:
    from jax import Device
    from jax.stages import Compiled

_MOST_FILES = 400
_FILE_NAME = re.compile(r"[0-9a-f]{40}\.kernel")
_HEAD_BYTES = 2**16
"""More than a kernel's full name takes at the start of its file."""
_DRAFT_SECONDS = 86_400
"""A draft of this age was left by a process that was killed."""
_OPTIMISER_SETTINGS = (
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
    "jax_optimization_level",
)


def folder() -> Path | None:
    """Where compiled code is kept, if there is a place that only this user can write."""
    named = os.environ.get("JAXCONTRACT_CACHE")
    if named == "":
        return None
    with suppress(OSError, RuntimeError, ValueError):
        path = Path(named).expanduser() if named else _usual_folder()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = path.stat()
        if sys.platform == "win32" or (found.st_uid == os.getuid() and not found.st_mode & 0o022):
            return path
    return None


def _usual_folder() -> Path:
    """The XDG specification calls a relative XDG_CACHE_HOME invalid, so that is ignored."""
    # platformdirs does not heed the variable everywhere, and some versions take it as it is.
    moved = Path(os.environ.get("XDG_CACHE_HOME", ""), "jaxcontract")
    choices = moved, user_cache_path("jaxcontract", False)
    return next(filter(Path.is_absolute, choices), None) or Path.home() / ".cache" / "jaxcontract"


def load(key: str, devices: Sequence["Device"]) -> "tuple[Compiled, int] | None":
    """The stored kernel and the bytes of memory that a call needs, or None."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception):
        path, name = _place(key, devices)
        # zlib's checksum turns a damaged file into an error before any of it is run.
        stored_name, _, data = zlib.decompress(path.read_bytes()).partition(b"\0")
        if stored_name == name:
            code, inputs, outputs, memory = pickle.loads(data)
            kernel = deserialize_and_load(code, inputs, outputs, devices[0].client, list(devices))
            with suppress(OSError):
                path.touch()
            return kernel, memory
    return None


def store(key: str, devices: Sequence["Device"], kernel: "Compiled", memory: int) -> None:
    from jax.experimental.serialize_executable import serialize

    with suppress(Exception):
        path, name = _place(key, devices)
        data = pickle.dumps((*serialize(kernel), memory))
        with write_atomically(path) as stream:
            stream.write(zlib.compress(name + b"\0" + data, 1))
        _trim(path.parent)


def _trim(home: Path) -> None:
    """Remove the kernels that were used longest ago. The user's own files may lie among them."""
    changed = {path: path.lstat().st_mtime for path in home.glob("*.kernel*")}
    kernels = [path for path in changed if _FILE_NAME.fullmatch(path.name)]
    for path in sorted(kernels, key=changed.__getitem__)[:-_MOST_FILES]:
        if _is_ours(path):
            path.unlink()
    for path, when in changed.items():
        draft = DRAFT.fullmatch(path.name)
        if draft and _FILE_NAME.fullmatch(draft["name"]) and time.time() - when > _DRAFT_SECONDS:
            path.unlink()


def _is_ours(path: Path) -> bool:
    """A file of ours is named by the digest of the full name with which its content begins."""
    if path.is_file() and not path.is_symlink():
        with suppress(OSError, zlib.error), path.open("rb") as stream:
            head = zlib.decompressobj().decompress(stream.read(_HEAD_BYTES), _HEAD_BYTES)
            return path.name == _file_name(head.partition(b"\0")[0])
    return False


def _file_name(full_name: bytes) -> str:
    return f"{hashlib.sha256(full_name).hexdigest()[:40]}.kernel"


def processor_name() -> str:
    """Equal only where the same machine code runs. Cluster nodes may share a home folder."""
    facts = processor_facts()
    features = facts.get("flags") or facts.get("Features") or platform.node()
    model = [facts.get(name) for name in ("model name", "CPU implementer", "CPU part")]
    return hashlib.sha256(f"{platform.machine()} {model} {features}".encode()).hexdigest()[:16]


def _place(key: str, devices: Sequence["Device"]) -> tuple[Path, bytes]:
    """A kernel's file, and its full name: all that it depends on."""
    import jax
    import jaxlib
    import numpy

    if (home := folder()) is None or _has_new_source():
        raise LookupError("no cache")
    software = [sys.version, *(each.__version__ for each in (jaxcontract, jax, jaxlib, numpy))]
    settings = [os.environ.get("XLA_FLAGS"), *map(jax.config.values.get, _OPTIMISER_SETTINGS)]
    machine = processor_name(), devices[0].client.platform_version
    name = f"{key} {_source_digest()} {software} {settings} {machine}".encode()
    return home / _file_name(name), name


@cache
def _sources() -> list[Path]:
    return sorted(Path(jaxcontract.__file__).parent.rglob("*.py"))


@cache
def _source_digest() -> str:
    digests = (hashlib.sha256(source.read_bytes()).digest() for source in _sources())
    return hashlib.sha256(b"".join(digests)).hexdigest()


def _has_new_source() -> bool:
    """After an upgrade or an edit under a running program, its code is not that on the disk."""
    now = time.time()
    return not _sources() or any(
        jaxcontract._IMPORTED_AT < source.stat().st_ctime <= now for source in _sources()
    )
