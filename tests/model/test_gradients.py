"""Derivatives of the solver against central differences of the independent solution."""

from functools import cache
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcontract as jc
from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.model.policies.catalog import rule_for
from jaxcontract.model.solve import solve_batch
from tests import oracle

PRICES = {"r": 1.0, "s": 0.8, "w": 0.5, "c": 0.2, "min_profit": 1.0}
USUAL = {"scheduled_mean": 30.0, "scheduled_std": 6.0, "bursty_df": 30.0, "bursty_scale": 1.0}
OTHERS = {
    ("uniform", "normal"): {
        "scheduled_low": 5.0,
        "scheduled_high": 25.0,
        "bursty_mean": 4.0,
        "bursty_std": 6.0,
    },
    ("exponential", "rayleigh"): {
        "scheduled_scale": 12.0,
        **{"bursty_users": 4.5, "bursty_power": 20.0, "bursty_noise": 1.0, "bursty_beta": 2.0},
    },
}
WEIGHTS = {"db_profit": 1.0, "wsd_profit": 0.6, "mean_reservation": 0.3}
CONTRACTS = [(policy, risk) for policy in ("contract", "cutoff_contract") for risk in ("db", "wsd")]


def build(values, families):
    demands = {}
    for (kind, choices), family in zip(FAMILIES.items(), families, strict=True):
        fields = {
            name.partition("_")[2]: value for name, value in values.items() if name.startswith(kind)
        }
        demands[kind] = choices[family].load()(**fields)
    return jc.Market(**{name: values[name] for name in PRICES}, **demands)


@cache
def gradient(families):
    """Of a blend of results, with the rule as an argument so that policies share compiled code."""

    def blend(values, rule):
        found = solve_batch(build(values, families), rule, None)
        return jnp.nansum(sum(weight * found[name] for name, weight in WEIGHTS.items()))

    return jax.jit(jax.grad(blend))


def assert_elasticities(found, values, truth):
    for name, value in values.items():
        up, down = (truth(values | {name: value * (1 + step)}) for step in (1e-4, -1e-4))
        assert found[name] * value / up == pytest.approx((up - down) / 2e-4 / up, abs=1e-5), name


def assert_gradient(values, families, policy, risk):
    words = {
        "scheduled_family": families[0],
        "bursty_family": families[1],
        "policy": policy,
        "risk": risk,
    }

    def truth(values):
        solved = oracle.solve(values | words, 2)
        return sum(weight * getattr(solved, name) for name, weight in WEIGHTS.items())

    # The other rows are invalid, and share every parameter but one with the first.
    rows = values | {"w": np.array([values["w"], np.nan, 2.0])}
    found = gradient(families)(rows, rule_for(policy, risk))
    assert found["w"][1:].tolist() == [0, 0]
    assert_elasticities(found | {"w": found["w"][0]}, values, truth)


@pytest.mark.parametrize(("policy", "risk"), CONTRACTS)
@pytest.mark.parametrize("df", [30.0, 1.0, 2.5, 400.0])
def test_contracts(policy, risk, df):
    values = PRICES | USUAL | {"bursty_df": df, "bursty_scale": 30 / df}
    assert_gradient(values, ("normal", "chi_square"), policy, risk)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "risk"), [("centralized", "db"), ("symmetric", "wsd"), ("no_sharing", "db")]
)
def test_other_policies(policy, risk):
    assert_gradient(PRICES | USUAL, ("normal", "chi_square"), policy, risk)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "risk"), [*CONTRACTS, ("symmetric", "db"), ("no_sharing", "db")]
)
@pytest.mark.parametrize("families", OTHERS)
def test_other_families(families, policy, risk):
    assert_gradient(PRICES | OTHERS[families], families, policy, risk)


@pytest.mark.slow
def test_an_invalid_market_has_no_slope_unless_it_is_masked():
    def profit(s, w=0.5):
        return jc.solve(jc.Market(s=s, w=w), policy="centralized", types=2).db_profit

    @jax.jit
    def slopes(s, w):
        found, pull = jax.vjp(lambda s: profit(s, w), s)
        masked = jax.grad(lambda found: jnp.nansum(jnp.log(found)))(found)
        return *pull(masked), *pull(jnp.array([0.0, 1.0])), *pull(1 / found)

    low, high = (oracle.solve({"s": s, "policy": "centralized"}, 2) for s in (0.7999, 0.8001))
    masked, invalid, _ = slopes(0.8, jnp.array([0.5, 0.9]))
    assert masked == pytest.approx(np.log(high.db_profit / low.db_profit) / 2e-4, rel=1e-5)
    assert np.isnan(invalid) and np.isnan(slopes(0.4, jnp.array([0.5, 0.9]))[2])


