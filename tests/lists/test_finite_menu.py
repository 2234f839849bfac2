"""Price lists against tables, brute force and free choice."""

import itertools
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcontract as jc
from jaxcontract.demand.bursty import served_by
from jaxcontract.lists.evaluate import offer_in, transposed
from jaxcontract.lists.slopes import InterpolatedBursts, profit_slopes
from jaxcontract.lists.steps import ProfitGrid, best_steps
from jaxcontract.lists.usage import shares_and_usage
from jaxcontract.model.policies.rule import Problem
from jaxcontract.numerics.pytree import columns
from tests import oracle
from tests.oracle.market import Market
from tests.oracle.stored import stored

slow = pytest.mark.slow
pytestmark = pytest.mark.kernels("lists")


def free_choice(setting, reservation, fee, may_decline=False):
    """The database's profit, and each item's share, when every type takes its favourite."""
    market = Market(setting)
    edges = np.linspace(market.low, market.high, 100_001)
    xi, mass = (edges[1:] + edges[:-1])[:, None] / 2, -np.diff(market.scheduled.sf(edges))
    network, value = market.profits(xi, reservation - xi)
    kept = value - fee
    accepts = kept.max(1) >= market.min_profit - 1e-9
    assert may_decline or accepts.all()
    mass = mass * accepts
    choice = np.where(kept >= kept.max(1, keepdims=True) - 1e-11, reservation, -1).argmax(1)
    return mass @ (network - kept)[np.arange(len(xi)), choice], np.bincount(choice, mass, len(fee))


@pytest.mark.parametrize("may_decline", [False, True])
def test_the_grid_search_beats_every_rising_step_function(may_decline):
    random, above = np.random.default_rng(0), np.linspace(1, 0, 7)
    value, earned = random.normal(size=(7, 5)), random.normal(size=(6, 5))

    def total(cuts, levels):
        return -2 * above[cuts[0]] + sum(
            earned[a:b, k].sum() / 6 + above[a] * value[a, k] - above[b] * value[b, k]
            for k, a, b in zip(levels, cuts, [*cuts[1:], 6], strict=True)
        )

    rising = itertools.combinations_with_replacement
    allowed = (cuts for cuts in rising(range(7), 3) if may_decline or cuts[0] == 0)
    best = max(total(cuts, levels) for cuts in allowed for levels in rising(range(5), 3))
    search = jax.jit(lambda grid: best_steps(grid, may_decline=may_decline, items=3, room=4))
    cuts, levels = np.array(search(ProfitGrid(above, value, earned, np.array(2.0))))
    assert total(cuts[:3], levels[:3]) == pytest.approx(best) and cuts[3] == 6


