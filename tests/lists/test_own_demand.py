"""Demand of any shape, against tables, our own families, a linear programme and a lattice."""

import os
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcontract as jc
from jaxcontract.model.terms import POLICIES, PROFITS
from tests import oracle
from tests.helpers import ROOT, log_of
from tests.oracle.lattice import best_profits, random_market
from tests.oracle.logs import play
from tests.oracle.market import Market

slow = pytest.mark.slow
pytestmark = pytest.mark.kernels("own")

PEAKS = stats.Mixture(
    [stats.Normal(mu=15, sigma=3), stats.Normal(mu=50, sigma=4)], weights=[0.6, 0.4]
)
THREE, BURSTS = jc.Discrete([20, 30, 45], [0.2, 0.5, 0.3]), jc.tabulate(stats.chi2(30))


def table_of(name):
    return pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")


def distribution(text):
    return eval(text, vars(stats).copy())


def gaps(found, known):
    return np.abs([getattr(found, name) - each for name, each in zip(PROFITS, known, strict=True)])


def test_the_tabulated_continuous_markets():
    for case in table_of("own_continuous").itertuples():
        scheduled = jc.tabulate(distribution(case.scheduled), case.low, case.high)
        prices = {name: getattr(case, name) for name in "rswc"}
        market = jc.Market(**prices, scheduled=scheduled, bursty=distribution(case.bursty))
        found = jc.solve(market, risk=case.risk, policy=case.policy)
        known = [getattr(case, name) for name in PROFITS]
        assert (
            found.status == 0 and gaps(found, known).max() <= 1e-4 * case.r * found.reservation[-1]
        ), case


def test_the_tabulated_discrete_markets():
    for case in table_of("own_discrete").itertuples():
        values, weights, reservation, fee = (
            np.array(each.split(), float)
            for each in (case.values, case.weights, case.reservation, case.fee)
        )
        market = jc.Market(scheduled=jc.Discrete(values, weights), bursty=distribution(case.bursty))
        for policy in ("contract", "cutoff_contract"):
            found = jc.solve(market, risk=case.risk, policy=policy)
            assert found.status == 0 and found.xi.tolist() == values.tolist()
            assert found.db_profit == pytest.approx(case.db_profit, abs=1e-7 * reservation[-1])
            np.testing.assert_allclose(
                [found.reservation, found.fee], [reservation, fee], atol=1e-2
            )


@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(11, 60), marks=slow)])
def test_random_pairs_against_a_fine_lattice(seeds):
    for seed in seeds:
        scheduled, bursty, prices, words = random_market(np.random.default_rng(seed))
        found = jc.solve(jc.Market(scheduled=scheduled, bursty=bursty, **prices), **words)
        low, high = np.array(found.xi)[[0, -1]]
        *known, scale = best_profits(scheduled, low, high, bursty, **prices, **words)
        assert found.status == 0 and gaps(found, known).max() <= 1e-4 * scale, seed


def best_by_linear_programme(types, weights, bursts, risk):
    """Over all constraints and with no theory. Each type has a lottery over the kinks in K."""
    sizes = np.unique(types[:, None] + np.append(0, bursts))
    used = np.minimum(types[:, None], sizes)
    served = np.minimum((sizes - used)[..., None], bursts).mean(-1)
    revenue = used + 0.8 * served
    value = revenue - 0.5 * (used + served if risk == "db" else sizes)
    count, eye = len(types), np.eye(len(types))
    kept = np.array(
        [
            [np.append(np.kron(eye[j], value[i]), -eye[j]) for j in range(count)]
            for i in range(count)
        ]
    )
    own = kept[range(count), range(count)]
    envy = np.vstack([*(kept - own[:, None]), -own])
    lotteries = np.hstack([np.kron(eye, np.ones(len(sizes))), 0 * eye])
    earned = np.append(weights[:, None] * (revenue - 0.2 * sizes - value), weights)
    found = optimize.milp(
        -earned,
        constraints=[
            optimize.LinearConstraint(envy, ub=0),
            optimize.LinearConstraint(lotteries, 1, 1),
        ],
        integrality=np.arange(len(earned)) < lotteries.shape[1] - count,  # but none is offered
        bounds=optimize.Bounds(np.where(lotteries.any(0), 0, -np.inf)),
        options={"mip_rel_gap": 0},
    )
    return -found.fun


