"""Pooling against tables, sampling and closed forms."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc
from jaxcontract.analysis.pool import cash_rule, published_rule
from jaxcontract.demand.chi_square import ChiSquare
from tests import oracle
from tests.oracle.settings import REFERENCE

SMALL_CELL = jc.TruncatedNormal(mean=9.0, std=3**0.5)
slow = pytest.mark.slow


@partial(jax.jit, static_argnums=0)
def compiled(rule, bursty, *arguments):
    return rule(bursty.law(), *arguments)


def apply_rule(rule, bursty, margins, c, c_ex):
    def column(value):
        return np.full((1, 1), value, float)

    found = compiled(
        rule,
        jax.tree.map(column, bursty),
        margins[None],
        np.ones((1, len(margins)), bool),
        column(c),
        column(c_ex),
    )
    return [each.item() for each in found]


@slow
def test_the_published_rule_matches_the_reference_table():
    for row in pd.read_csv(REFERENCE / "pooling.csv").itertuples():
        xi = np.float64(row.xi.split())
        margins = (
            oracle.solve(
                {"scheduled_mean": 9, "scheduled_std": 3**0.5, "bursty_df": row.bursty_df}, xi
            ).reservation
            - xi
        )
        # The rule sees only sums, so one device can stand for all.
        total = ChiSquare(df=row.bursty_df * len(xi))
        saved, gain = apply_rule(
            published_rule, total, margins.sum(keepdims=True), 0.2, row.replenish_cost
        )
        assert (saved, gain) == pytest.approx((row.requested - row.reserved, row.gain), abs=1e-8)


@pytest.mark.parametrize("rows", [slice(1), pytest.param(slice(1, None), marks=slow)])
def test_pool_matches_the_reference_table(rows):
    for row in pd.read_csv(REFERENCE / "pooling.csv")[rows].itertuples():
        market, xi = (
            jc.Market(scheduled=SMALL_CELL, bursty=jc.ChiSquare(df=row.bursty_df)),
            np.float64(row.xi.split()),
        )
        found = jc.pool(market, xi, replenish_cost=row.replenish_cost)
        assert (found.requested, found.reserved, found.gain) == pytest.approx(row[4:], abs=2e-7)
    kept = jc.pool(market, xi, replenish_cost=0.25, risk="wsd")
    assert kept.reserved == kept.requested and kept.gain == 0


@pytest.mark.parametrize(
    "devices", [3, pytest.param(1, marks=slow), pytest.param(1000, marks=slow)]
)
@pytest.mark.parametrize("family", ["chi_square", pytest.param("normal", marks=slow)])
def test_the_rules_against_sampling(devices, family):
    rng, draws = np.random.default_rng(0), min(2_000_000, 40_000_000 // devices)
    if family == "normal":
        bursty, bursts = (
            jc.CensoredNormal(mean=4.0, std=6.0),
            rng.normal(4, 6, (draws, devices)).clip(0),
        )
    else:
        bursty, bursts = jc.ChiSquare(df=4.0), rng.chisquare(4, (draws, devices))
    margins = rng.uniform(4, 9, devices)
    used, demand = np.minimum(bursts, margins).sum(1), bursts.sum(1)
    total, noise = margins.sum(), 5 * used.std() / draws**0.5

    saved, gain = apply_rule(cash_rule, bursty, margins, 0.2, 0.3)
    kept = np.quantile(used, 1 / 3)
    assert total - saved == pytest.approx(kept, abs=2 * noise)
    assert gain == pytest.approx(
        0.2 * (total - kept) - 0.3 * (used - kept).clip(0).mean(), abs=noise / 4
    )

    def paper_gain(y):
        return 0.2 * (total - y) * (demand <= y).mean() - 0.3 * (demand.clip(y, total) - y).mean()

    saved, gain = apply_rule(published_rule, bursty, margins, 0.2, 0.3)
    best = max(map(paper_gain, [total, *np.quantile(demand, np.linspace(0, 1, 30)).clip(0, total)]))
    assert gain == pytest.approx(paper_gain(total - saved), abs=noise) and gain >= best - noise


@pytest.mark.parametrize(
    "devices", [30, *(pytest.param(each, marks=slow) for each in (1, 3, 1000))]
)
def test_the_lattice_against_a_sum_with_a_closed_form(devices):
    """With margins that no burst reaches, what the devices use is chi-square."""
    margins, known = np.full(devices, 500.0), oracle.demand.ChiSquare(4.0 * devices)
    saved, gain = apply_rule(cash_rule, jc.ChiSquare(df=4.0), margins, 0.2, 0.25)
    kept, std = known.isf(0.8), (8 * devices) ** 0.5
    exact = 0.2 * (margins.sum() - kept) - 0.25 * (4 * devices - known.served(kept))
    assert margins.sum() - saved == pytest.approx(kept, abs=3e-3 * std)
    assert gain == pytest.approx(exact, abs=3e-3 * std * 0.25)


def test_a_replenish_cost_at_or_below_c_is_explained():
    with pytest.raises(jc.InputError, match=r"must be above c.*no dearer"):
        jc.pool(jc.Market(), [30.0], replenish_cost=0.2)
