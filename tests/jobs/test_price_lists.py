"""Price lists as a policy of sweeps."""

import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matplotlib import pyplot

import jaxcontract as jc
from jaxcontract.cli.main import run
from jaxcontract.jobs.audit import audit
from jaxcontract.jobs.audit_rows import RowAuditor
from tests import oracle
from tests.helpers import command
from tests.lists.test_finite_menu import best_two_items
from tests.oracle.market import Market

slow = pytest.mark.slow
pytestmark = pytest.mark.kernels("lists")

BEST = [[24.8404, 31.9568, 33.0479, 33.8022], [15.9335, 28.5628, 30.8327, 31.9227]]
SPEC = {"policy": "finite_menu", "risk": ["db", "wsd"], "items": [1, 2, 3, 5]}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return jc.sweep(SPEC, tmp_path_factory.mktemp("lists") / "out", menus=True)


@slow
def test_the_tabulated_optima_with_each_type_at_its_favourite(results):
    np.testing.assert_allclose(results.to_xarray()["db_profit"], BEST, atol=1e-4)
    table = results.to_pandas()
    assert table["cutoff"].isna().all() and list(table)[6:9] == ["risk", "policy", "items"]
    for setting, xi, reservation, fee in zip(
        table.to_dict("records"), *results.menus(), strict=True
    ):
        kept = (
            Market({"risk": setting["risk"]}).profits(xi[:, None], reservation - xi[:, None])[1]
            - fee
        )
        assert len(set(reservation)) == setting["items"] and kept[0, 0] == pytest.approx(
            0, abs=1e-9
        )
        np.testing.assert_allclose(kept.diagonal(), kept.max(axis=1), atol=1e-9)


@slow
def test_they_plot(results):
    np.testing.assert_allclose(
        [line.get_ydata() for line in jc.plot(results).lines], BEST, atol=1e-4
    )
    steps, points = jc.plot(results, row=2)
    assert [np.ptp(line.get_ydata()) for line in steps.lines] == [0] * 3 and len(points.lines) == 3
    pyplot.close("all")


@slow
def test_items_are_empty_under_other_policies(results):
    table = pd.DataFrame({"policy": ["finite_menu", "contract"] * 2, "items": [3, None, 2, 9]})
    found = jc.sweep(table, menus=True)
    assert found.to_arrow()["items"].to_pylist() == [3, None, 2, None]
    again = jc.sweep(found.settings(), menus=True).to_pandas()["db_profit"]
    assert again.tolist() == pytest.approx([33.0479, 31.4254, 31.9568, 31.4254], abs=1e-4)


@slow
def test_they_verify_unless_they_were_changed(results, capsys):
    assert run(["verify", str(results.folder)]) == 0
    assert capsys.readouterr().out.startswith("Rows checked: 8 of 8 passed")
    table, auditor = results.to_arrow(), RowAuditor(results.options)
    frame = table.to_pandas()
    top = frame["fee"].map(lambda fee: fee + 0.5 * (fee == fee[-1]))
    for check, changes in {
        "solved_again": {"db_profit": frame["db_profit"] * 0.998},
        "item_count": {"items": frame["items"].clip(upper=2)},
        "incentive_compatibility": {"fee": top},
    }.items():
        changed = pa.Table.from_pandas(frame.assign(**changes), table.schema)
        assert max(rows.figures[check].max() for rows in auditor.check(changed)) > 1, check


@pytest.fixture(scope="module")
def wide():
    """Settings, and the best profit from two items in each."""
    settings = oracle.wide_settings(90, seed=11).assign(policy="finite_menu", min_profit=0.0)
    with np.errstate(all="ignore"):
        return settings, np.array(list(map(best_two_items, settings.to_dict("records"))))


@slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_wide_settings_against_brute_force(wide, dtype):
    settings, best = wide
    crossed = settings.merge(pd.DataFrame({"items": [2, 8]}), how="cross")
    found = jc.sweep(crossed, menus=True, dtype=dtype)  # the audit needs the same kernels
    table = found.to_pandas()
    assert found.counts["ok"] >= (180 if dtype == "float64" else 150) and audit(found, sample=30).ok
    two, eight = table["db_profit"].to_numpy().reshape(-1, 2).T
    is_ok = (table["status"] == "ok").to_numpy().reshape(-1, 2).T
    assert (best > 0).all() and (two >= 0.999 * best)[is_ok[0]].all()
    assert (eight >= 0.9999 * two)[is_ok.all(axis=0)].all()


@slow
def test_one_item_for_a_lowest_type_far_below_the_others():
    settings = oracle.wide_settings(500, seed=21)[:300].assign(risk="wsd", min_profit=0.0)
    lists = settings.assign(policy="finite_menu", items=1)
    found = jc.sweep(lists, menus=True).to_pandas()["db_profit"]  # with the others' kernels
    for profit, (_, setting) in zip(found, settings.iterrows(), strict=True):
        # Every type pays the lowest one's value, which is greatest at its centralized margin.
        market = Market(setting.dropna().to_dict())
        margin = market.top_reservation - market.high
        best = market.profits(np.array(market.low), np.array(margin))[0]
        assert profit == pytest.approx(best, rel=1e-5, abs=1e-9), setting


@slow
def test_items_whose_cuts_are_as_close_as_the_grid():
    prices = {"r": 0.012803, "s": 0.011055, "w": 0.007941, "c": 0.007667, "risk": "wsd"}
    demand = {"scheduled_family": "exponential", "scheduled_scale": 0.400525}
    demand |= {"bursty_family": "normal", "bursty_mean": 48.47, "bursty_std": 78.237}
    found = jc.sweep(
        prices | demand | {"policy": "finite_menu", "items": 8}, menus=True, types=4097
    )
    # Below the last item each K is its lowest type, and even steps are best where f is nearly flat.
    steps = np.diff(np.unique(found.menus().reservation))[:-1]
    assert len(steps) == 6 and steps.max() < 1.5 * steps.min()


@slow
def test_many_items_on_a_cluster_and_resumed(tmp_path, monkeypatch):
    spec = {"policy": "finite_menu", "items": [8, 9, 32], "w": [0.5, 0.9]}
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    environment = dict(os.environ)
    first = jc.sweep(spec, tmp_path / "out", workers=1).to_pandas()  # there is only one part
    assert os.environ == environment
    assert first["status"].tolist() == ["ok", "invalid_prices"] * 3
    assert (np.diff([33.8022, *first["db_profit"][::2], 34.3695]) > 0).all()
    (tmp_path / "out" / "part-000000.parquet").unlink()
    assert jc.sweep(spec, tmp_path / "out").to_pandas().equals(first)


@slow
def test_their_items_are_kept_or_found_again(results):
    kept, again = results.price_lists(), jc.sweep(SPEC | {"w": [0.5, 0.9]}).price_lists()
    assert kept.groupby("row")["item"].max().tolist() == SPEC["items"] * 2
    np.testing.assert_allclose(kept.groupby("row")["share"].sum(), 1)
    np.testing.assert_allclose(kept.groupby("row")["db_profit"].first(), np.ravel(BEST), atol=1e-4)
    pd.testing.assert_frame_equal(*(each.drop(columns="row") for each in (kept, again)), atol=1e-4)
    assert set(kept["fee"][kept["row"] == 6]) == set(results.menus().fee[6])
    one = jc.evaluate(jc.Market(), kept[kept["row"] == 6])
    assert one.risk == "wsd" and one.db_profit == pytest.approx(BEST[1][2], abs=1e-4)
    with pytest.raises(jc.InputError, match="no price list"):
        jc.sweep({"policy": "symmetric"}).price_lists()


def test_the_menu_command_leads_to_a_sweep():
    refused = command("menu", "--items", "3", "bursty_df=3,4", status=2)
    assert refused.stderr.endswith("jaxcontract sweep policy=finite_menu items=3 bursty_df=3,4\n")
