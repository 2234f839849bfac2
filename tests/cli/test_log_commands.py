"""From a log to a checked price list, on the command line."""

import gzip
import io
import subprocess
import sys

import pandas as pd
import pytest

import jaxcontract as jc
from tests.helpers import LOG

pytestmark = pytest.mark.kernels("logs")

COLUMNS = "--scheduled subscribers --bursty visitors"


@pytest.mark.slow
def test_a_fit_goes_into_a_sweep(cli, tmp_path):
    cli(f"fit LOG {COLUMNS} --by site --resamples 2 --out demand.csv --plot fit.svg")
    swept = pd.read_csv(io.StringIO(cli("sweep demand.csv w=0.4,0.5").out))
    assert swept["status"].tolist() == ["ok"] * 8 and (tmp_path / "fit.svg").exists()
    printed = cli(f"fit LOG {COLUMNS} --by site --resamples 2")
    assert printed.out == (tmp_path / "demand.csv").read_text()


def test_a_list_is_checked_written_and_replayed(cli, tmp_path):
    log = jc.read_log(LOG, scheduled="subscribers", bursty="visitors")
    earlier, later = log.split(0.3)
    menu = jc.fit_menu(earlier, items=1, risk="wsd", w=0.6)
    done = cli(
        f"menu --items 1 risk=WSD w=0.6 --log LOG {COLUMNS} --holdout 0.3 --out list.csv "
        "--plot list.png --plot-holdout items.png"
    )
    shown = [float(line.split()[-4]) for line in done.out.splitlines()[-3:]]
    hindsight = jc.fit_menu(later, items=1, risk="wsd", w=0.6)
    known = menu.db_profit, *(jc.replay(later, each).db_profit for each in (menu, hindsight))
    assert shown == pytest.approx(known, rel=1e-5)
    assert "With --may-decline the database would earn" in done.err
    assert len(list(tmp_path.glob("*.png"))) == 2
    replayed = cli(f"replay LOG list.csv c=0.1 {COLUMNS}")
    assert f"{jc.replay(log, menu, c=0.1).db_profit:.6g}" in replayed.out
    assert "risk=wsd, r=1, s=0.8, w=0.6, c=0.1" in replayed.err
    assert "--may-decline" not in cli(f"menu --items 8 --log LOG {COLUMNS}").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("menu --items 2 --holdout 0.3", "--holdout applies to a log"),
        ("menu --items 2 --log LOG", "--scheduled COLUMN"),
        (f"menu --items 2 --log LOG {COLUMNS} --holdout 30", "between 0 and 1"),
        (f"menu --items 2 --log LOG {COLUMNS} --holdout 0.001", "each side needs"),
        (f"menu --items 2 --log LOG {COLUMNS} --plot-holdout a.png", "Add --holdout"),
        (f"menu --items 2 --log LOG {COLUMNS} bursty_df=3", "bursty_df does not apply"),
        (f"menu --items 2 --log LOG {COLUMNS} w=0.9", "r >= s > w > c"),
        (f"fit LOG {COLUMNS} --time date --no-time", "contradict each other"),
        ("fit LOG --scheduled subscribers", "Missing option '--bursty'"),
        ("menu --items 2 --decimal ,", "--decimal applies to a log"),
        ("sweep --by site", "--by applies to a log"),
        (f"fit LOG {COLUMNS} --out LOG --overwrite", "the log itself"),
        (f"replay LOG absent.csv {COLUMNS}", "Cannot read absent.csv"),
    ],
)
def test_bad_usage(cli, line, message):
    assert message in cli(line, 2).err


@pytest.mark.parametrize(
    "line",
    [
        f"fit book.xlsx {COLUMNS}",
        f"replay book.xlsx list.csv {COLUMNS}",
        f"menu --items 2 --log book.xlsx {COLUMNS}",
        f"sweep --log book.xlsx {COLUMNS}",
        "sweep book.xlsx",
        "evaluate list.csv book.xlsx",
        "bench book.xlsx",
    ],
)
def test_the_format_options_reach_each_reader(cli, tmp_path, line):
    pd.DataFrame({"w": [0.5]}).to_excel(tmp_path / "book.xlsx", index=False)
    assert "elsewhere" in cli(f"{line} --sheet elsewhere", 2).err


def test_times_marks_and_a_date_reach_the_log_from_a_pipe(tmp_path):
    rows = pd.read_csv(LOG).query("site == 'campus'")[::-1].astype({"visitors": object})
    rows.iloc[5, rows.columns.get_loc("visitors")] = "offline"
    line = f"menu --items 2 --log - {COLUMNS} --missing offline --holdout 2025-09-01"
    done = subprocess.run(
        [sys.executable, "-m", "jaxcontract", *line.split()],
        input=gzip.compress(rows.to_csv(index=False).encode()),
        capture_output=True,
        check=True,
    )
    said = done.stderr.decode()
    assert "has been sorted" in said and "The list is from 243, and 121 are held out" in said
