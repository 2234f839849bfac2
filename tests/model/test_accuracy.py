"""Sweeps against tables and an independent solution. No `ok` row may be wrong."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc
from jaxcontract.engine.passes import quickest
from jaxcontract.jobs.audit import audit
from jaxcontract.settings.options import Options
from tests import agreement, oracle
from tests.oracle.settings import REFERENCE

pytestmark = pytest.mark.kernels("menus")


def assert_right(settings, least_ok, **options):
    results = jc.sweep(settings, **options)
    errors, status = oracle.sweep_errors(settings, results)
    is_ok = status == "ok"
    assert is_ok.mean() >= least_ok
    assert errors[is_ok].max(axis=None) <= 1, settings[is_ok & (errors.max(axis=1) > 1)].T
    return results, errors[is_ok]


def test_reference_tables(reference):
    settings, profits, results = reference
    assert results.counts == {"ok": len(settings)}
    table, menus, keys = results.to_pandas(), results.menus(), ["case", "risk", "policy"]
    expected = settings[keys].merge(pd.read_csv(REFERENCE / "menus.csv"), on=keys)
    expected = {name: expected[name].to_numpy().reshape(-1, 9) for name in menus._fields}
    centralized = table[table["policy"] == "centralized"].drop_duplicates("case")
    top = dict(
        zip(centralized["case"], expected["reservation"][centralized.index, -1], strict=True)
    )
    top = table["case"].map(top).to_numpy()[:, None]
    money = 1e-7 * table[["r"]].to_numpy() * top
    assert (np.abs(table[profits.columns] - profits).to_numpy() <= money).all()
    for name, allowed in (("xi", 1e-12 * top), ("reservation", 1e-8 * top), ("fee", money)):
        assert (np.abs(getattr(menus, name)[:, ::32] - expected[name]) <= allowed).all()


@cache
def wide():
    """Every test takes its rows from these, so that the independent solution is found once."""
    return oracle.wide_settings(4000, seed=10_000)[:3000]


@pytest.mark.parametrize("rows", [500, pytest.param(3000, marks=pytest.mark.slow)])
def test_wide_random_settings(rows):
    results, errors = assert_right(wide()[:rows], 0.97, menus=True)
    estimate = results.to_pandas()["error_estimate"][errors.index]
    true_error = 1e-7 * errors[[*oracle.PROFITS, "fee"]].max(axis=1)
    assert (true_error <= estimate).mean() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"menus": True, "types": 2}])
def test_wide_random_settings_with_two_types_or_none(options):
    assert_right(wide()[:2000], 0.97, **options)


@pytest.mark.slow
def test_wide_contracts_with_nine_types():
    settings = wide().query("bursty_family != 'normal' and policy.str.endswith('contract')")
    assert_right(settings[:1000], 0.97, menus=True, types=9)


@pytest.mark.slow
def test_float32_is_honest():
    settings = wide()[2000:2400].query("bursty_family != 'normal'")
    assert_right(settings[settings["policy"].str.endswith("contract")], 0.9, dtype="float32")


@pytest.mark.slow
def test_float32_is_honest_for_every_menu():
    assert_right(wide(), 0.95, menus=True, dtype="float32")


@pytest.mark.slow
def test_float32_with_bursts_far_wider_than_the_types():
    types = {"scheduled_family": "uniform", "scheduled_low": 3.187, "scheduled_high": 3.211}
    bursts = {"bursty_df": 0.503, "bursty_scale": np.linspace(3000, 4000, 50)}
    settings = pd.DataFrame({"c": 0.004, "policy": "no_sharing"} | types | bursts)
    assert_right(settings, 0.9, menus=True, dtype="float32")


def test_extreme_settings_are_right_or_say_so():
    cases = [
        {"bursty_df": 0.1},
        {"bursty_df": 1e6, "bursty_scale": 1e-4},
        {"bursty_df": 1.999},
        {"bursty_df": 2.0003, "c": 0.001},
        {"bursty_scale": 1e-7},
        {"bursty_scale": 1e7},
        {"c": 1e-12},
        {"w": 0.8 - 1e-10},
        {"r": 1e6},
        {"scheduled_std": 1e-4, "scheduled_low": 0, "scheduled_high": 60},
        {"scheduled_mean": 400, "scheduled_low": 0, "scheduled_high": 60},
        {"scheduled_std": 1e8, "scheduled_low": 0, "scheduled_high": 60},
    ]
    defaults = {"r": 1, "w": 0.5, "c": 0.2, "scheduled_mean": 30, "scheduled_std": 8}
    settings = pd.DataFrame(
        defaults | {"bursty_df": 30, "bursty_scale": 1, "risk": risk, "policy": policy} | case
        for case in cases
        for risk in ("db", "wsd")
        for policy in ("contract", "cutoff_contract", "no_sharing")
    )
    # The independent solution cannot resolve so thin a part of total demand. `verify` can.
    is_thin = (settings[["bursty_scale", "scheduled_std", "c"]] < 1e-3).any(axis=1)
    is_beyond = is_thin & (settings["policy"] == "no_sharing")
    found = audit(jc.sweep(settings[is_beyond], menus=True))
    assert found.ok and found.checked == is_beyond.sum(), str(found)
    assert_right(settings[~is_beyond], 0.97, menus=True)


def test_margins_that_fade_within_one_cell():
    prices = {"r": 2.25949802088, "s": 1.873816885313, "w": 1.265825128412, "c": 0.766914754094}
    types = {"scheduled_mean": 451.609553034649, "scheduled_std": 52.248912591617}
    types |= {"scheduled_low": 441.883873255083, "scheduled_high": 462.110461018938}
    bursts = {"bursty_df": 2.007940880442, "bursty_scale": 0.245567751924}
    assert_right(pd.DataFrame([prices | types | bursts]), 1, menus=True)


def test_what_floats_cannot_hold_is_never_ok():
    cases = [
        {"scheduled_std": 1e-20, "scheduled_low": 0, "scheduled_high": 60},
        {"r": 1e308},
        {"bursty_scale": 1e308},
        {"min_profit": 1e18},
    ]
    for case in cases:
        assert "ok" not in jc.sweep(case | {"risk": ["db", "wsd"]}, menus=True).counts, case
    assert jc.sweep({"w": 0.8 - 1e-12}, dtype="float32").counts == {"inaccurate": 1}


@pytest.mark.parametrize("rows", [100, pytest.param(500, marks=pytest.mark.slow)])
def test_exponential_bursts_by_their_closed_form_alone(rows):
    table = agreement.wide_contracts(rows, 7).assign(bursty_family="chi_square", bursty_df=2.0)
    table["bursty_scale"] = 10 ** np.random.default_rng(7).uniform(-1, 3, rows)
    found = agreement.solved(table, Options(menus=True), lambda *kind: quickest(*kind)[:2])
    is_ok = found["status"] == jc.Status.OK
    assert is_ok.mean() > 0.95 and oracle.errors(table, found)[is_ok].max(axis=None) <= 1
