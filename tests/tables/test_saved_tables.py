"""Values outside a table's plain cells are read as the user sees them, or refused."""

import itertools
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxcontract as jc
from jaxcontract.cli.main import run
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.parameters import WORDS
from tests.helpers import command

pytestmark = [pytest.mark.kernels("profits"), pytest.mark.filterwarnings("error::UserWarning")]

TWO = pd.DataFrame({"w": [0.4, 0.5]})
RISKS = pd.DataFrame({"risk": ["db", "wsd"], "w": 0.5})


def seen(source, *assignments):
    """Each parameter and label of a table, as a list."""
    settings = load_settings(source, assignments)
    block, rows = settings.block(0, settings.rows), settings.rows
    found = {name: np.broadcast_to(each, rows).tolist() for name, each in block.numbers.items()}
    for name, codes in block.words.items():
        found[name] = [WORDS[name][code] for code in np.broadcast_to(codes, rows)]
    return found | {name: each.to_pylist() for name, each in settings.labels(0, rows).items()}


def by_range(path):
    pd.DataFrame({"w": 0.5}, pd.RangeIndex(10, 30, 10, name="bursty_df")).to_parquet(path)


def merged(path):
    frame = TWO.assign(scheduled_low=10, c=0.2).set_index(["scheduled_low", "w"])
    frame.to_excel(path, engine="openpyxl")


@pytest.mark.parametrize(
    ("name", "save", "profits"),
    [
        ("run-12:30.parquet", by_range, [20.8926, 26.0092]),
        ("merged #1.xlsx", merged, [33.0753, 33.5485]),
        ("100% [new].csv", lambda path: TWO.reset_index().to_csv(path), [30.9537, 31.4254]),
        ("by_risk", lambda path: RISKS.to_parquet(path, partition_cols="risk"), [31.4254, 29.6865]),
    ],
)
def test_files_as_pandas_saves_them(tmp_path, monkeypatch, name, save, profits):
    save(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert jc.sweep(name).to_pandas()["db_profit"].round(4).tolist() == profits
    assert run(["sweep", name, "--out", "out-12:30 #1 [50%]"]) == 0
    results = jc.open_results("out-12:30 #1 [50%]")
    assert results.to_pandas()["db_profit"].round(4).tolist() == profits
    results.export("all-12:30 [%20].parquet")
    assert len(pd.read_parquet(tmp_path / "all-12:30 [%20].parquet")) == 2


INDEXES = {
    "range": pd.RangeIndex(20, 0, -10, name="bursty_df"),
    "named": pd.Index([20, 10], name="Bursty DF"),
    "levels": pd.MultiIndex.from_arrays([["a", "a"], [20, 10]], names=["site", "bursty_df"]),
    "partly named": pd.MultiIndex.from_arrays([["a", "a"], [20, 10]], names=[None, "bursty_df"]),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("way", ["frame", "to_parquet", "to_csv", "to_excel"])
def test_every_index_in_every_format(tmp_path, index, way):
    source = TWO.set_axis(INDEXES[index])
    if way != "frame":
        getattr(source, way)(source := tmp_path / "table.xlsx")
    found = seen(source)
    assert (found["bursty_df"], found["w"]) == ([20, 10], [0.4, 0.5])
    assert found.get("site") == (["a", "a"] if index == "levels" else None)


def test_index_columns_however_many(tmp_path):
    path = tmp_path / "table.csv"
    TWO.set_index([["a", "b"], ["c", "d"]]).to_csv(path)
    assert (seen(path)["level_0"], seen(path)["level_1"]) == (["a", "b"], ["c", "d"])
    for _ in range(3):
        pd.read_csv(path).reset_index(drop="index" in pd.read_csv(path)).to_csv(path)
        assert seen(path)["w"] == [0.4, 0.5]
    TWO.set_index("w", drop=False).to_csv(path)
    assert seen(path)["w"] == [0.4, 0.5]


@pytest.mark.parametrize("is_saved", [False, True])
def test_parameters_that_a_frame_keeps_elsewhere(tmp_path, is_saved):
    def given(frame):
        if is_saved:
            frame.to_parquet(frame := tmp_path / "table.parquet")
        return frame

    table = TWO.assign(c=[0.1, 0.15], note="a")
    with pytest.raises(jc.InputError, match="2 levels of column names"):
        seen(given(table.groupby("w").agg({"c": ["mean"]})))
    with pytest.raises(jc.InputError, match="values of c as its column names"):
        seen(given(table.pivot(index="w", columns="c", values="note")))
    gaps = TWO.assign(key=pd.array([1, None]), scheduled_low=[1, np.nan])
    assert seen(given(gaps.set_index(["key", "scheduled_low"], drop=False)))["key"] == [1, None]
    with pytest.warns(UserWarning, match="an index and a column named w"):
        assert seen(given(TWO.set_axis(pd.Index([0.3, 0.6], name="w"))))["w"] == [0.4, 0.5]


def test_a_range_index_that_no_longer_fits_is_refused(tmp_path):
    table = pa.Table.from_pandas(TWO.set_axis(INDEXES["range"]))
    pq.write_table(table[1:], tmp_path / "cut.parquet")
    with pytest.raises(jc.InputError, match="lost its index bursty_df"):
        seen(tmp_path / "cut.parquet")


def test_partitions(tmp_path):
    frame = RISKS.assign(site=["a/b 50%", "007"], scheduled_low=[None, "1.5"])
    frame.to_parquet(tmp_path / "all", partition_cols=["risk", "scheduled_low", "site"])
    (tmp_path / "all" / "_SUCCESS").touch()
    found = seen(tmp_path / "all")
    assert (found["risk"], found["site"]) == (["db", "wsd"], ["a/b 50%", "007"])
    np.testing.assert_array_equal(found["scheduled_low"], [np.nan, 1.5])

    (file,) = tmp_path.glob("all/risk=wsd/*/*/*.parquet")
    assert seen(file)["risk"] == seen(tmp_path / "all" / "risk=wsd")["risk"] == ["wsd"]
    assert seen(file, "risk=db")["risk"] == ["db"]
    assert '"wsd"' in command("sweep", "all/risk=wsd", cwd=tmp_path).stdout
    TWO.to_csv(file.with_name("_table.csv"))
    with pytest.warns(UserWarning, match="risk=wsd, which is not used"):
        seen(file.with_name("_table.csv"), "scheduled_low=2")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "no Parquet file"),
        ({"db/0": TWO, "wsd/0": TWO}, "not NAME=VALUE"),
        ({"0": TWO, "1": TWO.assign(c=0.1)}, "Only one of .* has the column 'c'"),
        ({"risk=db/0": TWO, "risk=wds/0": TWO}, r"risk=wds.0, row 1 \(risk\).*'wsd'"),
        ({"0": TWO, "_delta_log/0": TWO}, "Delta table"),
    ],
)
def test_folders_that_are_no_table(tmp_path, files, message):
    for name, frame in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        frame.to_parquet(tmp_path / name)
    with pytest.raises(jc.InputError, match=message):
        seen(tmp_path)