@pytest.mark.parametrize("seed", range(8))
def test_small_discrete_markets_against_a_linear_programme(seed):
    random, risk = np.random.default_rng(seed), ["db", "wsd"][seed % 2]
    types, bursts = np.sort(random.uniform(0, 40, 5)), random.uniform(0, 30, 4)
    weights = random.dirichlet(np.full(5, 0.7))
    market = jc.Market(scheduled=jc.Discrete(types, weights), bursty=jc.Discrete(bursts))
    found = jc.solve(market, risk=risk)
    best = best_by_linear_programme(types, weights, bursts, risk)
    assert found.status == 0 and found.db_profit == pytest.approx(best, abs=4e-6)


def as_scipy(setting):
    known = Market(setting)
    mean, std, scale = (setting.get(f"scheduled_{name}") for name in ("mean", "std", "scale"))
    scheduled = {
        "normal": lambda: stats.norm(mean, std),
        "uniform": lambda: stats.uniform(known.low, known.high - known.low),
        "exponential": lambda: stats.expon(known.low, scale),
    }[setting["scheduled_family"]]()
    if setting["bursty_family"] == "normal":
        bursty = stats.norm(setting["bursty_mean"], setting["bursty_std"])
    else:
        bursty = stats.chi2(setting["bursty_df"], scale=setting["bursty_scale"])
    return jc.tabulate(scheduled, known.low, known.high), bursty


@slow
def test_our_families_as_scipy_distributions_agree_with_their_own_solvers():
    table, seen = oracle.wide_settings(150, seed=41).query("bursty_family != 'rayleigh'"), []
    for _, row in table.iterrows():
        setting = row.dropna().to_dict()
        truth, known = oracle.solve(setting, 3), Market(setting)
        scheduled, bursty = as_scipy(setting)
        prices = {name: setting[name] for name in ("r", "s", "w", "c", "min_profit")}
        market = jc.Market(**prices, scheduled=scheduled, bursty=bursty)
        found = jc.solve(market, risk=setting["risk"], policy=setting["policy"])
        worst = gaps(found, [getattr(truth, name) for name in PROFITS]).max()
        assert found.status != 0 or worst <= 1e-4 * known.r * known.top_reservation, setting
        seen.append((setting["policy"], found.status == 0))
    assert {policy for policy, _ in seen} == set(POLICIES) and np.mean(
        [ok for _, ok in seen]
    ) > 0.97


@slow
def test_beside_a_built_in_family():
    normal = jc.tabulate(stats.norm(30, 8), 0, 62)
    for market in (jc.Market(scheduled=normal), jc.Market(bursty=BURSTS)):
        found = jc.solve(market.replace(w=[0.5, 0.9]), policy="cutoff_contract")
        assert found.status.tolist() == [0, 1] and np.isnan(found.fee[1]).all()
        assert found.db_profit[0] == pytest.approx(34.3695, abs=2e-3)
        assert found.cutoff[0] == pytest.approx(
            oracle.solve({"policy": "cutoff_contract"}, 3).cutoff, abs=0.05
        )
    assert jc.solve(jc.Market(scheduled=THREE)).db_profit == pytest.approx(38.393612, abs=3e-6)


