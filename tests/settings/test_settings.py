"""Sweep files, dicts and NAME=VALUES."""

import itertools
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

from jaxcontract import InputError
from jaxcontract.settings.load import load_settings
from tests.helpers import ROOT


def column(settings, name, start=0, stop=None):
    block = settings.block(start, stop or settings.rows)
    return np.broadcast_to((block.numbers | block.words)[name], block.rows).tolist()


def values(spec):
    return column(load_settings({"w": spec}), "w")


def test_ranges_keep_their_ends_and_typed_values():
    assert values({"from": 0, "to": 0.3, "step": 0.1}) == [0, 0.1, 0.2, 0.3]
    assert values({"from": 1.3, "to": 0, "step": -0.5}) == [1.3, 0.8, 0.3]
    assert values({"from": 0, "to": 1, "step": 1 / 3}) == [0, 1 / 3, 2 / 3, 1]
    assert values({"from": 0.001, "to": 100, "count": 6, "log": True}) == [
        0.001,
        0.01,
        0.1,
        1,
        10,
        100,
    ]
    assert values({"from": 1e-30, "to": 3e-30, "count": 3}) == pytest.approx(
        [1e-30, 2e-30, 3e-30], rel=1e-15, abs=0
    )
    assert column(load_settings(None, ["w=0.25:0.75:101"]), "w")[9:11] == [0.295, 0.3]


@given(
    st.integers(-999, 999), st.integers(-99, 99).filter(bool), st.integers(0, 50), st.integers(0, 6)
)
def test_a_range_gives_the_decimals_that_one_would_type(start, step, steps, digits):
    typed = [float(Decimal(start + n * step).scaleb(-digits)) for n in range(steps + 1)]
    ends = {"from": typed[0], "to": typed[-1]}
    assert values(ends | {"step": float(Decimal(step).scaleb(-digits))}) == typed
    assert values(ends | {"count": steps + 1}) == typed


@given(st.integers(0, 23), st.integers(1, 24))
def test_any_stretch_of_a_grid_follows_from_its_row_numbers(start, length):
    axes = {"c": [0.1, 0.2, 0.3], "r": [2.0], "w": [0.4, 0.5], "s": [0.6, 0.7, 0.8, 0.9]}
    stop, settings = min(start + length, 24), load_settings(axes)
    rows = zip(*(column(settings, name, start, stop) for name in axes), strict=True)
    assert list(rows) == list(itertools.product(*axes.values()))[start:stop]


def test_a_huge_grid_is_never_materialised():
    settings = load_settings(None, ["w=0:1:1000001", "c=0:1:100001"])
    assert column(settings, "c", settings.rows - 2) == [0.99999, 1]


