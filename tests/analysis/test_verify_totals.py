"""`verify` works out every reported figure again, from the menu and as closely as it promises."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxcontract as jc
from jaxcontract.jobs.audit import audit
from jaxcontract.jobs.audit_rows import RowAuditor
from jaxcontract.lists import evaluate
from tests import oracle
from tests.analysis.solutions import ROWS, failures, solved, with_one_risk_a_pair
from tests.oracle.market import Market

pytestmark = pytest.mark.kernels("menus")

SHIFTS = [(1, 0, 1), (0, 1, 1), (1, -1, 0), (1, -0.5, 0.5)]
"""Errors of the database's, the device's and the network's profit that still add up."""
KINDS = {
    "contract": {},
    "wsd": {"risk": "wsd"},
    "cutoff": {"policy": "cutoff_contract"},
    "jump": {"bursty_df": 1.0, "bursty_scale": 30.0},
    "kink": {"bursty_df": 2.0, "bursty_scale": 15.0},
    "nearly a jump": {"bursty_df": 2.001, "bursty_scale": 15.0},
    "narrow bursts": {"policy": "cutoff_contract", "bursty_df": 1e5, "bursty_scale": 1e-3},
    "cells of 2%": {"scheduled_std": 5.0, "scheduled_low": 0.0, "scheduled_high": 64.0},
    "thin margin": {"r": 0.8, "w": 0.795, "c": 0.79},
    "centralized": {"policy": "centralized"},
    "symmetric": {"policy": "symmetric", "risk": "wsd"},
    "no_sharing": {"policy": "no_sharing"},
}


def shifted(totals, shift, share):
    """The profits of a solution or a table, with an error of this share of the network's."""
    error = share * totals["network_profit"]
    return {name: totals[name] + by * error for name, by in zip(oracle.PROFITS, shift, strict=True)}


@pytest.mark.parametrize("kind", KINDS)
def test_a_thousandth_is_caught_and_the_independent_answer_passes(kind):
    market, solution = solved(**KINDS[kind])
    truth = oracle.solve(KINDS[kind])
    fields = {name: each for name, each in truth._asdict().items() if name in vars(solution)}
    right = replace(solution, **jax.tree.map(lambda each: np.stack([each] * ROWS), fields))

    # Eight rows have wrong profits, two a wrong mean reservation, and the others are right.
    shifts = np.vstack([SHIFTS, np.negative(SHIFTS), np.zeros((ROWS - 8, 3))])
    factors = np.pad([1.0005, 0.9995], (8, ROWS - 10), constant_values=1)
    spoiled = shifted(vars(right), shifts.T, 1e-3)
    spoiled["mean_reservation"] = right.mean_reservation * factors
    found = jc.verify(market, replace(right, **spoiled))
    failing = {name: np.flatnonzero(each > 1).tolist() for name, each in found.figures.items()}
    assert failing.pop("earnings") == list(range(8)) and failing.pop("mean_reservation") == [8, 9]
    assert not any(failing.values())
    assert (found.profit_allowance < 5e-4).all() and "wider" not in repr(found)


@pytest.mark.parametrize("kind", ["contract", "cutoff", "jump", "kink", "no_sharing"])
def test_a_cutoff_cannot_move_even_within_its_cell(kind):
    market, solution = solved(**KINDS[kind])
    moves = np.resize([1e-5, -1e-5, 3, -3, 100, -100, np.inf, np.nan], ROWS)
    moved = solution.cutoff + moves if kind != "no_sharing" else np.full(ROWS, 20.0)
    assert (jc.verify(market, replace(solution, cutoff=moved)).figures["cutoff"] > 1).all()


def test_fees_that_no_type_objects_to_must_still_give_the_profits():
    """Between two of a menu's types, incentives leave the fees some room."""
    market, solution = solved("cutoff_contract", scheduled_low=0.0, scheduled_high=64.0)
    known, xi, reservation = Market({}), solution.xi[0], solution.reservation[0]
    own, above = (known.profits(x, reservation[:-1] - x)[1] for x in (xi[:-1], xi[1:]))
    kept = np.append(0, np.cumsum(above - own))  # the least rents that keep each type truthful
    fee = known.profits(xi, reservation - xi)[1] - kept
    assert failures(market, replace(solution, fee=np.stack([fee] * ROWS))) == {"earnings"}


def test_wide_cells_widen_the_allowance_and_the_report_says_so():
    setting = {"scheduled_std": 0.02, "scheduled_low": 0.0, "scheduled_high": 600.0}
    market, solution = solved("cutoff_contract", **setting)
    found = jc.verify(market, solution)
    assert found and f"In {ROWS} of these rows the allowance is wider" in repr(found)
    beyond = shifted(vars(solution), SHIFTS[0], 1.001 * found.profit_allowance)
    assert jc.verify(market, replace(solution, **beyond)).failed.all()
    assert "In 1 of these rows the allowance is wider" in str(audit(jc.sweep(setting, menus=True)))


