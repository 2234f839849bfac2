"""Any list in any market, against tables, brute force, simulation and finite differences."""

from decimal import Decimal
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import jaxcontract as jc
from jaxcontract.lists.offer import round_fees_down
from tests import oracle
from tests.helpers import ROOT, log_of
from tests.oracle.lists import free_choice, types_with_tail
from tests.oracle.market import Market

slow = pytest.mark.slow
pytestmark = [pytest.mark.kernels("lists"), pytest.mark.filterwarnings("error::UserWarning")]


def listed(reservation, fee, **carried):
    return SimpleNamespace(reservation=reservation, fee=fee, **carried)


LIST = listed([20, 47, 68], [6, 14, 17])


def in_precision(market, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), market)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_the_tabulated_markets(dtype):
    known = pd.read_csv(ROOT / "tests" / "reference" / "evaluated.csv")
    found = jc.evaluate(in_precision(jc.Market.from_table(known.iloc[:, :4]), dtype), LIST)
    assert not found.status.any() and found.db_profit.dtype == dtype
    for name in known.columns[4:]:
        np.testing.assert_allclose(getattr(found, name), known[name], atol=2e-4)


def random_list(setting, random):
    """Four items in any order, with fees near those at which some types would take them."""
    market = Market(setting)
    xi = np.sort(types_with_tail(market, random.uniform(0.001, 0.999, 4)))
    margins = market.bursty.isf(random.uniform(0.01, 0.99, 4)) * (random.random(4) < 0.8)
    reservation = np.sort(xi + margins)
    own, below = (
        market.profits(xi, each - xi)[1] for each in (reservation, np.roll(reservation, 1))
    )
    fee = np.cumsum(own - np.append(market.min_profit, below[1:]))
    order = random.permutation(4)
    return reservation[order], (fee * random.uniform(0.98, 1.02, 4))[order]


@pytest.mark.parametrize(
    ("rows", "families"),
    [
        (200, "scheduled_family == 'normal' and bursty_family == 'chi_square'"),
        pytest.param(
            400, "scheduled_family == 'uniform' and bursty_family == 'normal'", marks=slow
        ),
        pytest.param(
            400, "scheduled_family == 'exponential' and bursty_family == 'rayleigh'", marks=slow
        ),
    ],
)
def test_wide_lists_and_markets_against_brute_force(rows, families):
    random, taken = np.random.default_rng(rows), []
    for risk, table in oracle.wide_settings(rows, seed=31).query(families).groupby("risk"):
        settings = [row.dropna().to_dict() for _, row in table.iterrows()]
        with np.errstate(all="ignore"):
            lists = np.array([random_list(each, random) for each in settings])
        market = jc.Market.from_table(table.drop(columns="policy"))
        found = jc.evaluate(market, listed(lists[:, 0], lists[:, 1]), risk=risk)
        assert not found.status.any()
        for row, setting in enumerate(settings):
            with np.errstate(all="ignore"):
                db, wsd, share = free_choice(setting, *lists[row])
            allowed = 1e-7 * setting["r"] * Market(setting).top_reservation
            errors = found.db_profit[row] - db, found.wsd_profit[row] - wsd
            assert np.abs(errors).max() <= allowed, setting
            np.testing.assert_allclose(found.share[row], share, atol=1e-6)
            taken.append((share > 0.01).sum())
    assert len(taken) > 10 and np.mean(taken) > 1.5


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_a_best_list_earns_its_own_profits_and_replays_so(dtype, tmp_path):
    """Most of these items tie for a whole range of types."""
    market = in_precision(jc.Market(w=np.array([0.45, 0.7]), c=np.array([0.2, 0.6])), dtype)
    menu = jc.finite_menu(market, items=8 if dtype == "float32" else 4)
    allowed = 90 * (1e-4 if dtype == "float32" else 1e-7)
    menu.to_pandas().query("market == 0").to_csv(tmp_path / "list.csv", index=False)
    for where in (market, in_precision(market, "float64")):
        found = jc.evaluate(where, menu)
        for name in oracle.PROFITS:
            np.testing.assert_allclose(getattr(found, name), getattr(menu, name), atol=allowed)
    from_file = jc.evaluate(jc.Market(w=0.45), tmp_path / "list.csv")
    assert from_file.db_profit == pytest.approx(float(menu.db_profit[0]), abs=allowed)

    known, levels = Market({}), np.random.default_rng(0).random((2, 200_000))
    log = log_of(types_with_tail(known, levels[0, :4000]).repeat(50), known.bursty.isf(levels[1]))
    np.testing.assert_allclose(jc.replay(log, menu).db_profit, menu.db_profit, rtol=8e-3)


