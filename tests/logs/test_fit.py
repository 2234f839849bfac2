"""Simulate, then recover; and likelihoods against SciPy's own distributions."""

import itertools
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import jaxcontract as jc
from jaxcontract.logs.tally import Tally
from tests.helpers import LOG, log_of
from tests.oracle.logs import random_log

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
doubted = pytest.mark.filterwarnings("ignore:(No family|The .* family|The two demands)")

SCHEDULED = {
    "normal": ("normal", {"mean": 30, "std": 8}, stats.truncnorm(-3.75, 4, 30, 8)),
    "cut": ("normal", {"mean": 30, "std": 8}, stats.truncnorm(-0.5, 5, 30, 8)),
    "uniform": ("uniform", {"low": 10.3, "high": 50}, stats.uniform(10.3, 39.7)),
    "exponential": ("exponential", {"scale": 6, "low": 2.2}, stats.expon(2.2, 6)),
}
BURSTY = {
    "chi_square": ("chi_square", {"df": 30, "scale": 1}, stats.chi2(30)),
    "skewed": ("chi_square", {"df": 0.7, "scale": 6}, stats.chi2(0.7, scale=6)),
    "normal": ("normal", {"mean": 20, "std": 5}, stats.norm(20, 5)),
    "quarter_zeros": ("normal", {"mean": 6.745, "std": 10}, stats.norm(6.745, 10)),
}


def simulated(scheduled, bursty, rows, is_rounded, seed=0):
    random = np.random.default_rng(seed)
    laws = SCHEDULED[scheduled][2], BURSTY[bursty][2]
    demands = np.array([law.rvs(rows, random_state=random) for law in laws]).clip(min=0)
    return demands.round() if is_rounded else demands


@pytest.mark.parametrize("is_rounded", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(("scheduled", "bursty"), list(itertools.product(SCHEDULED, BURSTY)))
def test_the_families_and_their_parameters_are_recovered(scheduled, bursty, is_rounded):
    demands = simulated(scheduled, bursty, 40_000, is_rounded)
    fitted = jc.fit(log_of(*demands))
    (found,) = fitted.settings.to_dict("records")
    assert fitted.remarks == []
    for kind, (family, fields, law) in (
        ("scheduled", SCHEDULED[scheduled]),
        ("bursty", BURSTY[bursty]),
    ):
        assert found[f"{kind}_family"] == family
        for name, value in fields.items():
            is_size = name in ("std", "scale", "df")
            allowed = 0.04 * value if is_size else 0.05 * fields.get("std", law.std())
            assert found[f"{kind}_{name}"] == pytest.approx(value, abs=allowed), name
    assert found["scheduled_low"] <= demands[0].min() <= demands[0].max() <= found["scheduled_high"]


@doubted
def test_each_likelihood_is_scipys_at_its_maximum():
    scheduled, bursty = simulated("cut", "quarter_zeros", 300, True)

    def total(law, values):
        return np.log(law.cdf(values + 0.5) - law.cdf(values - 0.5) * (values > 0)).sum()

    def normal(mean, std, low, high):
        return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)

    low, high = scheduled.min() - 0.4, scheduled.max() + 0.4
    laws = {
        ("scheduled", "normal"): (normal, [30, 8, low, high]),
        ("scheduled", "uniform"): (lambda a, b: stats.uniform(a, b - a), [low, high]),
        ("scheduled", "exponential"): (
            lambda scale, a, b: stats.truncexpon((b - a) / scale, a, scale),
            [8, low, high],
        ),
        ("bursty", "chi_square"): (lambda df, scale: stats.chi2(df, scale=scale), [1, 8]),
        ("bursty", "normal"): (stats.norm, [7, 10]),
    }
    scores = jc.fit(log_of(scheduled, bursty)).scores.set_index(["demand", "family"])
    for key, (law, start) in laws.items():
        values = scheduled if key[0] == "scheduled" else bursty
        with np.errstate(all="ignore"):
            loss = lambda point, law=law, values=values: -total(law(*point), values)  # noqa: E731
            best = -optimize.minimize(loss, start, method="Nelder-Mead").fun
        assert scores["log_likelihood"][key] == pytest.approx(best, abs=2e-3), key
        assert scores["bic"][key] == pytest.approx(len(start) * np.log(300) - 2 * best, abs=4e-3)


