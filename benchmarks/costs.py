"""What other work costs, against the usual row."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from pyarrow import csv

import jaxcontract as jc
from benchmarks.against_release import SIZES, variants
from benchmarks.timing import race, report
from jaxcontract.jobs.bench import workload
from jaxcontract.settings.load import load_settings


def _sweep(table: Any, **options: Any) -> Callable[[], dict[str, int]]:
    return lambda: jc.sweep(table, progress=False, **options).counts


def kinds() -> None:
    for menus, rows in SIZES:
        print(f"Warm {'menus' if menus else 'profits'}, times the speed of the mixed workload")
        tables = {name: table for name, table in variants(rows).items() if name != "--out"}
        timings = race({name: _sweep(each, menus=menus) for name, each in tables.items()}, rounds=3)
        for name, timing in timings.items():
            detail = f"{rows / timing.seconds:>9,.0f} rows/s"
            report(name, timings["mixed"].seconds / timing.seconds, detail)


def scaling() -> None:
    print("Ten times the work")
    table = workload(655_360, 4, mixed=True)
    menus = partial(_sweep, table[:4096], menus=True)
    for name, small, large in (
        ("ten times the rows", _sweep(table[:65_536]), _sweep(table)),
        ("ten times the types", menus(types=257), menus(types=2561)),
    ):
        before, after = race({"small": small, "large": large}, rounds=3).values()
        report(name, after.seconds / before.seconds)


def pure() -> None:
    print("The pure layer under the caller's jit, on 16,384 rows")
    table = workload(16_384, 5, mixed=True)
    with jax.enable_x64(True):
        market = jax.tree.map(jax.numpy.asarray, jc.Market.from_table(table))

        def compiled(function: Callable[[jc.Market], Any]) -> Callable[[], Any]:
            jitted = jax.jit(function)
            return lambda: jax.block_until_ready(jitted(market))

        def profit(market: jc.Market) -> Any:
            return jc.solve(market).db_profit.sum()

        timings = race(
            {
                "sweep": _sweep(table, menus=True),
                "solve": compiled(jc.solve),
                "profit": compiled(profit),
                "gradient": compiled(jax.grad(profit)),
            },
            rounds=3,
        )
    for what, name, unit in (
        ("solve, against sweep with menus", "solve", "sweep"),
        ("gradient in all parameters, against solve", "gradient", "solve"),
        ("the same, against a solve that keeps only the profit", "gradient", "profit"),
    ):
        ratio = timings[name].seconds / timings[unit].seconds
        report(what, ratio, f"first run +{timings[name].first:.0f} s")


def reading() -> None:
    print("Reading a million settings, times the speed of PyArrow alone on the same file")
    table = workload(1_000_000, 6, mixed=True)
    labelled = table.assign(site=[f"site {row % 1000}" for row in table.index], risk="wsd")
    with tempfile.TemporaryDirectory() as folder:
        for name, frame, separator, mark, ending in (
            ("plain CSV", table, ",", ".", "\n"),
            ("with labels, words and Windows line ends", labelled, ",", ".", "\r\n"),
            ("with semicolons and decimal commas", table, ";", ",", "\n"),
        ):
            path = Path(folder, "settings.csv")
            frame.to_csv(path, index=False, sep=separator, decimal=mark, lineterminator=ending)
            options = {
                "parse_options": csv.ParseOptions(delimiter=separator),
                "convert_options": csv.ConvertOptions(decimal_point=mark),
            }
            readers = {"ours": load_settings, "PyArrow": partial(csv.read_csv, **options)}
            ours, alone = race({by: partial(read, path) for by, read in readers.items()}).values()
            assert np.array_equal(ours.answer.block(0, len(table)).numbers["w"], table["w"])
            report(name, alone.seconds / ours.seconds, f"{ours.seconds:.2f} s")
