"""No state of our cache, or of JAX's, may fail a run or change an answer."""

import os
import pickle
import shutil
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

from jaxcontract.engine import kernel_cache
from tests.helpers import ROOT, command

SWEEP = "sweep", "policy=symmetric"


def sweep(folder, **env):
    done = command(*SWEEP, env={"JAXCONTRACT_CACHE": str(folder)} | env)
    assert "Warning" not in done.stderr and "rror" not in done.stderr, done.stderr
    return done.stdout


def kernels(folder):
    return {path.name: path.stat().st_ino for path in folder.glob("*.kernel")}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that two processes filled at once, and their answer."""
    folder = tmp_path_factory.mktemp("cache") / "kernels"
    with ThreadPoolExecutor(2) as pool:
        (answer,) = set(pool.map(sweep, [folder, folder]))
    assert kernels(folder) and folder.stat().st_mode & 0o077 == 0
    return folder, answer


@pytest.fixture
def cache(filled, tmp_path):
    return shutil.copytree(filled[0], tmp_path / "cache")


def test_python_loads_them_and_changes_no_jax_setting(cache):
    before = kernels(cache)
    script = (
        "import jax, os, jaxcontract as jc\n"
        "state = lambda: (dict(jax.config.values), {**os.environ})\n"
        "before = state(); jc.sweep({'policy': 'symmetric'}); assert state() == before\n"
        "from jaxcontract.engine.compiler import _kernels as found\n"
        "assert found and all(kernel._built is None for kernel in found.values())"
    )
    environment = os.environ | {"JAXCONTRACT_CACHE": str(cache)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert kernels(cache) == before


def test_damaged_and_misplaced_kernels_are_replaced(filled, cache):
    before, (cut, flipped, misplaced) = kernels(cache), sorted(cache.glob("*.kernel"))
    misplaced.write_bytes(cut.read_bytes())
    cut.write_bytes(cut.read_bytes()[:-50])
    flipped.write_bytes(bytes(byte ^ (at == 999) for at, byte in enumerate(flipped.read_bytes())))
    assert sweep(cache) == filled[1]
    assert kernels(cache).keys() == before.keys() and not kernels(cache).items() & before.items()


@pytest.mark.slow
def test_a_kernel_that_loads_but_cannot_run_is_replaced(filled, cache):
    files = {path: zlib.decompress(path.read_bytes()) for path in cache.glob("*.kernel")}
    (solver,) = (path for path, data in files.items() if data.startswith(b"solve"))
    (other,) = (data for data in files.values() if data.startswith(b"pose"))
    (name, _, own), code = (
        files[solver].partition(b"\0"),
        pickle.loads(other.partition(b"\0")[2])[0],
    )
    solver.write_bytes(
        spoiled := zlib.compress(name + b"\0" + pickle.dumps((code, *pickle.loads(own)[1:])))
    )
    assert sweep(cache) == filled[1] and solver.read_bytes() != spoiled


@pytest.fixture(scope="module")
def with_only_jaxs_cache(tmp_path_factory):
    """The variables that turn JAX's cache on, and the answer of a run that cannot write ours."""
    folder = tmp_path_factory.mktemp("theirs")
    (folder / "file").touch()
    env = {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    return env, sweep(folder / "file" / "ours", **env)


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_only_costs_time(filled, with_only_jaxs_cache):
    assert with_only_jaxs_cache[1] == filled[1]


@pytest.mark.slow
def test_jaxs_own_cache_cannot_poison_ours(filled, with_only_jaxs_cache, tmp_path):
    ours, (env, _) = tmp_path / "ours", with_only_jaxs_cache
    sweep(ours, **env)  # JAX has compiled all these kernels before
    stored = kernels(ours)
    assert stored and sweep(ours, **env) == filled[1] and kernels(ours) == stored


def test_only_a_private_folder_is_used(monkeypatch, cache):
    monkeypatch.setenv("JAXCONTRACT_CACHE", str(cache))
    assert kernel_cache.folder() == cache
    cache.chmod(0o777)
    assert kernel_cache.folder() is None
    monkeypatch.setenv("JAXCONTRACT_CACHE", "")
    assert kernel_cache.folder() is None


def test_unlike_processors_share_no_kernel(monkeypatch):
    def place(flags):
        monkeypatch.setattr(kernel_cache, "processor_facts", lambda: {"flags": flags})
        return kernel_cache._path_and_full_name("key", jax.devices())[0]

    assert place("avx2") == place("avx2") != place("avx2 avx512f")


@pytest.mark.slow
def test_a_change_to_any_source_makes_new_kernels(filled, cache, tmp_path):
    source = shutil.copytree(ROOT / "jaxcontract", tmp_path / "source" / "jaxcontract")
    profits = source / "model" / "profits.py"
    profits.write_text(profits.read_text("utf-8") + "\nnetwork_profit = lambda m, u: 7 + 0 * m.r\n")
    done = command(*SWEEP, cwd=source.parent, env={"JAXCONTRACT_CACHE": str(cache)})
    assert ",7," in done.stdout and ",7," not in filled[1]


def test_only_our_own_old_kernels_and_drafts_are_trimmed(cache, monkeypatch):
    ours = [*cache.glob("*.kernel"), cache / f".{'a' * 40}.kernel.0123abcd.tmp"]
    theirs = [cache / name for name in ("linux.kernel", "a.kernel.txt", f"{'b' * 40}.kernel")]
    theirs.append(cache / f"{'c' * 40}.kernel")
    shutil.copy(ours[0], theirs[-1])
    for path in ours + theirs:
        path.touch()
        os.utime(path, (0, 0))
    monkeypatch.setenv("JAXCONTRACT_CACHE", str(cache))
    monkeypatch.setattr(kernel_cache, "_MOST_FILES", 1)
    kernel_cache.store("new", jax.devices(), jax.jit(lambda x: x).lower(1.0).compile(), 0)
    assert set(cache.iterdir()) == {
        *theirs,
        kernel_cache._path_and_full_name("new", jax.devices())[0],
    }


def test_a_relative_xdg_folder_is_ignored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXCONTRACT_CACHE")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    assert kernel_cache.folder().is_relative_to(tmp_path / "home")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "there"))
    assert kernel_cache.folder() == tmp_path / "there" / "jaxcontract"
