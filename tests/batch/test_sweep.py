"""Sweeps in memory, and what can be done with their results."""

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxcontract as jc
from jaxcontract.batch import compiler
from jaxcontract.batch.block import OUTPUTS, Options
from jaxcontract.batch.engine import Engine
from jaxcontract.batch.parameters import PARAMETERS
from jaxcontract.batch.settings.load import load_settings
from tests import oracle

pytestmark = pytest.mark.kernels("menus")

LABELS = ["=1+1", "[red]x", "$x^$", "<b>\x9b2J"]


@pytest.fixture(scope="module")
def labelled():
    return jc.sweep(pd.DataFrame({"note": LABELS, "w": [0.3, 0.4, 0.9, 0.6]}), menus=True)


def test_columns_record_each_parameter_as_it_was_used():
    table = pd.DataFrame(
        {
            "scheduled_family": ["normal", "uniform", "exponential", "uniform", "normal"],
            "policy": ["contract", "centralized", "contract", "contract", "contract"],
            "w": [0.5, 0.5, 0.5, 0.5, None],
            "scheduled_scale": [9, None, 2, None, None],
            "scheduled_low": [None, 1, 3, None, None],
            "scheduled_high": [None, 5, None, 5, None],
        }
    )
    found = jc.sweep(table).to_pandas()
    assert list(found) == ["row", *PARAMETERS, *OUTPUTS, "status"]
    assert found["status"].tolist() == ["ok"] * 3 + ["invalid_demand", "invalid_prices"]
    assert found["scheduled_high"].tolist() == [62, 5, 45, 5, 62]
    assert found["scheduled_scale"].notna().tolist() == [False, False, True, False, False]
    assert found["cutoff"].notna().tolist() == [True, False, True, False, False]
    assert found.loc[3:, list(OUTPUTS)].isna().all(axis=None)


def test_a_row_does_not_depend_on_its_neighbours():
    settings = oracle.wide_settings(1500, seed=2).query("bursty_family != 'normal'")
    spoiled = settings.assign(c=settings["c"].where(np.arange(len(settings)) % 2 == 0))[::-1]
    whole, half = (
        jc.sweep(each).to_pandas(OUTPUTS[:-1]).to_numpy() for each in (settings, spoiled)
    )
    np.testing.assert_allclose(half[::-1][::2], whole[::2], rtol=1e-11)


def test_the_callers_settings_neither_change_nor_matter():
    with jax.enable_x64(False), jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        profits = jc.sweep({"w": [0.5, 0.5 + 1e-9, np.nan]}).to_pandas()["db_profit"]
        assert not jax.config.jax_enable_x64
    assert (profits[1] - profits[0]) / 1e-9 == pytest.approx(5.2034, abs=1e-3)


def test_two_tiers_of_kernel_serve_every_length_and_risk():
    def sweep(count, risk):
        jc.sweep({"w": np.linspace(0.3, 0.7, count), "risk": risk})

    sweep(1, "db"), sweep(513, "db")
    before = set(compiler._kernels)
    for count in (2, 512, 9000, 70_000):
        sweep(count, "wsd")
    assert set(compiler._kernels) == before


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_chunk_is_halved_when_a_device_runs_out(monkeypatch, kind):
    real, room = compiler.Kernel.__call__, 16

    def cramped(kernel, count, records, *scalars):
        blocks, _, rows = records[0].lines.shape
        if blocks * rows > room:  # a CPU has no memory limit of its own to run into
            raise kind("RESOURCE_EXHAUSTED: Out of memory")
        return real(kernel, count, records, *scalars)

    block = load_settings({"w": np.linspace(0.3, 0.7, 110), "policy": "symmetric"}).block(0, 110)
    expected = Engine(Options()).solve(block)
    monkeypatch.setattr(compiler.Kernel, "__call__", cramped)
    engine = Engine(Options())
    np.testing.assert_allclose(engine.solve(block)["db_profit"], expected["db_profit"], rtol=1e-11)
    assert engine.chunks.most_rows == 16
    room, engine.chunks.most_rows = 0, 1
    with pytest.raises(jc.JobError, match="too little memory"):
        engine.solve(block)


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": 10**9}, "types must be"),
        ({"dtype": "float16"}, "Unknown dtype"),
        ({"menus": True}, "--out"),
        ({"shard": "0/2"}, "needs --out"),
        ({"shard": "2/2", "out": "unused"}, "from 0 to N - 1"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one of"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.sweep({"w": {"from": 0.3, "to": 0.7, "count": 10**8}}, **options)
