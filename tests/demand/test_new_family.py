"""A demand family is one file and one line."""

import io
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

from tests.helpers import ROOT, command

LINES = {
    "scheduled": re.search(r'"logistic": .*', (ROOT / "docs/extending.md").read_text("utf-8"))[0],
    "bursty": '"erlang": Family("erlang.Erlang", {"requests": 5, "size": REQUIRED}),',
}
SWEEP = "scheduled_family=logistic scheduled_low=5 scheduled_high=60 scheduled_width=3,-1"
SWEEP += " bursty_family=erlang bursty_size=4"


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """A folder in which commands use a copy of the package with two more families."""
    folder = tmp_path_factory.mktemp("extended")
    demand = shutil.copytree(ROOT / "jaxcontract", folder / "jaxcontract") / "demand"
    shutil.copytree(ROOT / "tests" / "demand" / "new_families", demand, dirs_exist_ok=True)
    text = (demand / "catalog.py").read_text("utf-8")
    for kind, line in LINES.items():
        text = re.sub(rf'(?s)("{kind}": {{\n.*?\n)(    }},)', rf"\1{line}\n\2", text, count=1)
    (demand / "catalog.py").write_text(text, "utf-8")
    return folder


def virtual_surplus():
    """The database's profit under the contract at the default prices, as the paper has it."""
    types, bursts = stats.logistic(30, 3), stats.gamma(5, scale=4)

    def at(xi):
        rent = (types.sf(xi) - types.sf(60)) / types.pdf(xi)
        z = optimize.brentq(lambda z: 0.8 * bursts.sf(z) - 0.2 - rent * 0.3 * bursts.pdf(z), 0, 26)
        served = 20 * stats.gamma.cdf(z, 6, scale=4) + z * bursts.sf(z)
        network = xi + 0.8 * served - 0.2 * (xi + z)
        return types.pdf(xi) * (network - rent * (0.2 + 0.3 * bursts.cdf(z)))

    return integrate.fixed_quad(np.vectorize(at), 5, 60, n=80)[0] / (types.cdf(60) - types.cdf(5))


@pytest.mark.slow
def test_it_can_be_swept(extended):
    table = pd.read_csv(io.StringIO(command("sweep", *SWEEP.split(), cwd=extended).stdout))
    assert table["status"].tolist() == ["ok", "invalid_demand"]
    assert table.loc[0, ["scheduled_mean", "bursty_requests"]].tolist() == [30, 5]
    assert table["db_profit"][0] == pytest.approx(virtual_surplus(), abs=1e-6)


@pytest.mark.slow
def test_every_policy_verifies_and_plots(extended):
    policies = "policy=contract,cutoff_contract,centralized,symmetric,no_sharing"
    command("sweep", *SWEEP.split(), policies, "--menus", "--out", "out", cwd=extended)
    assert "5 of 5 passed" in command("verify", "out", cwd=extended).stdout
    command("plot", "out", "--row", 0, cwd=extended)
    assert (extended / "plot.png").exists()


@pytest.mark.parametrize("name", ["logistic.py", "erlang.py"])
def test_the_manual_shows_the_code_that_is_tested(name):
    code = (ROOT / "tests" / "demand" / "new_families" / name).read_text("utf-8")
    assert code in (ROOT / "docs" / "extending.md").read_text("utf-8")
