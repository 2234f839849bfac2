"""Every kind of picture of results is fit for a paper: plain words, and vector files.

The pictures of logs and the paper's own figures get the same checks beside their other tests.
"""

import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import rcParams
from matplotlib.backends.backend_pdf import PdfPages

import jaxcontract as jc
from jaxcontract.cli.main import run
from jaxcontract.jobs.bench import RANDOM_WORKLOAD
from jaxcontract.model.terms import BY_ITEM, OUTPUTS
from jaxcontract.plots.bench import draw_bench
from jaxcontract.plots.style import axis_label, phrase, value_words
from jaxcontract.settings.parameters import RESULT_NAMES, WITH_ITEMS, WORDS
from tests.helpers import STORED
from tests.plots.checks import CHECKS, check_figure, check_file, code_names

pytestmark = pytest.mark.kernels("menus")

GRID = {"scheduled_std": [4, 6, 8], "bursty_df": [10, 20]}
SAMPLED = {"samples": 8, "w": "0.3:0.5", "c": "0.1:0.2", "min_profit": "0:1"}
POLICIES = {"policy": ["contract", "no_sharing"], "risk": ["db", "wsd"]}
KINDS = {
    "lines": (POLICIES | {"w": [0.4, 0.5, 0.9], "scheduled_high": 50}, {}),
    "lines for a number": (GRID, {"y": "wsd_profit"}),
    "categories": (POLICIES, {"y": "mean_reservation"}),
    "statuses": ({"w": [0.4, 0.9]}, {"x": "status"}),
    "maps": (GRID | {"risk": ["db", "wsd"], "min_profit": [0, 1]}, {}),
    "difference": (POLICIES | GRID, {"against": "policy=no_sharing", "risk": "wsd"}),
    "coloured scatter": (SAMPLED, {"color": "error_estimate"}),
    "result against result": (SAMPLED, {"x": "db_profit", "y": "network_profit"}),
    "menu": (POLICIES | GRID, {"row": 7}),
}


def figure_of(*arguments, **choices):
    return np.ravel(jc.plot(*arguments, **choices))[0].figure


def test_the_check_finds_names_from_the_code():
    assert code_names("Profit (db_profit) at w = 1, wsd, xi") == ["db_profit", "w", "wsd", "xi"]
    assert not code_names(r"Device's fee at price $w$ and type $\xi$")


def test_every_column_and_every_value_has_words():
    texts = [axis_label(name) for name in (*WITH_ITEMS, *RESULT_NAMES, *BY_ITEM, "sample_index")]
    texts += [phrase(name, 1.5) for name in (*WITH_ITEMS, *OUTPUTS) if name not in WORDS]
    texts += [phrase(name, word) for name, words in WORDS.items() for word in words]
    texts += [value_words("status", str(status)) for status in jc.Status]
    texts += [phrase("bursty_family", "log_bursty_0")]
    assert [text for text in texts if code_names(text)] == []


@pytest.mark.parametrize("kind", KINDS)
def test_pictures_of_a_sweep(kind):
    settings, choices = KINDS[kind]
    check_figure(figure_of(jc.sweep(settings), **choices))


def test_the_menu_of_a_solution():
    items = {"xi": [1, 2], "reservation": [2, 3], "fee": [1, 2], "cutoff": 1, "status": 0}
    solution = SimpleNamespace(**items, policy="cutoff_contract", risk="wsd", _is_discrete=False)
    check_figure(figure_of(solution))


def test_only_a_dense_map_of_a_dataframe_is_an_image():
    table = pd.MultiIndex.from_product([range(150), range(150)], names=["w", "c"]).to_frame()
    check_figure(figure_of(table.eval("db_profit = w * c")), images=1)


@pytest.mark.parametrize("workload", [RANDOM_WORKLOAD, "policy=no_sharing risk=wsd bursty_df=4,8"])
def test_the_picture_of_a_benchmark(workload):
    measurements = [
        SimpleNamespace(dtype=dtype, rows=rows, settings_per_second=10 * rows)
        for dtype in ("float64", "float32")
        for rows in (100, 1000)
    ]
    machine = {"processor": "A processor", "cores": "2", "devices": "1 × cpu"}
    report = SimpleNamespace(
        work="Profits only", workload=workload, machine=machine, measurements=measurements
    )
    check_figure(draw_bench(report))


@pytest.mark.parametrize("ending", CHECKS)
def test_the_plot_command_writes_the_same_vector_file_each_time(tmp_path, ending):
    first, second = tmp_path / f"first.{ending}", tmp_path / f"second.{ending}"
    for path in (first, second):
        assert run(["plot", str(STORED / "version_1"), "--out", str(path)]) == 0
    check_file(first)
    assert first.read_bytes() == second.read_bytes()


def test_the_users_own_settings_and_documents_are_left_alone():
    figure = figure_of(pd.DataFrame({"w": [0.4, 0.5], "db_profit": [1, 2]}))
    check_figure(figure, ["pdf"])
    assert rcParams["pdf.fonttype"] == 3
    with PdfPages(stream := io.BytesIO()) as pages:
        pages.savefig(figure)
    assert b"/Type3" in stream.getvalue()


def test_a_label_beside_a_symbol_is_not_read_as_mathematics():
    table = pd.DataFrame({"$a_": "$x^$ & 5%", "c": 0.1, "w": [0.4, 0.5], "db_profit": [1, 2]})
    ax = jc.plot(table, fixed={"$a_": "$x^$ & 5%"})
    assert ax.get_title() == r"\$a_ = \$x^\$ & 5%; reservation cost $c$ = 0.1"
    ax.figure.savefig(io.BytesIO(), dpi=30)