@pytest.mark.parametrize("unit", [1e-9, 0.1, 1 / 3, 1024**3])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_the_unit_only_rescales_the_fit(unit, is_rounded):
    demands = simulated("cut", "skewed", 2000, is_rounded)
    plain, scaled = (jc.fit(log_of(*demands * each)).settings for each in (1, unit))
    sizes = [name for name in plain if not name.endswith(("family", "df"))]
    scaled[sizes] /= unit
    pd.testing.assert_frame_equal(plain, scaled, rtol=1e-4)


@pytest.mark.parametrize(
    ("values", "step"),
    [
        ([0, 6, 10, 25, 400], 1),
        ([0.1 + 0.2, 0.3, 0.5, 1.2], 0.1),
        (np.float32([20.1, 20.3, 20.6, 55.5]), 0.1),
        ([*range(20)] * 9 + [9.37], 1),
        ((np.arange(10).repeat(5) / 3).round(2), 1 / 3),
        (np.arange(50_000) * 512, 512),
    ],
)
def test_the_resolution_is_the_step_of_the_rounding(values, step):
    assert Tally(np.array(values, float)).resolution == pytest.approx(step, rel=1e-4)


@doubted
@pytest.mark.slow
def test_short_and_awkward_logs_give_settings_that_sweep():
    random = np.random.default_rng(0)
    logs = [simulated(*pair, 30, True) for pair in itertools.product(SCHEDULED, BURSTY)]
    logs += [random_log(random, 30) for _ in range(6)]
    logs += [([0] * 29 + [1], [0, 5] + [0] * 28), (1e6 + np.arange(30), [1e9, *range(29)])]
    log = log_of(*np.hstack(logs), case=np.arange(len(logs)).repeat(30))
    named = jc.fit(log, scheduled_family="Normal", bursty_family="chi-square").settings
    assert set(named["scheduled_family"]) == {"normal"}
    settings = pd.concat([named, jc.fit(log, resamples=2).settings], ignore_index=True)
    assert jc.sweep(settings).counts == {"ok": 3 * len(logs)}


@pytest.mark.slow
def test_a_normal_forced_on_exponential_demand_stays_bounded():
    log = log_of(*simulated("exponential", "normal", 20_000, False, seed=3))
    normal, best = (jc.fit(log, scheduled_family=each).settings for each in ("normal", None))
    assert -1e5 < normal["scheduled_mean"][0] < -50 and best["scheduled_family"][0] == "exponential"
    profits = jc.sweep(pd.concat([normal, best])).to_pandas()["db_profit"]
    assert profits[0] == pytest.approx(profits[1], rel=1e-3)


@doubted
@pytest.mark.slow
def test_resamples_spread_as_correlated_periods_do():
    random, memory, rows = np.random.default_rng(0), 0.8, 4000
    series = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=rows))
    log = log_of((100 + 10 * series).round(), random.normal(30, 5, rows).round())
    blocked, single = (jc.fit(log, resamples=60, block=each) for each in (None, 1))
    error = 10 / np.sqrt(rows)
    assert single.settings["scheduled_mean"].std() == pytest.approx(error, rel=0.25)
    inflation = np.sqrt((1 + memory) / (1 - memory))
    assert blocked.settings["scheduled_mean"].std() == pytest.approx(error * inflation, rel=0.25)
    assert blocked.settings["resample"].tolist() == [*range(60)] and len(blocked.estimates) == 1
    again, other = (jc.fit(log, resamples=2, seed=seed).settings for seed in (0, 1))
    assert again.equals(blocked.settings[:2]) and not other.equals(again)


