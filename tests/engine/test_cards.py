"""The GPU's back end, with CPU devices in the place of the cards."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcontract as jc
from jaxcontract.engine.kernels import rows_to_copy
from jaxcontract.jobs.bench import workload
from jaxcontract.settings.options import Options
from tests import agreement
from tests.engine import stand_ins
from tests.helpers import log_of
from tests.oracle.logs import random_log

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def on_cards():
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning, stand_ins.start) as process:
        yield lambda *call, **options: process.submit(*call, **options).result()


def assert_even(traffic, devices, rows):
    shares = np.bincount(*np.transpose(traffic.rows), devices) / (rows / devices)
    assert 0.95 <= min(shares) <= max(shares) <= 1.25


def assert_as_on_a_cpu(table, found, options):
    expected = agreement.solved(table, options)
    is_ok = expected["status"] == jc.Status.OK
    np.testing.assert_array_equal(found["status"], expected["status"])
    for name, values in found.items():
        np.testing.assert_array_equal(np.isnan(values), np.isnan(expected[name]), name)
    for name in ("scheduled_low", "scheduled_high"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-14)
    gaps = agreement.gaps(table, found, expected, options.dtype)
    assert np.maximum(*gaps)[is_ok].max() <= 1


@given(st.integers(1, 2**16))
def test_little_padding_is_copied(rows):
    assert rows <= rows_to_copy(rows) <= max(1.125 * rows, 4)


@slow
@pytest.mark.parametrize(
    ("devices", "rows"), [(1, 150_000), (2, 150_000), (3, 10**6), (8, 150_000)]
)
def test_menus_are_shared_evenly_and_little_else_comes_back(on_cards, devices, rows):
    table, options = workload(rows, 8, mixed=True), Options(menus=True, types=33)
    every = rows // 500 + 3
    found, traffic = on_cards(stand_ins.sweep, table, options, devices, every=every)
    assert_even(traffic, devices, len(table))
    assert 1 <= sum(traffic.bytes_back) / (len(table) * 2 * options.types * 8) <= 1.3
    assert len(traffic.sizes) <= 3 * len(table) / 2**14  # round trips for each chunk
    assert_as_on_a_cpu(table[::every], found, options)


@slow
def test_profits_of_invalid_rows_and_of_rows_that_the_march_hands_on(on_cards):
    table = workload(300, 9, mixed=True)
    table.loc[::7, "w"], table.loc[::11, "scheduled_std"], table.loc[::5, "bursty_df"] = 2, -1, 1.9
    found, _ = on_cards(stand_ins.sweep, table, Options(), 3)
    assert set(found["status"]) == {0, 1, 2}
    assert_as_on_a_cpu(table, found, Options())


@slow
def test_a_row_that_float32_cannot_hold_is_refused_as_on_a_cpu(on_cards):
    table = pd.DataFrame({"policy": "symmetric", "r": 1.0, "w": [0.5, 0.8 - 1e-9]})
    options = Options(dtype="float32")
    found, _ = on_cards(stand_ins.sweep, table, options, 3)
    assert found["status"].tolist() == [jc.Status.OK, jc.Status.INACCURATE]
    assert_as_on_a_cpu(table, found, options)


@slow
def test_a_lack_of_memory_costs_one_halving(on_cards):
    table = workload(2 * 2**16, 9).assign(policy="symmetric")
    found, traffic = on_cards(stand_ins.sweep, table, Options(), 2, every=500, failures=1)
    assert traffic.sizes == [2**15] + [2**14] * 4
    assert_even(traffic, 2, len(table))
    assert_as_on_a_cpu(table[::500], found, Options())

    # Where the compiler's figure shows that a call cannot fit, it is never made.
    _, traffic = on_cards(stand_ins.sweep, table, Options(), 2, every=500, memory=10**7)
    assert len(set(traffic.sizes)) == 1 and traffic.sizes[0] < 2**14


@slow
def test_price_lists_are_shared_evenly(on_cards):
    table = workload(9, 9, mixed=True).assign(policy="finite_menu", items=3)
    found, traffic = on_cards(stand_ins.sweep, table, Options(), 3)
    assert_even(traffic, 3, len(table))
    assert not found["status"].any()
    np.testing.assert_allclose(found["db_profit"], jc.sweep(table).to_pandas()["db_profit"], 1e-4)


@slow
def test_lists_from_a_log_are_shared_evenly_within_the_memory(on_cards):
    log, w = log_of(*random_log(np.random.default_rng(5), 200)), np.linspace(0.3, 0.6, 12)
    profits, traffic = on_cards(stand_ins.fit_menu, log, 3, 3 * 10**8, items=3, w=w)
    assert_even(traffic, 3, len(w))
    assert 1 < max(traffic.sizes) <= 4
    np.testing.assert_allclose(profits, jc.fit_menu(log, items=3, w=w).db_profit)
