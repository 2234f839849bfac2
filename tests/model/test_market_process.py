"""Simulation, pooling and finite menus, each against plain NumPy or against the others."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcontract as jc
from jaxcontract.demand.chi_square import ChiSquare
from jaxcontract.model.finite.search import _best_steps
from jaxcontract.model.pooling.rules import cash, published
from tests import oracle
from tests.helpers import market_from
from tests.oracle.market import Market
from tests.oracle.settings import REFERENCE

SMALL_CELL = jc.TruncatedNormal(mean=9.0, std=3**0.5)
slow = pytest.mark.slow


def assert_agrees(found):
    assert (found.status == jc.Status.OK).all()
    for name in oracle.PROFITS:
        mean, error, expected = (
            getattr(found, each) for each in (name, f"{name}_se", f"expected_{name}")
        )
        assert (np.abs(mean - expected) < 4 * error).all() and (error < 0.02 * expected).all()


@pytest.mark.parametrize("risk", ["db", "wsd"])
@pytest.mark.parametrize(
    "policy",
    [
        "contract",
        "cutoff_contract",
        *(pytest.param(each, marks=slow) for each in ("centralized", "symmetric", "no_sharing")),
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


@slow
@pytest.mark.parametrize(
    "bursty", [jc.ChiSquare(df=np.array([4.0, 12])), jc.CensoredNormal(mean=4.0, std=6.0)]
)
def test_the_cash_rule_earns_most_in_simulation(bursty):
    market, options = (
        jc.Market(scheduled=SMALL_CELL, bursty=bursty),
        {"devices": 8, "periods": 2000},
    )
    by_paper, by_cash = (
        jc.simulate(market, 0, pooling=rule, replenish_cost=0.25, **options)
        for rule in ("published", "cash")
    )
    assert (by_cash.db_profit >= by_paper.db_profit).all()
    assert (by_cash.pooling_gain > 10 * by_cash.pooling_gain_se).all()
    assert by_cash.wsd_profit == pytest.approx(np.array(by_paper.wsd_profit))


def apply_rule(rule, bursty, margins, c, c_ex):
    def column(value):
        return np.full((1, 1), value, float)

    found = jax.jit(lambda demand, *rest: rule(demand.law(), *rest))(
        jax.tree.map(column, bursty),
        margins[None],
        np.ones((1, len(margins)), bool),
        column(c),
        column(c_ex),
    )
    return [each.item() for each in found]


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
            published, total, margins.sum(keepdims=True), 0.2, row.replenish_cost
        )
        assert (saved, gain) == pytest.approx((row.requested - row.reserved, row.gain), abs=1e-8)


@slow
def test_pool_matches_the_reference_table():
    for row in pd.read_csv(REFERENCE / "pooling.csv").itertuples():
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
@pytest.mark.parametrize("family", ["chi_square", "normal"])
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

    saved, gain = apply_rule(cash, bursty, margins, 0.2, 0.3)
    kept = np.quantile(used, 1 / 3)
    assert total - saved == pytest.approx(kept, abs=2 * noise)
    assert gain == pytest.approx(
        0.2 * (total - kept) - 0.3 * (used - kept).clip(0).mean(), abs=noise / 4
    )

    def paper_gain(y):
        return 0.2 * (total - y) * (demand <= y).mean() - 0.3 * (demand.clip(y, total) - y).mean()

    saved, gain = apply_rule(published, bursty, margins, 0.2, 0.3)
    best = max(map(paper_gain, [total, *np.quantile(demand, np.linspace(0, 1, 30)).clip(0, total)]))
    assert gain == pytest.approx(paper_gain(total - saved), abs=noise) and gain >= best - noise


@pytest.mark.parametrize(
    "devices", [30, *(pytest.param(each, marks=slow) for each in (1, 3, 1000))]
)
def test_the_lattice_against_a_sum_with_a_closed_form(devices):
    """With margins that no burst reaches, what the devices use is chi-square."""
    margins, known = np.full(devices, 500.0), oracle.demand.ChiSquare(4.0 * devices)
    saved, gain = apply_rule(cash, jc.ChiSquare(df=4.0), margins, 0.2, 0.25)
    kept, std = known.isf(0.8), (8 * devices) ** 0.5
    exact = 0.2 * (margins.sum() - kept) - 0.25 * (4 * devices - known.served(kept))
    assert margins.sum() - saved == pytest.approx(kept, abs=3e-3 * std)
    assert gain == pytest.approx(exact, abs=3e-3 * std * 0.25)


def test_a_replenish_cost_at_or_below_c_is_explained():
    with pytest.raises(jc.InputError, match=r"must be above c.*no dearer"):
        jc.pool(jc.Market(), [30.0], replenish_cost=0.2)


def free_choice(setting, reservation, fee):
    """The database's profit, and each item's share, when every type takes its favourite."""
    market = Market(setting)
    edges = np.linspace(market.low, market.high, 100_001)
    xi, mass = (edges[1:] + edges[:-1])[:, None] / 2, -np.diff(market.scheduled.sf(edges))
    network, value = market.profits(xi, reservation - xi)
    kept = value - fee
    assert kept.max(1).min() >= market.min_profit - 1e-9
    choice = np.where(kept >= kept.max(1, keepdims=True) - 1e-11, reservation, -1).argmax(1)
    return mass @ (network - kept)[np.arange(len(xi)), choice], np.bincount(choice, mass, len(fee))


def test_the_grid_search_beats_every_rising_step_function():
    values = np.random.default_rng(0).normal(size=(5, 7))

    def total(cuts, levels):
        return sum(
            values[k, end] - values[k, start]
            for k, start, end in zip(levels, cuts, [*cuts[1:], 6], strict=True)
        )

    rising = itertools.combinations_with_replacement
    best = max(
        total((0, *cuts), levels) for cuts in rising(range(7), 2) for levels in rising(range(5), 3)
    )
    assert total(*np.array(jax.jit(_best_steps, static_argnums=1)(values, 3))) == pytest.approx(
        best
    )


@pytest.mark.parametrize(
    ("items", "db", "wsd"),
    [
        pytest.param(1, 24.8404, 15.9335, marks=slow),
        pytest.param(2, 31.9568, 28.5628, marks=slow),
        (3, 33.0479, 30.8327),
        pytest.param(5, 33.8022, 31.9227, marks=slow),
    ],
)
def test_finite_menus_reach_the_tabulated_optima(items, db, wsd):
    for risk, best, bound in (("db", db, 34.3695), ("wsd", wsd, 32.7338)):
        menu = jc.finite_menu(jc.Market(), items=items, risk=risk)
        assert (menu.db_profit, menu.upper_bound) == pytest.approx((best, bound), abs=2e-4)
        assert menu.share_of_bound == pytest.approx(best / bound, abs=1e-5) and menu.status == 0
        profit, shares = free_choice({"risk": risk}, np.array(menu.reservation), np.array(menu.fee))
        assert profit == pytest.approx(float(menu.db_profit), abs=1e-3)
        np.testing.assert_allclose(menu.share, shares, atol=1e-4)


def best_two_items(setting):
    """By brute force over the cut and both reservations, then a simplex search."""
    market = Market(setting)
    edges = np.linspace(market.low, market.high, 4001)
    xi, sf = (edges[1:] + edges[:-1]) / 2, market.scheduled.sf(edges)

    def running(reservation):
        earned = np.subtract(*market.profits(xi, reservation - xi))
        return (
            np.append(0, np.cumsum(earned * -np.diff(sf)))
            - sf * market.profits(edges, reservation - edges)[1]
        )

    def profit(first, second):
        return (first - first[0] + second[-1] - second).max() - market.min_profit

    choices = np.union1d(edges[::50], np.linspace(market.low, market.top_reservation, 80))
    table = [running(each) for each in choices]
    _, i, j = max(
        (profit(table[i], table[j]), i, j) for j in range(len(table)) for i in range(j + 1)
    )
    return -optimize.minimize(
        lambda k: -profit(*map(running, np.sort(k))), choices[[i, j]], method="Nelder-Mead"
    ).fun


@slow
@pytest.mark.parametrize("risk", ["db", "wsd"])
def test_finite_menus_in_other_markets(risk):
    settings = oracle.wide_settings(60, seed=9).query(
        "scheduled_family == 'normal' and bursty_family == 'chi_square'"
    )
    settings = settings.assign(risk=risk, min_profit=0.0)
    menus = [
        jc.finite_menu(market_from(settings), items=items, risk=risk) for items in (2, 3, 7, 8)
    ]
    profits = np.array([*(menu.db_profit for menu in menus), menus[0].upper_bound])
    assert (np.diff(profits, axis=0) >= -1e-7 * profits[-1]).all()
    with np.errstate(all="ignore"):
        best = [best_two_items(setting) for setting in settings.to_dict("records")]
    assert (profits[0] >= np.multiply(best, 0.999)).all()


@slow
def test_devices_choose_from_a_finite_menu():
    assert_agrees(jc.simulate(jc.Market(), 0, menu=jc.finite_menu(jc.Market(), items=3)))
