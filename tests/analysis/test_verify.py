"""Each check passes on right menus, and fails on spoiled ones."""

from dataclasses import replace

import numpy as np
import pytest

import jaxcontract as jc
from jaxcontract.cli.main import run
from jaxcontract.engine.engine import Engine
from jaxcontract.jobs.audit import audit
from tests import oracle
from tests.analysis.solutions import ROWS, failures, solved, with_one_risk_a_pair
from tests.oracle.market import Market

pytestmark = pytest.mark.kernels("menus")


def spoil(solution, name, where, change):
    values = getattr(solution, name).copy()
    values[3, where] += change
    return replace(solution, **{name: values})


@pytest.mark.slow
def test_every_reference_case_passes(reference):
    found = audit(reference[2])
    assert found.ok and found.checked == len(reference[0]), str(found)


@pytest.mark.slow
def test_wide_settings_pass_in_float32():
    table = with_one_risk_a_pair(oracle.wide_settings(750, seed=8), ["db", "wsd"])
    found = audit(jc.sweep(table, menus=True, dtype="float32"))
    assert found.ok and found.checked > 0.9 * 750, str(found)


@pytest.mark.parametrize(
    ("policy", "name", "where", "change", "check"),
    [
        ("contract", "reservation", 100, 1e-5, "first_order"),
        ("contract", "reservation", 100, -2.0, "monotonicity"),
        ("contract", "fee", 100, -0.01, "incentive_compatibility"),
        ("contract", "fee", slice(None), 1e-4, "individual_rationality"),
        ("contract", "fee", slice(None), -1e-4, "individual_rationality"),
        ("contract", "fee", 100, 50.0, "individual_rationality"),
        ("cutoff_contract", "reservation", 7, -1e-4, "first_order"),
        ("no_sharing", "reservation", -1, 1e-4, "first_order"),
        ("contract", "fee", 7, np.nan, "finite"),
        ("contract", "xi", 7, 1e-4, "types"),
        ("symmetric", "reservation", slice(None), 1e-5, "first_order"),
        ("symmetric", "fee", 0, 1e-3, "no_fee"),
        ("no_sharing", "reservation", slice(None), 1e-5, "first_order"),
        ("centralized", "reservation", slice(None), -1e-5, "first_order"),
    ],
)
def test_a_spoiled_menu_fails(policy, name, where, change, check):
    market, solution = solved(policy)
    found = jc.verify(market, spoil(solution, name, where, change))
    assert not found and found.worst[check] > 1
    assert np.flatnonzero(found.failed).tolist() == [3]  # the others are the same, but unspoiled


def test_the_smaller_root_fails_the_second_order_condition():
    setting = {"bursty_df": 1.0, "bursty_scale": 30.0}
    market, solution = solved(**setting)
    known, xi = Market(setting), solution.xi[3, 200]
    weight = np.exp(known.scheduled.log_mills(np.array(xi))) * known.b
    z = oracle.margins.root(
        lambda z: 0.8 * known.bursty.sf(z) - 0.2 - weight * np.exp(known.bursty.log_pdf(z)), 1e-9, 2
    )
    found = failures(
        market, spoil(solution, "reservation", 200, xi + z - solution.reservation[3, 200])
    )
    assert "second_order" in found and "first_order" not in found


def test_a_misplaced_cutoff_fails():
    market, solution = solved("cutoff_contract")
    assert "global_maximum" in failures(market, replace(solved()[1], policy="cutoff_contract"))
    assert "accounting" in failures(market, replace(solution, db_profit=solution.db_profit + 1e-3))


def test_rows_that_are_not_ok_are_counted_and_skipped():
    market, solution = solved()
    status = np.int8(np.arange(ROWS) == 3) * np.int8(jc.Status.INACCURATE)
    found = jc.verify(market, replace(spoil(solution, "fee", 5, np.nan), status=status))
    assert (bool(found.ok), found.checked, found.skipped) == (True, ROWS - 1, 1)


def test_an_audit_without_menus_solves_a_sample_again():
    results = jc.sweep({"w": np.linspace(0.25, 0.85, 31)})
    found = audit(results, sample=20)
    assert (found.ok, found.checked, found.skipped, found.not_sampled) == (True, 20, 3, 8)
    results._parts.outputs["wsd_profit"][7] += 1e-3
    results._parts.outputs["db_profit"][7] -= 1e-3
    assert audit(results).failed_rows == (7,)


def test_the_command_exits_with_1_on_a_wrong_row(tmp_path, monkeypatch, capsys):
    def overcharging(engine, block, into=None):
        outputs = solve(engine, block, into)
        outputs["fee"][1] += 1e-3
        return outputs

    solve = Engine.solve
    jc.sweep({"w": [0.4, 0.5]}, tmp_path / "right", menus=True)
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "solve", overcharging)
        jc.sweep({"w": [0.4, 0.5]}, tmp_path / "wrong", menus=True)
    assert [run(["verify", str(tmp_path / name)]) for name in ("right", "wrong")] == [0, 1]
    assert "Failed rows: 1\n" in capsys.readouterr().out


def test_the_command_exits_with_1_when_it_has_verified_nothing(tmp_path, capsys):
    results = jc.sweep({"w": 0.9}, tmp_path, menus=True)
    assert run(["verify", str(tmp_path)]) == 1 and "Nothing is verified" in capsys.readouterr().out
    assert audit(results).ok
