"""`jc.sweep` beside the peers, on the same random settings."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcontract as jc
from benchmarks.obvious_jax import with_obvious_jax
from benchmarks.peers import with_numba, with_scipy
from benchmarks.timing import race, report
from jaxcontract.jobs.bench import workload
from jaxcontract.plots.files import save
from jaxcontract.plots.style import COLORS, new_figure, tidy

_SLOW_ROWS, _CHECKED_ROWS, _FINER = 1024, 128, 8
"""The slow peers get the first rows only. Their cost for each row does not depend on the count."""

_ALLOWED = {"jaxcontract": 1e-7}
_PEERS_ALLOWED = 1e-4
"""The peers have no error control, so their hardest rows miss our tolerance."""


def run(picture: Path | None) -> None:
    rates = {}
    for menus, rows, types in ((True, 16_384, 257), (False, 65_536, 65)):
        for mixed in (False, True):
            title = f"{'Menus' if menus else 'Profits only'}, {'mixed' if mixed else 'plain'}"
            print(f"{title}: {rows:,} rows, times the speed of the Numba peer on {types} types")
            rates[title] = _race(workload(rows, 1, mixed), menus, types)
    if picture:
        _draw(rates, picture)


def _with_jaxcontract(table: pd.DataFrame, menus: bool) -> tuple[Any, ...]:
    results = jc.sweep(table, menus=menus, progress=False)
    assert results.counts == {"ok": len(table)}, results.counts
    _, *items = results.menus() if menus else [None] * 3
    return *items, results.to_pandas()["db_profit"].to_numpy()


def _race(table: pd.DataFrame, menus: bool, types: int) -> dict[str, float]:
    few = table[:_SLOW_ROWS]
    timings = race(
        {
            "jaxcontract": lambda: _with_jaxcontract(table, menus),
            "Numba": lambda: with_numba(table, types),
        },
        rounds=7,
    )
    slow = {
        "SciPy": lambda: with_scipy(few, types),
        "Obvious JAX": lambda: with_obvious_jax(few, types),
    }
    timings |= race(slow, rounds=2)

    answers = {name: timing.answer for name, timing in timings.items()}
    reservation, fee, profit = with_scipy(table[:_CHECKED_ROWS], _FINER * 256 + 1)
    scale = table["r"].to_numpy()[:_CHECKED_ROWS] * reservation[:, -1]

    rates = {
        name: len(few if name in slow else table) / each.seconds for name, each in timings.items()
    }
    for name, answer in answers.items():
        errors = [np.abs(answer[2][:_CHECKED_ROWS] - profit)]
        if menus:
            errors += [
                np.abs(found[:_CHECKED_ROWS] - true[:, ::_FINER]).max(1)
                for found, true in zip(answer, (reservation, fee), strict=False)
            ]
        error = (np.array(errors) / scale).max()
        assert error < _ALLOWED.get(name, _PEERS_ALLOWED), f"{name} is off by {error:.1e}"
        first = timings[name].first
        detail = f"{rates[name]:>9,.0f} rows/s, error {error:.0e}, first run +{first:.1f} s"
        report(name, rates[name] / rates["Numba"], detail)
    return rates


def _draw(rates: dict[str, dict[str, float]], picture: Path) -> None:
    figure = new_figure((8, 4))
    for ax, (title, found) in zip(
        figure.subplots(2, 2, sharex=True, sharey=True).flat, rates.items(), strict=True
    ):
        ratios = [rate / found["Numba"] for rate in found.values()]
        bars = ax.barh(list(found), ratios, color=[COLORS[0], *[COLORS[7]] * 3])
        ax.bar_label(bars, fmt=lambda ratio: f"{ratio:.{1 if ratio > 0.95 else 2}f}", padding=3)
        ax.set(title=title, xlabel="Speed, with the Numba peer as 1", xmargin=0.1, ylim=(3.6, -0.6))
        ax.label_outer()
        tidy(ax)
    save(figure, picture, dpi=110)
