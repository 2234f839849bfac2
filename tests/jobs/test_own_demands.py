"""Sweeps with demand of one's own, and the folders that keep it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxcontract as jc
from jaxcontract.cli.main import run
from jaxcontract.jobs.audit import audit
from tests.helpers import LOG, STORED

slow = pytest.mark.slow
pytestmark = pytest.mark.kernels("own")

SPEC = {"scheduled_family": ["three", "skewed"], "bursty_family": "noise", "w": [0.5, 0.9]}
DEMANDS = {
    "three": jc.Discrete([20, 30, 45], [0.2, 0.5, 0.3]),
    "skewed": jc.tabulate(stats.gamma(14, scale=2), 5, 70),
    "noise": stats.chi2(30),
}
BEST = [38.3936, 31.4236]


def format_of(folder):
    return json.loads((folder / "_manifest.json").read_text())["format_version"]


def test_a_folder_keeps_its_demands_and_refuses_changed_ones(tmp_path):
    results = jc.sweep(SPEC, folder := tmp_path / "out", menus=True, demands=DEMANDS)
    table = results.to_pandas()
    assert table["status"].tolist() == ["ok", "invalid_prices"] * 2 and format_of(folder) == 2
    np.testing.assert_allclose(table["db_profit"][::2], BEST, atol=1e-3)
    assert table["scheduled_high"].tolist() == [45, 45, 70, 70] and table["bursty_df"].isna().all()
    xi, reservation, _ = (each[0] for each in results.menus())
    assert xi[np.flatnonzero(np.diff(reservation)) + 1].tolist() == pytest.approx([30, 45], abs=0.1)

    (folder / "part-000000.parquet").unlink()
    assert jc.sweep(SPEC, folder, menus=True).to_pandas().equals(table)
    again = jc.sweep(results.settings(), menus=True, demands=jc.open_results(folder).demands)
    assert again.to_pandas().equals(table)
    with pytest.raises(jc.InputError, match="the bursty demand noise is a table with checksum"):
        jc.sweep(SPEC, folder, menus=True, demands=DEMANDS | {"noise": stats.chi2(30.01)})
    assert (
        format_of(jc.sweep({"policy": "symmetric"}, tmp_path / "plain", demands=DEMANDS).folder)
        == 1
    )


def test_version_2_opens_verifies_plots_exports_and_resumes(tmp_path):
    folder = shutil.copytree(STORED / "version_2", tmp_path / "stored")
    results = jc.open_results(folder)
    table = results.to_pandas()
    np.testing.assert_allclose(table["db_profit"][::2], [38.393612, 38.225988], atol=1e-5)
    found = audit(results)
    assert found.ok and found.checked == 2 and {"near_best", "solved_again"} <= found.worst.keys()
    points, _ = jc.plot(results, row=0)
    assert (
        points.lines[0].get_xdata().tolist() == [20, 30, 45]
        and points.lines[0].get_linestyle() == "None"
    )
    pyplot.close("all")
    results.export(tmp_path / "rows.csv")
    assert results.to_xarray().sizes["scheduled_family"] == 2
    items = results.price_lists()
    assert items.groupby("row")["share"].sum().tolist() == pytest.approx([1, 1])
    assert items["share"].tolist()[3:] == pytest.approx([0.62, 0.38])  # two types are bunched

    (folder / "part-000000.parquet").unlink()
    spec = SPEC | {"scheduled_family": ["three", "rare"]}
    resumed = jc.sweep(spec, folder, menus=True).to_pandas()
    np.testing.assert_allclose(resumed["db_profit"], table["db_profit"], atol=1e-5)


@slow
def test_a_sweep_file_in_shards_and_on_a_cluster(tmp_path):
    shutil.copy(LOG, tmp_path / "usage.csv")
    (file := tmp_path / "own.toml").write_text(
        'policy = "symmetric"\nscheduled_family = ["three", "skewed", "campus"]\n'
        'bursty_family = "skewed"\nw = { from = 0.3, to = 0.7, count = 400 }\n[demands]\n'
        "three = { values = [20, 30, 45], weights = [0.2, 0.5, 0.3] }\n"
        'skewed = { scipy = "gamma", a = 14, scale = 2, high = 70 }\n'
        'campus = { file = "usage.csv", column = "Subscribers" }\n'
    )
    for options in (["--shard", "0/2"], ["--shard", "1/2", "--workers", "1"]):
        assert run(["sweep", str(file), "--out", str(tmp_path / "out"), *options]) == 0
    results = jc.open_results(tmp_path / "out")
    table = results.to_pandas()
    margin = stats.gamma(14, scale=2).ppf((1 - 0.2 / table["w"]) * stats.gamma(14, scale=2).cdf(70))
    means = (
        (table["mean_reservation"] - margin).groupby(table["scheduled_family"]).agg(["min", "max"])
    )
    np.testing.assert_allclose(
        means.loc["campus"], pd.read_csv(LOG)["subscribers"].mean(), atol=1e-4
    )
    np.testing.assert_allclose(means.loc["three"], 32.5, atol=1e-4)
    assert results.counts == {"ok": 1200} and audit(results, sample=20).ok


@slow
def test_a_log_is_swept_group_by_group(tmp_path):
    columns = ["--scheduled", "subscribers", "--bursty", "visitors", "--by", "site"]
    assert (
        run(["sweep", "w=0.4,0.5", "--log", str(LOG), *columns, "--out", str(tmp_path / "out")])
        == 0
    )
    results = jc.open_results(tmp_path / "out")
    table = results.to_pandas()
    lists = jc.fit_menu(
        jc.read_log(LOG, scheduled="subscribers", bursty="visitors", by="site"),
        items=32,
        w=[0.4, 0.5],
    )
    assert table["site"].tolist() == ["campus"] * 2 + ["harbour"] * 2 and audit(results).ok
    gains = table["db_profit"] / lists.db_profit.ravel() - 1
    assert (gains >= 0).all() and (gains < 0.01).all()
    assert [line.get_label() for line in jc.plot(results).lines] == [
        "site = campus",
        "site = harbour",
    ]
    pyplot.close("all")


def test_a_sweep_never_writes_into_the_parquet_folder_of_its_log(tmp_path):
    pd.read_csv(LOG).to_parquet(tmp_path / "log.parquet")
    log = jc.read_log(tmp_path, scheduled="subscribers", bursty="visitors")
    with pytest.raises(jc.InputError, match="log"):
        jc.sweep({"w": 0.5}, tmp_path / "out", log=log)
    assert [path.name for path in tmp_path.iterdir()] == ["log.parquet"]
