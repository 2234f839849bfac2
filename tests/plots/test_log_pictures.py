"""The pictures of a log show its numbers, and are fit for a paper."""

import numpy as np
import pytest
from scipy import stats

import jaxcontract as jc
from jaxcontract.cli.main import run
from tests.helpers import LOG
from tests.plots.checks import CHECKS, check_figure, check_file

pytestmark = pytest.mark.kernels("logs")


@pytest.fixture(scope="module")
def log():
    names = {"scheduled": "subscribers", "bursty": "visitors", "by": "site"}
    return jc.read_log(LOG, **names)


def test_histograms_with_their_fits(log):
    fitted = jc.fit(log)
    ax, setting = jc.plot_fit(fitted)[3], fitted.settings.iloc[1]
    shares, edges, _ = ax.patches[0].get_data()
    visitors = log.to_pandas().query("site == 'harbour'")["visitors"]
    np.testing.assert_allclose(shares, np.histogram(visitors, edges)[0] / 365)
    law = stats.chi2(setting["bursty_df"], scale=setting["bursty_scale"])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.diff(law.cdf(edges)), atol=1e-9)
    assert ax.get_title() == "site = harbour" and (edges % 1 == 0.5).all()
    check_figure(ax.figure)


def test_a_list_over_its_types(log):
    menu = jc.fit_menu(log, items=3, may_decline=True)
    figure = jc.plot_menu(log, menu)[0].figure
    steps = np.array([line.get_xydata() for line in figure.axes[-1].lines])
    assert steps[:, 0, 1].tolist() == menu.reservation[1].tolist()
    assert steps[:, 0, 0].tolist() == (menu.lowest_type[1] - 0.5).tolist()
    assert [text.get_text() for text in figure.axes[1].texts] == ["declines"]
    check_figure(figure)


def test_claimed_and_held_out_profit(log):
    profits = jc.holdout_profits(log, items=2)
    ax = jc.plot_holdout(profits)[1]
    lines = [line.get_ydata().tolist() for line in ax.lines]
    assert lines == profits[["claimed", "held_out"]][2:].T.to_numpy().tolist()
    check_figure(ax.figure)


@pytest.mark.parametrize("ending", CHECKS)
def test_the_commands_write_vector_files(tmp_path, monkeypatch, ending):
    monkeypatch.chdir(tmp_path)
    for line in (
        "fit LOG --plot fit.END",
        "menu --items 1 --log LOG --holdout 0.3 --out list.csv --plot list.END "
        "--plot-holdout holdout.END",
        "replay LOG list.csv --plot replay.END",
    ):
        words = [
            str(LOG) if word == "LOG" else word for word in line.replace("END", ending).split()
        ]
        assert run([*words, "--scheduled", "subscribers", "--bursty", "visitors"]) == 0
    for name in ("fit", "replay", "list", "holdout"):
        check_file(tmp_path / f"{name}.{ending}")