@pytest.mark.slow
def test_no_derivative_of_an_invalid_answer_is_zero():
    def profit(s):
        return jc.solve(jc.Market(s=s), policy="centralized").db_profit

    others = (
        lambda s: jc.item(jc.Market(s=s), 30.0, policy="centralized").reservation,
        lambda xi: jc.item(jc.Market(), 1000 * xi, policy="centralized").reservation,
        lambda s: jc.finite_menu(jc.Market(s=s), items=1).db_profit,
        lambda std: jc.TruncatedNormal(std=-std).cdf(30.0),
    )
    for slope in (jax.jacfwd(profit), *map(jax.grad, others)):
        assert np.isnan(jax.jit(slope)(0.4))
    assert np.isnan(jax.vmap(jax.grad(profit))(jnp.array([0.4, 0.8]))).tolist() == [True, False]


@pytest.mark.slow
def test_menus_and_the_cutoff_in_forward_mode():
    def results(solved):
        return solved.fee[200] + solved.fee[20] + solved.reservation[150] + solved.cutoff

    values, words = PRICES | USUAL, {"policy": "cutoff_contract"}
    found = jax.jit(
        jax.jacfwd(lambda v: results(jc.solve(build(v, ("normal", "chi_square")), **words)))
    )(values)
    assert_elasticities(found, values, lambda v: results(oracle.solve(v | words)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policies", "outer"),
    [(["contract", "cutoff_contract"], jax.jacrev), (["no_sharing"], jax.jacfwd)],
)
def test_hessians(policies, outer):
    def profit(x, rule):
        market = jc.Market(w=x[0], bursty=jc.ChiSquare(df=30 * x[1]))
        return solve_batch(market, rule, None)["db_profit"]

    def truth(x, policy):
        return oracle.solve({"w": x[0], "bursty_df": 30 * x[1], "policy": policy}, 2).db_profit

    def second_difference(a, b, policy):
        corners = product((1, -1), repeat=2)
        return sum(i * j * truth(x + i * a + j * b, policy) for i, j in corners) / 1e-6

    x, steps, hessian = np.array([0.5, 1.0]), 5e-4 * np.eye(2), jax.jit(outer(jax.grad(profit)))
    for policy in policies:
        expected = [[second_difference(a, b, policy) for a in steps] for b in steps]
        np.testing.assert_allclose(hessian(x, rule_for(policy, "db")), expected, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_every_order_of_modes_gives_the_second_derivative_or_nan_if_invalid(outer, inner):
    """`rowwise` turns them all into the same forward passes, so the cheapest policy will do."""

    def profit(s):
        return jc.solve(jc.Market(s=s), policy="centralized").db_profit

    low, middle, high = (
        oracle.solve({"s": 0.8 + step, "policy": "centralized"}, 2).db_profit
        for step in (-1e-3, 0, 1e-3)
    )
    second = jax.jit(outer(inner(profit)))
    assert second(0.8) == pytest.approx((low - 2 * middle + high) / 1e-6, rel=2e-5)
    assert np.isnan(second(0.4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("families", "policy"),
    [
        *product([("uniform", "normal")], ["contract", "cutoff_contract", "no_sharing"]),
        (("normal", "chi_square"), "no_sharing"),
    ],
)
def test_gradients_are_finite_in_each_wide_market(families, policy):
    table = oracle.wide_settings(1500, 6)
    table = table.query("scheduled_family == '{}' and bursty_family == '{}'".format(*families))
    if families not in OTHERS:  # whose bounds are left to their defaults
        table = table.query("scheduled_mean > 0")
    for values in table[[*PRICES, *OTHERS.get(families, USUAL)]][:200].to_dict("records"):
        rows = values | {"w": np.full(3, values["w"])}  # the shape that is compiled already
        found = gradient(families)(rows, rule_for(policy, "db"))
        assert np.isfinite(np.hstack(list(found.values()))).all(), values


@pytest.mark.slow
def test_gradients_are_finite_in_a_wide_batch():
    table = oracle.wide_settings(1500, 6).drop(columns=["risk", "policy"])
    table = table.query("scheduled_family == 'normal' and bursty_family == 'chi_square'")
    market = jc.Market.from_table(table[:200])
    found = jax.jit(jax.grad(lambda m, rule: solve_batch(m, rule, None)["db_profit"].sum()))
    for policy in ("contract", "cutoff_contract"):
        assert all(
            np.isfinite(leaf).all()
            for leaf in jax.tree.leaves(found(market, rule_for(policy, "db")))
        )


@pytest.mark.slow
def test_the_gradient_of_a_profit_does_not_work_out_the_menu():
    slope = jax.grad(lambda w: jc.solve(jc.Market(w=w), types=123).db_profit)
    lowered = jax.jit(slope).lower(0.5)
    assert ",123]" in lowered.as_text("hlo") and ",123]" not in lowered.compile().as_text()
