"""Lists from the rows against brute force and exact dynamic programming, and their replays."""

import shutil
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcontract as jc
from tests.helpers import LOG, log_of
from tests.oracle.logs import PRICES, brute_force, exact, play, random_log, random_prices

slow = pytest.mark.slow
pytestmark = [pytest.mark.kernels("logs"), pytest.mark.filterwarnings("error")]

SCHEDULED, BURSTY = random_log(np.random.default_rng(5), 200)
SITE = np.tile(["a", "b"], 100)


def assert_claim_holds(menu, scheduled, bursty, may_decline, prices):
    db, wsd, shares = play(scheduled, bursty, menu.reservation, menu.fee, paired=False, **prices)
    assert (menu.db_profit, menu.wsd_profit) == pytest.approx((db, wsd), rel=1e-9, abs=1e-12)
    np.testing.assert_allclose(menu.share, shares, atol=1e-12)
    assert may_decline or menu.declined == 0


@pytest.mark.parametrize("may_decline", [False, True])
@pytest.mark.parametrize("risk", ["db", "wsd"])
def test_small_logs_against_brute_force(risk, may_decline):
    random = np.random.default_rng([risk == "db", may_decline])
    scheduled, bursty = (random.choice(random.uniform(0, 20, size), 12) for size in (5, 2))
    prices = {"risk": risk, "min_profit": 1.5}
    for items in (1, 2):
        best = brute_force(scheduled, bursty, items, may_decline, **prices)
        assert exact(scheduled, bursty, items, may_decline, **prices)[-1] == pytest.approx(best)
        menu = jc.fit_menu(
            log_of(scheduled, bursty), items=items, may_decline=may_decline, **prices
        )
        assert menu.db_profit == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize(
    ("seeds", "counts"),
    [
        (range(3), (1, 3, 8)),
        pytest.param([85, 118, 163, *range(3, 40)], (2, 5, 16, 32), marks=slow),
    ],
)
def test_any_shape_against_the_exact_optimum(seeds, counts):
    for place, random in enumerate(map(np.random.default_rng, seeds)):
        scheduled, bursty = random_log(random, int(10 ** random.uniform(1, 4.3)))
        prices, may_decline = random_prices(random), bool(random.integers(2))
        whole = np.arange(scheduled.max() + bursty.max() + 1)
        best = exact(scheduled, bursty, max(counts), may_decline, whole, **prices)
        unit = random.choice([1, np.pi * 1e9, np.pi * 1e-9])
        demands, prices["min_profit"] = (
            (scheduled * unit, bursty * unit),
            prices["min_profit"] * unit,
        )
        # The first three logs are hard ones, and get every count. The others take turns.
        for items in counts if place < 3 else [counts[place % len(counts)]]:
            menu = jc.fit_menu(log_of(*demands), items=items, may_decline=may_decline, **prices)
            assert menu.db_profit / unit == pytest.approx(best[items - 1], rel=1e-3, abs=1e-9)
            assert_claim_holds(menu, *demands, may_decline, prices)
            assert unit != 1 or (menu.reservation % 1 == 0).all()


@slow
@pytest.mark.parametrize("seed", range(4))
def test_long_tails_of_distinct_values(seed):
    random, prices = np.random.default_rng(seed), {"risk": ["db", "wsd"][seed % 2], "c": 0.05}
    scheduled = random.pareto(1.3, 20_000) + 8 * (random.random(20_000) < 0.3)
    bursty = random.lognormal(0, 0.5 + seed / 2, 20_000)
    sizes = np.quantile(np.append(scheduled, scheduled + bursty), 1 - np.geomspace(1, 1e-5, 1500))
    least = exact(scheduled, bursty, 8, seed > 1, sizes, **prices)
    for items in (1, 3, 8):
        menu = jc.fit_menu(log_of(scheduled, bursty), items=items, may_decline=seed > 1, **prices)
        assert menu.db_profit > 0.9995 * least[items - 1]
        assert_claim_holds(menu, scheduled, bursty, seed > 1, prices)


