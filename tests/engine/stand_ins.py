"""The GPU's back end on CPU devices. Each function runs in a process that has eight of them."""

from contextlib import contextmanager

import jax
import numpy as np
import pytest

import jaxcontract as jc
from jaxcontract.engine import backend, compiler, kernels
from jaxcontract.engine.backend import GpuBackend
from jaxcontract.engine.calls import Caller
from jaxcontract.engine.engine import Engine
from jaxcontract.logs.menus import search
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options
from jaxcontract.store.layout import Layout


def start():
    jax.config.update("jax_num_cpu_devices", 8)
    # A CPU works through every price list that pads a call, so calls get less padding.
    backend._GPU_LIST_ITEMS = 64


class Traffic:
    """What went to the solving kernels, and what came back."""

    def __init__(self):
        self.rows, self.sizes, self.bytes_back = [], [], []


@contextmanager
def watched(devices, failures=0):
    """The first so many calls of a solving kernel run out of memory."""

    def call(kernel, *arguments):
        if len(arguments) == 3:  # the others only add padding, or cut it off
            lines = np.asarray(arguments[1])
            traffic.sizes.append(lines.shape[1] // devices)
            if next(failing, False):
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            for device, own in enumerate(np.split(lines.sum(0, where=lines > 0), devices)):
                traffic.rows.append((device, len(np.unique(own))))  # padding repeats a row
        return real_call(kernel, *arguments)

    def fetch(arrays, devices):
        traffic.bytes_back.extend(each.nbytes for each in jax.tree.leaves(arrays))
        return real_fetch(arrays, devices)

    traffic, failing = Traffic(), iter([True] * failures)
    real_call, real_fetch = compiler.Kernel.__call__, kernels.fetch_from_devices
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler.Kernel, "__call__", call)
        patch.setattr(kernels, "fetch_from_devices", fetch)
        yield traffic


def cards(devices, options, memory=2**34):
    return GpuBackend(tuple(jax.devices("cpu")[:devices]), options, memory)


def sweep(spec, options, devices, *, every=1, failures=0, memory=2**34):
    """The answers of every so many rows, and the traffic. It goes part by part, as a job does."""
    settings, kept = load_settings(spec), []
    engine, layout = (
        Engine(options, cards(devices, options, memory)),
        Layout.choose(settings, options),
    )
    with watched(devices, failures) as traffic:
        for start, stop in map(layout.span, layout.parts):
            outputs = engine.solve(settings.block(start, stop))
            kept.append(
                {name: each[-start % every :: every].copy() for name, each in outputs.items()}
            )
    return jax.tree.map(lambda *parts: np.concatenate(parts), *kept), traffic


def fit_menu(log, devices, memory, **options):
    caller = Caller(cards(devices, Options(), memory))
    with pytest.MonkeyPatch.context() as patch, watched(devices) as traffic:
        patch.setattr(search, "_caller", lambda: caller)
        return jc.fit_menu(log, **options).db_profit, traffic