def test_it_says_when_the_model_does_not_hold():
    random, site = np.random.default_rng(0), np.tile([0, 1], 1000)
    scheduled, bursty = random.normal(50 + 100 * site, 8), random.chisquare(30 + 5 * site)
    with pytest.warns(UserWarning) as caught:
        fitted = jc.fit(log_of(scheduled, bursty))
    poor, correlated = fitted.remarks
    assert [str(each.message) for each in caught] == fitted.remarks and poor in repr(fitted)
    assert poor.startswith("No family fits scheduled") and "--by" in poor and "fit_menu" in poor
    assert f"{stats.spearmanr(scheduled, bursty).statistic:.2f}" in correlated
    assert jc.fit(log_of(scheduled, bursty, site=site)).remarks == []


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_the_file_sweeps_whatever_the_groups_are_called(ending, tmp_path):
    site = np.tile([0, 1], 100)
    fitted = jc.fit(log_of(*simulated("normal", "normal", 200, True), w=site, status=site))
    fitted.export(path := tmp_path / f"fitted.{ending}")
    stored, direct = (jc.sweep(each).to_pandas() for each in (path, fitted.settings))
    assert stored["db_profit"].equals(direct["db_profit"]) and (direct["w"] == 0.5).all()
    assert direct["group_w"].tolist() == [0, 1]
    with pytest.raises(jc.InputError, match="exists"):
        fitted.export(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bursty_family": "rayleigh"}, "Fit chi_square"),
        ({"scheduled_family": "gauss"}, "Choose from normal"),
        ({"resamples": -1}, "resamples must be"),
        ({"block": 9}, "block must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(log_of(range(12), [*range(6)] * 2, site=[0] * 6 + [1] * 6), **options)


def test_an_idle_group_is_left_out_by_fit_alone():
    log = log_of(range(18), [0] * 6 + [*range(6)] * 2, site=np.repeat([0, 1, 2], 6))
    with pytest.warns(UserWarning, match=r"bursty is constant in 1 of 3 groups \(site = 0\)"):
        assert jc.fit(log).settings["site"].tolist() == [1, 2]
    assert jc.fit_menu(log, items=1).groups["site"].tolist() == [0, 1, 2]
    with pytest.raises(jc.InputError, match="constant in 2 of 2 groups"):
        jc.fit(log_of(range(12), np.repeat([0, 1], 6), site=np.repeat([0, 1], 6)))


def test_the_moments_are_those_of_the_demand_and_not_its_parameters():
    random = np.random.default_rng(0)
    scheduled = stats.truncnorm(0.5, 4, -20, 40).rvs(4000, random)
    fitted = jc.fit(log_of(scheduled, random.chisquare(5, 4000)), scheduled_family="normal")
    found, (moments,) = fitted.settings.iloc[0], fitted.moments.to_numpy()
    mean, std, low, high = (found[f"scheduled_{each}"] for each in ("mean", "std", "low", "high"))
    types = stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
    bursts = stats.chi2(found["bursty_df"], scale=found["bursty_scale"])
    assert mean < 0 and "before it is cut off" in repr(fitted)
    assert moments == pytest.approx([types.mean(), types.std(), bursts.mean(), bursts.std()], 1e-4)


@doubted
@pytest.mark.slow
def test_every_hour_of_the_public_log_sweeps(public):
    fitted = jc.fit(
        jc.read_log(public[0], scheduled="registered", bursty="casual", by="hr"), resamples=10
    )
    cases = pd.DataFrame({"risk": ["db", "wsd"]})
    settings = pd.concat([fitted.estimates, fitted.settings]).merge(cases, how="cross")
    assert jc.sweep(settings, menus=True).counts == {"ok": 24 * 11 * 2}


@pytest.mark.parametrize("name", ["usage.csv", "link.csv"])
def test_an_export_never_replaces_the_log(name, tmp_path, monkeypatch):
    shutil.copy(LOG, tmp_path / "usage.csv")
    (tmp_path / "link.csv").symlink_to("usage.csv")
    monkeypatch.chdir(tmp_path)
    log = jc.read_log("usage.csv", scheduled="subscribers", bursty="visitors", by="site")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    fitted = jc.fit(log.split(0.3)[0])
    with pytest.raises(jc.InputError, match="is the log itself"):
        fitted.export(tmp_path / name, overwrite=True)
    assert (tmp_path / "usage.csv").read_bytes() == LOG.read_bytes()
    fitted.export("usage.csv")  # the same name in another folder is another file


def test_an_export_stays_out_of_a_log_that_is_a_folder(tmp_path):
    pd.read_csv(LOG).to_parquet(tmp_path / "rows.parquet")
    fitted = jc.fit(jc.read_log(tmp_path, scheduled="subscribers", bursty="visitors", by="site"))
    for name in ("rows.parquet", "new.parquet"):
        with pytest.raises(jc.InputError, match="part of the log"):
            fitted.export(tmp_path / name, overwrite=True)
