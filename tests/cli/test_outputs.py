"""No output harms an input, another output, or the file that it was meant to replace."""

import errno
import gc
import os
import resource
import stat
import sys
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import jaxcontract as jc
from jaxcontract.results.spreadsheet import write_workbook
from tests.helpers import LOG, STORED

COLUMNS = "--scheduled subscribers --bursty visitors"
WRITERS = {
    "a.csv": "export RESULTS a.csv --overwrite",
    "a.xlsx": "export RESULTS a.xlsx --overwrite --menus",
    "a.parquet": "export RESULTS a.parquet --overwrite",
    "a.svg": "plot RESULTS --row 1 --out a.svg",
}


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@contextmanager
def room_for(size):
    """A disk that is full once a file has this many bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def late_errors(monkeypatch):
    """What Python would print as a traceback when it collects the objects of a failed command."""
    found = []
    monkeypatch.setattr(sys, "unraisablehook", lambda event: found.append(event.exc_value))
    return lambda: (gc.collect(), found)[1]


@pytest.mark.parametrize("name", WRITERS)
def test_a_link_and_its_targets_permissions_stay(cli, tmp_path, name):
    target = tmp_path / "kept" / "target"
    target.parent.mkdir()
    target.write_text("old")
    target.chmod(0o600)
    if os.geteuid() == 0:
        os.chown(target, 1234, 4321)
    before = target.stat()
    Path(name).symlink_to(target)
    cli(WRITERS[name])
    after = target.stat()
    assert Path(name).is_symlink() and after.st_size > 100 and len(files(target.parent)) == 1
    assert (after.st_mode, after.st_uid, after.st_gid) == (0o100600, before.st_uid, before.st_gid)


def test_a_link_may_lead_to_a_new_file_or_a_pipe_but_not_nowhere(cli):
    for name, target in {
        "new": "made",
        "pipe": "fifo",
        "lost": "no/file",
        "loop": "loop.csv",
    }.items():
        Path(f"{name}.csv").symlink_to(target)
    cli("export RESULTS new.csv")
    os.mkfifo("fifo")
    piped = []
    reader = threading.Thread(target=lambda: piped.append(Path("fifo").read_text()), daemon=True)
    reader.start()
    cli("export RESULTS pipe.csv --overwrite")
    reader.join(5)
    assert piped == [Path("made").read_text()] and stat.S_ISFIFO(Path("pipe.csv").stat().st_mode)
    assert "there is no folder" in cli("export RESULTS lost.csv", 2).err
    assert "in a circle" in cli("export RESULTS loop.csv", 2).err


def test_the_longest_name_can_be_written(cli):
    cli(f"export RESULTS {'x' * 251}.csv")
    assert len(pd.read_csv(f"{'x' * 251}.csv")) == 9


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_leaves_the_older_file_and_one_message(cli, tmp_path, late_errors, name):
    Path(name).write_text("old")
    with room_for(1000):
        message = cli(WRITERS[name], 1).err
        assert not late_errors()
    assert message.count("\n") == 1 and f"Could not write {name}" in message and "space" in message
    assert files(tmp_path) == {tmp_path / name: b"old"}


def test_a_workbook_fails_cleanly_when_only_its_own_disk_is_full(
    tmp_path, monkeypatch, late_errors
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    table, codes = jc.open_results(STORED / "version_1").to_arrow(["w"]), []
    try:
        with Path("/dev/full").open("wb", buffering=0) as stream:
            write_workbook({"results": [table]}, stream)
    except OSError as error:
        codes.append(error.errno)
    assert codes == [errno.ENOSPC] and not late_errors() and not files(tmp_path)


@pytest.fixture
def inputs(cli):
    """A log and a table of settings as Parquet folders, one with a file that lies elsewhere."""
    log = pd.read_csv(LOG)
    for folder, frame in {"log": log, "settings": pd.DataFrame({"w": [0.4, 0.5]})}.items():
        Path(folder).mkdir()
        frame.to_parquet(f"{folder}/rows.parquet")
    log.to_parquet("outside.parquet")
    Path("log/more.parquet").symlink_to("../outside.parquet")
    Path("alias").symlink_to("log")
    Path("list.svg").write_text("reservation,fee\n9,4\n")
    Path("same.png").symlink_to("one.png")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"fit log {COLUMNS} --out log/rows.parquet --overwrite", "part of the log"),
        (f"fit log {COLUMNS} --out alias/new.csv", "part of the log"),
        (f"fit log {COLUMNS} --out outside.parquet --overwrite", "part of the log"),
        (f"fit log {COLUMNS} --plot log/fit.png", "part of the log"),
        (f"menu --items 2 --log alias {COLUMNS} --out log/rows.parquet --overwrite", "part of the"),
        (f"replay log list.svg {COLUMNS} --out log/rows.parquet --overwrite", "part of the log"),
        (f"replay log list.svg {COLUMNS} --plot list.svg", "the price list itself"),
        ("sweep settings --out settings --overwrite", "the table of settings itself"),
        ("sweep settings --out settings/results", "part of the table of settings"),
        (
            f"menu --items 2 --log log {COLUMNS} --holdout 0.3 --plot a.png --plot-holdout ./a.png",
            "--plot and --plot-holdout both name",
        ),
        (
            f"menu --items 2 --log log {COLUMNS} --holdout 0.3 --plot one.png "
            "--plot-holdout same.png",
            "both name",
        ),
    ],
)
def test_an_output_is_kept_off_inputs_and_other_outputs(cli, inputs, tmp_path, line, message):
    before = files(tmp_path)
    assert message in cli(line, 2).err and files(tmp_path) == before


def test_python_keeps_a_sweep_out_of_its_settings_too(inputs):
    with pytest.raises(jc.InputError, match="settings itself"):
        jc.sweep("settings", "settings", overwrite=True)


def test_a_name_that_readers_pass_over_may_lie_in_the_log(cli, inputs):
    first = cli(f"fit log {COLUMNS} --out log/_fit.csv").out
    assert cli(f"fit log {COLUMNS} --out log/_fit.csv --overwrite").out == first
