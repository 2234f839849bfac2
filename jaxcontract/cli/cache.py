"""JAX's own cache of compiled code, for the commands that run more than a sweep."""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 2**29


def enable_compilation_cache() -> None:
    """This changes JAX's settings, which is why the library never does it."""
    from jaxcontract.engine import kernel_cache

    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    folder = kernel_cache.folder()
    if folder is not None and "jax" not in sys.modules:  # JAX reads these when it loads
        own = folder / "jax" / kernel_cache.processor_name()
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(own))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
        _trim(own.parent)


def _trim(folder: Path) -> None:
    with suppress(OSError):
        files = [(path.stat(), path) for path in folder.rglob("*") if path.is_file()]
        kept = 0
        for facts, path in sorted(files, key=lambda each: -each[0].st_mtime):
            kept += facts.st_size
            if kept > _MOST_BYTES:
                path.unlink()
