"""Logs as people save them, and what must never be taken for demand."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc
from tests.helpers import log_of

FRAME = pd.DataFrame(
    {
        "day": [f"2025-01-{day:02}" for day in range(1, 13)],
        "Site": ["north", "south"] * 6,
        "hour": [9] * 6 + [10] * 6,
        "Paying Users": [0, 12, 7, 1500, 30, 4, 9, 9, 21, 2, 40, 17],
        "guests": [3.5, 0, 0, 8.25, 1, 19, 2, 0.5, 6, 11, 0, 4],
    }
)
NAMES = {"scheduled": "paying_users", "bursty": "GUESTS"}
WRITERS = {
    "csv": lambda path: FRAME.to_csv(path),
    "european": lambda path: FRAME.to_csv(path, sep=";", decimal=",", encoding="utf-8-sig"),
    "utf16": lambda path: FRAME.to_csv(path, sep="\t", encoding="utf-16", index=False),
    "titled": lambda path: path.write_text(
        "Usage report\n\n" + FRAME.to_csv(index=False) + ",,,,\n"
    ),
    "xlsx": lambda path: FRAME.to_excel(path, engine="openpyxl", startrow=2),
    "merged": lambda path: FRAME.set_index(["hour", "day"]).to_excel(path, engine="openpyxl"),
    "index": lambda path: FRAME.set_index(["hour", "guests"]).to_parquet(path),
    "partitions": lambda path: FRAME.to_parquet(path, partition_cols=["hour"]),
}


def read_text(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    return jc.read_log(tmp_path / "log.csv", **NAMES | options)


@pytest.mark.parametrize("way", WRITERS)
def test_every_way_of_saving_gives_the_same_log(way, tmp_path):
    WRITERS[way](path := tmp_path / "log.xlsx")
    found = jc.read_log(path, **NAMES, by="Hour").to_pandas()
    pd.testing.assert_frame_equal(found, FRAME[list(found)], check_dtype=False)
    assert list(found) == ["hour", "Paying Users", "guests"] and found["hour"].dtype == int


def test_groups_are_sorted_and_keep_their_rows_in_order():
    frame = pd.concat([FRAME] * 2).assign(Site=lambda each: each["Site"] + ["", " "] * 6 * 2)
    log = jc.read_log(frame[::-1], **NAMES, by=["site", "hour"], time=False)
    assert log.groups.to_numpy().tolist() == [
        ["north", 9],
        ["north", 10],
        ["south", 9],
        ["south", 10],
    ]
    earlier, later = jc.read_log(frame, **NAMES, by="site", time=False).split(0.42)
    north = frame["guests"][::2].tolist()
    assert earlier.to_pandas()["guests"][:7].tolist() == north[:7] and len(later) == 10


def test_blanks_are_counted_and_left_out(tmp_path):
    frame = FRAME.astype(object)
    frame.loc[[1, 2], "guests"], frame.loc[2, "Paying Users"] = [None, "n/a"], " "
    frame.loc[4, "day"] = None
    with pytest.warns(UserWarning, match=r"3 blank cells .*2 in guests.* 2 of its 12 rows"):
        log = read_text(tmp_path, frame.to_csv(index=False))
    assert (log.blank_cells, len(log)) == (3, 10)
    assert log.to_pandas()["guests"].tolist() == FRAME["guests"].drop([1, 2]).tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x,north,9,-3,1", r"line 14, column 4 .*-3, which is negative"),
        ("x,north,9,3,inf", r"line 14, column 5 .*too large"),
        ("x,north,9,3,many", r"line 14, column 5 .*'many' is not a number"),
        ("Total,,,1651,55.25", r"line 14, column 1: 'Total' marks a row of totals"),
        (",north total,,107,12.5", r"line 14, column 2: 'north total' marks"),
        ("Average:,,,137.6,4.6", r"line 14, column 1: 'Average:' marks"),
        (",,,1651,55.25", r"line 14, column 4 .*totals of the rows before"),
    ],
)
def test_a_bad_row_is_named(line, message, tmp_path):
    with pytest.raises(jc.InputError, match=message):
        read_text(tmp_path, FRAME.to_csv(index=False) + line)


def test_a_long_log_is_searched_for_totals_and_late_fractions(tmp_path):
    text = "note;paying users;guests\n" + "".join(f";{n % 7};{n % 5}\n" for n in range(30_000))
    with pytest.raises(jc.InputError, match="line 30002, column 1: 'Subtotal'"):
        read_text(tmp_path, text + "Subtotal;900;600\n" + text.partition("\n")[2])
    with pytest.warns(UserWarning, match="guests = 1500"):
        log = read_text(tmp_path, text + ";1,25;1.500\n")
    assert log.to_pandas().iloc[-1].tolist() == [1.25, 1500]
    with pytest.raises(jc.InputError, match="'0x10' is not a number"):
        read_text(tmp_path, text + ";0x10;2\n")
    with pytest.raises(jc.InputError, match="ambiguous"):
        read_text(tmp_path, text + ";1.500;2\n")


def test_totals_hide_behind_neither_blanks_nor_other_summaries():
    demands, random = FRAME.iloc[:, 3:].replace(1500, 15).astype(float), np.random.default_rng(0)
    gappy = demands.mask(demands == 19)
    sites = [pd.DataFrame(random.integers(5, 50, (20, 2)), columns=list(demands)) for _ in range(3)]
    for parts, message in [
        ([gappy, gappy.sum().to_frame().T], "row 12 .*rows before"),
        ([demands, demands.agg(["sum", "max"])], "row 12 .*rows before"),
        ([demands.agg(["sum"]), demands], "row 0 .*rows after"),
        ([each for site in sites for each in (site, site.agg(["sum"]))], "row 20 .*rows before"),
    ]:
        with pytest.raises(jc.InputError, match=message), warnings.catch_warnings(action="ignore"):
            jc.read_log(pd.concat(parts, ignore_index=True), **NAMES)
    with pytest.raises(jc.InputError, match="row mean: 'mean' marks"):
        jc.read_log(pd.concat([demands, demands.agg(["mean"])]), **NAMES)
    with pytest.warns(UserWarning, match="far above all others.*row 20 .*sums up"):
        jc.read_log(pd.concat([sites[0], 0.9 * sites[0].agg(["sum"])], ignore_index=True), **NAMES)


def test_partitions_are_read_in_the_order_of_their_numbers(tmp_path):
    FRAME.assign(month=range(1, 13)).to_parquet(tmp_path / "log", partition_cols=["month"])
    assert (
        jc.read_log(tmp_path / "log", **NAMES).to_pandas().equals(FRAME.iloc[:, 3:].astype(float))
    )


def test_ordinary_rows_are_not_taken_for_totals():
    assert len(
        jc.read_log(FRAME.assign(statistic="mean", note=["total outage"] + [""] * 11), **NAMES)
    )
    words = {
        "weather": ["good", "average", "poor"] * 4,
        "season": np.repeat(["Spr", "Sum", "Aut"], 4),
    }
    assert len(jc.read_log(FRAME.assign(**words, place=["Somme", "Oise"] * 6), **NAMES)) == 12
    assert len(log_of([0, 0, 1, 0, 0, 1], [0, 0, 1, 0, 0, 1])) == 6


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME, {"bursty": "guest"}, "Did you mean 'guests'.*columns are day, Site, hour, Paying"),
        (FRAME, {"by": "place"}, "no column 'place' for the groups. Its columns are day"),
        (FRAME, {"bursty": "Paying Users"}, "its own column"),
        (FRAME.assign(Guests=1.0), {}, "two columns for 'guests'"),
        (FRAME.assign(guests=4), {}, "guests is constant, at 4"),
        (FRAME.assign(guests=np.nan), {}, "blank in every row"),
        (FRAME.assign(guests=FRAME["guests"] > 1), {}, "bool, not a number"),
        (FRAME[:3], {}, "too few rows: 3"),
        (FRAME[:0], {}, "no rows. Add a row for each period"),
        (FRAME[2:9], {"by": "hour"}, "too few rows .*hour = 10"),
        ({"guests": [1]}, {}, "DataFrame or a file's path"),
        ("no/such.csv", {}, "Cannot read no.such.csv"),
    ],
)
def test_a_bad_log_is_refused_with_the_cause(frame, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.read_log(frame, **NAMES | options)


def test_units_and_unknown_names_under_a_title(tmp_path):
    header, rows = FRAME.to_csv(index=False).split("\n", 1)
    with pytest.raises(jc.InputError, match=r"line 2, column 4 .*'MHz'.*row of units"):
        read_text(tmp_path, f"{header}\n,,,MHz,MHz\n{rows}")
    with pytest.raises(jc.InputError, match="Its columns are day, Site, hour"):
        read_text(tmp_path, f"Usage\n{header}\n{rows}", scheduled="a", bursty="b")
