"""The command line, mostly as real processes."""

import errno
import io
import json
import os
import shlex
import shutil
import subprocess

import pandas as pd
import pytest

import jaxcontract as jc
from jaxcontract.cli.main import COMMANDS, run
from jaxcontract.cli.output import writing
from tests.helpers import COMMAND, FIGURES, ROOT, command, on_a_terminal

pytestmark = pytest.mark.kernels("menus")

HEAVY = ("verify", "fit", "replay", "simulate", "menu", "figures", "bench")


@pytest.fixture(scope="module")
def workplace(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    command("sweep", "w=0.25:0.75:101", "risk=db,wsd", "--out", "results", cwd=folder)
    shutil.copy(ROOT / "examples" / "simulated_log.csv", folder / "usage.csv")
    (folder / "list.csv").write_text("reservation,fee,risk,r,s,w,c,min_profit\n9,4,db,1,.8,.5,.2,0")
    return folder


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(each.__name__, marks=[pytest.mark.slow] * (each.__name__ in HEAVY))
        for each in COMMANDS
    ],
)
def test_each_example_in_the_help_works(workplace, capsys, name):
    assert run([name, "--help"]) == 0
    lines = [line.strip() for line in capsys.readouterr().out.replace("\\\n", "").splitlines()]
    examples = [shlex.split(line)[1:] for line in lines if line.startswith(f"jaxcontract {name}")]
    assert examples
    for arguments in examples:
        if arguments != FIGURES.split()[1:]:
            command(*arguments, cwd=workplace)
    if name == "bench":
        report = json.loads((workplace / "bench.json").read_text())
        assert all(each["error"] < each["tolerance"] for each in report["measurements"])


def test_solve_sets_the_policies_side_by_side(cli):
    rows = [line.split() for line in cli("solve").out.splitlines()]
    assert len(rows) == 11
    assert rows[1] == ["db", "contract", "31.4254", "7.5614", "38.9868", "58.9947", "97.63%", "ok"]
    assert "r >= s > w" in cli("solve w=0.9", 2).err


def test_a_piped_sweep_is_csv_with_its_remarks_apart():
    done = command("sweep", "w=0.5,0.9")
    assert pd.read_csv(io.StringIO(done.stdout))["status"].tolist() == ["ok", "invalid_prices"]
    assert len(done.stderr.splitlines()) == 5 and "Defaults taken" in done.stderr


@pytest.mark.slow
def test_piping_into_head_is_quiet():
    pipeline = f"set -o pipefail; {shlex.join(COMMAND)} sweep w=0.25:0.75:20000 | head -1"
    done = subprocess.run(["bash", "-c", pipeline], capture_output=True, text=True)
    assert done.returncode == 0 and "rror" not in done.stderr and "pipe" not in done.stderr


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar_and_a_table():
    screen, _ = on_a_terminal([*COMMAND, "sweep", "w=0.25:0.75:3"])
    assert all(part in screen for part in ("rows/s", "left", "db_profit", "31.4254"))


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--help", 0, ""),
        ("sweep --bogus", 2, "No such option"),
        ("sweep bursty_dof=3", 2, "Did you mean 'bursty_df'"),
        ("sweep w=0.1:0.2:3:4", 2, "FROM:TO:COUNT"),
        ("sweep missing.csv", 2, "Cannot read missing.csv"),
        ("sweep bad.toml", 2, "line 1"),
        ("sweep bad.csv", 2, "line 2"),
        ("sweep --out bad.csv/below", 2, "Cannot write"),
        ("sweep --types 1000000000", 2, "types must be"),
        ("sweep w=0:1:100000000 --menus", 2, "--out"),
        ("solve w=0.4,0.5", 2, "one value"),
        ("simulate --pooling cash", 2, "go together"),
        ("menu --items 0", 2, "from 1 to"),
        ("verify nowhere", 2, "does not exist"),
        ("plot . --out a.bmp", 2, ".png"),
        ("figures --out bad.csv", 2, "Cannot make"),
        ("bench --sizes many", 2, "whole numbers"),
    ],
)
def test_mistakes_are_reported_without_loading_jax(tmp_path, arguments, status, message):
    (tmp_path / "jax.py").write_text("raise SystemExit(99)")
    (tmp_path / "bad.toml").write_text("w = = 1")
    (tmp_path / "bad.csv").write_text("w\nhalf")
    assert message in command(*arguments.split(), cwd=tmp_path, status=status).stderr


def test_a_pipe_that_windows_calls_invalid_is_just_closed(tmp_path):
    def fail_to_write(stream):
        with writing(stream):
            raise OSError(errno.EINVAL, "Invalid argument")

    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:  # noqa: PTH123
        fail_to_write(pipe)
    with (tmp_path / "file").open("w") as file, pytest.raises(jc.JobError, match="Invalid argum"):
        fail_to_write(file)
