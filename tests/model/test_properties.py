"""What the theory says must hold, on random markets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats

import jaxcontract as jc
from tests import oracle
from tests.oracle.market import Market

pytestmark = pytest.mark.kernels("menus")
RISKS = ["db", "wsd"]


@st.composite
def markets(draw):
    def between(low, high):
        return draw(st.floats(low, high))

    s = between(0.3, 1)
    c = s * between(0.01, 0.8)
    return {
        "s": s,
        "c": c,
        "w": c + (s - c) * between(0.02, 0.98),
        "min_profit": between(0, 3),
        "scheduled_mean": between(5, 50),
        "scheduled_std": between(1, 10),
        "bursty_df": 10 ** between(-0.3, 2.5),
        "bursty_scale": between(0.2, 2),
    }


def solved(settings):
    results = jc.sweep(settings, menus=True)
    assert set(results.counts) == {"ok"}
    return results.to_pandas(), results.menus()


@given(markets(), st.sampled_from(RISKS), st.sampled_from(["contract", "cutoff_contract"]))
def test_no_type_gains_by_lying_or_leaving(setting, risk, policy):
    setting = setting | {"risk": risk, "policy": policy}
    xi, reservation, fee = (each[0, ::4] for each in solved(setting)[1])
    profits = Market(setting).profits(xi[:, None], reservation - xi[:, None])[1] - fee
    own, slack = np.diag(profits), 2e-7 * reservation[-1]
    assert (profits.max(1) <= own + slack).all()
    assert own[0] == pytest.approx(setting["min_profit"], abs=slack)
    assert np.diff(own).min() >= -slack and np.diff(reservation).min() > 0


@given(markets())
def test_the_reservations_are_ordered_and_meet_at_the_top(setting):
    _, menus = solved({"policy": ["contract", "centralized"], "risk": RISKS} | setting)
    db, wsd, best, _ = menus.reservation
    slack = 2e-8 * best[-1]
    assert (wsd <= db + slack).all() and (db <= best + slack).all()
    np.testing.assert_allclose([db[-1], wsd[-1]], best[-1], atol=slack, rtol=0)


@given(markets())
def test_the_cutoff_never_costs_the_database(setting):
    table, menus = solved({"policy": ["contract", "cutoff_contract"], "risk": RISKS} | setting)
    gains = np.diff(table[list(oracle.PROFITS)].to_numpy().reshape(2, 2, 3), axis=0)[0]
    slack = 2e-7 * menus.reservation.max()
    assert (gains[:, 0] >= -slack).all() and (gains[:, 1:] <= slack).all()


@given(markets())
def test_symmetric_policies_swap_order_at_the_geometric_mean(setting):
    swap = np.sqrt(setting["s"] * setting["c"])
    table, _ = solved(
        setting | {"w": swap * np.array([0.95, 1, 1.05]), "risk": RISKS, "policy": "symmetric"}
    )
    for name in ("mean_reservation", "network_profit"):
        below, at, above = -np.diff(table[name].to_numpy().reshape(3, 2))[:, 0]
        assert below < 0 < above and abs(at) < 1e-11


@given(markets())
def test_under_wsd_the_wholesale_price_only_moves_the_fee(setting):
    table, menus = solved(setting | {"risk": "wsd", "w": [setting["w"], setting["s"] * 0.99]})
    profits = table[list(oracle.PROFITS)].to_numpy()
    np.testing.assert_allclose(profits[0], profits[1], atol=1e-9)
    np.testing.assert_allclose(menus.reservation[0], menus.reservation[1], atol=1e-9)


@given(markets(), st.integers(-30, 30), st.integers(-30, 30))
def test_units_only_rescale_the_answer(setting, money_digits, spectrum_digits):
    setting = setting | {"r": 1.0, "policy": ["contract", "cutoff_contract", "no_sharing"]}
    money, spectrum = 10.0**money_digits, 10.0**spectrum_digits
    units = dict.fromkeys("rswc", money) | {"min_profit": money * spectrum}
    units |= dict.fromkeys(["scheduled_mean", "scheduled_std", "bursty_scale"], spectrum)
    (table, menus), (other, scaled) = map(
        solved, (setting, setting | {k: setting[k] * u for k, u in units.items()})
    )
    top = menus.reservation.max()
    np.testing.assert_allclose(
        scaled.reservation / spectrum, menus.reservation, atol=2e-8 * top, rtol=0
    )
    np.testing.assert_allclose(
        other["db_profit"] / (money * spectrum), table["db_profit"], atol=2e-7 * top, rtol=0
    )


def test_the_slope_of_the_fee():
    xi, reservation, fee = solved({"risk": RISKS})[1]
    sf = stats.chi2.sf(reservation - xi, 30)
    expected = np.array([0.3 * sf[0], 0.8 * sf[1] - 0.5])
    np.testing.assert_allclose(
        np.diff(fee) / np.diff(reservation), (expected[:, 1:] + expected[:, :-1]) / 2, atol=2e-5
    )


@pytest.mark.parametrize("risk", RISKS)
def test_a_linear_programme_finds_the_cutoff_contract(risk):
    """Lotteries over a grid of K, every IC and IR constraint, and no theory."""
    market = Market({"risk": risk})

    def optimum(types):
        edges = np.linspace(market.low, market.high, types + 1)
        xi, mass = (edges[1:] + edges[:-1]) / 2, -np.diff(market.scheduled.sf(edges))
        choices = np.union1d(xi, np.linspace(40, 100, 61))
        network, value = market.profits(xi[:, None], choices - xi[:, None])
        # The unknowns are each type's lottery, and then its profit.
        own = sparse.block_diag([sparse.coo_array(row[None]) for row in value])
        eye = sparse.eye(types)
        tempted = sparse.vstack([sparse.kron(eye, row[None]) - own for row in value])
        difference = sparse.kron(np.ones((types, 1)), eye) - sparse.kron(eye, np.ones((types, 1)))
        found = optimize.linprog(
            np.concatenate([-(mass[:, None] * network).ravel(), mass]),
            sparse.hstack([tempted, difference]),
            np.zeros(types**2),
            sparse.hstack([sparse.kron(eye, np.ones((1, len(choices)))), 0 * eye]),
            np.ones(types),
        )
        return -found.fun

    coarse, fine = optimum(20), optimum(40)
    published, best = solved({"policy": ["contract", "cutoff_contract"], "risk": risk})[0][
        "db_profit"
    ]
    assert abs(fine - best) < 0.6 * abs(coarse - best)
    limit = 2 * fine - coarse  # the grid's error is of first order
    assert abs(limit - best) < 0.15 and limit - published > 2.5
