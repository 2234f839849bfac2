import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection, QuadMesh

import jaxcontract as jc

pytestmark = pytest.mark.kernels("menus")

W, C = np.linspace(0.3, 0.9, 13), np.linspace(0.1, 0.2, 5)


@pytest.fixture(autouse=True)
def render(close_figures):
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)


def test_one_parameter_gives_a_line_for_each_risk_with_gaps():
    results = jc.sweep({"risk": ["db", "wsd"], "w": W})
    ax = jc.plot(results, y="network_profit")
    expected = results.to_pandas()["network_profit"].to_numpy().reshape(2, -1)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], expected)
    assert ax.get_xlim()[1] > 0.9 and "left blank" in ax.get_title()


def test_two_give_a_heat_map_and_a_third_is_held_and_named():
    results = jc.sweep({"r": [1, 2, 3], "c": C, "w": W})
    profits = results.to_pandas()["db_profit"].to_numpy().reshape(3, 5, 13)
    for fixed, place in (({}, 1), ({"r": 3}, 2)):
        ax = jc.plot(results, **fixed)
        (mesh,) = ax.collections
        assert (
            isinstance(mesh, QuadMesh) and f"subscriber price $r$ = {place + 1}" in ax.get_title()
        )
        np.testing.assert_array_equal(mesh.get_array().filled(np.nan), profits[place])
    with pytest.raises(jc.InputError, match="nearest values are 1, 2, 3"):
        jc.plot(results, r=2.5)


def test_maps_get_a_panel_for_each_risk():
    results = jc.sweep({"risk": ["db", "wsd"], "c": C, "w": W})
    assert [ax.get_title() for ax in jc.plot(results)] == [
        "database bears the risk",
        "device bears the risk",
    ]
    _, ax = pyplot.subplots()
    with pytest.raises(jc.InputError, match="fix risk"):
        jc.plot(results, ax=ax)
    assert jc.plot(results, ax=ax, risk="wsd") is ax


def test_a_sampled_design_gives_a_scatter():
    ranges = {
        "w": {"from": 0.3, "to": 0.7},
        "c": {"from": 0.1, "to": 0.2},
        "r": {"from": 1, "to": 2},
    }
    ax = jc.plot(jc.sweep({"samples": 64} | ranges))
    assert isinstance(ax.collections[0], PathCollection) and "$r$ also varies" in ax.get_title()


@pytest.mark.parametrize("menus", [True, False])
def test_a_row_gives_its_menu_without_bridging_the_jump(menus):
    left, right = jc.plot(jc.sweep({"w": W, "policy": "cutoff_contract"}, menus=menus), row=4)
    below, above = left.lines
    np.testing.assert_array_equal(below.get_xdata(), below.get_ydata())
    assert above.get_xdata()[0] == pytest.approx(18.42, abs=0.25)
    assert right.lines[1].get_ydata()[-1] == pytest.approx(23.0842, abs=1e-4)


def test_labels_are_drawn_as_typed():
    names = ["$x^$", "=1+1", "_hidden"]
    ax = jc.plot(
        jc.sweep(pd.DataFrame({"case": names, "w": [0.3, 0.4, 0.5], "c": [0.1, 0.2, 0.1]}))
    )
    assert [text.get_text() for text in ax.get_xticklabels()] == names


def test_a_held_parameter_matches_within_rounding():
    table = pd.DataFrame({"c": [0.3, 0.1 + 0.2, 0.2], "w": [0.4, 0.5, 0.6]})
    ax = jc.plot(jc.sweep(table), x="w", y="db_profit", c=0.3)
    assert sorted(x for line in ax.lines for x in line.get_xdata()) == [0.4, 0.5]


