"""Every kind of kernel, through XLA's real GPU compiler. `make test-gpu` runs this."""

import re
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.sharding import SingleDeviceSharding
from scipy import stats

import jaxcontract as jc
from jaxcontract.api import dispatch
from jaxcontract.engine.backend import GpuBackend
from jaxcontract.engine.calls import Caller
from jaxcontract.engine.engine import Engine
from jaxcontract.jobs.bench import workload
from jaxcontract.logs.menus import search
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options
from tests.gpu import deviceless
from tests.gpu.kinds import KINDS
from tests.helpers import log_of

both_precisions = pytest.mark.parametrize("dtype", ["float64", "float32"])

_MOST_SPILLED_BYTES = 2048


@pytest.fixture
def kernels(monkeypatch, capfd):
    """The kernels that a test calls. None may call the host, or spill many of its registers."""
    yield (called := deviceless.compile_only(monkeypatch))
    assert called
    for text in map(jax.stages.Compiled.as_text, set(called)):
        assert not re.search(r"callback|infeed|outfeed|is_host_transfer|all-(gather|reduce)", text)
    log = capfd.readouterr().err
    spills = map(int, re.findall(r"(\d+) bytes spill stores", log))
    assert max(spills, default=0) <= _MOST_SPILLED_BYTES


def usable(gigabytes):
    """JAX takes three quarters of a card."""
    return gigabytes * 750_000_000


def solve(changes, options, rows, devices=1, gigabytes=80):
    backend = GpuBackend(deviceless.a100s(devices), options, usable(gigabytes))
    settings = load_settings(workload(rows, 0, mixed=True).assign(**changes))
    Engine(options, backend).solve(settings.block(0, rows))


def assert_fits(kernels, gigabytes, *, is_limited):
    """A call from each thread fits at once. Where memory is the limit, they use much of it."""
    used = [each.memory_analysis() for each in kernels]
    sizes = (
        each.argument_size_in_bytes + each.output_size_in_bytes + each.temp_size_in_bytes
        for each in used
    )
    assert 0.2 * is_limited < GpuBackend.threads * max(sizes) / usable(gigabytes) < 1


@both_precisions
@pytest.mark.parametrize("menus", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_kernels_of_a_sweep(kernels, kind, menus, dtype):
    solve(KINDS[kind], Options(menus=menus, dtype=dtype), 2**14 if menus else 2**16)
    assert_fits(kernels, 16, is_limited=False)


def test_a_short_call_on_several_cards(kernels):
    solve({"policy": "symmetric"}, Options(menus=True), 41, devices=3)
    pad, _, trim = kernels
    assert pad.input_shardings[0][0].num_devices == 3 and trim.out_info["fee"].shape == (42, 257)


@pytest.mark.parametrize("gigabytes", [16, 80])
@pytest.mark.parametrize(
    ("changes", "types"),
    [({"bursty_df": 1.9}, 2**20 + 1), ({"policy": "finite_menu", "items": 32}, 257)],
)
def test_the_largest_kernels_fit_a_card(kernels, changes, types, gigabytes):
    solve(changes, Options(menus=True, types=types), 64, gigabytes=gigabytes)
    assert_fits(kernels, gigabytes, is_limited=False)


def test_calls_shrink_to_a_small_card(kernels):
    solve({"bursty_df": 1.9}, Options(menus=True), 2**14, gigabytes=1)
    assert_fits(kernels, 1, is_limited=True)


@pytest.mark.parametrize("gigabytes", [16, 80])
@pytest.mark.parametrize("items", [8, 32])
def test_the_search_for_a_log(kernels, monkeypatch, items, gigabytes):
    caller = Caller(GpuBackend(deviceless.a100s(2), Options(), usable(gigabytes)))
    monkeypatch.setattr(search, "_caller", lambda: caller)
    jc.fit_menu(log_of([1, 5, 9, 2, 7], [0, 2, 4, 1, 3]), items=items)
    assert_fits(kernels, gigabytes, is_limited=False)


@both_precisions
@pytest.mark.parametrize("items", [4, 257])
def test_evaluating_lists(kernels, monkeypatch, items, dtype):
    caller = Caller(GpuBackend(deviceless.a100s(1), Options(), usable(16)))
    monkeypatch.setattr(dispatch, "_caller", lambda: caller)
    sizes = np.arange(items, dtype=dtype)
    with jax.enable_x64(dtype == "float64"):
        jc.evaluate(jc.Market(), SimpleNamespace(reservation=sizes, fee=sizes))
    assert_fits(kernels, 16, is_limited=False)


@pytest.mark.parametrize(
    "changes",
    [
        {"scheduled_family": "skewed", "bursty_family": "skewed"},
        {"scheduled_family": "three"},
        {"scheduled_family": "many", "bursty_family": "three"},
        {"bursty_family": "skewed", "policy": "no_sharing"},
        {"scheduled_family": "three", "policy": "symmetric"},
        {"scheduled_family": "three", "policy": "finite_menu", "items": 32},
    ],
)
def test_demand_of_ones_own(kernels, changes):
    """It is solved in float64 whatever the precision of the results."""
    demands = {
        "three": jc.Discrete([20, 30, 45]),
        "many": jc.Discrete(range(99)),
        "skewed": stats.gamma(14),
    }
    options = Options(menus=True)
    backend = GpuBackend(deviceless.a100s(2), options, usable(16))
    Engine(options, backend).solve(load_settings(changes, demands=demands).block(0, 1))
    assert_fits(kernels, 16, is_limited=False)


def _profit(market):
    return jc.solve(market).db_profit.sum()


def _verify(market):
    return [jc.verify(market, each) for each in (jc.solve(market), jc.finite_menu(market, items=3))]


FUNCTIONS = {
    "gradient": jax.grad(_profit),
    "item": partial(jc.item, xi=30.0),
    "simulate": partial(jc.simulate, key=0, devices=2, pooling="cash", replenish_cost=0.3),
    "pool": partial(jc.pool, xi=[[25.0, 31.0]], replenish_cost=0.3),
    "solve, finite_menu and verify": _verify,
}


@both_precisions
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_functions_on_markets(kernels, name, dtype):
    card = SingleDeviceSharding(deviceless.a100s(1)[0])
    market = jax.tree.map(lambda _: jax.ShapeDtypeStruct((64,), dtype, sharding=card), jc.Market())
    kernels.append(jax.jit(FUNCTIONS[name]).lower(market).compile())
