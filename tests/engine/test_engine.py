"""Plans, kernels and chunks."""

import itertools
import threading
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcontract as jc
from jaxcontract.engine import compiler
from jaxcontract.engine.backend import MANY_ROWS, choose_backend
from jaxcontract.engine.engine import Engine
from jaxcontract.engine.passes import quickest
from jaxcontract.engine.plan import plan
from jaxcontract.jobs.bench import workload
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options
from tests import oracle

pytestmark = pytest.mark.kernels("profits")


def block_of(settings):
    loaded = load_settings(settings)
    return loaded.block(0, loaded.rows)


@given(st.integers(1, 30_000), st.booleans(), st.integers(1, 64))
def test_a_plan_takes_each_row_once_whatever_the_cores(count, menus, cores):
    spec = {"policy": ["contract", "no_sharing"], "bursty_df": [30, 1, 2, np.nan]}
    block = block_of({"w": np.linspace(0.3, 0.7, count // 4 + 1), **spec})
    backend = choose_backend(Options(menus=menus))
    own, others = (
        [
            (each.rows.tolist(), each.expected_rows)
            for each in plan(block, on, quickest, menus=menus)
        ]
        for on in (backend, replace(backend, cores=cores))
    )
    assert own == others
    assert np.array_equal(np.sort(np.hstack([rows for rows, _ in own])), range(block.rows))


def test_no_chunk_waits_for_another(monkeypatch):
    """One chunk is held in its first stage until the other has come through its last."""

    def holding(kernel, *arguments):
        if first.acquire(blocking=False):
            assert other_is_done.wait(30)
        found = real(kernel, *arguments)
        if "db_profit" in found.columns:
            other_is_done.set()
        return found

    real, first, other_is_done = compiler.Kernel.__call__, threading.Lock(), threading.Event()
    monkeypatch.setattr(compiler.Kernel, "__call__", holding)
    assert jc.sweep({"risk": ["db", "wsd"], "policy": "symmetric"}).counts == {"ok": 2}


def test_idle_threads_take_calls_of_a_lone_chunk(monkeypatch):
    """The first two calls of the solver each go on only once the other has begun."""

    def meeting(kernel, count, lines, shared):
        if shared and next(calls) < 2:
            both.wait(30)
        return real(kernel, count, lines, shared)

    spec = {"w": np.linspace(0.3, 0.7, 110), "policy": "symmetric"}
    expected = jc.sweep(spec).to_pandas()
    real, calls, both = compiler.Kernel.__call__, itertools.count(), threading.Barrier(2)
    monkeypatch.setattr(compiler.Kernel, "__call__", meeting)
    assert jc.sweep(spec).to_pandas().equals(expected)


@pytest.mark.slow
def test_two_tiers_of_kernel_serve_every_length_and_risk():
    def sweep(count, risk):
        jc.sweep({"w": np.linspace(0.3, 0.7, count), "risk": risk})

    sweep(1, "db"), sweep(513, "db")
    before = set(compiler._kernels)
    for count in (2, 512, 9000, 70_000):
        sweep(count, "wsd")
    assert set(compiler._kernels) == before


LARGE = {
    "march": {},
    "to a cutoff": {"policy": "cutoff_contract", "risk": "wsd"},
    "general": {"bursty_df": 1.7},
    "closed form": {"bursty_df": 2.0},
    "no_sharing": {"policy": "no_sharing"},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "menus"),
    [
        *itertools.product(["march", "to a cutoff"], [False, True]),
        # These take long to compile. Smaller kernels check their other passes, in wide settings.
        *[("general", True), ("closed form", True), ("no_sharing", False)],
    ],
)
def test_the_kernels_of_large_sweeps_are_right(kind, menus):
    """Wide settings fall into small groups, which get the kernels that are quick to compile."""
    settings = workload(MANY_ROWS + 7, 5, mixed=True).assign(**LARGE[kind])
    results, some = jc.sweep(settings, menus=menus), slice(None, None, 30)
    answers = {name: column[some] for name, column in results.to_pandas().items()}
    answers |= {name: np.stack(answers[name]) for name in ("reservation", "fee") if menus}
    assert results.counts == {"ok": len(settings)}
    assert oracle.errors(settings[some], answers).max(axis=None) <= 1


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_call_is_halved_when_a_device_runs_out(monkeypatch, kind):
    real, room, sizes = compiler.Kernel.__call__, 16, []

    def cramped(kernel, count, lines, shared):
        if shared:  # the solving stage
            sizes.append(lines.shape[1])
            if sizes[-1] > room:  # a CPU has no memory limit of its own to run into
                raise kind("RESOURCE_EXHAUSTED: Out of memory")
        return real(kernel, count, lines, shared)

    block = block_of({"w": np.linspace(0.3, 0.7, 110), "policy": "symmetric"})
    expected = Engine(Options()).solve(block)
    monkeypatch.setattr(compiler.Kernel, "__call__", cramped)
    engine = Engine(Options())
    np.testing.assert_allclose(engine.solve(block)["db_profit"], expected["db_profit"], rtol=1e-11)
    assert set(sizes) == {32, 16} and sizes.count(16) == 7
    room = 0
    with pytest.raises(jc.JobError, match="too little memory"):
        engine.solve(block)
    room = 1  # once memory is free again, the engine works
    assert not engine.solve(block)["status"].any()