def test_legends_and_axes_are_in_the_readers_words():
    ax = jc.plot(
        jc.sweep(
            {"risk": ["db", "wsd"], "policy": ["symmetric", "no_sharing"], "bursty_df": [5, 9]}
        )
    )
    assert [text.get_text() for text in ax.figure.legends[0].get_texts()][1:3] == [
        "no sharing, database bears the risk",
        "symmetric information, device bears the risk",
    ]
    assert ax.get_xlabel() == "Degrees of freedom of bursty demand"


SAMPLED = {"samples": 16, "w": "0.3:0.5", "c": "0.1:0.2"}


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_crossed_axis_hides_no_sample(as_frame):
    def drawn(spec):
        results = jc.sweep(SAMPLED | spec)
        return jc.plot(
            results.to_pandas() if as_frame else results, x="w", color="db_profit", y="c"
        )

    panels = drawn({"s": [0.6, 1]})
    assert [ax.get_title() for ax in panels] == [f"random-user price $s$ = {s}" for s in (0.6, 1)]
    profits = jc.sweep(SAMPLED | {"s": 1}).to_pandas()["db_profit"]
    np.testing.assert_allclose(panels[1].collections[0].get_array(), profits)
    ax = drawn({"s": "0.6:1:11"})
    assert "$s$ = 0.8" in ax.get_title() and len(ax.collections[0].get_offsets()) == 16


def test_rows_at_one_place_are_rings():
    table = pd.DataFrame({"w": [0.4, 0.4, 0.5, 0.6], "c": [0.1, 0.1, 0.2, 0.3], "r": [1, 2, 3, 4]})
    ax = jc.plot(jc.sweep(table), x="w", y="c")
    first, second, *_ = ax.collections[0].get_sizes()
    assert first > 2 * second and "rings" in ax.get_title()


@pytest.mark.parametrize("as_frame", [False, True])
def test_what_is_fixed_at_other_than_its_default_is_named(as_frame):
    spec = {"risk": "wsd", "s": 0.8, "c": 0.1, "scheduled_high": 50, "scheduled_std": [4, 6]}
    results = jc.sweep(spec).to_pandas() if as_frame else jc.sweep(spec)
    assert " ".join(jc.plot(results).get_title().split()) == (
        "reservation cost $c$ = 0.1; device bears the risk; upper bound of scheduled demand = 50"
    )
    assert "$c$ = 0.1" in " ".join(jc.plot(results, row=1)[0].figure.get_suptitle().split())


def test_a_sampled_parameter_on_x_has_profit_on_y_and_one_sample_has_lines():
    results = jc.sweep(SAMPLED | {"s": [0.6, 0.8, 1]})
    ax = jc.plot(results, x="w")
    assert ax.get_ylabel().startswith("Database profit") and len(ax.lines) == 3
    (line,) = jc.plot(results, sample=5).lines
    np.testing.assert_array_equal(
        line.get_ydata(), results.to_pandas().query("sample == 5")["db_profit"]
    )
    assert line.get_linestyle() == "-"


def test_a_dataframe_may_be_cut_down_and_added_to():
    table = jc.sweep({"w": W[:8], "risk": ["db", "wsd"]}).to_pandas().query("risk == 'wsd'")
    table = table[["w", "db_profit", "network_profit"]].eval("share = db_profit / network_profit")
    np.testing.assert_array_equal(jc.plot(table, y="share").lines[0].get_ydata(), table["share"])
    with pytest.raises(jc.InputError, match=r"^To be drawn.*sweep of it\.$"):
        jc.plot(table[["w"]])


BREAK_EVEN = 0.6328


def test_a_difference_with_its_zero_marked():
    spec = {"risk": "wsd", "policy": ["contract", "no_sharing"], "w": "0.55:0.7:31"}
    results = jc.sweep(spec)
    profits = results.to_xarray()["network_profit"].to_numpy()
    for source in (results, results.to_pandas().sample(frac=1, random_state=0)):
        ax = jc.plot(source, y="network_profit", against="policy=no_sharing")
        np.testing.assert_allclose(ax.lines[0].get_ydata(), profits[0] - profits[1])
        (mark,) = ax.texts
        assert mark.xy == pytest.approx((BREAK_EVEN, 0), abs=1e-4)
        assert ax.get_ylabel() == "Difference in network profit\n(baseline: no sharing)"

    results = jc.sweep(spec | {"scheduled_std": "6:10:5"})
    mesh, zero = jc.plot(
        results, color="network_profit", against={"policy": "no_sharing"}
    ).collections
    w, std = zero.get_paths()[0].vertices.T
    assert w[std == 8] == pytest.approx(BREAK_EVEN, abs=1e-4) and mesh.norm(0) == 0.5


