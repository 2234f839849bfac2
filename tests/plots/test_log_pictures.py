"""The pictures of a log show its numbers."""

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxcontract as jc
from tests.helpers import ROOT

pytestmark = pytest.mark.kernels("logs")


@pytest.fixture
def log():
    names = {"scheduled": "subscribers", "bursty": "visitors", "by": "site"}
    yield jc.read_log(ROOT / "examples" / "simulated_log.csv", **names)
    pyplot.close("all")


def test_histograms_with_their_fits(log):
    fitted = jc.fit(log)
    ax, setting = jc.plot_fit(fitted)[3], fitted.settings.iloc[1]
    shares, edges, _ = ax.patches[0].get_data()
    visitors = log.to_pandas().query("site == 'harbour'")["visitors"]
    np.testing.assert_allclose(shares, np.histogram(visitors, edges)[0] / 365)
    law = stats.chi2(setting["bursty_df"], scale=setting["bursty_scale"])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.diff(law.cdf(edges)), atol=1e-9)
    assert ax.get_title() == "site = harbour" and (edges % 1 == 0.5).all()


def test_a_list_over_its_types(log):
    menu = jc.fit_menu(log, items=3, may_decline=True)
    figure = jc.plot_menu(log, menu)[0].figure
    steps = np.array([line.get_xydata() for line in figure.axes[-1].lines])
    assert steps[:, 0, 1].tolist() == menu.reservation[1].tolist()
    assert steps[:, 0, 0].tolist() == (menu.lowest_type[1] - 0.5).tolist()
    assert [text.get_text() for text in figure.axes[1].texts] == ["declines"]


def test_claimed_and_held_out_profit(log):
    profits = jc.holdout_profits(log, items=2)
    lines = [line.get_ydata().tolist() for line in jc.plot_holdout(profits)[1].lines]
    assert lines == profits[["claimed", "held_out"]][2:].T.to_numpy().tolist()
