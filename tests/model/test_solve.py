"""The pure layer: shapes, statuses, transformations and precision."""

import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc
from jaxcontract.engine import compiler
from jaxcontract.model.policies.catalog import rule_for
from jaxcontract.model.policies.rule import Effort
from jaxcontract.model.solve import answer, solve_batch
from tests import oracle

CASES = pd.DataFrame(
    {
        "w": [0.5, 0.3, 0.9, np.nan, 0.5, 0.5, 0.5, 0.5],
        "scheduled_std": [8, 3, 8, 8, -1, 8, 8, 8],
        "bursty_df": [30, 1, 30, 30, 30, np.inf, 0.05, 30],
        "bursty_scale": [1, 30, 1, 1, 1, 1, 1, 1e-3],
    }
)
STATUSES = ["ok", "ok", *["invalid_prices"] * 2, *["invalid_demand"] * 3, "inaccurate"]


@pytest.mark.parametrize("is_traced", [True, False])
def test_each_row_gets_its_status_and_its_own_answer(is_traced):
    market = jax.tree.map(lambda leaf: leaf.reshape(2, 4), jc.Market.from_table(CASES))
    for risk, policy in (("db", "contract"), ("wsd", "cutoff_contract")):
        solution = jc.solve(market, risk=risk, policy=policy)
        if is_traced:  # with the rule as an argument, so that both policies share compiled code
            solution = replace(solution, **solve_batch(market, rule_for(policy, risk), 257))
        assert (solution.risk, solution.policy, solution.fee.shape) == (risk, policy, (2, 4, 257))
        rows = {
            name: np.reshape(leaf, (8, *leaf.shape[2:]))
            for name, leaf in vars(solution).items()
            if np.ndim(leaf)
        }
        found = [str(jc.Status(code)) for code in rows.pop("status").tolist()]
        assert found[:7] == STATUSES[:7] and found[7] in ("ok", "inaccurate")
        assert policy != "contract" or found[7] == ("inaccurate" if is_traced else "ok")
        assert all(np.isnan(values[2:7]).all() for values in rows.values())
        assert oracle.errors(CASES[:2].assign(risk=risk, policy=policy), rows).max(axis=None) < 1
    assert "2 invalid_prices" in repr(solution)


def test_float32_under_jit_and_vmap():
    with jax.enable_x64(False):
        solution = jax.jit(jax.vmap(lambda w: jc.solve(jc.Market(w=w))))(np.array([0.3, 0.6]))
    assert solution.fee.dtype == solution.db_profit.dtype == np.float32
    assert solution.status.tolist() == [jc.Status.OK] * 2
    assert (
        oracle.errors(pd.DataFrame({"w": [0.3, 0.6]}), vars(solution), "float32").max(axis=None) < 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["contract", "no_sharing"])
def test_it_lowers_for_cuda_without_callbacks_or_cpu_tricks(policy):
    function = jax.jit(lambda w: jc.solve(jc.Market(w=w), policy=policy).db_profit)
    exported = jax.export.export(function, platforms=["cuda"])(np.linspace(0.3, 0.7, 2000))
    text = exported.mlir_module()
    assert "custom_call" not in text and "bitcast_convert" not in text


@pytest.mark.slow
def test_fees_converge_at_fourth_order():
    # Repeating the lowest type pads every grid to one length, so that one compilation serves all.
    counts, truth = (17, 33, 65), oracle.solve({"scheduled_std": 8}, 2)
    types = np.array([np.pad(np.linspace(0, 62, count), (65 - count, 0)) for count in counts])
    market, rule = jc.Market(w=np.full(3, 0.5)), rule_for("contract", "db")
    fees = jax.jit(lambda m, xi: answer(m, rule, xi, Effort(1, False, False))["fee"])(market, types)
    errors = [
        np.abs(fee - oracle.solve({}, xi).fee).max() for fee, xi in zip(fees, types, strict=True)
    ]
    assert 3.7 < np.log2(errors[1] / errors[2]) < 4.3 and errors[2] < 1e-6 * truth.money_scale


def test_items_at_any_types():
    w, xi = np.array([0.3, 0.5, 0.9]), np.array([0, 18.4, 18.5, 33.3, 62, 62.1, np.nan])
    found = jc.item(jc.Market(w=w[None]), xi[:, None], policy="cutoff_contract")
    for column in (0, 1):
        truth = oracle.solve({"w": w[column], "policy": "cutoff_contract"}, xi[:5])
        np.testing.assert_allclose(
            found.reservation[:5, column], truth.reservation, atol=1e-6, rtol=0
        )
        np.testing.assert_allclose(found.fee[:5, column], truth.fee, atol=1e-6, rtol=0)
        assert found.status[:, column].tolist() == [0] * 5 + [jc.Status.INVALID_DEMAND] * 2
    assert np.isnan(found.fee[5:]).all() and (found.status[:, 2] == jc.Status.INVALID_PRICES).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "uniform", "exponential"])
def test_large_batches_of_every_scheduled_family(family):
    settings = oracle.wide_settings(4000, seed=5).query(
        f"scheduled_family == '{family}' and bursty_family == 'chi_square'"
    )
    settings = settings[:560].assign(risk="db", policy="contract")  # more than one chunk
    # Here alone the pure layer meets the independent solution as XLA compiles it at full effort.
    options = compiler.known_options(compiler.Tier.FULL) if family == "normal" else {}
    solution = jax.jit(jc.solve, compiler_options=options)(jc.Market.from_table(settings))
    some = jax.tree.map(lambda leaf: np.asarray(leaf)[::3], solution)
    is_ok = some.status == jc.Status.OK
    assert is_ok.mean() > 0.4
    assert oracle.errors(settings[::3], vars(some))[is_ok].max(axis=None) <= 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.solve(jc.Market(), policy="contrakt"), "Did you mean 'contract'"),
        (lambda: jc.solve(jc.Market(), risk="both"), "Choose from db, wsd"),
        (lambda: jc.solve(jc.Market(), types=1), "from 2 to"),
        (lambda: jc.solve({"w": 0.5}), "Expected a jaxcontract.Market"),
        (lambda: jc.solve(jc.Market(w="0.5")), "real numbers for w"),
        (lambda: jc.solve(jc.Market(w=None)), "not None"),
        (lambda: jc.solve(jc.Market(bursty=jc.TruncatedNormal())), "such as ChiSquare"),
        (lambda: jc.solve(jc.Market(w=[0.4, 0.5], c=[0.1] * 3)), r"w \(2,\), c \(3,\)"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


@pytest.mark.slow
def test_importing_loads_nothing_and_changes_no_setting():
    script = (
        "import sys, jaxcontract as jc; assert not {'jax', 'numpy'} & set(sys.modules); import jax;"
        "before = dict(jax.config.values); [getattr(jc, name) for name in jc.__all__];"
        "assert before.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
