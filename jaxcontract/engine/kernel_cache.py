"""Compiled kernels kept on disk. Any failure here costs only time.

JAX's own cache spares the compiler but not the tracing, which alone takes longer than most sweeps.
Loading a kernel runs its code, so the folder must be private.

A kernel's *full name* lists all that its code depends on: its key, a digest of this package's
source, the versions of the libraries, the compiler's settings and the processor. Its file is named
by a digest of the full name, and holds `zlib.compress(full name + b"\\0" + pickled kernel)`.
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

import jax
import jaxlib
import numpy as np
from jax import Device
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from platformdirs import user_cache_path

import jaxcontract
from jaxcontract.system.files import DRAFT, write_atomically
from jaxcontract.system.machine import processor_facts

_MOST_FILES = 400
"""The number of kernels that are kept. Those that were used longest ago are removed."""
_FILE_NAME = re.compile(r"[0-9a-f]{40}\.kernel")
_HEAD_BYTES = 2**16
"""How much of a file is read to find its full name, which is always shorter."""
_DRAFT_SECONDS = 86_400
"""A draft of this age was left by a process that was killed."""
_OPTIMISER_SETTINGS = (
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
    "jax_optimization_level",
)
"""The settings of JAX that change how a program is compiled."""


def folder() -> Path | None:
    """Create and return the cache's folder, or return None if there is no private one.

    JAXCONTRACT_CACHE names the folder, and an empty value turns the cache off. A folder is private
    if this user owns it and nobody else can write to it.
    """
    named = os.environ.get("JAXCONTRACT_CACHE")
    if named == "":
        return None
    with suppress(OSError, RuntimeError, ValueError):
        path = Path(named).expanduser() if named else _usual_folder()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        info = path.stat()
        others_can_write = info.st_mode & 0o022
        if sys.platform == "win32" or (info.st_uid == os.getuid() and not others_can_write):
            return path
    return None


def _usual_folder() -> Path:
    """Return the default folder. A relative XDG_CACHE_HOME is invalid, and so it is ignored."""
    # platformdirs does not heed the variable everywhere, and some versions take it as it is.
    xdg_folder = Path(os.environ.get("XDG_CACHE_HOME", ""), "jaxcontract")
    for path in (xdg_folder, user_cache_path("jaxcontract", False)):
        if path.is_absolute():
            return path
    return Path.home() / ".cache" / "jaxcontract"


def load(key: str, devices: Sequence[Device]) -> tuple[Compiled, int] | None:
    """Return the stored kernel and the bytes that a call needs, or None if it cannot be loaded."""
    with suppress(Exception):
        path, name = _path_and_full_name(key, devices)
        # zlib's checksum turns a damaged file into an error before any of it is run.
        stored_name, _, data = zlib.decompress(path.read_bytes()).partition(b"\0")
        if stored_name == name:
            code, inputs, outputs, memory = pickle.loads(data)
            kernel = deserialize_and_load(code, inputs, outputs, devices[0].client, list(devices))
            with suppress(OSError):
                path.touch()  # the time of last use, for `_trim`
            return kernel, memory
    return None


def store(key: str, devices: Sequence[Device], kernel: Compiled, memory: int) -> None:
    """Store a kernel with the bytes that a call needs, and remove old ones beyond the limit."""
    with suppress(Exception):
        path, name = _path_and_full_name(key, devices)
        data = pickle.dumps((*serialize(kernel), memory))
        with write_atomically(path) as stream:
            stream.write(zlib.compress(name + b"\0" + data, 1))
        _trim(path.parent)


def _trim(home: Path) -> None:
    """Remove the kernels that were used longest ago, and drafts that were abandoned.

    The user's own files may lie among them, so only what we can tell that we wrote is removed.
    """
    last_used = {path: path.lstat().st_mtime for path in home.glob("*.kernel*")}
    kernels = [path for path in last_used if _FILE_NAME.fullmatch(path.name)]
    for path in sorted(kernels, key=last_used.__getitem__)[:-_MOST_FILES]:
        if _is_ours(path):
            path.unlink()
    for path, used_at in last_used.items():
        draft = DRAFT.fullmatch(path.name)
        if draft and _FILE_NAME.fullmatch(draft["name"]) and time.time() - used_at > _DRAFT_SECONDS:
            path.unlink()


def _is_ours(path: Path) -> bool:
    """Tell whether a file is named by the digest of the full name that its content begins with."""
    if path.is_file() and not path.is_symlink():
        with suppress(OSError, zlib.error), path.open("rb") as stream:
            head = zlib.decompressobj().decompress(stream.read(_HEAD_BYTES), _HEAD_BYTES)
            return path.name == _file_name(head.partition(b"\0")[0])
    return False


def _file_name(full_name: bytes) -> str:
    return f"{hashlib.sha256(full_name).hexdigest()[:40]}.kernel"


def _describe_processor() -> str:
    """Return a text that is equal only for processors that run the same machine code.

    The nodes of a cluster may have different processors and yet share a home folder.
    """
    facts = processor_facts()
    features = facts.get("flags") or facts.get("Features") or platform.node()
    model = [facts.get(name) for name in ("model name", "CPU implementer", "CPU part")]
    return f"{platform.machine()} {model} {features}"


def _path_and_full_name(key: str, devices: Sequence[Device]) -> tuple[Path, bytes]:
    """Return a kernel's file and its full name. Raises `LookupError` if the cache is unusable."""
    home = folder()
    if home is None or _has_new_source():
        raise LookupError("no cache")
    versions = [package.__version__ for package in (jaxcontract, jax, jaxlib, np)]
    software = [sys.version, *versions]
    optimiser = [jax.config.values.get(setting) for setting in _OPTIMISER_SETTINGS]
    settings = [os.environ.get("XLA_FLAGS"), *optimiser]
    machine = _describe_processor(), devices[0].client.platform_version
    name = f"{key} {_source_digest()} {software} {settings} {machine}".encode()
    return home / _file_name(name), name


@cache
def _sources() -> list[Path]:
    return sorted(Path(jaxcontract.__file__).parent.rglob("*.py"))


@cache
def _source_digest() -> str:
    """Return a digest of all the package's Python files, so that any edit makes new kernels."""
    digests = (hashlib.sha256(source.read_bytes()).digest() for source in _sources())
    return hashlib.sha256(b"".join(digests)).hexdigest()


def _has_new_source() -> bool:
    """Tell whether the package's files are missing, or have changed since it was imported.

    The code that is running is then not the code on the disk, and the digest would misname it.
    """
    now = time.time()
    return not _sources() or any(
        jaxcontract._IMPORTED_AT < source.stat().st_ctime <= now for source in _sources()
    )
