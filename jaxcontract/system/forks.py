"""Telling whether this process was forked after JAX had started. Imports no JAX.

A fork copies JAX's state but not its threads, so work that is handed to them waits for ever. A hook
notes each fork after this module was imported. An earlier one is recognised from Linux's /proc.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

from jaxcontract.system.errors import JobError

_FORKED_WITHOUT_EXEC = 0x40
"""PF_FORKNOEXEC, among the flags that Linux keeps for a process."""


def check_jax_can_run() -> None:
    """Raise `JobError` if this process was forked after JAX had started, where JAX would hang."""
    if _has_lost_threads:
        raise JobError(
            "This process was forked after JAX had started, and JAX would hang in it. Start worker "
            "processes with the spawn start method, as in "
            'multiprocessing.get_context("spawn").Pool(). One sweep already uses every core.'
        )


def _has_jax_started() -> bool:
    """Tell whether JAX has started a back end in this process, or before it was forked."""
    # JAX's own function for this takes a lock, which a fork may have copied while it was held.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _is_a_fork_without_jax_threads() -> bool:
    """Tell whether this process is a fork with none of XLA's threads. Only Linux can tell."""
    with suppress(OSError):
        # The program's name stands in brackets, and may itself contain spaces and brackets.
        fields_after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        flags = int(fields_after_name[6])
        names = [path.read_bytes() for path in Path("/proc/self/task").glob("*/comm")]
        has_threads = any(name.startswith(b"tf_") for name in names)
        return bool(flags & _FORKED_WITHOUT_EXEC) and not has_threads
    return False


def _note_fork() -> None:
    """Record, in the child of a fork, whether the parent had started JAX."""
    global _has_lost_threads
    _has_lost_threads = _has_jax_started()


_has_lost_threads = _has_jax_started() and _is_a_fork_without_jax_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