def test_against_a_risk_or_a_number_and_beside_a_held_value():
    results = jc.sweep({"policy": ["contract", "centralized"], "risk": ["db", "wsd"], "w": W[:8]})
    grid = results.to_xarray()["network_profit"]
    contract, centralized, _ = jc.plot(results, y="network_profit", against="risk=db").lines
    np.testing.assert_allclose(contract.get_ydata(), grid[0, 1] - grid[0, 0])
    assert not centralized.get_ydata().any()
    ax = jc.plot(results, y="network_profit", against="w=0.3", policy="contract", risk="db")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), grid[0, 0] - grid[0, 0, 0])
    for against, message in (("c=0.2", "nothing to compare"), ("policy", "one NAME=VALUE")):
        with pytest.raises(jc.InputError, match=message):
            jc.plot(results, against=against)


SITES = pd.DataFrame(
    {"site": list("aaabbb"), "policy": ["contract", "finite_menu", "finite_menu"] * 2}
).assign(items=[None, 2, 3] * 2, db_profit=[100, 101, 102, 10, 13, 15.0])


def heights(ax):
    return {
        line.get_label(): line.get_ydata().tolist()
        for line in ax.lines
        if line.get_label()[0] != "_"
    }


def test_labels_pair_rows_that_no_parameter_tells_apart():
    ax = jc.plot(SITES[::-1], x="items", against="policy=contract")
    assert heights(ax) == {"site = a": [1, 2], "site = b": [3, 5]} and not ax.texts
    with pytest.raises(jc.InputError, match="not clear which to subtract"):
        jc.plot(SITES.drop(columns="site"), x="items", against="policy=contract")
    ax = jc.plot(SITES, x="items", against="site=a")
    assert heights(ax) == {"contract": [-90, -90], "finite menu": [-88, -87]}


def test_a_row_without_items_is_drawn_at_each():
    assert heights(jc.plot(SITES, x="items", site="b")) == {
        "contract": [10, 10],
        "finite menu": [13, 15],
    }
    crossed = SITES.query("site == 'a'").merge(pd.DataFrame({"w": [0.3, 0.4, 0.5]}), how="cross")
    assert list(heights(jc.plot(crossed, y="db_profit"))) == [
        "contract",
        "finite menu, items = 2",
        "finite menu, items = 3",
    ]


def test_markets_crossed_with_a_number_keep_their_result_on_y():
    random = np.random.default_rng(0)
    markets = pd.DataFrame({"site": list("ab") * 10, "scheduled_mean": random.uniform(20, 40, 20)})
    markets = markets.assign(
        scheduled_std=random.uniform(3, 6, 20), scheduled_low=random.choice([1, 2], 20)
    )
    ax = jc.plot(
        jc.sweep(markets.merge(pd.DataFrame({"w": W[:3]}), how="cross")), x="w", y="db_profit"
    )
    assert list(heights(ax)) == ["site = a", "site = b"]


def test_derived_bounds_are_no_axes_and_a_base_on_an_axis_is_zero():
    results = jc.sweep(jc.sweep({"scheduled_std": "2:8:7"}).settings())
    profits = results.to_pandas()["db_profit"]
    np.testing.assert_array_equal(jc.plot(results).lines[0].get_ydata(), profits)
    ax = jc.plot(results, against="scheduled_std=4")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), profits - profits[2])
    assert not ax.texts