@pytest.mark.parametrize(("risk", "best"), [("db", 33.0479), ("wsd", 30.8327)])
def test_rows_from_the_default_market_give_its_list(risk, best):
    random = np.random.default_rng(0)
    scheduled = stats.truncnorm.rvs(-3.75, 4, 30, 8, size=200_000, random_state=random)
    bursty = random.chisquare(30, 200_000)
    menu = jc.fit_menu(log := log_of(scheduled, bursty), items=3, risk=risk)
    assert menu.db_profit == pytest.approx(best, rel=5e-3)
    assert_claim_holds(menu, scheduled, bursty, False, {"risk": risk})
    paired = play(scheduled, bursty, menu.reservation, menu.fee, paired=True, risk=risk)
    assert jc.replay(log, menu).db_profit == pytest.approx(paired[0], rel=1e-9)


def test_the_public_log(public):
    rows, lists = public
    for known in lists.itertuples():
        hour, prices = rows[rows["hr"] == known.hr], PRICES | {"risk": known.risk}
        even, odd = (log_of(hour["registered"][at::2], hour["casual"][at::2]) for at in (0, 1))
        menu = jc.fit_menu(even, items=known.items, may_decline=known.may_decline, **prices)
        assert menu.db_profit == pytest.approx(known.db_profit, rel=1e-6)
        items = {
            name: np.array(getattr(known, name).split(), float) for name in ("reservation", "fee")
        }
        replayed = jc.replay(odd, SimpleNamespace(**items), **prices)
        assert replayed.db_profit == pytest.approx(known.replayed_db_profit, abs=1e-8)


def test_a_batch_is_its_groups_and_prices_one_by_one():
    log, w, c = log_of(SCHEDULED, BURSTY, site=SITE), np.array([[0.4], [0.9]]), [0.1, 0.3]
    with jax.enable_x64(False):
        batch = jc.fit_menu(log, items=2, w=w, c=c)
        replayed = jc.replay(log, batch)
    assert batch.fee.shape == (2, 2, 2, 2) and batch.fee.dtype == float
    assert batch.to_pandas()["status"].tolist() == (["ok"] * 2 + ["invalid_prices"] * 2) * 2
    assert np.isnan(batch.db_profit[:, 1]).all() and np.isnan(replayed.db_profit[:, 1]).all()
    alone = log_of(SCHEDULED[1::2], BURSTY[1::2])
    one = jc.fit_menu(alone, items=2, w=0.4, c=0.3)
    assert (one.fee == batch.fee[1, 0, 1]).all() and np.ndim(one.db_profit) == 0
    assert jc.replay(alone, one).db_profit == replayed.db_profit[1, 0, 1]
    assert jc.replay(log, one, c=[0.3, 0.1]).db_profit[1, 0] == replayed.db_profit[1, 0, 1]


def test_too_many_items_or_too_much_owed():
    log = log_of([1, 1, 5, 5, 5, 1], [0, 2, 0, 2, 0, 2])
    menu = jc.fit_menu(log, items=6)
    assert menu.fee.shape == (6,) and (menu.share[2:] == 0).all() and menu.share.sum() == 1
    assert (jc.replay(log, menu).share == menu.share).all()
    nobody = jc.fit_menu(log, items=2, min_profit=50, may_decline=True)
    assert (nobody.db_profit, nobody.declined, jc.replay(log, nobody).declined) == (0, 1, 1)


def test_any_list_replays_as_its_rows_would_play():
    random, log = np.random.default_rng(0), log_of(SCHEDULED, BURSTY)
    for _ in range(30):
        prices = PRICES | random_prices(random)
        reservation = random.choice(SCHEDULED + BURSTY * random.integers(2), 6)
        fee = reservation * np.where(
            random.random(6) < 0.5, 1 - prices["w"], random.uniform(0, 0.4)
        )
        found = jc.replay(log, SimpleNamespace(reservation=reservation, fee=fee, **prices))
        db, wsd, shares = play(SCHEDULED, BURSTY, reservation, fee, paired=True, **prices)
        assert (found.db_profit, found.wsd_profit) == pytest.approx((db, wsd), abs=1e-9)
        np.testing.assert_allclose(found.share, shares, atol=1e-12)
        assert found.declined == pytest.approx(1 - shares.sum())