@pytest.fixture
def sheet():
    sheet = openpyxl.Workbook().active
    for row in (["Prices"], ["w", "c", "scheduled_low"], [0.4, 0.1, 5], [0.5, 0.2], [0.6, 0.3, 7]):
        sheet.append(row)
    sheet.merge_cells("A1:C1")
    return sheet


def saved(sheet, folder):
    sheet.parent.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_merged_ranges_and_hidden_cells(sheet, tmp_path):
    sheet.merge_cells("B3:C4")
    found = seen(saved(sheet, tmp_path))
    assert (found["c"], found["scheduled_low"]) == ([0.1, 0.1, 0.3], [0.1, 0.1, 7])
    sheet.row_dimensions[3].hidden = sheet.column_dimensions["B"].hidden = True
    with pytest.warns(UserWarning) as caught:
        found = seen(saved(sheet, tmp_path))
    assert (found["w"], found["c"]) == ([0.5, 0.6], [0.1, 0.3])
    rows, column = (str(each.message) for each in caught)
    assert "1 hidden or filtered row is left out" in rows and "column c is hidden" in column


def test_a_header_of_two_rows_and_a_footnote(tmp_path):
    sheet = openpyxl.Workbook().active
    for row in (["case", "w", "Demand"], [None, None, "scheduled_mean", "scheduled_std"]):
        sheet.append(row)
    sheet.append(["a", 0.4, 20, 3])
    with pytest.raises(jc.InputError, match="above the header"):
        seen(saved(sheet, tmp_path))
    sheet.append(["Source: ours"])
    for cells in ("A1:A2", "B1:B2", "C1:D1", "A4:D4"):
        sheet.merge_cells(cells)
    found = seen(saved(sheet, tmp_path))
    assert [found[name][0] for name in ("case", "w", "scheduled_mean")] == ["a", 0.4, 20]
    assert np.isnan(found["w"][1])


def test_an_index_named_below_two_rows_of_column_names(tmp_path):
    columns = pd.MultiIndex.from_product([["prices"], ["c", "s"]])
    pd.DataFrame([[0.1, 0.7]], pd.Index([0.4], name="w"), columns).to_csv(tmp_path / "table.csv")
    with pytest.raises(jc.InputError, match="'w' is in a column with no header"):
        seen(tmp_path / "table.csv")


def test_a_folder_that_only_looks_like_a_partition(tmp_path):
    (folder := tmp_path / "c=0.1,s=0.7").mkdir()
    TWO.assign(year=[9, 10]).to_parquet(folder / "all", partition_cols="year")
    with pytest.warns(UserWarning, match="c=0.1,s=0.7, which is not used"):
        found = seen(folder / "all")
    assert (found["c"], found["year"]) == ([0.2, 0.2], [10, 9])


