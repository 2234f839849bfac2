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
def render_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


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
        assert isinstance(mesh, QuadMesh) and f"subscriber price r = {place + 1}" in ax.get_title()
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
    assert isinstance(ax.collections[0], PathCollection) and "r also varies" in ax.get_title()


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
        "symmetric, device bears the risk",
    ]
    assert ax.get_xlabel() == "Degrees of freedom of bursty demand (bursty_df)"
