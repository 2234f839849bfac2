"""Plain calls give what traced ones do, from kernels that are kept on disk."""

import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcontract as jc
from jaxcontract.api.plain import is_plain
from jaxcontract.demand.bursty import Bursty
from jaxcontract.engine import compiler
from jaxcontract.model.policies.catalog import rule_for
from jaxcontract.model.solve import solve_batch
from jaxcontract.numerics.pytree import pytree
from tests import oracle
from tests.helpers import on_a_terminal

pytestmark = pytest.mark.kernels("menus")


@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize(
    "w",
    [0.5, [0.4, 0.5], np.float32([[0.4], [0.9]]), np.float16([0.5]), np.zeros((3, 0))],
    ids=["number", "list", "float32", "float16", "empty"],
)
def test_the_same_pytree_shapes_and_types_as_traced(w, is_double):
    with jax.enable_x64(is_double):
        plain = jc.solve(jc.Market(w=w), policy="symmetric")
        traced = jax.eval_shape(lambda w: jc.solve(jc.Market(w=w), policy="symmetric"), w)
    assert jax.tree.structure(plain) == jax.tree.structure(traced)
    for own, theirs in zip(jax.tree.leaves(plain), jax.tree.leaves(traced), strict=True):
        assert isinstance(own, jax.Array) and (own.shape, own.dtype) == (theirs.shape, theirs.dtype)


def test_a_new_shape_compiles_nothing_and_each_row_keeps_its_place():
    jc.solve(jc.Market())
    before = set(compiler._kernels)
    w, df = np.linspace(0.3, 0.7, 7)[:, None], np.linspace(20, 40, 9)
    grid = jc.solve(jc.Market(w=w, bursty=jc.ChiSquare(df=df)))
    assert set(compiler._kernels) == before and not grid.status.any()
    truth = oracle.solve({"w": w[2, 0], "bursty_df": df[7]})
    for name in ("xi", "reservation", "fee", "db_profit"):
        np.testing.assert_allclose(getattr(grid, name)[2, 7], getattr(truth, name), atol=1e-7)


def test_only_none_leaves_a_bound_to_its_default():
    found = jc.solve(
        jc.Market(scheduled=jc.TruncatedNormal(low=[6, np.nan], high=[[54], [np.nan]]))
    )
    assert found.status.tolist() == [[0, 2], [2, 2]] and np.isnan(found.xi[1]).all()
    assert found.db_profit[0, 0] == pytest.approx(32.64, abs=5e-3)


@pytest.mark.slow
def test_every_type_of_a_menu_has_an_item_however_its_bound_was_rounded():
    low, scale = np.random.default_rng(0).uniform(1, 50, (2, 40, 1))
    market = jc.Market(scheduled=jc.Exponential(scale=scale, low=low))
    top = low + 21 * scale
    found = jc.item(market, top * (1 + np.array([-2e-16, 0, 2e-16, 1e-14])))
    assert (np.asarray(found.status) == [0, 0, 0, jc.Status.invalid_demand]).all()
    np.testing.assert_allclose(found.fee[:, 2], found.fee[:, 0], rtol=1e-12)


@pytest.mark.slow
def test_both_ends_of_a_sweeps_menu_have_their_items_in_float32():
    results = jc.sweep(
        {"samples": 64, "scheduled_mean": "25:40", "scheduled_std": "1:6"}, menus=True
    )
    xi, reservation, _ = (each[:, [0, -1]].T for each in results.menus())
    with jax.enable_x64(False):
        market = jc.Market.from_table(results.settings())
        found, below = (jc.item(market, each) for each in (xi, xi - [[1e-3], [0]]))
    np.testing.assert_allclose(found.reservation, reservation, rtol=1e-4)
    assert not found.status.any() and (below.status[0] == jc.Status.invalid_demand).all()


def test_concrete_arguments_inside_a_callers_jit():
    def total(share):
        market = jc.Market()
        solution = jc.solve(market, policy="symmetric")
        return share * solution.db_profit + jc.item(market, 30.0, policy="symmetric").reservation

    truth = oracle.solve({"policy": "symmetric"}, [30.0])
    value, slope = jax.jit(jax.value_and_grad(total))(2.0)
    expected = 2 * truth.db_profit + truth.reservation[0], truth.db_profit
    assert (value, slope) == pytest.approx(expected)


