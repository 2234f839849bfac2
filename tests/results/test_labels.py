"""Any label survives a sweep, a folder, every export and a plot, or is refused by name."""

import csv
import datetime
import decimal
import uuid

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure

import jaxcontract as jc
from tests.helpers import command

pytestmark = pytest.mark.kernels("profits")

DAY, OSLO = datetime.date(2026, 1, 5), "Europe/Oslo"
TYPED = {
    "month": pd.period_range("1988-09", periods=2, freq="M"),
    "band": pd.cut([1, 5], [0, 2, 9]),
    "key": [uuid.UUID(int=1), uuid.UUID(int=2**127)],
    "lag": pd.to_timedelta([1, 90 * 10**9 + 1], unit="ns"),
    "serial": pd.array([2**53 + 1, None], "Int64"),
    "unsigned": np.array([2**64 - 1, 1], "uint64"),
    "record": [{"a": 2**53 + 1}, {"a": None}],
    "path": [[1, 2], [3]],
    "view": pd.array(["a", "b"], pd.ArrowDtype(pa.string_view())),
    "raw": [b"\xff", b"a"],
    "money": [decimal.Decimal("1.10"), decimal.Decimal("12345678901234567890.25")],
    "instant": pd.to_datetime(["2026-01-05 00:00:00.000000001", None]),
    "zoned": pd.to_datetime(["2026-01-05 10:00", "2026-07-05 10:00"])
    .tz_localize(OSLO)
    .as_unit("s"),
    "ancient": [datetime.date(1850, 1, 1), None],
    "single": np.array([1.1, 2.5], "float32"),
    "flag": pd.array([True, None], "boolean"),
    "escape": ["_x0041_", "a\tb\nc "],
}
AS_TEXT = {
    "unlike": [{"a": 1}, {"b": 2}],
    "hollow": [{}, None],
    "pair": [(1, 2), (3, 4)],
    "moment": pd.Series([DAY, datetime.datetime(2026, 1, 5, 12)], dtype=object),
    "mixture": pd.Series([2**53 + 1, 0.5], dtype=object),
    "huge": [2**70, 1],
    "complex": [1j, 2],
    "offset": [pd.DateOffset(months=1), pd.DateOffset(days=2)],
}
FRAME = pd.DataFrame(TYPED | AS_TEXT | {"w": [0.4, 0.5]})
LABELS = [*TYPED, *AS_TEXT]


def texts(values):
    return ["" if pd.isna(each) is True else str(each) for each in pd.Series(values).array]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("labels") / "out"
    jc.sweep(FRAME, folder)
    return folder


@pytest.fixture(scope="module", params=["memory", "folder"])
def results(request, folder):
    return jc.sweep(FRAME, None if request.param == "memory" else folder)


def test_tables_in_python(results):
    table, grid = results.to_pandas(), results.to_xarray()
    for name in LABELS:
        assert texts(table[name]) == texts(grid[name].values) == texts(FRAME[name]), name
    for name in set(TYPED) - {"key"}:  # older versions of Arrow have no type for a UUID
        assert table[name].iloc[0] == FRAME[name].iloc[0], name
    assert "1988-09" in repr(results) and "(0, 2]" in results._repr_html_()


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_exports_from_a_new_process(folder, tmp_path, ending):
    command("export", folder, path := tmp_path / f"all.{ending}")
    if ending == "csv":
        with path.open(newline="", encoding="utf-8") as stream:
            names, *rows = csv.reader(stream)
    elif ending == "xlsx":
        names, *rows = openpyxl.load_workbook(path).active.values
    else:
        assert pq.read_table(path).to_pylist() == pq.read_table(folder).to_pylist()
        assert pd.read_parquet(path)["month"].tolist() == FRAME["month"].tolist()
        return
    found = pd.DataFrame(rows, columns=names, dtype=object)
    for name in LABELS:
        assert texts(found[name]) == texts(FRAME[name]), name


def test_plots(results):
    for name in set(LABELS) - {"single", "escape"}:
        ax = jc.plot(results, x=name, ax=Figure().subplots())
        assert [each.get_text() for each in ax.get_xticklabels()] == texts(FRAME[name]), name


def test_a_label_can_be_held_fixed():
    frame = FRAME[["month", "zoned", "w"]].assign(serial=[10**12, 10**12 + 1])
    results = jc.sweep(frame.merge(pd.DataFrame({"c": [0.1, 0.2]}), how="cross"))
    expected = results.to_pandas()["db_profit"].tolist()[2:]
    for name in ("month", "zoned", "serial"):
        ax = jc.plot(results, x="c", fixed={name: frame[name][1]}, ax=Figure().subplots())
        assert ax.lines[0].get_ydata().tolist() == expected, name


@pytest.mark.parametrize("label", ["x" * 32_768, "\x1b" * 5000], ids=["long", "long with escapes"])
def test_what_xlsx_cannot_hold_is_refused_before_the_file_is_touched(tmp_path, label):
    results = jc.sweep(pd.DataFrame({"note": ["x" * 32_767, label], "w": 0.5}))
    (tmp_path / "old.xlsx").write_text("mine")
    with pytest.raises(jc.InputError, match="'note' in row 1, for cell B3, has more than 32,767"):
        results.export(tmp_path / "old.xlsx", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    results.export(tmp_path / "all.csv")
    assert pd.read_csv(tmp_path / "all.csv")["note"][1] == label


def test_a_time_beyond_the_years_that_python_has(tmp_path):
    when = np.array(["12000-01-01T06", "2026-01-05T06"], "datetime64[s]")
    results = jc.sweep(frame := pd.DataFrame({"when": when, "w": 0.5}), tmp_path / "out")
    assert texts(results.to_pandas()["when"]) == texts(frame["when"])
    results.export(tmp_path / "all.xlsx")
    assert texts(pd.read_excel(tmp_path / "all.xlsx")["when"]) == texts(frame["when"])
    with pytest.raises(jc.InputError, match="12000"):
        jc.sweep(frame.assign(w=when))


def test_a_value_outside_every_bin_has_no_label():
    found = jc.sweep(pd.DataFrame({"band": pd.cut([1, 99], [0, 2, 9]), "w": 0.5})).to_pandas()
    assert found["band"].tolist() == [pd.Interval(0, 2), None]


def test_numpy_numbers_inside_a_label_stay_numbers():
    frame = pd.DataFrame({"record": [{"a": [np.int64(1)]}], "w": 0.5})
    assert jc.sweep(frame).to_pandas()["record"].tolist() == [{"a": [1]}]


def test_text_that_is_not_unicode_is_refused():
    frame = pd.DataFrame({"note": pd.Series(["a", "\ud800"], dtype=object), "w": 0.5})
    with pytest.raises(jc.InputError, match=r"row 1 \(note\).*not valid Unicode"):
        jc.sweep(frame)


def test_parts_share_one_schema_and_times_one_format(tmp_path):
    rows = 2**16 + 1
    times = pd.to_datetime(["2026-01-05 00:00"] * (rows - 1) + ["2026-01-05 12:00"])
    frame = pd.DataFrame({"site": "a", "time": times, "w": 0.5, "policy": "symmetric"})
    for shard, kind in (("0/2", pa.string()), ("1/2", pa.large_string())):
        results = jc.sweep(
            frame.astype({"site": pd.ArrowDtype(kind)}), tmp_path / "out", shard=shard
        )
    first, second = map(pq.read_schema, tmp_path.glob("out/part-*"))
    assert first == second
    results.export(tmp_path / "all.csv")
    assert pd.read_csv(tmp_path / "all.csv")["time"].tolist() == times.astype(str).tolist()
