"""Compiled kernels kept on disk. Any failure here costs only time.

JAX's own cache spares the compiler but not the tracing, which alone takes longer than most sweeps.
Loading a kernel runs its code, so the folder must be private.
"""

import hashlib
import os
import pickle
import platform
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
from jaxcontract.system.files import write_atomically
from jaxcontract.system.machine import processor_facts

if TYPE_CHECKING:
    from jax import Device
    from jax.stages import Compiled

_MOST_FILES = 400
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
        home = os.environ.get("XDG_CACHE_HOME")  # which platformdirs does not heed everywhere
        usual = Path(home, "jaxcontract") if home else user_cache_path("jaxcontract", False)
        path = Path(named or usual).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = path.stat()
        if sys.platform == "win32" or (found.st_uid == os.getuid() and not found.st_mode & 0o022):
            return path
    return None


def load(key: str, devices: Sequence["Device"]) -> "Compiled | None":
    """The stored kernel, or None."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception):
        path, name = _place(key, devices)
        # zlib's checksum turns a damaged file into an error before any of it is run.
        stored_name, _, data = zlib.decompress(path.read_bytes()).partition(b"\0")
        if stored_name == name:
            code, inputs, outputs = pickle.loads(data)
            kernel = deserialize_and_load(code, inputs, outputs, devices[0].client, list(devices))
            with suppress(OSError):
                path.touch()
            return kernel
    return None


def store(key: str, devices: Sequence["Device"], kernel: "Compiled") -> None:
    from jax.experimental.serialize_executable import serialize

    with suppress(Exception):
        path, name = _place(key, devices)
        with write_atomically(path) as stream:
            stream.write(zlib.compress(name + b"\0" + pickle.dumps(serialize(kernel)), 1))
        by_age = sorted(path.parent.glob("*.kernel*"), key=lambda each: each.stat().st_mtime)
        for unused in by_age[:-_MOST_FILES]:
            unused.unlink()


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
    return home / f"{hashlib.sha256(name).hexdigest()[:40]}.kernel", name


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