@pytest.mark.kernels("lists")
def test_a_finite_menu_replays_at_its_own_prices():
    menu = jc.finite_menu(jc.Market(w=0.6, min_profit=1.0), items=3, risk="wsd")
    own = {"w": 0.6, "min_profit": 1.0, "risk": "wsd"}
    for changes in ({}, {"risk": "db", "c": 0.1}):
        known = play(SCHEDULED, BURSTY, menu.reservation, menu.fee, paired=True, **own | changes)
        found = jc.replay(log_of(SCHEDULED, BURSTY), menu, **changes)
        assert found.db_profit == pytest.approx(known[0])


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_a_list_survives_its_file(ending, tmp_path):
    hours = pd.to_datetime(np.where(SITE == "a", "2025-01-01 09:00", "2025-01-01 10:30"))
    log = log_of(SCHEDULED, BURSTY / 7, start=hours, w=SITE)
    menu = jc.fit_menu(log, items=4, risk="wsd", c=0.15, min_profit=0.5)
    menu.export(path := tmp_path / f"list.{ending}")
    assert (jc.replay(log, path).db_profit == jc.replay(log, menu).db_profit).all()
    with pytest.raises(jc.InputError, match="another list seems to begin here, for another start"):
        jc.replay(log_of(SCHEDULED, BURSTY), path)


@pytest.mark.parametrize(
    "labels", [[0.5, 1.0], pd.to_datetime(["2025-01-01 12:00", "2025-01-02 00:00"])]
)
def test_a_list_survives_ten_digits_and_a_log_of_one_group(labels, tmp_path):
    scheduled, bursty = SCHEDULED / 7, BURSTY / 3
    menu = jc.fit_menu(log_of(scheduled, bursty, g=np.tile(labels, 100)), items=8, may_decline=True)
    menu.export(path := tmp_path / "list.csv")
    pd.read_csv(path).to_csv(path, float_format="%.10g", index=False)
    with pytest.warns(UserWarning, match="no rows with g = "):
        found = jc.replay(log_of(scheduled[1::2], bursty[1::2], g=labels[1]), path)
    assert (found.share[0] == menu.share[1]).all()


def test_an_edited_list(tmp_path):
    (path := tmp_path / "list.csv").write_text(
        "Name;Fee;Reservation;risk;r;s;w;c;min profit\nGold;20,5;90;db;1;0,8;0,5;0,2;0\n"
        "Basic;2;10;;;;;;\n"
    )
    found = jc.replay(log_of(SCHEDULED, BURSTY), path, c=0.3)
    db, _, shares = play(SCHEDULED, BURSTY, [90, 10], [20.5, 2], paired=True, c=0.3)
    assert found.db_profit == pytest.approx(db) and found.share.tolist() == shares.tolist()


ITEMS = pd.DataFrame({"reservation": [10.0, 90.0], "fee": [2.0, 20.0], **PRICES})


@pytest.mark.parametrize(
    ("menu", "message"),
    [
        (ITEMS.drop(columns=["w", "risk"]), "does not carry its risk, w"),
        (ITEMS.drop(columns="fee"), "no column 'fee'"),
        (ITEMS.assign(fee=[2, None]), r"row 1 \(fee\): the fee is empty"),
        (ITEMS.assign(reservation=[-1, 2]), "cannot be -1"),
        (ITEMS.assign(w=[0.5, 0.6]), "one w for all its items"),
        (ITEMS.assign(w=0.9), "r >= s > w > c > 0, but they are r=1, s=0.8, w=0.9"),
        (ITEMS.assign(item=1), "item 1 comes twice in one list"),
        (pd.concat([ITEMS.assign(day=1), ITEMS.assign(day=2)]), "for another day"),
        (pd.concat([ITEMS.assign(site="a"), ITEMS.assign(site="b", w=None)]), "has no w"),
        (ITEMS.assign(site="c"), "no price list in 2 of 2 groups"),
        (SimpleNamespace(reservation=[1, 2], fee=[1]), r"shapes \(2,\) and \(1,\)"),
        (SimpleNamespace(reservation=[1, 2], fee=[1, np.nan]), "finite fee"),
        ([1, 2], "needs .reservation and .fee"),
    ],
)
def test_a_bad_list_is_refused(menu, message):
    with pytest.raises(jc.InputError, match=message):
        jc.replay(log_of(SCHEDULED, BURSTY, site=SITE), menu)


