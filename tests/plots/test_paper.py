"""The figures, and the table of claims in docs/paper.md."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from jaxcontract.plots.paper import sweep_policies
from tests.helpers import FIGURES, ROOT, command
from tests.plots.checks import check_file

pytestmark = [pytest.mark.kernels("menus"), pytest.mark.slow]


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    done = command(*FIGURES.split()[1:], cwd=folder)
    assert not done.stdout and "Warning" not in done.stderr
    return folder / "figures"


def test_nine_figures_with_their_data(figures):
    assert len(list(figures.iterdir())) == 36
    row = pd.read_csv(figures / "figure_5a.csv").query(
        "policy == 'contract' and risk == 'db' and w == 0.5"
    )
    assert row["db_profit"].item() == pytest.approx(31.4254, abs=1e-4)


def test_they_are_fit_for_a_paper(figures):
    vector_files = [*figures.glob("*.pdf"), *figures.glob("*.svg")]
    assert len(vector_files) == 18
    for path in vector_files:
        check_file(path)


def profits(name, **settings):
    """By policy (contract, no sharing), risk (db, wsd) and setting."""
    return (
        sweep_policies(["contract", "no_sharing"], **settings)
        .to_pandas()[name]
        .to_numpy()
        .reshape(2, 2, -1)
    )


def gain(risk, w=0.5, variance=64.0):
    """Of a contract's network profit over no sharing, in percent."""
    contract, none = profits("network_profit", w=w, scheduled_std=np.sqrt(variance))[:, risk]
    return np.squeeze(100 * (contract / none - 1))


def crossing(function, low, high):
    return optimize.brentq(function, low, high, xtol=1e-5)


def test_the_table_of_claims_is_true(figures):
    db, network = (profits(name)[..., 0] for name in ("db_profit", "network_profit"))
    xi, reservation, fee = sweep_policies(["contract", "no_sharing"]).menus()
    slopes = np.diff(fee[:2]) / np.diff(reservation[:2])
    variances = np.arange(4, 200.0, 2)
    falling = [
        profits(name, scheduled_std=np.sqrt(variances))[0, 0]
        for name in ("network_profit", "db_profit")
    ]
    pooled = pd.read_csv(figures / "figure_7.csv").set_index(["rule", "bursty_df", "devices"])[
        "gain_percent"
    ]
    cash = pooled["cash"].unstack().to_numpy()
    best = sweep_policies(["cutoff_contract"]).to_pandas()["db_profit"]

    assert (np.diff(slopes) < 1e-9).all() and (slopes[0] > 0).all()
    assert (fee[0] > fee[1]).all() and (
        fee[0] > np.interp(reservation[0], reservation[1], fee[1])
    ).all()
    assert (np.diff(cash, axis=0) > 0).all() and (np.diff(cash, axis=1) > 0).all()
    losing = [crossing(lambda v: gain(0, variance=v), *ends) for ends in ((8, 18), (18, 30))]
    expected = [
        "{:.2f} against {:.2f} (`db`), {:.2f} against {:.2f} (`wsd`)".format(*db.T.flat),
        "{:.2f} against {:.2f}, and {:.2f} against {:.2f}".format(*db[0], *network[0]),
        "{:.1f}% at w = 0.28, {:.2f}% at 0.5, {:.1f}% at 0.79, and {:.1f}% at 0.21".format(
            *gain(0, [0.28, 0.5, 0.79, 0.21])
        ),
        "between variances {:.1f} and {:.1f}".format(*losing),
        f"up to {-gain(0, variance=np.linspace(15, 22, 50)).min():.3f}%",
        f"above {crossing(lambda w: gain(1, w), 0.5, 0.75):.3f}",
        f"below {crossing(lambda v: gain(1, variance=v), 4, 30):.1f}",
        "of {:.0f}, and database profit until {:.0f}".format(*variances[np.argmin(falling, 1)]),
        f"peaks at K = {reservation[1, fee[1].argmax()]:.0f}",
        f"at ξ = {np.interp(reservation[2, 0], reservation[3], xi[3]):.1f}",
        "earns {:.2f} (`db`) and {:.2f} (`wsd`)".format(*best),
        f"at most {pooled['published'].max():.1f}% by its formula",
        f"{cash.max():.1f}% by the `cash` rule",
    ]
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    assert [text for text in expected if text not in page] == []