def test_a_menu_with_bunching_is_truthful_and_verify_can_tell():
    market = jc.Market(scheduled=jc.tabulate(PEAKS, 3, 66), bursty=BURSTS, min_profit=1.0)
    found = jc.solve(market, policy="cutoff_contract")
    xi, reservation, fee = (np.array(each) for each in (found.xi, found.reservation, found.fee))
    assert (np.diff(reservation) == 0).sum() > 60
    kept = Market({}).profits(xi[:, None], reservation - xi[:, None])[1] - fee
    np.testing.assert_allclose(kept.diagonal(), kept.max(axis=1), atol=1e-5)
    assert kept.diagonal().min() == pytest.approx(1, abs=1e-5) and jc.verify(market, found)

    worse = jc.solve(market.replace(c=0.45), policy="cutoff_contract")
    for check, spoilt in {
        "incentive_compatibility": replace(found, fee=found.fee.at[200].add(1e-3)),
        "individual_rationality": replace(found, fee=found.fee - 1e-3),
        "earnings": replace(found, wsd_profit=found.wsd_profit + 0.2),
        "accounting": replace(found, db_profit=found.db_profit + 1e-3),
        "near_best": worse,
    }.items():
        assert jc.verify(market, spoilt).worst[check] > 1, check


@slow
def test_a_quantile_on_an_atom_is_the_least():
    market = jc.Market(scheduled=jc.Discrete([10, 20]), bursty=jc.Discrete([1, 2, 3, 4]))
    for policy, expected in (
        ("centralized", [13, 23]),
        ("symmetric", [13, 23]),
        ("no_sharing", [21, 21]),
    ):
        found = jc.solve(market, policy=policy)
        np.testing.assert_allclose(found.reservation, expected, atol=1e-8)
        assert jc.verify(market, found) and found.status == 0
    assert not jc.verify(market, replace(found, reservation=found.reservation + 0.5))


@slow
def test_lists_items_and_simulations():
    random = np.random.default_rng(0)
    types, bursts = random.integers(5, 60, 40), random.integers(0, 30, 40)
    market = jc.Market(scheduled=jc.Discrete(types), bursty=jc.Discrete(bursts))
    menu, solution = jc.finite_menu(market, items=3), jc.solve(market)
    assert menu.db_profit == pytest.approx(
        jc.fit_menu(log_of(types, bursts), items=3).db_profit, rel=1e-3
    )
    assert jc.verify(market, menu) and menu.db_profit < menu.upper_bound == solution.db_profit
    other = SimpleNamespace(reservation=np.array([68.0, 20, 47]), fee=np.array([19.0, 6, 14]))
    db, wsd, shares = play(types, bursts, other.reservation, other.fee, paired=False)
    found = jc.evaluate(market, other)
    np.testing.assert_allclose(
        [found.db_profit, found.wsd_profit, *found.share], [db, wsd, *shares], atol=1e-10
    )

    between = jc.item(market, np.array([solution.xi[3] + 0.5, 99]))
    assert between.fee[0] == pytest.approx(float(solution.fee[3])) and between.status.tolist() == [
        0,
        2,
    ]
    played = jc.simulate(market, 0, periods=10_000)
    assert abs(played.db_profit - solution.db_profit) < 4 * played.db_profit_se
    with pytest.raises(jc.InputError, match="built-in families"):
        jc.pool(market, [20, 30], replenish_cost=0.3)


@slow
def test_a_list_for_continuous_demand_earns_what_it_does_for_the_family():
    market = jc.Market(scheduled=jc.tabulate(stats.norm(30, 8), 0, 62), bursty=BURSTS)
    known = table_of("evaluated").iloc[0]
    found = jc.evaluate(market, SimpleNamespace(reservation=[20, 47, 68], fee=[6, 14, 17]))
    assert found.status == 0 and gaps(found, known[list(PROFITS)]).max() < 3e-4
    assert jc.finite_menu(market, items=3).db_profit == pytest.approx(33.0479, rel=1e-3)