def test_holdout_profits_are_claims_on_earlier_rows_and_replays_on_later_ones():
    found = jc.holdout_profits(log_of(SCHEDULED, BURSTY, site=SITE), items=2, risk="wsd")
    assert found[["site", "items"]].to_numpy().tolist() == [["a", 1], ["a", 2], ["b", 1], ["b", 2]]
    scheduled, bursty = SCHEDULED[1::2], BURSTY[1::2]
    menu = jc.fit_menu(log_of(scheduled[:70], bursty[:70]), items=2, risk="wsd")
    later = play(scheduled[70:], bursty[70:], menu.reservation, menu.fee, paired=True, risk="wsd")
    assert found.iloc[3, 2:].tolist() == pytest.approx([menu.db_profit, later[0]])


def test_one_item_for_each_site_is_no_single_list():
    rows = pd.DataFrame({"scheduled": SCHEDULED, "bursty": BURSTY, "Site": SITE})
    log = jc.read_log(rows, scheduled="scheduled", bursty="bursty")
    for part in (log, log.split(0.5)[1]):
        with pytest.raises(jc.InputError, match=r"for another site.*--by"):
            jc.replay(part, ITEMS.assign(site=["a", "b"]))
    assert (
        jc.replay(log, ITEMS.assign(name=["a", "b"])).db_profit == jc.replay(log, ITEMS).db_profit
    )


def test_labels_match_by_value_only_where_one_fits():
    log = log_of(SCHEDULED, BURSTY, site=np.where(SITE == "a", "1.1", "1.10"))
    with pytest.warns(UserWarning, match=r"no price list in 1 of 2 groups \(site = 1\.10\)"):
        assert jc.replay(log, ITEMS.assign(site="1.1")).groups["site"].tolist() == ["1.1"]
    assert not jc.replay(log_of(SCHEDULED, BURSTY, site="007"), ITEMS.assign(site=7)).status.any()


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_rounded_lists_for_a_range_of_prices_survive_their_file(ending, tmp_path):
    earlier, later = log_of(SCHEDULED, BURSTY, site=SITE).split(0.3)
    exact, menu = (
        jc.fit_menu(earlier, items=3, w=[0.4, 0.5, 0.9], fee_step=each) for each in (None, 0.01)
    )
    np.testing.assert_array_equal(menu.fee, menu.fee.round(2))
    np.testing.assert_allclose(menu.rounding_loss, exact.db_profit - menu.db_profit)
    assert np.nanmax(menu.rounding_loss) <= 0.03
    held_out = jc.replay(later, menu)
    menu.export(path := tmp_path / f"lists.{ending}", held_out=held_out)
    np.testing.assert_array_equal(jc.replay(later, path).db_profit, held_out.db_profit[:, :2])
    if ending == "xlsx":
        lines = pd.read_excel(path, "evidence").groupby("line")
        totals = lines.get_group("total").set_index(["w", "rows"])["db_profit"]
        assert totals[0.5, "held out"] == pytest.approx(held_out.db_profit[:, 1].sum())
        assert len(lines.get_group("list")) == 8 and lines.get_group("item")["share"].max() > 0


def test_sites_with_prices_of_their_own_are_no_range_of_prices():
    rows = pd.DataFrame({"scheduled": SCHEDULED, "bursty": BURSTY, "site": SITE})
    lists = pd.concat(
        [ITEMS.assign(site="a", item=[1, 2]), ITEMS.assign(site="b", item=[1, 2], w=0.6)]
    )
    with pytest.raises(jc.InputError, match="for another site"):
        jc.replay(jc.read_log(rows, scheduled="scheduled", bursty="bursty"), lists)


def test_an_export_replaces_neither_the_fitted_nor_the_held_out_log(tmp_path):
    paths = [tmp_path / "earlier.csv", tmp_path / "later.csv"]
    for path in paths:
        shutil.copy(LOG, path)
    earlier, later = (
        jc.read_log(path, scheduled="subscribers", bursty="visitors") for path in paths
    )
    menu = jc.fit_menu(earlier, items=2)
    for path, held_out in zip(paths, (None, jc.replay(later, menu)), strict=True):
        with pytest.raises(jc.InputError, match="is the log itself"):
            menu.export(path, overwrite=True, held_out=held_out)
        assert path.read_bytes() == LOG.read_bytes()
