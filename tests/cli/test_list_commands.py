"""Price lists for a range of prices, and one list in many markets, on the command line."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc
from tests.helpers import LOG, ROOT

pytestmark = pytest.mark.kernels("lists")

COLUMNS = "--scheduled subscribers --bursty visitors"


def test_lists_for_a_range_of_prices_are_written_and_replayed(cli, tmp_path):
    done = cli("menu --items 3 w=0.4,0.5,0.9 --fee-step 0.01 --out lists.xlsx")
    assert "1 of 3 lists are left out as invalid_prices" in done.err and "Rounding" in done.err
    items, evidence = pd.read_excel(tmp_path / "lists.xlsx", None).values()
    assert (
        items["w"].tolist() == [0.4] * 3 + [0.5] * 3
        and (items["fee"].round(2) == items["fee"]).all()
    )
    assert evidence["db_profit"][1] == pytest.approx(33.0479, abs=0.03)

    cli(f"replay LOG lists.xlsx c=0.1,0.2 {COLUMNS} --out replayed.csv")
    log = jc.read_log(LOG, scheduled="subscribers", bursty="visitors")
    replayed = pd.read_csv(tmp_path / "replayed.csv").query("w == 0.5 and c == 0.1")
    assert replayed["db_profit"].item() == pytest.approx(jc.replay(log, items[3:], c=0.1).db_profit)
    cli(f"replay LOG lists.xlsx w=0.45 {COLUMNS} --by site --out sites.xlsx")
    lines = pd.read_excel(tmp_path / "sites.xlsx", "evidence").query("line != 'item'")
    sums = lines.groupby(["line", "list"])["db_profit"].sum()
    np.testing.assert_allclose(sums["total"], sums["list"])
    assert "holds 2 price lists" in cli("evaluate lists.xlsx", 2).err


def test_a_list_is_evaluated_at_its_own_prices_unless_others_are_given(cli, tmp_path):
    (tmp_path / "list.csv").write_text("reservation,fee,w\n20,6,0.65\n47,14,\n68,17,\n")
    known = pd.read_csv(ROOT / "tests" / "reference" / "evaluated.csv")
    known.iloc[:, :4].to_csv(tmp_path / "markets.csv", index=False)
    cli("evaluate list.csv markets.csv --out found.xlsx")
    found, evidence = pd.read_excel(tmp_path / "found.xlsx", None).values()
    np.testing.assert_allclose(found[known.columns], known, atol=1e-4)
    assert (
        evidence.query("line == 'item'")["share"][:3].tolist()
        == found.filter(like="share_").iloc[0].tolist()
    )

    printed = cli("evaluate list.csv scheduled_mean=20 bursty_df=10,-1")
    found = pd.read_csv(io.StringIO(printed.out))
    assert found["status"].tolist() == ["ok", "invalid_demand"] and "w=0.65" in printed.err
    assert found["db_profit"][0] == pytest.approx(known["db_profit"][4], abs=1e-4)
    assert "Leave policy" in cli("evaluate list.csv policy=contract", 2).err
