"""Commands that keep JAX's own cache small remove nothing else."""

import os
import sys

from jaxcontract.cli.cache import enable_compilation_cache
from jaxcontract.engine.kernel_cache import processor_name


def test_only_entries_in_our_own_subfolder_are_trimmed(tmp_path, monkeypatch):
    entry = f"jit_solve-{'0' * 64}-cache"
    own = tmp_path / "jax" / processor_name()
    theirs = [tmp_path / "jax" / name for name in (entry, "weights.bin", f"old/{entry}")]
    theirs += [own / "notes.txt", own / "deeper" / entry]
    older, newer = own / entry, own / entry.replace("solve", "item")
    for age, path in enumerate([*theirs, older, newer]):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as sparse:
            sparse.truncate(300 * 2**20)
        os.utime(path, (age, age))
    monkeypatch.setattr(os, "environ", {"JAXCONTRACT_CACHE": str(tmp_path)})
    monkeypatch.delitem(sys.modules, "jax")  # as at the start of a command
    enable_compilation_cache()
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == {*theirs, newer}
