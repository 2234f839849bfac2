"""Tables as people save them give the settings of a clean one, or a message. Never a misread."""

import csv
import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxcontract import InputError
from jaxcontract.settings.load import load_settings

CLEAN = "name,w,bursty_scale,policy\nZürich,0.4,1500.5,contract\n007,0.5,2,cutoff_contract\n"
FRAME = pd.DataFrame(
    {
        "name": ["Zürich", "007"],
        "w": [0.4, 0.5],
        "bursty_scale": [1500.5, 2],
        "policy": ["contract", "cutoff_contract"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "quoted decimal commas": CLEAN.replace("0.4", '"0,4"')
    .replace("0.5,2", '"0,5",2')
    .replace("1500.5", '"1500,5"'),
    "thousands": CLEAN.replace("1500.5", '"1,500.50"'),
    "german thousands": GERMAN.replace("1500", "1.500"),
    "french thousands": GERMAN.replace("1500", "1\u202f500"),
    "swiss thousands": CLEAN.replace("1500", "1'500"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "title": "Prices, risk, and demand\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "spelling": CLEAN.replace("w,bursty_scale", " W ,Bursty Scale").replace(
        "cutoff_contract", "Cutoff-Contract "
    ),
    "padding": CLEAN.replace(",", ", "),
}


def load(tmp_path, content, *assignments, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_settings(path, assignments, **options)


def assert_is_clean(settings):
    block = settings.block(0, settings.rows)
    assert block.numbers["w"].tolist() == [0.4, 0.5] and block.words["policy"].tolist() == [0, 1]
    assert block.numbers["bursty_scale"].tolist() == [1500.5, 2]
    assert {name: each.to_pylist() for name, each in settings.labels(0, 2).items()} == {
        "name": ["Zürich", "007"]
    }
    assert settings.describe() == load_settings(FRAME).describe()


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(tmp_path, form):
    assert_is_clean(load(tmp_path, FORMS[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(tmp_path, encoding):
    assert_is_clean(load(tmp_path, GERMAN.encode(encoding)))


def test_code_pages_are_never_assumed_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_is_clean(load(tmp_path, CLEAN.encode("cp1252")))
    for name, encoding in (("Москва", "cp1251"), ("Łódź", "cp1250")):
        content = CLEAN.replace("Zürich", name).encode(encoding)
        with pytest.raises(InputError, match=r"line 2.*--encoding"):
            load(tmp_path, content)
        assert load(tmp_path, content, encoding=encoding).labels(0, 1)["name"].to_pylist() == [name]


def test_the_decimal_option_settles_doubt(tmp_path):
    for decimal, expected in ((".", 1500), (",", 1.5)):
        assert load(tmp_path, "r\n1,500\n", decimal=decimal).block(0, 1).numbers["r"] == expected
    assert load(tmp_path, "r,s\n1.500,1\n").block(0, 1).numbers["r"] == 1.5


@pytest.mark.parametrize(("mark", "thousands"), [".,", ",."])
def test_irregular_cells_far_down_a_plain_column(tmp_path, mark, thousands):
    late = f";\n\n1{thousands}500{mark}5;NA\n\u22122;\n"
    block = load(tmp_path, "r;c\n" + f"1{mark}5;0\n" * 150 + late).block(149, 152)
    np.testing.assert_array_equal(block.numbers["r"], [1.5, 1500.5, -2])
    np.testing.assert_array_equal(block.numbers["c"], [0, np.nan, np.nan])


def test_a_quoted_label_does_not_prove_a_decimal_mark(tmp_path):
    settings = load(tmp_path, 'site, note, w\na, "x, 1.5, y", "0,5"\n')
    assert settings.block(0, 1).numbers["w"] == 0.5


def test_an_empty_number_is_never_filled_in(tmp_path):
    block = load(tmp_path, "w,c\n,0.1\n0.5,NA\n").block(0, 2)
    np.testing.assert_array_equal(
        [block.numbers["w"], block.numbers["c"]], [[np.nan, 0.5], [0.1, np.nan]]
    )


def test_assignments_cross_a_table(tmp_path):
    settings = load(tmp_path, CLEAN, "c=0.1,0.2,0.3")
    assert settings.labels(2, 4)["name"].to_pylist() == ["Zürich", "007"]
    assert settings.block(2, 4).numbers["c"].tolist() == [0.3, 0.1]
    with pytest.raises(InputError, match="both a column"):
        load(tmp_path, CLEAN, "w=0.3")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("r\n1,500\n", r"line 2, column 1 \(r\): '1,500' is ambiguous.*--decimal"),
        ("r;s\n1.500;1\n", "ambiguous"),
        ("w;c\n0.5;0.1\n\n0,6;0.1\n", r"line 4.*does not fit"),
        ("w,c\n0.5,0.1\n0,6,0,1\n", "line 3: the row has 4 cells"),
        ("w,c\n0.5\n", "line 2: the row has 1 cells"),
        ("w,c,\n0.5,0.1,7\n", "column with no header"),
        ('w,note\n0.5,"open\n0.6,shut\n', "line 2: a quotation mark"),
        ('site,w\na,0.5\nb,"0.6', "line 3: a quotation mark"),
        ("w\n" + "0.5\n" * 150 + "50%\n", r"line 152.*not a number"),
        ("w;c\n" + "0,5;1\n" * 150 + "0.6;1\n", r"line 152.*does not fit"),
        ("w;c\n" + "0,5;1\n" * 150 + "1;0.1\n", r"line 152.*does not fit"),
        ("Title\nw,c\n50%,0.1\n", r"line 3.*not a number"),
        ("w,risk\n0.5,db\n0.5,\n", r"line 3, column 2 \(risk\): the cell is empty"),
        ("w,policy\n0.5,contrat\n", "Did you mean 'contract'"),
        ("w,scheduled_sd\n0.5,3\n", "Did you mean 'scheduled_std'"),
        ("c,w (USD)\n0.1,3\n", "Did you mean 'w'"),
        ("c,df\n0.1,3\n", "Did you mean 'bursty_df'"),
        ("w,W\n0.5,0.6\n", "two columns"),
        ("w,Status\n0.5,new\n", "name of a result"),
        ("city,price\nOslo,3\n", "no parameter column"),
        ("c,0.1\nw,r\n0.5,2\n", "above the header"),
        ("w,c\n", "no rows"),
        ("\n\n", "is empty"),
        (b"\x89PNG\x00\x00\x01", "not .*text"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"PAR1 cut short", "not a readable Parquet"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, content)
    assert "table.csv" in str(caught.value)


def test_parquet_and_frames(tmp_path):
    FRAME.set_axis([7, 3]).astype({"policy": "category"}).to_parquet(tmp_path / "table.parquet")
    assert_is_clean(load_settings(tmp_path / "table.parquet"))
    assert_is_clean(load_settings(FRAME.set_index(["name", "w"])))
    assert_is_clean(load_settings(FRAME.assign(w=pd.Series([0.4, "0.5"], dtype=object))))
    with pytest.raises(InputError, match=r"row 0 \(w\).*not a number"):
        load_settings(FRAME.assign(w=True))


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


ROWS = [
    ["Scenarios"],
    [],
    [None, *FRAME],
    [None, "Zürich", "0,4", 1500.5, "Contract"],
    [],
    [None, *FRAME.iloc[1]],
]


def test_workbooks(tmp_path):
    assert_is_clean(load_settings(workbook(tmp_path, notes=[["Read me"]], data=ROWS)))
    path = workbook(tmp_path, old=[["w"], [0.1]], new=ROWS)
    assert_is_clean(load_settings(path, sheet="New"))
    with pytest.raises(InputError, match="--sheet"):
        load_settings(path)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=1/2", "no saved value"),
        (datetime.date(2026, 1, 5), "not a number"),
        ("#DIV/0!", "not a number"),
    ],
)
def test_workbook_cells_that_are_no_numbers(tmp_path, cell, message):
    with pytest.raises(InputError, match=f"sheet 'data', cell B2.*{message}"):
        load_settings(workbook(tmp_path, data=[["w", "scheduled_low"], [0.5, cell]]))


LONG = "x" * 200_000


@pytest.mark.parametrize("padding", ["", " "])
def test_a_label_may_be_very_long(tmp_path, padding):
    usual = csv.field_size_limit()
    settings = load(tmp_path, f'{LONG},w\n{padding}"{LONG}",0.5\n')
    assert settings.labels(0, 1)[LONG].to_pylist() == [LONG] and csv.field_size_limit() == usual


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"w\n0.5\n{LONG}\n", r"line 3.*'x+…x+' is not a number"),
        (f"w,note\n0.5,{LONG}\nhalf,a\n", r"line 3.*'half' is not a number"),
        (f"w,risk\n0.5,{LONG}\n", "unknown word 'xxx"),
        (f"w,\n0.5,{LONG}\n", "no header"),
        (f"{LONG[:9000]},b\n1,2\n", "no parameter column"),
        (f"w,{LONG[:9000]},{LONG[:9000]}\n0.5,1,2\n", "two columns"),
        ('w,note\n0.5,"open\n' + "0.6,shut\n" * 20_000, "line 2: a quotation mark"),
    ],
    ids=["number", "after it", "word", "nameless", "header", "twice", "open quote"],
)
def test_a_long_cell_gets_the_true_cause_in_a_short_message(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        load(tmp_path, content)
    assert len(str(refusal.value)) < 400