@pytest.mark.parametrize(
    ("items", "db", "wsd"),
    [
        pytest.param(1, 24.8404, 15.9335, marks=slow),
        (3, 33.0479, 30.8327),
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


@pytest.mark.parametrize("risk", ["db", "wsd"])
def test_pricing_types_out_saves_an_item_and_what_they_are_owed(risk):
    # With nothing owed, declining is the item K = 0.
    free = jc.finite_menu(jc.Market(), items=3, risk=risk, may_decline=True)
    assert 1.005 * {"db": 33.0479, "wsd": 30.8327}[risk] < free.db_profit < free.upper_bound

    setting = {"risk": risk, "min_profit": 12.0}
    found = jc.finite_menu(jc.Market(min_profit=12.0), items=3, risk=risk, may_decline=True)
    profit, shares = free_choice(setting, np.array(found.reservation), np.array(found.fee), True)
    assert profit == pytest.approx(float(found.db_profit), abs=1e-3) and found.status == 0
    np.testing.assert_allclose(found.share, shares, atol=1e-4)
    assert free.db_profit - 12 * free.share.sum() < found.db_profit < found.upper_bound

    nobody = jc.finite_menu(jc.Market(min_profit=500.0), items=3, risk=risk, may_decline=True)
    assert (nobody.db_profit, nobody.share.sum(), nobody.status) == pytest.approx(
        (0, 0, 0), abs=1e-6
    )
    assert not (nobody.reservation.any() or nobody.fee.any())


@slow
@pytest.mark.parametrize("db_bears_risk", [True, False])
@pytest.mark.parametrize(
    "bursty", [jc.ChiSquare(df=0.8, scale=9), jc.CensoredNormal(mean=3, std=4)]
)
def test_the_slopes_are_those_of_the_earnings(bursty, db_bears_risk):
    problem = Problem.of(columns(jc.Market(min_profit=2.0, bursty=bursty).prepared()[0]))
    start = np.array([[9.0, 22, 35], [12, 38, 50]])

    def profit(plan):
        law, total = transposed((problem.law, problem.total))
        offer = offer_in(problem, db_bears_risk, plan[1:], 0 * plan[1:])
        offer = offer.with_highest_fees(plan[:1].T, partial(served_by, law))
        cuts = jnp.append(plan[0], 62.0)[:, None]
        share, used, _ = shares_and_usage(
            offer.prices.scheduled, total, law, cuts, offer.reservation
        )
        return offer.profits(share, used).db_profit[0, 0]

    cuts = np.append(start[0], 62.0)[None]
    found = profit_slopes(problem, InterpolatedBursts.of(problem), db_bears_risk, cuts, start[1:])
    np.testing.assert_allclose(np.vstack(found), jax.jit(jax.jacfwd(profit))(start), atol=1e-4)


def test_the_least_profit_comes_off_every_fee():
    plain, generous = (jc.finite_menu(jc.Market(min_profit=each), items=3) for each in (0.0, 2.0))
    np.testing.assert_allclose(plain.fee - generous.fee, 2, atol=1e-4)
    assert generous.wsd_profit - plain.wsd_profit == pytest.approx(2, abs=1e-4)


@slow
def test_verify_passes_a_list_and_finds_each_kind_of_fault():
    market = jc.Market()
    menu, other = (jc.finite_menu(each, items=3) for each in (market, jc.Market(c=0.3)))
    assert jc.verify(market, menu).worst.keys() >= {"near_best", "incentive_compatibility"}
    assert jc.verify(market, menu)
    for check, spoilt in {
        "incentive_compatibility": replace(menu, fee=menu.fee.at[2].add(1e-3)),
        "individual_rationality": replace(menu, fee=menu.fee - 1e-3),
        "earnings": replace(menu, db_profit=menu.db_profit + 1e-3),
        "types": replace(menu, highest_type=menu.highest_type - 1e-3),
        "near_best": other,
        "upper_bound": replace(
            menu, upper_bound=menu.upper_bound * 1.0001, share_of_bound=menu.share_of_bound / 1.0001
        ),
        "prices": replace(menu, c=menu.c + 1e-4),
    }.items():
        assert jc.verify(market, spoilt).worst[check] > 1, check
    assert not jc.verify(market, replace(menu, share_of_bound=menu.share_of_bound + 1e-4))
    for owed in (12.0, 500.0, -3.0):
        market = jc.Market(min_profit=owed)
        assert jc.verify(market, jc.finite_menu(market, items=3, may_decline=True))


@stored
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
    settings = settings.assign(risk=risk, policy="contract", min_profit=0.0)
    menus = [
        jc.finite_menu(jc.Market.from_table(settings), items=items, risk=risk)
        for items in (2, 7, 8)
    ]
    profits = np.array([*(menu.db_profit for menu in menus), menus[0].upper_bound])
    assert (np.diff(profits, axis=0) >= -1e-7 * profits[-1]).all()
    with np.errstate(all="ignore"):
        best = [best_two_items(setting) for setting in settings.to_dict("records")]
    assert (profits[0] >= np.multiply(best, 0.999)).all()