@slow
@pytest.mark.parametrize("policy", ["cutoff_contract", "symmetric", "no_sharing"])
def test_the_database_has_a_gradient_in_the_prices_and_nothing_else_passes_for_one(policy):
    def solved(prices):
        market = jc.Market(s=prices[0], w=prices[1], c=prices[2], scheduled=THREE, bursty=BURSTS)
        return jc.solve(market, policy=policy)

    prices, moves = np.array([0.8, 0.5, 0.2]), 1e-3 * np.eye(3)
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: solved(x).db_profit)))(prices[None])[0]
    up, down = (solved((prices + side * moves).T).db_profit for side in (1, -1))
    np.testing.assert_allclose(slopes, (up - down) / 2e-3, rtol=5e-3, atol=5e-3)
    if policy == "symmetric":
        for unknown in (
            lambda x: solved(x).wsd_profit,
            lambda x: jax.grad(lambda y: solved(y).db_profit)(x)[0],
            lambda x: (
                jc.solve(
                    jc.Market(scheduled=THREE).replace(bursty_df=x[0]), policy=policy
                ).db_profit
            ),
        ):
            with pytest.raises(jc.InputError, match="only derivatives"):
                jax.jit(jax.grad(unknown)).trace(prices)


@slow
def test_every_hour_of_the_public_log_earns_at_least_its_list_of_32():
    if "JAXCONTRACT_PUBLIC_LOG" not in os.environ:
        pytest.skip("needs the public log")
    path = Path(os.environ["JAXCONTRACT_PUBLIC_LOG"], "bikes_by_hour.csv")
    log = jc.read_log(path, scheduled="registered", bursty="casual", by="hr")
    table = jc.sweep({"policy": "cutoff_contract"}, log=log).to_pandas()
    assert table["hr"].tolist() == list(range(24)) and (table["status"] == "ok").all()
    assert (table["db_profit"] >= jc.fit_menu(log, items=32).db_profit - 1e-9).all()


class Lopsided(jc.TruncatedNormal):
    def pdf(self, x):
        return x


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Discrete([]), "at least one"),
        (lambda: jc.Discrete([1, -2]), "value at place 1 of Discrete is -2"),
        (lambda: jc.Discrete([1, 2], [1, np.nan]), "weight at place 1 of Discrete is nan"),
        (lambda: jc.Discrete([1, 2], [0, 0]), "all 0"),
        (lambda: jc.Discrete([1, 2], [1]), "one weight for each"),
        (lambda: jc.Discrete(["a"]), "plain numbers"),
        (lambda: jc.Discrete(np.arange(2**17)), "limit is 131,071. Round them"),
        (lambda: jc.tabulate(stats.gamma), "lacks its parameters"),
        (lambda: jc.tabulate(stats.norm), "lacks its parameters"),
        (lambda: jc.tabulate(stats.Normal), "lacks its parameters"),
        (lambda: jc.tabulate(stats.gamma([1, 2])), "arrays of parameters"),
        (lambda: jc.tabulate(stats.Normal(mu=[1, 2], sigma=1)), "arrays of parameters"),
        (lambda: jc.tabulate(stats.gamma(-1)), "invalid"),
        (lambda: jc.tabulate(stats.uniform(0, 1), 2, 3), "no probability between 2 and 3"),
        (lambda: jc.tabulate([1, 2]), "use Discrete"),
        (lambda: jc.solve(jc.Market(scheduled=stats.uniform(-2, 1))), "never below 0"),
        (lambda: jc.solve(jc.Market(scheduled=Lopsided())), "overrides pdf.*SciPy"),
        (
            lambda: jc.sweep({"scheduled_family": "lognormal"}),
            r'(?<!mean )normal, .*scipy = "lognorm"',
        ),
        (lambda: jc.sweep({"bursty_family": "gamma"}), "is chi_square with bursty_df = 2a"),
        (lambda: jc.sweep({}, demands={"normal": THREE}), "is taken"),
        (lambda: jc.sweep({"scheduled_family": [THREE]}), "demands="),
        (lambda: jc.sweep({"demands": {"x": {"scipy": "describe"}}}), "no distribution 'describe'"),
        (lambda: jc.sweep({"demands": {"x": {"scipy": "gamma"}}}), "It needs a"),
        (lambda: jc.sweep({"bursty_df": 3}, log=log_of(range(9), range(9))), "does not apply"),
    ],
)
def test_a_bad_demand_is_refused_with_the_remedy(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "given",
    [
        stats.poisson(3, loc=0.5),
        stats.Binomial(n=20, p=0.3) if hasattr(stats, "Binomial") else stats.binom(20, 0.3),
        stats.rv_discrete(values=([1, 2.5, 7], [0.2, 0.3, 0.5])),
        stats.beta(0.2, 0.3, 5, 10),
        stats.norm(1, 2),
        stats.pareto(1.5),
        stats.zipf(1.8),
        stats.gamma(3, scale=1e-9),
        stats.rv_histogram(([1, 0, 2], [1, 2, 5, 6]), density=True),
    ],
)
def test_a_table_is_within_its_own_estimate_of_the_distribution(given):
    curve = jc.tabulate(given).curve("bursty")
    median = curve.values[np.argmax(curve.above < 0.4)]
    x = np.linspace(0, 5 * median, 400_001)[1::2]
    knots, tails = (
        np.repeat(curve.values, 2),
        np.column_stack([curve.at_least, curve.above]).ravel(),
    )
    true = given.ccdf(np.floor(x)) if hasattr(given, "ccdf") else given.sf(x)
    area = np.abs(np.interp(x, knots, tails) - true).mean() * 5 * median
    estimate = curve.error[min(curve.values.searchsorted(x[-1]), len(curve.values) - 1)]
    assert area <= 2 * estimate + 1e-9 * median and estimate < 1e-5 * median


