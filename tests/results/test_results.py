"""What can be done with results: grids, exports and summaries."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxcontract as jc

pytestmark = pytest.mark.kernels("menus")

LABELS = ["=1+1", "[red]x", "$x^$", "<b>\x9b2J"]


@pytest.fixture(scope="module")
def labelled():
    return jc.sweep(pd.DataFrame({"note": LABELS, "w": [0.3, 0.4, 0.9, 0.6]}), menus=True)


def test_xarray_has_a_dimension_for_each_swept_parameter():
    results = jc.sweep(
        {"risk": ["db", "wsd"], "c": 0.1, "w": [0.3, 0.9, 0.5], "scheduled_std": [2, 8]}, menus=True
    )
    data, table = results.to_xarray(), results.to_pandas()
    assert data["fee"].dims == ("risk", "w", "scheduled_std", "type") and data["c"] == 0.1
    assert data["scheduled_high"].dims == ("scheduled_std",)
    row = table.query("risk == 'wsd' and w == 0.5 and scheduled_std == 2").iloc[0]
    chosen = data.sel(risk="wsd", w=0.5, scheduled_std=2)
    assert chosen["db_profit"] == row["db_profit"] and (chosen["fee"] == row["fee"]).all()
    assert data["db_profit"].sel(w=0.9).isnull().all()


def test_a_table_is_one_dimension(labelled):
    assert labelled.to_xarray()["note"].to_series().tolist() == LABELS


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
@pytest.mark.filterwarnings("ignore:Some labels begin like a formula")
def test_exports_keep_every_digit(labelled, tmp_path, ending):
    text = {"sep": "\t" if ending == "tsv" else ",", "engine": "pyarrow"}
    read = {"xlsx": pd.read_excel, "parquet": pd.read_parquet}.get(
        ending, lambda path: pd.read_csv(path, **text)
    )
    wide, long = tmp_path / f"wide.{ending}", tmp_path / f"long.{ending}"
    labelled.export(wide)
    labelled.export(long, menus=True)
    np.testing.assert_array_equal(read(wide)["db_profit"], labelled.to_pandas()["db_profit"])
    assert read(wide)["note"].tolist()[:3] == LABELS[:3]
    for name, values in labelled.menus()._asdict().items():
        np.testing.assert_array_equal(read(long)[name], values.ravel())
    with pytest.raises(jc.InputError, match="--overwrite"):
        labelled.export(wide)


def test_labels_stay_plain_text(labelled, tmp_path):
    labelled.export(tmp_path / "labels.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "labels.xlsx").active["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert "[red]x" in repr(labelled) and "\x9b" not in repr(labelled)
    assert "&lt;b&gt;" in labelled._repr_html_()
    with pytest.warns(UserWarning, match="export them as xlsx"):
        labelled.export(tmp_path / "labels.csv")


def test_the_summary_counts_statuses_and_names_devices_and_defaults(labelled):
    summary = labelled.summary()
    assert all(
        part in summary for part in ("invalid_prices", "r >= s > w", "cpu", "float64", "c=0.2")
    )


def test_a_header_like_a_formula_gets_the_warning_too(tmp_path):
    results = jc.sweep(pd.DataFrame({"=1+1": [7], "w": 0.5}), menus=True)
    with pytest.warns(UserWarning, match="export them as xlsx"):
        results.export(tmp_path / "labels.csv")