def test_a_formula_counts_only_with_its_calculated_value(sheet, tmp_path):
    def with_value(value, *, is_calculated):
        sheet.parent.calculation.fullCalcOnLoad = not is_calculated
        with zipfile.ZipFile(saved(sheet, tmp_path)) as book:
            files = {name: book.read(name) for name in book.namelist()}
        with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
            for name, content in files.items():
                book.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, content))
        return tmp_path / "book.xlsx"

    sheet["C4"] = "=C3-5"
    assert seen(with_value(0, is_calculated=True))["scheduled_low"] == [5, 0, 7]
    with pytest.raises(jc.InputError, match=r"cell C4.*no saved value"):
        seen(with_value(0, is_calculated=False))  # as XlsxWriter leaves every formula
    sheet["C4"], sheet["A2"] = 6, '="w"'
    with pytest.raises(jc.InputError, match=r"cell A2.*no saved value"):
        seen(saved(sheet, tmp_path))


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("w,site\n0.5, Oslo\n", "Oslo"),
        ("w;site\n0,5;  Oslo\n", "Oslo"),
        ('w,site,note\n0.5, Oslo,"a"\n', "Oslo"),
        ('w,site\n0.5,  "Oslo, east"\n', "Oslo, east"),
        ('w,site\n0.5," Oslo"\n', " Oslo"),
        ('w,site,note\n0.5," ,x" ,"a  "\n', " ,x"),
        ('w,site\n0.5, "say ""hi"" , ok" \n', 'say "hi" , ok'),
        ('w,site,c\n0.5, "a\nb" ,0.1\n', "a\nb"),
    ],
)
def test_only_a_quoted_space_begins_a_label(tmp_path, text, label):
    (tmp_path / "table.csv").write_text(text)
    assert seen(tmp_path / "table.csv")["site"] == [label]


def test_sets_are_sorted_and_other_collections_keep_their_order():
    values = [0.6, 0.3, 0.5]
    assert seen({"w": set(values)})["w"] == seen({"w": frozenset(values)})["w"] == sorted(values)
    assert seen({"policy": {"symmetric", "contract"}})["policy"] == ["contract", "symmetric"]
    by_name = dict(zip("abc", values, strict=True))
    for given in (iter(values), map(float, values), by_name.values(), dict.fromkeys(values).keys()):
        assert seen({"w": given})["w"] == values
    for given, message in ((iter(()), "used up"), (itertools.repeat(0.5), "more than")):
        with pytest.raises(jc.InputError, match=message):
            seen({"w": given})


ESCAPED = {
    "<t>two_x000D_\nlines</t>": "two\r\nlines",
    "<t>_x005F_x000D_</t>": "_x000D_",
    "<r><t>_</t></r><r><t>x0041_</t></r>": "_x0041_",
    "<t>_xD83D__xDCF6__x000b_</t>": "\U0001f4f6\v",
}


@pytest.mark.parametrize("is_shared", [True, False])
def test_escapes_in_a_workbook_are_decoded_once(tmp_path, is_shared):
    pd.DataFrame({"w": 0.5, "note": ["?"] * len(ESCAPED)}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    with zipfile.ZipFile(tmp_path / "a.xlsx") as plain:
        parts = {name: plain.read(name).decode() for name in plain.namelist()}
    sheet, kind = "xl/worksheets/sheet1.xml", "application/vnd.openxmlformats-officedocument"
    for place, text in enumerate(ESCAPED):
        content = f't="s"><v>{place}</v>' if is_shared else f't="inlineStr"><is>{text}</is>'
        parts[sheet] = re.sub(rf'(?<=<c r="B{place + 2}" ).*?(?=</c>)', content, parts[sheet])
    namespace = re.search('xmlns="[^"]*"', parts[sheet])[0]
    parts["xl/sharedStrings.xml"] = f"<sst {namespace}><si>{'</si><si>'.join(ESCAPED)}</si></sst>"
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(
        "</Types>",
        f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}.spreadsheetml.'
        'sharedStrings+xml"/></Types>',
    )
    with zipfile.ZipFile(tmp_path / "b.xlsx", "w") as escaped:
        for name, part in parts.items():
            escaped.writestr(name, part)
    assert seen(tmp_path / "b.xlsx")["note"] == list(ESCAPED.values())


def test_any_text_comes_back_from_our_own_workbook(tmp_path):
    notes = [*ESCAPED.values(), "_x0041\r", "a\x00b\uffff"]
    jc.sweep(pd.DataFrame({"w": 0.5, "note": notes})).export(tmp_path / "a.xlsx", settings=True)
    assert seen(tmp_path / "a.xlsx")["note"] == notes