@pytest.mark.parametrize("design", ["sobol", "random"])
def test_samples_depend_on_the_seed_alone(design):
    def sampled(seed):
        return load_settings(
            None, ["samples=1024", f"design={design}", f"seed={seed}", "w=2:3", "c=1:100:log"]
        )

    w, c = (np.array(column(sampled(1), name)) for name in "wc")
    assert (
        column(sampled(1), "w", 700, 900)
        == w[700:900].tolist()
        != column(sampled(2), "w", 700, 900)
    )
    unit = np.column_stack([w - 2, np.log10(c) / 2])
    assert qmc.discrepancy(unit) < (2e-6 if design == "sobol" else 2e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("design", ["sobol", "random"])
def test_a_block_may_lie_within_one_sample(design):
    settings = load_settings(None, ["samples=4", f"design={design}", "w=2:3", "c=0.1,0.2,0.3"])
    assert column(settings, "w", 6, 9) == column(settings, "w")[6:9]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_sweep_files_however_they_were_saved(tmp_path, encoding, line_end):
    path = tmp_path / "sweep.toml"
    path.write_bytes(
        '# ξ\nW = [0.4, 0.5]\nRisk = "WSD"\nc = 0.1\n'.replace("\n", line_end).encode(encoding)
    )
    expected = load_settings({"w": [0.4, 0.5], "risk": "wsd", "c": [0.2, 0.3]}).describe()
    assert load_settings(path, ["c=0.2,0.3"]).describe() == expected


def test_the_examples_load():
    assert all(load_settings(path).rows > 1 for path in (ROOT / "sweeps").iterdir())


def test_defaults_are_reported_only_where_they_are_used():
    defaulted = load_settings(
        {"scheduled_family": "exponential", "scheduled_scale": 2, "w": 0.4}
    ).defaulted
    assert defaulted["c"] == 0.2 and defaulted["scheduled_high"] is None
    assert not {"w", "scheduled_mean", "bursty_mean"} & set(defaulted)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"bursty_dof": 3}, "Did you mean 'bursty_df'"),
        ({"w": 1, "W": 2}, "given twice"),
        ({"risk": ["db", "wds"]}, "Unknown risk 'wds'"),
        ({"w": "half"}, "Cannot read w=half"),
        ({"w": ["0.5"]}, "the number itself"),
        ({"scheduled_variance": 64}, "Did you mean 'scheduled_std'. That is the square root"),
        ({"spread": 8}, r"Did you mean 'scheduled_std'\?$"),
        ({"items": 3}, "policy contract does not use it"),
        ({"policy": "finite_menu"}, "needs items"),
        ({"policy": "finite_menu", "items": [2, 33]}, "from 1 to 32, not 33"),
        ({"policy": "finite_menu", "items": "1:2:3"}, "not 1.5"),
        ({"policy": "finite_menu", "items": "1:8", "samples": 4}, "cannot be sampled"),
        (pd.DataFrame({"policy": "finite_menu", "Items": [2, 0]}), r"row 1 \(items\).*not 0"),
        (pd.DataFrame({"policy": "finite_menu", "items": [2, None]}), "row 1 .*an empty value"),
        (pd.DataFrame({"scheduled_variance": [64]}), "Did you mean 'scheduled_std'"),
        (pd.DataFrame({"w": [0.5], "db_profit": [1]}), r"results.settings\(\)"),
        ({"w": True}, "Expected a number"),
        ({"w": [[0.5]]}, "Expected a number"),
        ({"w": []}, "no values"),
        ({"w": {"from": 0, "to": 1}}, "needs a count"),
        ({"w": {"from": 0, "to": 1, "cuont": 3}}, "Did you mean 'count'"),
        ({"w": {"from": 0, "to": 1, "step": -0.1}}, "never gets"),
        ({"w": {"from": 0, "to": 1, "count": 1}}, "at least 2"),
        ({"w": {"from": 0, "to": 1, "count": 0.1}}, "not a step"),
        ({"w": {"from": 0, "to": 1, "count": 3, "log": True}}, "logarithmic"),
        ({"w": {"from": 0, "to": 1, "step": 1e-300}}, "larger step"),
        ({"samples": 8, "w": 0.5}, "no range is sampled"),
        ({"bursty_mean": 3}, "does not use it"),
        ({"bursty_family": ["chi_square", "normal"], "bursty_mean": 3}, "needs bursty_std"),
        ({name: {"from": 0, "to": 1, "count": 10**6} for name in "rswc"}, "the limit is"),
        ([0.5], "must be a DataFrame"),
    ],
)
def test_mistakes_are_explained(spec, message):
    with pytest.raises(InputError, match=message):
        load_settings(spec)


def test_text_is_read_as_on_the_command_line():
    texts = {"w": "0.3:0.7:5", "risk": "db,wsd", "c": "0.1:0.2:log", "samples": "4", "r": " 2"}
    typed = load_settings(None, map("=".join, texts.items()))
    assert load_settings(texts).describe() == typed.describe() and typed.rows == 40


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c = 0.1\n" + "a." * 20_000 + "b = 1", "line 2 has more than 8 dotted parts"),
        ("[" + '\'a\' . "\\"" .' * 5 + "b]", "line 1 has more than 8 dotted parts"),
        ('x = """ \\""" " """\nw = {' + "a." * 8 + "b = 1}", "line 2 has more than 8"),
        ("".join(f"[t{n}]\n" for n in range(10_001)), "more than 10,000 keys"),
        ("a." * 7 + "b = 1", "Unknown parameter 'a'"),
        ('w = "' + '\\"' * 100_000, "not valid TOML"),
        ("x" * 10**5 + " = 1", "Unknown parameter 'xxx"),
    ],
    ids=["dotted", "quoted", "inline", "many", "at the limit", "open string", "long"],
)
def test_a_sweep_file_with_absurd_keys_is_refused_briefly(tmp_path, text, message):
    (tmp_path / "sweep.toml").write_text(text)
    with pytest.raises(InputError, match=message) as refusal:
        load_settings(tmp_path / "sweep.toml")
    assert len(str(refusal.value)) < 700


def test_dots_in_comments_and_numbers_are_no_keys(tmp_path):
    text = f"# {'a.=' * 20_000}{'a.' * 20}\nw.from = 0.3\nw.to = 0.7\nw.count = 2\n"
    (tmp_path / "sweep.toml").write_text(f"{text}c = {[0.1] * 20_000}")
    assert load_settings(tmp_path / "sweep.toml").rows == 40_000
