"""Results folders: resuming, refusing, and surviving real signals."""

import errno
import fcntl
import itertools
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc
from tests.helpers import command

pytestmark = pytest.mark.kernels("profits")

SWEEP = ["w=0.25:0.75:600", "c=0.1:0.2:1000", "policy=symmetric"]
SPEC = {
    "w": {"from": 0.25, "to": 0.75, "count": 600},
    "c": {"from": 0.1, "to": 0.2, "count": 1000},
    "policy": "symmetric",
}
_NEVER_ENDS = (
    "import sys, time; sys.addaudithook(lambda event, names: event == 'os.rename' and "
    "names[1].endswith('part-000009.parquet') and time.sleep(600))"
)
"""Holds the last part back, so that a kill always comes in time, however fast the machine."""


def parts(folder):
    return sorted(folder.glob("part-*.parquet"))


def contents(folder):
    return {path.name: path.read_bytes() for path in parts(folder)}


def identities(folder):
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in parts(folder)}


def sweep_after(setup):
    """The sweep command, in a process that first runs some Python."""
    script = f"import resource, signal; {setup}; from jaxcontract.cli.main import main; main()"
    return [sys.executable, "-c", script, "sweep"]


def start(folder, *arguments, until_parts, setup="pass"):
    """A sweep as a process, once it has written some parts."""
    # A shell starts background jobs, and so perhaps these tests, with Ctrl-C ignored.
    sweep = sweep_after(f"signal.signal(signal.SIGINT, signal.default_int_handler); {setup}")
    process = subprocess.Popen(
        [*sweep, *arguments, "--out", folder], stderr=subprocess.PIPE, text=True
    )
    while len(parts(folder)) < until_parts and process.poll() is None:
        time.sleep(0.002)
    return process


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store") / "whole"
    command("sweep", *SWEEP, "--out", folder)
    return folder


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "copy")


def test_pandas_reads_the_folder_as_it_is(whole):
    table = pd.read_parquet(whole)
    assert len(parts(whole)) == 10 and (table["row"] == np.arange(600_000)).all()
    pd.testing.assert_frame_equal(table, jc.open_results(whole).to_pandas())
    pd.testing.assert_frame_equal(table, jc.sweep(SPEC).to_pandas(), check_exact=True)


def test_only_missing_or_damaged_parts_are_computed_again(whole, copy):
    deleted, truncated, flipped, swapped, donor = parts(copy)[:5]
    deleted.unlink()
    truncated.write_bytes(truncated.read_bytes()[:-100])
    flipped.write_bytes(
        bytes(byte ^ (place == 5000) for place, byte in enumerate(flipped.read_bytes()))
    )
    shutil.copy(donor, swapped)
    with pytest.warns(UserWarning, match="unfinished"):
        results = jc.open_results(copy)
    assert not results.is_finished
    with pytest.raises(jc.JobError, match="damaged"):
        results.to_pandas()

    before = identities(copy)
    assert jc.sweep(SPEC, copy).is_finished and contents(copy) == contents(whole)
    assert [name for name, each in identities(copy).items() if before.get(name) != each] == [
        path.name for path in (deleted, truncated, flipped, swapped)
    ]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))]
)
def test_a_killed_run_resumes_to_the_same_bytes(whole, tmp_path, seed):
    rng, folder = random.Random(seed), tmp_path / "killed"
    with start(folder, *SWEEP, until_parts=rng.randrange(9), setup=_NEVER_ENDS) as process:
        time.sleep(rng.uniform(0, 0.05 if parts(folder) else 1.5))
        process.kill()
    before = identities(folder)
    assert process.returncode == -signal.SIGKILL and len(before) < len(parts(whole))
    jc.sweep(SPEC, folder)
    assert contents(folder) == contents(whole) and before.items() <= identities(folder).items()
    assert not list(folder.glob(".*.tmp"))


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_a_busy_folder_is_refused_and_a_signal_says_how_to_go_on(tmp_path, number):
    long = ["w=0.25:0.75:100000000", "policy=symmetric"]
    with start(tmp_path / "out", *long, until_parts=1) as process:
        try:
            assert "busy" in command("sweep", *long, "--out", tmp_path / "out", status=2).stderr
            process.send_signal(number)
            _, remarks = process.communicate(timeout=20)
        finally:
            process.kill()
    assert process.returncode == 128 + number
    assert "same command again" in remarks and "Traceback" not in remarks


@pytest.mark.slow
def test_a_full_disk_leaves_a_folder_that_resumes(whole, tmp_path):
    sweep = sweep_after("resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))")
    done = subprocess.run(
        [*sweep, *SWEEP, "--out", tmp_path / "out"], capture_output=True, text=True
    )
    assert done.returncode == 1 and "full" in done.stderr and "Traceback" not in done.stderr
    jc.sweep(SPEC, tmp_path / "out")
    assert contents(tmp_path / "out") == contents(whole)