def test_a_callers_own_class_and_debugging_go_to_jit():
    @pytree
    class Own(Bursty):
        size: float
        STAND_IN: ClassVar = {"size": 1.0}

    assert is_plain(jc.Market(w=jnp.ones(2))) and not is_plain(jc.Market(bursty=Own(size=1.0)))
    with jax.debug_nans(True):
        assert not is_plain(jc.Market())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "scheduled", "bursty"),
    [
        ("float64", "normal", "chi_square"),
        ("float32", "normal", "chi_square"),
        ("float32", "exponential", "normal"),
        ("float32", "uniform", "rayleigh"),
    ],
)
def test_plain_and_traced_agree_and_plain_is_ok_wherever_traced_is(dtype, scheduled, bursty):
    table = oracle.wide_settings(2000, 14).query(
        f"scheduled_family == '{scheduled}' and bursty_family == '{bursty}'"
    )[:500]
    market = jc.Market.from_table(table.drop(columns=["risk", "policy"]))
    market = jax.tree.map(lambda leaf: leaf.astype(dtype), market)
    top = jc.solve(market, policy="centralized").reservation[:, -1]
    allowed = 2 * oracle.compare.TOLERANCES[dtype][1] * market.r * top
    for policy, risk in (("contract", "db"), ("cutoff_contract", "wsd")):
        plain = jc.solve(market, policy=policy, risk=risk)
        traced = solve_batch(market, rule_for(policy, risk), 257)
        is_ok = np.asarray(traced["status"] == 0)
        assert is_ok.mean() > 0.4 and not plain.status[is_ok].any()
        for name in oracle.PROFITS:
            assert (np.abs(getattr(plain, name) - traced[name]) <= allowed)[is_ok].all()
        is_clear = np.abs(plain.xi - plain.cutoff[:, None]) > (allowed / market.r)[:, None]
        gaps = np.abs(plain.fee - traced["fee"]).max(axis=1, where=is_clear, initial=0)
        assert (gaps <= allowed)[is_ok].all()


@pytest.mark.slow
def test_central_differences_of_plain_calls_match_the_gradient():
    rng, rows = np.random.default_rng(0), 400
    values = {"w": rng.uniform(0.25, 0.75, rows), "c": rng.uniform(0.02, 0.22, rows)}
    values |= {"std": rng.uniform(2, 10, rows), "df": 10 ** rng.uniform(-0.3, 2.5, rows)}

    def profit(policy, w, c, std, df):
        demand = {"scheduled": jc.TruncatedNormal(std=std), "bursty": jc.ChiSquare(df=df)}
        market = jc.Market(w=w, c=c, **demand)
        if isinstance(policy, str):
            return jc.solve(market, policy=policy).db_profit
        return solve_batch(market, policy, None)["db_profit"]

    gradient = jax.jit(jax.grad(lambda values, rule: profit(rule, **values).sum()))
    for policy in ("contract", "cutoff_contract"):
        slopes = gradient(values, rule_for(policy, "db"))
        for name, value in values.items():
            up, down = (profit(policy, **values | {name: value * by}) for by in (1.0001, 0.9999))
            assert np.abs(((up - down) / 2e-4 - value * slopes[name]) / up).max() < 1e-5, name


_EVERY_FUNCTION = """
import os, sys, jax, jaxcontract as jc
state = lambda: (dict(jax.config.values), {**os.environ})
market = jc.Market()
[getattr(jc, name) for name in jc.__all__]
before = state()
print(jc.verify(market, jc.solve(market)).ok, jc.item(market, 31.0).fee)
print(jc.pool(market, [25.0, 31.0], replenish_cost=0.25, rule="cash").gain)
print(jc.simulate(market, 0, periods=10).db_profit, jc.finite_menu(market, items=3).fee)
assert state() == before
"""
_COUNT_COMPILED = """
from jaxcontract.engine.compiler import _kernels
print(sum(kernel._built is not None for kernel in _kernels.values()))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_says_nothing():
    def run():
        script = _EVERY_FUNCTION + _COUNT_COMPILED
        screen, output = on_a_terminal([sys.executable, "-c", script], is_piped=True)
        *answers, compiled = output.splitlines()
        return answers, int(compiled), screen

    answers, _, _ = run()
    assert run() == (answers, 0, "")


@pytest.mark.slow
def test_a_terminal_is_told_of_compiling(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCONTRACT_CACHE", str(tmp_path))
    script = "import jaxcontract as jc; jc.solve(jc.Market(), policy='symmetric')"
    screen, count = on_a_terminal([sys.executable, "-c", script + _COUNT_COMPILED], is_piped=True)
    assert int(count) and "is compiling" in screen and screen.endswith(" \r")
