"""Logs as series in time: their order, what is doubted, and what is ordinary."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc

pytestmark = [pytest.mark.kernels("logs"), pytest.mark.filterwarnings("error::UserWarning")]

NAMES = {"scheduled": "subs", "bursty": "burst"}


def frame_at(times, seed=0):
    random = np.random.default_rng(seed)
    demands = random.normal(100, 15, len(times)).round(), random.poisson(20, len(times))
    return pd.DataFrame({"date": times, "subs": demands[0].astype(int), "burst": demands[1]})


DAYS = frame_at(pd.date_range("2025-01-01", periods=365))


def with_cells(rows, **values):
    frame = DAYS.astype(dict.fromkeys(values, object))
    frame.loc[rows, list(values)] = list(values.values())
    return frame


def read(source, **options):
    """The log, and what was said of it."""
    with warnings.catch_warnings(record=True, action="always") as said:
        return jc.read_log(source, **NAMES | options), [str(each.message) for each in said]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / "log.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / "log.csv"

    return save


def assert_holds(log, frame):
    np.testing.assert_array_equal(log.to_pandas()[["subs", "burst"]], frame[["subs", "burst"]])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%y-%m-%d",
        "%d-%m-%y",
        "%d.%m.%Y",
        "%m/%d/%y",
        "%d %b %Y",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
    ],
)
def test_a_log_that_is_newest_first_is_sorted(form, saved):
    log, (said,) = read(saved(DAYS.assign(date=DAYS["date"].dt.strftime(form))[::-1]))
    assert_holds(log, DAYS)
    assert "has been sorted" in said


def test_which_column_is_the_time(saved):
    shuffled = DAYS.sample(frac=1, random_state=0)
    assert_holds(read(shuffled.set_index("date").rename_axis(None))[0], DAYS)
    assert_holds(jc.read_log(shuffled, **NAMES, time=False), shuffled)
    two = shuffled.assign(exported=DAYS["date"].to_numpy(), week=shuffled.index)
    assert_holds(jc.read_log(two, **NAMES), shuffled)
    for name in ("Date", "week"):
        assert_holds(read(saved(two), time=name)[0], DAYS)
    hours = DAYS.assign(date=[f"{23 - row % 24:02}:00" for row in range(365)])
    assert_holds(jc.read_log(saved(hours), **NAMES), DAYS)
    with pytest.raises(jc.InputError, match="neither a date nor a number"):
        jc.read_log(saved(hours), **NAMES, time="date")


def test_dates_that_have_two_orders_stay_as_they_are(saved):
    frame = frame_at([f"{day}/{month}/2025" for month in (1, 2) for day in range(1, 9)])
    log, (said,) = read(saved(frame))
    assert_holds(log, frame)
    assert "day or the month first" in said


MONTHS = pd.date_range("2023-01-01", periods=36, freq="MS")
IN_ORDER = {
    "Excel's months": MONTHS.strftime("%b-%y"),
    "months with short years": MONTHS.strftime("%d/%m/%y"),
    "no year": pd.date_range("2024-10-01", periods=200).strftime("%b %d"),
    "two forms": [
        *DAYS["date"][:70].dt.strftime("%F"),
        *DAYS["date"][70:100].dt.strftime("%d/%m/%Y"),
    ],
    "the day of the export": ["2025-06-01"] * 40,
    "a few notes": [{10: "2025-05-01", 60: "2025-02-01"}.get(row) for row in range(100)],
}


@pytest.mark.parametrize("kind", IN_ORDER)
def test_no_way_to_write_dates_scrambles_a_log(kind, saved):
    frame = frame_at(IN_ORDER[kind])
    log, said = read(saved(frame))
    assert_holds(log, frame)
    assert all("day or the month first" in each for each in said)


def test_what_cannot_be_told_is_not_guessed(saved):
    with pytest.raises(jc.InputError, match="beyond doubt"):
        jc.read_log(saved(frame_at(MONTHS[:12].strftime("%d/%m/%Y"))), **NAMES).split("2023-07-01")
    with pytest.warns(UserWarning, match=r"newest first.*--time"):
        jc.read_log(DAYS.assign(end=DAYS["date"])[::-1], **NAMES)
    text = DAYS.assign(heat=20).to_csv(index=False)
    with pytest.warns(UserWarning, match="line 367: the row has fewer cells"):
        jc.read_log(saved(f"{text}2026-01-01,90,23\n"), **NAMES)
    with pytest.raises(jc.InputError, match="'offline' is not a number"):
        jc.read_log(
            saved("site,subs,burst\n" + "a,1,2\na,2,3\n" * 4 + "a,offline,offline"), **NAMES
        )
    with pytest.raises(jc.InputError, match="totals of the rows before"):
        jc.read_log(saved("subs,burst\n" + "20,10\n30,5\n10,20\n20,10\n" * 3 + "240,135"), **NAMES)


@pytest.mark.parametrize("names", ["{:08x}", "part-{}"])
def test_parts_without_dates_are_in_the_order_of_their_names(names, tmp_path):
    for part in range(20):
        DAYS.iloc[part * 10 : part * 10 + 10, 1:].to_parquet(
            tmp_path / f"{names.format(part)}.parquet", index=False
        )
    assert_holds(jc.read_log(tmp_path, **NAMES), DAYS[:200])


def test_a_holdout_begins_at_a_date():
    earlier, later = jc.read_log(DAYS, **NAMES).split("2025-09-01")
    assert_holds(earlier, DAYS[:243])
    assert_holds(later, DAYS[243:])
    for frame, start, message in [
        (DAYS, "2026-09-01", "each side needs"),
        (DAYS, "autumn", "a share between 0 and 1"),
        (DAYS.drop(columns="date"), "2025-09-01", "no column of dates"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.read_log(frame, **NAMES).split(start)


HOURS = pd.date_range("2025-01-01", "2025-12-31", freq="h", tz="Europe/Berlin")
ORDINARY_TIMES = {
    "working days": pd.bdate_range("2025-01-01", periods=200),
    "months": pd.date_range("2015-01-01", periods=100, freq="MS"),
    "ends of quarters": pd.date_range("2000-01-01", periods=60, freq="QE"),
    "weeks": pd.date_range("2025-01-01", periods=100, freq="W"),
    "summer time": HOURS,
    "summer time without a zone": HOURS.tz_localize(None),
    "days in summer time": pd.date_range("2025-01-01", periods=365, tz="America/New_York"),
    "office hours": HOURS[(HOURS.hour >= 8) & (HOURS.hour < 18) & (HOURS.day_of_week < 5)],
}


@pytest.mark.parametrize("kind", ORDINARY_TIMES)
def test_regular_gaps_are_ordinary(kind, saved):
    frame = frame_at(ORDINARY_TIMES[kind])
    for source in (frame, saved(frame)):
        assert_holds(jc.read_log(source, **NAMES), frame)


def test_an_hour_as_a_group_does_not_miss_the_night_of_summer_time():
    assert jc.read_log(frame_at(HOURS[:-1]).assign(hour=HOURS.hour[:-1]), **NAMES, by="hour")


QUARTERS = pd.date_range("2025-01-05", periods=100, freq="15min")
DOUBTED = {
    "far above.*line 102, column 2 .subs = 9999": with_cells([100], subs=9999),
    "far above.*line 12, column 3 .burst = 7300": with_cells([10], burst=7300),
    "8 in all.*line 7, column 2.*line 10, column 3": with_cells(
        [5, 6, 7, 8], subs=65535, burst=65535
    ),
    "lone value.*line 102, column 2 .subs = 0": with_cells([100], subs=0),
    "running total.*diff": DAYS.assign(subs=DAYS["subs"].cumsum()),
    "long run.*from line 337.* to line 366": with_cells(range(335, 365), subs=0, burst=0),
    "long run.*from line 52.* to line 71": with_cells(range(50, 70), subs=104),
    "repeated.*365 in all": DAYS.loc[DAYS.index.repeat(2)],
    "missing, 3 in all: the first at 2025-01-11": DAYS.drop([10, 11, 200]),
    "length of a period changes.*line 98": frame_at(HOURS[:96].tz_localize(None).append(QUARTERS)),
    "thousands.*--decimal": DAYS.assign(
        subs=[f"{each:,}".replace(",", ".") for each in DAYS["subs"] * 10 + 3]
    ),
}


@pytest.mark.parametrize("message", DOUBTED)
def test_each_doubt_is_one_warning_and_changes_no_number(message, saved):
    with pytest.warns(UserWarning, match=message) as said:
        log = jc.read_log(saved(DOUBTED[message]), **NAMES)
    assert len(said) == 1
    assert_holds(log, DOUBTED[message].astype({"subs": float, "burst": float}))


def test_many_groups_share_a_warning():
    sites = [with_cells([100], subs=9999).assign(site=name) for name in [*"abcdefg", "A"]]
    log, (wild, spelling) = read(pd.concat(sites), by="site")
    assert len(log.groups) == 8 and "in 8 of 8 groups" in wild and "'A' and 'a'" in spelling


def test_marks_are_missing_in_the_demands_alone(saved):
    frame = DAYS.astype({"subs": object}).assign(site=np.resize(["NA", "-"], 365))
    frame.loc[:6, "subs"] = ["-", "NA", "#N/A", "?", "Unavailable", 9999, "9999.0"]
    log, (said,) = read(saved(frame), by="site", missing=[9999, "unavailable"], time=False)
    assert log.groups["site"].tolist() == ["-", "NA"] and len(log) == 358 and "7 blank" in said
    with pytest.raises(jc.InputError, match=r"'Unavailable' is not a number.*--missing"):
        jc.read_log(saved(frame), **NAMES)


def test_a_mark_in_settings_never_becomes_a_default(saved):
    for mark in ("-", "?"):
        with pytest.raises(jc.InputError, match="line 3"):
            jc.sweep(saved(f"w,c\n0.5,0.2\n{mark},0.1\n"))
    assert jc.sweep(saved("w,c\nNA,0.1\n")).counts == {"invalid_prices": 1}


def test_a_mark_leaves_the_frame_as_it_was():
    frame = with_cells([3], subs=9999).astype({"subs": float})
    assert len(read(frame, missing=9999)[0]) == 364 and frame["subs"][3] == 9999


def test_what_is_usable_is_read(saved):
    header, rows = DAYS.to_csv(index=False).split("\n", 1)
    for content in (f"{header},note\n{rows}", gzip.compress(f"{header}\n{rows}".encode())):
        assert_holds(jc.read_log(saved(content), **NAMES), DAYS)
    log, (said,) = read(saved(f"{header}\n{rows}\nAll figures are provisional.\n"))
    assert_holds(log, DAYS)
    assert "provisional" in said
    assert len(jc.read_log(saved("subs,burst\n1,0\n1,1\n1,0\n1,0\n1,0\n5,1\n"), **NAMES)) == 6
    with pytest.raises(jc.InputError, match=r"line 367.*NUL|NUL.*line 367"):
        jc.read_log(saved(f"{header}\n{rows}{chr(0) * 40}\n{rows}"), **NAMES)
    with pytest.raises(jc.InputError, match=r"columns are date, kind, demand.*pivot"):
        jc.read_log(saved(DAYS.melt("date", var_name="kind", value_name="demand")), **NAMES)


def test_a_short_group_is_named_and_the_others_are_read():
    frame = DAYS.assign(site=["new"] * 3 + ["old"] * 362)
    log, (said,) = read(frame, by="site")
    assert log.groups["site"].tolist() == ["old"] and "(site = new), which is left out" in said


def clean_series(random, kind, rows):
    days, level = np.arange(rows), 10 ** random.uniform(0.5, 4)
    season = 1 + random.uniform(0.2, 0.9) * np.sin(days * 2 * np.pi / random.choice([7, 24, 365]))
    return {
        "slow": lambda: random.poisson(random.uniform(0.2, 2), rows),
        "seasonal": lambda: random.poisson(level * season),
        "growing": lambda: random.poisson(level * np.exp(days / rows * random.uniform(0.3, 3))),
        "lognormal": lambda: level * random.lognormal(0, random.uniform(0.5, 2), rows),
        "pareto": lambda: (level * random.pareto(random.uniform(1.2, 3), rows)).round(),
        "whole": lambda: random.normal(level, level / 4, rows).clip(0).round(),
        "zeros": lambda: (random.gamma(2, level, rows) * (random.random(rows) < 0.25)).round(1),
    }[kind]()


@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_clean_logs_are_never_refused_and_seldom_doubted(count):
    kinds = ["slow", "seasonal", "growing", "lognormal", "pareto", "whole", "zeros"]
    doubted = []
    for seed in range(count):
        random = np.random.default_rng(seed)
        frame = frame_at(pd.date_range("2025-01-01", periods=random.choice([30, 90, 365, 2000])))
        for name, kind in zip(("subs", "burst"), random.choice(kinds, 2), strict=True):
            frame[name] = clean_series(random, kind, len(frame))
        doubted += [(seed, said) for said in read(frame)[1][:1]]
    assert len(doubted) <= count / 100, doubted


def test_drift_is_told_and_hindsight_shows_what_it_costs():
    log = jc.read_log(DAYS.assign(subs=DAYS["subs"] + np.arange(365) // 2), **NAMES)
    with pytest.warns(UserWarning, match="drifted.*the mean of subs"):
        found = jc.holdout_profits(log, items=2, hindsight=True).iloc[-1]
    assert found["claimed"] < found["held_out"] < 0.95 * found["hindsight"]


def test_the_public_log_has_no_false_doubt_and_a_stale_list(public):
    names = {"scheduled": "registered", "bursty": "casual"}
    _, (said,) = read(public[0], **names, by="hr")
    assert "periods are missing" in said  # hours without a ride have no row
    with pytest.warns(UserWarning, match="drifted"):
        earlier, later = read(public[0].query("hr == 8"), **names)[0].split(0.3)
    earned = [jc.replay(later, jc.fit_menu(each, items=4)).db_profit for each in (earlier, later)]
    assert np.round(earned).tolist() == [269, 329]