@pytest.mark.parametrize(
    ("given", "low", "high"), [(stats.binom(200, 0.5), 0, 200), (stats.poisson(100), 0, 141)]
)
def test_rare_values_of_a_discrete_distribution_still_set_its_bounds(given, low, high):
    values = jc.tabulate(given).curve("scheduled").values
    assert values[0] == low and abs(values[-1] - high) <= 1 and len(values) == values[-1] + 1


@slow
def test_prices_rounded_to_float32_pick_the_same_atom():
    market = jc.Market(scheduled=THREE, bursty=jc.Discrete(range(1, 9)))
    with jax.enable_x64(False):
        found = jc.solve(market, policy="symmetric", risk="wsd")
    np.testing.assert_array_equal(found.reservation - found.xi, 3)


@slow
@pytest.mark.parametrize("value", [0, 30])
def test_one_type_without_bursts_pays_its_whole_value(value):
    found = jc.solve(jc.Market(scheduled=jc.Discrete([value]), bursty=jc.Discrete([0])))
    assert found.status == 0 and found.db_profit == pytest.approx(0.8 * value)


@slow
def test_few_types_with_skewed_bursts_are_vouched_for():
    bursts = stats.lognorm(2, scale=20)
    found = jc.solve(jc.Market(c=0.1, scheduled=THREE, bursty=bursts), policy="centralized")
    margin = bursts.ppf(1 - 0.1 / 0.8)
    served = bursts.expect(ub=margin, epsabs=1e-12) + margin * bursts.sf(margin)
    known = 0.5 * (32.5 + served) - 0.1 * (32.5 + margin)
    assert found.status == 0 and abs(found.db_profit - known) < 1e-7 * (45 + margin)


@slow
def test_a_blank_list_and_the_slope_of_a_simulation_do_not_pass_for_answers():
    market = jc.Market(scheduled=THREE, bursty=BURSTS)
    found = jc.evaluate(market, jc.finite_menu(jc.Market(w=[0.5, 0.9]), items=3))
    assert found.status.tolist() == [jc.Status.OK, jc.Status.INVALID_PRICES]
    assert np.isnan(found.network_profit[1]) and np.isnan(found.share[1]).all()

    def earned(w):
        return jc.simulate(replace(market, w=w), 0, periods=8, policy="symmetric").db_profit

    assert np.isnan(jax.jacfwd(earned)(0.5))