def test_order_and_idle_items_change_nothing():
    plain = jc.evaluate(jc.Market(), LIST)
    for reservation, fee, places in (
        ([68, 20, 47], [17, 6, 14], [1, 2, 0]),
        ([47, 47, 20, 68], [15, 14, 6, 17], [2, 1, 3]),
        ([20, 47, 47, 68], [6, 14, 14, 17], [0, 1, 3]),
        ([20, 50, 47, 68], [6, 99, 14, 17], [0, 2, 3]),
    ):
        found = jc.evaluate(jc.Market(), listed(reservation, fee))
        assert found.db_profit == pytest.approx(float(plain.db_profit), abs=1e-8)
        assert found.fee.tolist() == fee
        np.testing.assert_allclose(found.share[np.array(places)], plain.share, atol=1e-9)


def test_batches_broadcast_and_invalid_rows_say_why():
    menu = jc.finite_menu(jc.Market().replace(scheduled_std=[8, -1]), items=3)
    found = jc.evaluate(jc.Market(w=np.array([[0.5], [0.9]])), menu)
    assert found.status.tolist() == [[0, 2], [1, 2]] and found.share.shape == (2, 2, 3)
    assert np.isnan(found.db_profit).tolist() == [[False, True], [True, True]]
    assert jc.evaluate(jc.Market(), jc.finite_menu(jc.Market(w=0.9), items=3)).status == 1
    assert (
        jc.evaluate(jc.Market(), listed([20.0, 47], [6.0, 14], status=np.zeros(2, int))).status == 0
    )
    assert jc.evaluate(jc.Market(w=np.zeros(0)), LIST).share.shape == (0, 3)
    assert jc.finite_menu(jc.Market(w=np.zeros(0)), items=2).fee.shape == (0, 2)


@slow
@pytest.mark.parametrize("policy", ["contract", "cutoff_contract"])
def test_a_contract_counts_as_the_list_of_its_types(policy):
    solution = jc.solve(jc.Market(), policy=policy, risk="wsd")
    for menu in (solution, solution.to_pandas()):
        found = jc.evaluate(jc.Market(), menu)
        assert 0 < solution.db_profit - found.db_profit < 0.1 and found.declined < 1e-9
    steps, _ = jc.plot(solution)
    assert steps.lines[-1].get_ydata()[-1] == solution.reservation[-1]
    pyplot.close("all")


@slow
def test_gradients_are_the_slopes_and_stay_finite_at_ties():
    def profit(market, menu):
        return jc.evaluate(market, listed(*menu)).db_profit

    slopes = jax.jit(jax.grad(profit, (0, 1)))
    point = jc.Market(w=0.55).replace(scheduled_mean=25.0), np.array([[20.0, 47, 68], [6, 14, 17]])
    (values, structure), found = jax.tree.flatten(point), jax.tree.leaves(slopes(*point))
    random = np.random.default_rng(0)
    for _ in range(4):
        moves = [1e-5 * random.normal(size=np.shape(each)) for each in values]
        up, down = (
            profit(
                *structure.unflatten(
                    [x + sign * move for x, move in zip(values, moves, strict=True)]
                )
            )
            for sign in (1, -1)
        )
        assert sum(map(np.vdot, found, moves)) == pytest.approx(
            float(up - down) / 2, rel=1e-4, abs=1e-9
        )

    # Each K is its item's lowest type, so every higher type is tied between all smaller items.
    tied = np.array([[0.0, 20, 30], [0, 10, 15]])
    by_market, (_, by_fee) = slopes(jc.Market(), tied)
    assert np.isfinite(jax.tree.leaves(by_market)).all()
    np.testing.assert_allclose(by_fee, jc.evaluate(jc.Market(), listed(*tied)).share, atol=1e-9)


