"""Folders that earlier releases wrote open, verify, plot, export and resume."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxcontract as jc
from tests import oracle
from tests.helpers import STORED, command

pytestmark = pytest.mark.kernels("menus")

UNFINISHED_SWEEP = [STORED / "sites.csv", "w=0.3:0.7:32770"]
_COMMANDS = """
from jaxcontract.demand.catalog import FAMILIES, REQUIRED, Family
if {}:
    FAMILIES["bursty"]["gamma"] = Family("chi_square.ChiSquare", dict(shape=REQUIRED, scale=1.0))
from jaxcontract.cli.main import run
for arguments in {}:
    assert run(arguments) == 0, arguments
"""


def test_version_1_opens_whole():
    results = jc.open_results(STORED / "version_1")
    table, menus = results.to_pandas(), results.menus()
    assert results.counts == {"ok": 6, "invalid_prices": 3} and menus.fee.shape == (9, 5)
    assert table["scenario"].tolist() == np.repeat(["city centre", "suburb", "village"], 3).tolist()
    assert results.to_xarray().sizes == {"setting": 3, "s": 3, "type": 5}
    errors, status = oracle.sweep_errors(
        table.drop(columns=["reservation", "fee"]).assign(s=table["s"].clip(lower=0.7)), results
    )
    assert errors[status == "ok"].max(axis=None) < 1


@pytest.mark.slow
@pytest.mark.parametrize("has_new_family", [False, True])
def test_version_1_verifies_plots_exports_and_resumes(tmp_path, has_new_family):
    whole = shutil.copytree(STORED / "version_1", tmp_path / "whole")
    begun = shutil.copytree(STORED / "version_1_unfinished", tmp_path / "begun")
    kept, table = (begun / "part-000001.parquet").read_bytes(), pd.read_parquet(whole)
    (whole / "part-000000.parquet").unlink()
    shutil.copytree(STORED / "version_1", tmp_path / "stored")
    commands = [
        *(["verify", name] for name in ("stored", "begun")),
        *(["plot", name, "--out", f"{name}.png"] for name in ("stored", "begun")),
        ["plot", "begun", "--row", "65537", "--out", "menu.png"],
        *(["export", name, f"{name}.csv"] for name in ("stored", "begun")),
        ["sweep", *map(str, UNFINISHED_SWEEP), "--out", "begun"],
        [
            "sweep",
            str(STORED / "scenarios.csv"),
            "s=0.3,0.7,0.8",
            "--menus",
            "--types=5",
            "--out=whole",
        ],
    ]
    script = _COMMANDS.format(has_new_family, commands)
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)

    assert len(list(tmp_path.glob("*.png"))) == 3 and len(pd.read_csv(tmp_path / "begun.csv")) == 4
    assert list(pd.read_csv(tmp_path / "stored.csv")) == list(table)[:-2]
    again = pd.read_parquet(whole)
    assert list(again) == list(table)
    np.testing.assert_allclose(again["db_profit"], table["db_profit"], rtol=1e-7)
    first, second = map(pq.read_schema, begun.glob("part-*"))
    assert first == second and (begun / "part-000001.parquet").read_bytes() == kept
    finished = pd.read_parquet(begun)
    assert (finished["row"] == np.arange(65_540)).all()
    # Where the two versions meet, profit goes on in a straight line.
    assert np.abs(np.diff(finished["db_profit"][-8:], 2)).max() < 1e-6


@pytest.mark.slow
def test_a_resume_keeps_the_type_that_version_1_gave_a_label(tmp_path):
    folder = shutil.copytree(STORED / "version_1_unfinished", tmp_path / "out")
    frame = pd.read_csv(STORED / "sites.csv").astype({"site": pd.ArrowDtype(pa.large_string())})
    frame.to_parquet(tmp_path / "sites.parquet")
    command("sweep", tmp_path / "sites.parquet", UNFINISHED_SWEEP[1], "--out", folder)
    assert [pq.read_schema(each).field("site").type for each in folder.glob("part-*")] == [
        pa.string()
    ] * 2


def test_a_folder_that_release_0_2_0_began_is_finished(tmp_path):
    folder = shutil.copytree(STORED / "version_1_unfinished_by_0.2.0", tmp_path / "out")
    kept = (folder / "part-000001.parquet").read_bytes()
    command("sweep", *UNFINISHED_SWEEP, "--out", folder)
    first, second = map(pq.read_schema, folder.glob("part-*"))
    assert first == second and (folder / "part-000001.parquet").read_bytes() == kept
    finished = jc.open_results(folder)
    assert finished.counts == {"ok": 65_540}
    # Where the two releases meet, profit goes on in a straight line.
    assert np.abs(np.diff(finished.to_pandas()["db_profit"][-8:], 2)).max() < 1e-6


def test_the_settings_of_a_version_1_folder(tmp_path):
    settings = jc.open_results(STORED / "version_1").settings()
    assert settings[["scheduled_low", "scheduled_high"]].isna().all(axis=None)

    with pytest.warns(UserWarning, match="did not record which cells of scheduled_low"):
        settings = jc.open_results(STORED / "version_1_sampled").settings()
    assert settings["scheduled_low"].tolist() == [6, 6, 14, 14]
    assert settings["scheduled_high"].isna().all()


@pytest.mark.slow
def test_a_sampled_version_1_folder_resumes_without_a_sample_column(tmp_path):
    folder = shutil.copytree(STORED / "version_1_sampled", tmp_path / "out")
    before = pd.read_parquet(folder)
    (folder / "part-000000.parquet").unlink()
    command("sweep", STORED / "bounds.csv", "samples=2", "w=0.4:0.6", "--out", folder)
    pd.testing.assert_frame_equal(
        *(each.iloc[:, :-2] for each in (pd.read_parquet(folder), before)), rtol=1e-6
    )
    assert jc.open_results(folder).to_xarray().sizes == {"setting": 2, "sample": 2}


def test_a_table_that_version_1_misread_is_not_resumed(tmp_path):
    folder = shutil.copytree(STORED / "version_1_misread", tmp_path / "out")
    pd.DataFrame({"w": 0.5}, pd.RangeIndex(10, 30, 10, name="bursty_df")).to_parquet(tmp_path / "t")
    with pytest.raises(jc.InputError, match=r"bursty_df is 30.0 in the folder.*0\.1\.0.*misread"):
        jc.sweep(tmp_path / "t", folder)
    assert jc.open_results(folder).to_pandas()["bursty_df"].tolist() == [30, 30]
