"""Kernels and chunks."""

import jax
import numpy as np
import pytest

import jaxcontract as jc
from jaxcontract.engine import compiler
from jaxcontract.engine.engine import Engine
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options

pytestmark = pytest.mark.kernels("profits")


@pytest.mark.slow
def test_two_tiers_of_kernel_serve_every_length_and_risk():
    def sweep(count, risk):
        jc.sweep({"w": np.linspace(0.3, 0.7, count), "risk": risk})

    sweep(1, "db"), sweep(513, "db")
    before = set(compiler._kernels)
    for count in (2, 512, 9000, 70_000):
        sweep(count, "wsd")
    assert set(compiler._kernels) == before


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_chunk_is_halved_when_a_device_runs_out(monkeypatch, kind):
    real, room = compiler.Kernel.__call__, 16

    def cramped(kernel, count, records, *scalars):
        tiles, _, rows = records[0].lines.shape
        if tiles * rows > room:  # a CPU has no memory limit of its own to run into
            raise kind("RESOURCE_EXHAUSTED: Out of memory")
        return real(kernel, count, records, *scalars)

    block = load_settings({"w": np.linspace(0.3, 0.7, 110), "policy": "symmetric"}).block(0, 110)
    expected = Engine(Options()).solve(block)
    monkeypatch.setattr(compiler.Kernel, "__call__", cramped)
    engine = Engine(Options())
    np.testing.assert_allclose(engine.solve(block)["db_profit"], expected["db_profit"], rtol=1e-11)
    assert engine.chunks.most_rows == 16
    room, engine.chunks.most_rows = 0, 1
    with pytest.raises(jc.JobError, match="too little memory"):
        engine.solve(block)
