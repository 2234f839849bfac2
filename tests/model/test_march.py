"""The march against the general solver, and its error estimate against its true error."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc
from jaxcontract.engine.passes import general_only
from jaxcontract.jobs.bench import workload
from jaxcontract.model.march.policy import March
from jaxcontract.model.policies.rule import Effort
from jaxcontract.model.solve import answer
from jaxcontract.settings.options import Options
from tests import agreement, oracle

pytestmark = pytest.mark.kernels("menus")

MENUS = Options(menus=True)


def marched(table, cells, options=MENUS):
    """Solve a table by a single march over this many cells, with no later pass to mend it."""

    def one_march(*kind):
        return [each._replace(attempts=cells) for each in agreement.marches(*kind)[:1]]

    return agreement.solved(table, options, one_march)


@pytest.fixture(scope="module")
def wide():
    """A table of widely spread contracts, and the general solver's answers to it."""
    table = agreement.wide_contracts(500, seed=1)
    return table, agreement.solved(table, MENUS, general_only)


@pytest.mark.parametrize("menus", [False, True])
def test_sweeps_agree_with_the_general_solver(menus):
    for table, least in (workload(500, 0, mixed=True), 1), (agreement.wide_contracts(500, 0), 0.6):
        found = agreement.compare(table, Options(menus=menus))
        assert 0 < found.gap.max() <= 1 and found.is_ok.all()
        assert found.is_marched.mean() >= least


@pytest.mark.parametrize("cells", [28, 33, 64, 160])
def test_no_march_vouches_for_a_wrong_row(wide, cells):
    table, truth = wide
    found = marched(table, cells)
    by_spectrum, by_money = agreement.gaps(table, found, truth)
    is_ok = found["status"] == jc.Status.OK
    is_doubted = found["status"] == jc.Status.INACCURATE
    assert is_ok.mean() > 0.3 and np.maximum(by_spectrum, by_money)[is_ok].max() <= 1
    assert (by_spectrum[is_doubted] > 1).any()  # so the estimate had something to catch
    allowed = (found["error_estimate"] + truth["error_estimate"]) / 1e-7
    assert (by_money <= allowed)[is_ok].all()


def test_a_cell_whose_two_rules_agree_by_chance_is_doubted():
    """The cutoff lies in the first of 48 cells, where both rules miss by twice the tolerance."""
    table = oracle.wide_settings(4000, seed=10_000).iloc[[1336] * 201].reset_index(drop=True)
    table["bursty_scale"] *= 1 + np.linspace(-1e-3, 1e-3, 201)
    options = Options()
    truth, found = agreement.solved(table, options, general_only), marched(table, 48, options)
    is_wrong = agreement.gaps(table, found, truth)[0] > 1
    assert is_wrong.any() and (found["status"][is_wrong] == jc.Status.INACCURATE).all()


def far_tops(most, rows=600):
    """Cutoffs near an upper bound that is up to `most` deviations out, with s − w down to 1e-11."""
    rng = np.random.default_rng(4)
    gap, spread = 10 ** rng.uniform(-11, -0.5, rows), 10 ** rng.uniform(-5, -0.5, rows)
    is_usual = np.arange(rows) % 2 == 0
    return pd.DataFrame(
        {
            "r": np.where(is_usual, 2, 6),
            "w": np.where(is_usual, 0.5, 0.8 - gap),
            "c": np.where(is_usual, 0.2, 0.8 - gap - spread),
            "policy": "cutoff_contract",
            "scheduled_low": 0.0,
            "scheduled_high": 30 + 8 * most * rng.uniform(np.where(is_usual, 0.9, 0.2), 1),
            "bursty_df": rng.choice([1, 2.2, 5], rows),
        }
    )


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "most"), [("float64", 37.6), ("float32", 13.3)])
def test_a_cutoff_far_out_in_the_tail_is_right_or_handed_on(dtype, most):
    table = far_tops(most)
    truth = agreement.solved(table, Options(), general_only)
    found = agreement.solved(table, Options(dtype=dtype), agreement.marches)
    is_ok = (found["status"] == jc.Status.OK) & (truth["status"] == jc.Status.OK)
    assert is_ok.any() and np.maximum(*agreement.gaps(table, found, truth, dtype))[is_ok].max() <= 1


def test_a_series_that_barely_converges_does_not_hide_its_error():
    prices = {"r": 0.058782073165, "s": 0.022909184389, "w": 0.001893985552, "c": 0.001514578211}
    demand = {"scheduled_mean": 0.35619233066, "scheduled_std": 0.037654265651}
    demand |= {"bursty_df": 7.526644804059, "bursty_scale": 0.241431425672}
    table = pd.DataFrame([prices | demand | {"risk": "wsd", "policy": "cutoff_contract"}])
    errors, status = oracle.sweep_errors(table, jc.sweep(table))
    assert status.tolist() == ["ok"] and errors.max(axis=None) <= 1


def test_the_error_falls_with_the_tenth_power_of_the_cell():
    table = workload(1, 0).assign(w=0.5, c=0.2, s=0.8, bursty_df=30)
    truth = oracle.solve(table.iloc[0].to_dict(), 2).db_profit
    coarse, fine = (
        abs(marched(table, each, Options())["db_profit"][0] - truth) for each in (12, 24)
    )
    assert fine < coarse / 2**9 and coarse > 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [Options(dtype="float32"), *(Options(menus=True, types=n) for n in (2, 9, 4097))]
)
def test_other_precisions_and_types(options):
    table = agreement.wide_contracts(min(1500, 250_000 // options.types), 2)
    found = agreement.compare(table, options)
    assert found.gap.max() <= 1 and found.is_ok[found.was_ok].all()
    assert found.is_marched.mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_it_lowers_for_cuda_without_callbacks_or_cpu_tricks(dtype):
    def menus(w):
        rule = March(db_bears_risk=True, is_cutoff_contract=True, seeks_cutoff=True)
        return answer(jc.Market(w=w).rows(), rule, 257, Effort(28, False, False))

    w = np.linspace(0.3, 0.7, 2000, dtype=dtype)
    text = jax.export.export(jax.jit(menus), platforms=["cuda"])(w).mlir_module()
    assert "while" in text and "custom_call" not in text and "bitcast_convert" not in text
