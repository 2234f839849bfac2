"""JAX's own cache of compiled code, for the commands that run more than a sweep."""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 2**29
_ENTRY = re.compile(r"jit_.*-[0-9a-f]{64}-(cache|atime)")
"""How JAX names what it stores."""


def enable_compilation_cache() -> None:
    """This changes JAX's settings, which is why the library never does it."""
    from jaxcontract.engine import kernel_cache

    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    folder = kernel_cache.folder()
    if folder is not None and "jax" not in sys.modules:  # JAX reads these when it loads
        own = folder / "jax" / kernel_cache.processor_name()
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(own))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
        _trim(own)


def _trim(folder: Path) -> None:
    """Remove the oldest of JAX's entries in the one folder that we gave it, and nothing else."""
    with suppress(OSError):
        entries = (path for path in folder.iterdir() if _ENTRY.fullmatch(path.name))
        files = [(path.lstat(), path) for path in entries if not path.is_symlink()]
        kept = 0
        for facts, path in sorted(files, key=lambda each: -each[0].st_mtime):
            kept += facts.st_size
            if kept > _MOST_BYTES:
                path.unlink()