def stored_figures(results, rows=slice(None), **changes):
    """For some rows, the figures of the menus' own checks after some columns were changed."""
    table = results.to_arrow()
    changed = table.to_pandas().assign(**changes)[rows].query("status == 'ok'")
    changed = pa.Table.from_pandas(changed, table.schema, preserve_index=False)
    return pd.concat(
        pd.DataFrame({**each.figures, "allowance": each.profit_allowance}, each.numbers)
        for each in RowAuditor(results.options).check(changed)
    ).sort_index()


def largest_cells(table, types):
    """For each row, the most demand that lies between two neighbouring types of its menu."""
    with np.errstate(all="ignore"):
        markets = map(Market, table.to_dict("records"))
        tails = [each.scheduled.sf(np.linspace(each.low, each.high, types)) for each in markets]
    return pd.Series(-np.diff(tails).min(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("lists", [False, pytest.param(True, marks=pytest.mark.kernels("lists"))])
def test_stored_rows_of_wide_settings(lists):
    settings = with_one_risk_a_pair(oracle.wide_settings(60 if lists else 750, 12), ["wsd", "db"])
    if lists:
        settings = settings.assign(policy="finite_menu", items=np.resize([1, 2, 3, 5, 8], 60))
    results = jc.sweep(settings, menus=True)
    found = stored_figures(results)
    assert len(found) > 0.9 * len(settings)
    assert found.drop(columns="allowance").max(axis=None) <= 1
    is_fine = largest_cells(settings, 257)[found.index] <= 0.02
    assert is_fine.mean() > 0.4 and (found["allowance"][is_fine] < 1e-3).all()

    # Whatever the cells, an error beyond the allowance that was reported fails.
    totals, share = results.to_pandas(oracle.PROFITS), 1.001 * found["allowance"] + 1e-6
    errors = share * np.resize([1, -1], len(found))
    spoiled = stored_figures(
        results, slice(20 if lists else 60), **shifted(totals, SHIFTS[0], errors)
    )
    is_moved = totals["network_profit"][spoiled.index] != 0  # not where every type declines
    assert is_moved.mean() > 0.9 and (spoiled["earnings"][is_moved] > 1).all()


@pytest.mark.slow
def test_few_types_pass_even_where_they_hide_items():
    settings = oracle.wide_settings(200, seed=13).assign(policy="cutoff_contract")
    settings = settings.query("scheduled_family == 'normal' and bursty_family == 'chi_square'")
    lists = settings.assign(policy="finite_menu", items=6)
    found = audit(jc.sweep(pd.concat([settings, lists]), menus=True, types=2))
    assert found.ok and found.checked == 2 * len(lists) and found.widened > len(lists), str(found)


@pytest.mark.slow
def test_a_thousandth_is_caught_at_jaxs_default_precision():
    with jax.enable_x64(False):
        market = jc.Market(w=np.array([0.3, 0.6]), c=np.array([0.2, 0.5]))
        solution = jc.solve(market, policy="cutoff_contract")
        assert "wider" not in repr(found := jc.verify(market, solution)) and found
        for shift in SHIFTS:
            wrong = replace(solution, **shifted(vars(solution), shift, np.array([1e-3, -1e-3])))
            assert jc.verify(market, wrong).failed.all()


@pytest.mark.slow
def test_a_list_is_not_valued_by_the_code_that_made_it(monkeypatch):
    def overrated(*items):
        share, used, error = takings(*items)
        return share, used._replace(bursty=1.01 * used.bursty), error

    takings, market = evaluate.shares_and_usage, jc.Market(w=np.array([0.5]))
    monkeypatch.setattr(evaluate, "shares_and_usage", overrated)
    # Traced, so that the spoiled code is not kept on disk.
    assert failures(market, jax.jit(lambda m: jc.finite_menu(m, items=1))(market)) == {"earnings"}


@pytest.mark.slow
def test_float32_passes_beside_an_onset_and_with_bursts_under_its_tolerance():
    table = pd.DataFrame({"r": [1, 0.8 + 1e-9, 1], "bursty_df": [2 + 1e-9, 2.1, 30]})
    table = table.assign(
        bursty_scale=[1, 1, 1e-7], policy=["contract", "cutoff_contract", "contract"]
    )
    found = audit(jc.sweep(table, menus=True, dtype="float32"))
    assert found.ok and found.checked == 3, str(found)


@pytest.mark.slow
@pytest.mark.kernels("lists")
def test_lists_without_their_items_are_still_checked_as_they_were_stored():
    results = jc.sweep({"policy": "finite_menu", "items": 2, "w": [0.4, 0.5]})
    found = audit(results)
    assert found.ok and found.widened == 2
    for name in ("wsd_profit", "network_profit", "mean_reservation"):
        stored = results._parts.outputs[name]
        right, stored[1] = stored[1], 100
        assert audit(results).failed_rows == (1,), name
        stored[1] = right