def test_another_sweep_is_refused_or_replaces_only_our_files(whole, copy):
    for change, options, message in (
        ({"r": 2}, {}, "r is 1.0 in the folder and 2.0 now"),
        ({}, {"menus": True}, "menus"),
    ):
        with pytest.raises(jc.InputError, match=message):
            jc.sweep(SPEC | change, copy, **options)
    assert contents(copy) == contents(whole)
    (copy / "_notes.txt").write_text("mine")
    assert (
        len(jc.sweep({"policy": "symmetric"}, copy, overwrite=True))
        == len(pd.read_parquet(copy))
        == 1
    )
    assert (copy / "_notes.txt").read_text() == "mine"


def test_places_that_cannot_take_results(tmp_path, copy):
    (tmp_path / "file").write_text("mine")
    for place, message in (
        ("file", "is a file"),
        ("file/below", "Cannot write"),
        (".", "not empty"),
        ("copy/inner", "inside"),
    ):
        with pytest.raises(jc.InputError, match=message):
            jc.sweep({"w": 0.5}, tmp_path / place)
    with pytest.raises(jc.InputError, match="inside the results folder"):
        jc.open_results(copy).export(copy / "table.csv")


@pytest.mark.slow
def test_three_shards_at_once_equal_the_whole(whole, tmp_path):
    shards = [start(tmp_path / "out", *SWEEP, "--shard", f"{n}/3", until_parts=0) for n in range(3)]
    assert all("Error" not in each.communicate()[1] and each.returncode == 0 for each in shards)
    assert contents(tmp_path / "out") == contents(whole)


def test_commands_say_that_a_folder_is_unfinished(copy, tmp_path):
    for path in parts(copy)[:-1]:
        path.unlink()
    assert "unfinished" in command("export", copy, tmp_path / "out.parquet").stderr
    assert "unfinished" in command("plot", copy, "--out", tmp_path / "out.png").stderr


def test_a_newer_format_is_refused(copy):
    manifest = copy / "_manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 3}))
    for call in (lambda: jc.open_results(copy), lambda: jc.sweep(SPEC, copy, overwrite=True)):
        with pytest.raises(jc.InputError, match="Upgrade jaxcontract"):
            call()


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_shard_leaves_the_files_of_other_shards_alone(tmp_path, monkeypatch, has_locks):
    """A shard on another node looks dead where locks hold only within a node."""
    folder = tmp_path / "out"
    folder.mkdir()
    theirs = [".part-000001.parquet.0123abcd.tmp", ".lock-1-of-10"]
    for name in (*theirs, ".part-000000.parquet.0123abcd.tmp", "._manifest.json.0123abcd.tmp"):
        (folder / name).touch()
    if not has_locks:
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    jc.sweep(SPEC, folder, shard="0/10")
    assert {path.name for path in folder.glob(".*")} == {".lock", *theirs}
    jc.sweep(SPEC, folder)
    assert [path.name for path in folder.glob(".*")] == [".lock"]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text[:200],
        lambda text: text.replace('"to": 0.75', '"to": 0.7'),
        lambda text: text.replace('"schema": "', '"schema": "AAAA'),
    ],
    ids=["cut short", "edited", "schema"],
)
def test_a_damaged_manifest_is_reported_and_then_restored(whole, copy, spoil):
    manifest, before = copy / "_manifest.json", identities(copy)
    manifest.write_text(spoil(manifest.read_text()))
    with pytest.raises(jc.InputError, match=r"damaged\. Run the sweep"):
        jc.open_results(copy)
    assert jc.sweep(SPEC, copy).is_finished and identities(copy) == before
    assert manifest.read_bytes() == (whole / "_manifest.json").read_bytes()


def test_a_shard_goes_on_when_another_writes_the_manifest_first(tmp_path, monkeypatch):
    def let_the_other_in(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        jc.sweep(spec, tmp_path / "out", shard="1/2")

    spec, fsync = {"policy": "symmetric"}, os.fsync
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(os, "fsync", let_the_other_in)  # while our draft is on the disk
    assert jc.sweep(spec, tmp_path / "out", shard="0/2").is_finished
    assert not list(tmp_path.glob("out/.*.tmp"))


@pytest.mark.parametrize("code", [524, errno.ENOTSUP, errno.EINVAL, errno.EPERM, errno.EACCES])
def test_a_file_system_may_refuse_locks_with_any_code(tmp_path, monkeypatch, code):
    def refuse(*_):
        assert next(tries) < 20, "it waits for a lock that nobody holds"
        raise OSError(code, "no locks here")

    tries = itertools.count()
    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(UserWarning, match="has no locks"):
        assert jc.sweep({"policy": "symmetric"}, tmp_path / "out").is_finished


def test_a_share_may_report_a_held_lock_as_denied(tmp_path, monkeypatch):
    def as_smb_does(*arguments):
        try:
            flock(*arguments)
        except BlockingIOError:
            raise OSError(errno.EACCES, "Permission denied") from None

    flock = fcntl.flock
    monkeypatch.setattr(fcntl, "flock", as_smb_does)
    with (tmp_path / ".lock-0-of-1").open("w") as rival:
        flock(rival, fcntl.LOCK_EX)
        with pytest.raises(jc.InputError, match="busy"):
            jc.sweep({"policy": "symmetric"}, tmp_path)
