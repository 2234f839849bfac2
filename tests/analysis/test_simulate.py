"""Simulation against the solver and plain NumPy."""

from itertools import product

import jax
import numpy as np
import pytest

import jaxcontract as jc
from tests import oracle
from tests.oracle.market import Market

SMALL_CELL = jc.TruncatedNormal(mean=9.0, std=3**0.5)
slow = pytest.mark.slow


def assert_agrees(found):
    assert (found.status == jc.Status.OK).all()
    for name in oracle.PROFITS:
        mean, error, expected = (
            getattr(found, each) for each in (name, f"{name}_se", f"expected_{name}")
        )
        assert (np.abs(mean - expected) < 4 * error).all() and (error < 0.02 * expected).all()


@pytest.mark.parametrize(
    ("policy", "risk"),
    [
        pytest.param(*case, marks=[slow] * (case != ("cutoff_contract", "db")))
        for case in product(oracle.settings.POLICIES, ("db", "wsd"))
    ],
)
def test_simulated_profits_agree_with_the_solver(policy, risk):
    found = jc.simulate(jc.Market(), jax.random.key(1), risk=risk, policy=policy, periods=30_000)
    assert_agrees(found)
    truth, known = oracle.solve({"policy": policy, "risk": risk}, 2001), Market({})
    assert found.expected_db_profit == pytest.approx(truth.db_profit, abs=1e-5)
    margin = truth.reservation - truth.xi
    used = truth.xi + margin.clip(max=0) + known.bursty.served(margin.clip(min=0))
    used, mean = (
        np.average(each, weights=known.scheduled.pdf(truth.xi)) for each in (used, truth.xi)
    )
    assert found.unused_share == pytest.approx(1 - used / truth.mean_reservation, abs=0.002)
    assert found.unserved_share == pytest.approx(1 - used / (mean + 30), abs=0.002)


def test_a_simulation_depends_only_on_its_key():
    first, again, other = (
        jc.simulate(jc.Market(), key, periods=100).db_profit for key in (5, jax.random.key(5), 6)
    )
    assert first == again != other
    assert np.isnan(jc.simulate(jc.Market(w=0.9), 5, periods=100).db_profit)


def pooled(bursty, rule):
    market = jc.Market(scheduled=SMALL_CELL, bursty=bursty)
    return jc.simulate(market, 0, pooling=rule, replenish_cost=0.25, devices=8, periods=400)


@slow
def test_the_cash_rule_earns_most_in_simulation():
    bursty = jc.ChiSquare(df=np.array([4.0, 12]))
    by_paper, by_cash = (pooled(bursty, rule) for rule in ("published", "cash"))
    assert (by_cash.db_profit >= by_paper.db_profit).all()
    assert (by_cash.pooling_gain > 10 * by_cash.pooling_gain_se).all()
    assert by_cash.wsd_profit == pytest.approx(np.array(by_paper.wsd_profit))


@slow
def test_the_cash_rule_gains_with_normal_bursts_too():
    found = pooled(jc.CensoredNormal(mean=4.0, std=6.0), "cash")
    assert found.pooling_gain > 10 * found.pooling_gain_se


@slow
def test_devices_choose_from_a_finite_menu():
    assert_agrees(jc.simulate(jc.Market(), 0, menu=jc.finite_menu(jc.Market(), items=3)))
    market = jc.Market(min_profit=12.0)
    assert_agrees(jc.simulate(market, 0, menu=jc.finite_menu(market, items=3, may_decline=True)))
