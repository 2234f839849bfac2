"""From results back to settings, and from settings to the pure layer."""

import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc
from jaxcontract.cli.main import run

pytestmark = [pytest.mark.kernels("menus"), pytest.mark.filterwarnings("error")]

BOUNDS = ["scheduled_low", "scheduled_high"]
TABLE = pd.DataFrame(
    {
        "items": ["few", "many", "some"],
        "spread": [1.5, 2, 3],
        "sample": [7, 8, 9],
        "scheduled_std": 4.0,
        "scheduled_low": [14, None, 6],  # the first is also what would be derived
    }
)


def test_a_derived_bound_follows_the_new_demand():
    settings = jc.sweep({"scheduled_std": 4}).settings()
    again = jc.sweep(settings.assign(scheduled_std=8)).to_pandas()
    assert again["db_profit"][0] == pytest.approx(31.4254, abs=1e-4)


@pytest.mark.parametrize("is_stored", [False, True])
def test_only_the_bounds_that_were_given_come_back(is_stored, tmp_path):
    def lows(settings, name):
        results = jc.sweep(settings, tmp_path / name if is_stored else None)
        found = (jc.open_results(tmp_path / name) if is_stored else results).settings()
        results.export(path := tmp_path / f"{name}.csv", settings=True)
        for source in (found, path):
            assert (
                jc.sweep(source).to_pandas()["db_profit"].equals(results.to_pandas()["db_profit"])
            )
        pd.testing.assert_frame_equal(pd.read_csv(path)[BOUNDS], found[BOUNDS], check_dtype=False)
        assert found["scheduled_high"].isna().all()
        return found["scheduled_low"].fillna(-1).tolist()

    assert lows(TABLE, "table") == [14, -1, 6]
    assert lows({"scheduled_low": [0, np.nan], "w": [0.4, 0.5]}, "list") == [0, 0, -1, -1]
    assert lows({"scheduled_low": 0}, "fixed") == [0]
    assert lows({"scheduled_low": "2:4:2"}, "range") == [2, 4]


def test_samples_are_numbered_and_older_labels_stay_labels(tmp_path):
    results = jc.sweep({"s": [0.7, 0.8], "samples": 3, "w": "0.4:0.6"})
    table = results.to_pandas()
    assert (
        table["sample"].tolist() == [0, 1, 2] * 2
        and (table.groupby("sample")["w"].nunique() == 1).all()
    )
    assert results.to_xarray()["db_profit"].sel(sample=1).dims == ("s",)

    labelled = jc.sweep(TABLE).to_pandas()
    assert labelled.iloc[:, 1:4].equals(TABLE.iloc[:, :3])
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    assert not run(
        ["sweep", f"{tmp_path}/table.csv", "samples=2", "w=0.4:0.6", f"--out={tmp_path}/out"]
    )
    crossed = jc.open_results(tmp_path / "out")
    assert crossed.to_pandas()["sample"].tolist() == list("778899")
    assert crossed.to_xarray().sizes == {"setting": 3, "sample_index": 2}


def test_a_market_from_a_table():
    market = jc.Market.from_table(TABLE.assign(bursty_family="normal", bursty_mean=9, bursty_std=2))
    assert market.shape == (3,) and isinstance(market.bursty, jc.CensoredNormal)
    assert market.scheduled.low.tolist() == [14, 14, 6] and market.scheduled.high is None
    assert market.w.tolist() == [0.5] * 3 and market.bursty.mean.tolist() == [9] * 3
    mixed = TABLE.assign(scheduled_family=["normal", "exponential", "normal"], scheduled_scale=3)
    with pytest.raises(jc.InputError, match=r"normal and exponential.*groupby"):
        jc.Market.from_table(mixed)
    with pytest.warns(UserWarning, match="the risk db and wsd, but a Market has none"):
        jc.Market.from_table({"risk": ["db", "wsd"]})