@slow
def test_a_simulation_expects_what_the_list_earns_in_its_own_market():
    menu, market = (
        jc.finite_menu(jc.Market(), items=3),
        jc.Market().replace(scheduled_mean=[20, 35]),
    )
    for offered, first in ((menu, 21.209), (listed([68, 20, 47], [19, 9, 16], risk="wsd"), None)):
        played = jc.simulate(market, 0, menu=offered, periods=200_000)
        assert first is None or played.expected_db_profit[0] == pytest.approx(first, abs=1e-3)
        assert played.risk == offered.risk
        for name in oracle.PROFITS:
            gap = getattr(played, name) - getattr(played, f"expected_{name}")
            assert (np.abs(gap) < 4 * getattr(played, f"{name}_se")).all()


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=8), st.sampled_from([0.01, 0.05, 1, 250]))
def test_each_increase_of_a_fee_is_rounded_down_to_a_number_that_prints_well(fees, step):
    rounded = round_fees_down(np.array(fees), step)
    lost = np.diff(fees, prepend=0) - np.diff(rounded, prepend=0)
    assert (lost > -1e-12).all() and (lost < step + 1e-12).all()
    assert all(Decimal(repr(each)) % Decimal(repr(step)) == 0 for each in rounded.tolist())


def test_rounded_fees_report_their_own_profits_and_what_they_cost():
    exact, cents = (jc.finite_menu(jc.Market(), items=4, fee_step=each) for each in (None, 0.01))
    assert (np.round(np.array(cents.fee), 2) == cents.fee).all()
    assert cents.db_profit == pytest.approx(free_choice({}, cents.reservation, cents.fee)[0])
    assert cents.rounding_loss == pytest.approx(float(exact.db_profit - cents.db_profit))
    assert 0 < cents.rounding_loss <= 0.04
    with pytest.warns(UserWarning, match="costs the database up to .* more than 4 such steps"):
        jc.finite_menu(jc.Market(w=0.799), items=4, fee_step=0.1, may_decline=True)
    with pytest.raises(jc.InputError, match="positive number"):
        jc.finite_menu(jc.Market(), items=4, fee_step=0)


@pytest.mark.parametrize(
    ("menu", "message"),
    [
        (listed([], []), "at least one item"),
        (listed([1, -2], [1, 2]), "Item 2 has the reservation -2"),
        (listed([1, None], [1, 2]), "Item 2 has the reservation nan"),
        (listed([1, 2], [1, "two"]), "The fee of item 2 is 'two'"),
        (listed([[1, 2], [1, 2]], [[1, 2], [np.inf, 1]]), r"Item 1 of the list at \(1,\)"),
        (listed([1], [1], policy="symmetric"), "assigned its reservation"),
        (pd.DataFrame({"item": 1, "reservation": 9, "fee": 2, "w": [0.4, 0.5]}), "2 price lists"),
        (listed(np.ones((3, 2)), np.ones((3, 2))), "do not broadcast"),
    ],
)
def test_a_bad_list_is_refused(menu, message):
    with pytest.raises(jc.InputError, match=message):
        jc.evaluate(jc.Market(w=[0.4, 0.5]), menu)


def test_conveniences_for_notebooks():
    market = jc.Market().replace(w=[0.4, 0.5], bursty=jc.ChiSquare(scale=2), bursty_df=4)
    assert (market.bursty.df, market.bursty.scale, market.shape) == (4, 2, (2,))
    with pytest.raises(jc.InputError, match="Did you mean 'scheduled_mean'"):
        market.replace(scheduled_man=3)
    menu = jc.finite_menu(jc.Market(w=[0.4, 0.5]), items=3)
    table = menu.to_pandas()
    assert table["market"].tolist() == [0] * 3 + [1] * 3 and set(table["status"]) == {"ok"}
    steps, _ = jc.plot(menu, row=1)
    assert [line.get_ydata()[0] for line in steps.lines] == table["reservation"][3:].tolist()
    with pytest.raises(jc.InputError, match="Choose one with row="):
        jc.plot(menu)
    pyplot.close("all")


@slow
def test_a_lowest_type_that_float32_barely_tells_from_the_highest_still_accepts():
    market = jc.Market(r=40.34, s=40.34, w=40.19, c=35.38)
    market = market.replace(
        scheduled_mean=0.65, scheduled_std=0.023, bursty_df=158, bursty_scale=2.6
    )
    best, found = (jc.finite_menu(in_precision(market, each), items=8) for each in ("f8", "f4"))
    assert found.db_profit == pytest.approx(float(best.db_profit), rel=1e-3)
