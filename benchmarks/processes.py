"""Whole processes: start-up, writing to disk, peak memory and Dask."""

import compileall
import functools
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jaxcontract as jc
from benchmarks.peers import with_numba
from benchmarks.timing import race, report
from jaxcontract.jobs.bench import workload

ROOT = Path(__file__).parents[1]

BARE_START = "import jax.numpy, pandas; jax.numpy.ones(1).block_until_ready()"
_SCRIPT = """
import jaxcontract as jc
from jaxcontract.jobs.bench import workload
results = jc.sweep(workload(5000, 1, mixed=True), menus={0})
assert (results.to_pandas()["status"] == "ok").all() and (not {0} or results.menus())
"""
_OWN_SWEEP = """
import jaxcontract as jc
from scipy import stats
demands = dict(types=stats.gamma({shape}, scale=2), bursts=stats.lognorm(0.3, scale=28))
settings = dict(scheduled_family="types", bursty_family="bursts", w="0.3:0.7:{rows}")
assert jc.sweep(settings, demands=demands).counts == dict(ok={rows})
"""
_PLAIN_CALL = """
import jax, numpy as np, jaxcontract as jc
jax.config.update("jax_enable_x64", True)
market, between = jc.Market(), np.linspace
jax.block_until_ready(jc.{})
"""
_PLAIN_CALLS = {
    "solve": "solve(market)",
    "solve on 1,500 markets": "solve(jc.Market(w=between(0.3, 0.7, 1500)))",
    "solve on a grid": "solve(jc.Market(c=between(0.1, 0.2, 7)[:, None], w=between(0.3, 0.7, 9)))",
    "item": "item(market, 31.0)",
    "finite_menu": "finite_menu(market, items=3)",
    "verify": "verify(market, jc.solve(market))",
    "simulate": "simulate(market, 0)",
    "pool": "pool(market, [25.0, 31.0], replenish_cost=0.25)",
}
# A child's peak starts at its parent's size, so a small parent in between does the measuring.
_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Process(NamedTuple):
    seconds: float
    peak_megabytes: float


def python(*arguments: object, cache: str | None = None, source: Path = ROOT) -> Process:
    """Run Python on the package in `source`, by default with empty caches."""
    _compile_bytecode(source)
    environment = {name: value for name, value in os.environ.items() if "JAX_COMP" not in name}
    # Without its libraries' bytecode, a bare start takes twice as long and flatters every ratio.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        peak = subprocess.check_output(
            [sys.executable, "-Sc", _WATCHER, sys.executable, *map(str, arguments)],
            cwd=source,
            env=environment | {"JAXCONTRACT_CACHE": cache or empty},
        )
        seconds = time.perf_counter() - start
    return Process(seconds, int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024))


@functools.cache
def _compile_bytecode(source: Path) -> None:
    """As pip does when it installs."""
    compileall.compile_dir(source / "jaxcontract", quiet=2)


def _to_folder(cache: str, rows: int, *options: object) -> Process:
    with tempfile.TemporaryDirectory() as name:
        return python(
            "-m", "jaxcontract", "sweep", *_grid(rows), "--out", name, *options, cache=cache
        )


def _grid(rows: int) -> list[str]:
    return [f"c=0.05:0.24:{rows // 1000}", "w=0.25:0.75:1000"]


def start_up() -> None:
    print("Whole processes, against one that imports JAX and pandas and makes an array")
    profits, menus = (("-c", _SCRIPT.format(flag)) for flag in (False, True))
    solve = "-m", "jaxcontract", "solve"
    with tempfile.TemporaryDirectory() as cache:
        runs = {
            "bare start": partial(python, "-c", BARE_START),
            "--help": partial(python, "-m", "jaxcontract", "--help"),
            "a script that sweeps 5,000 settings, first run": partial(python, *profits),
            "its second run": partial(python, *profits, cache=cache),
            "its first run with menus": partial(python, *menus),
            "its second run with menus": partial(python, *menus, cache=cache),
            "jaxcontract solve, first run": partial(python, *solve),
            "jaxcontract solve, second run": partial(python, *solve, cache=cache),
        }
        seconds = {name: timing.seconds for name, timing in race(runs, rounds=4).items()}
    for name, each in seconds.items():
        report(name, each / seconds["bare start"], f"{each:.2f} s")


def own_start_up() -> None:
    print("Whole sweeps with two of SciPy's distributions, against a bare start")
    with tempfile.TemporaryDirectory() as cache:

        def sweep(shape: int, rows: int, cache: str | None) -> Process:
            return python("-c", _OWN_SWEEP.format(shape=shape, rows=rows), cache=cache)

        sweep(14, 16, cache)
        runs = {
            "bare start": partial(python, "-c", BARE_START),
            "16 rows, first run": partial(sweep, 14, 16, None),
            "a second run, with another distribution": partial(sweep, 9, 16, cache),
        }
        seconds = {name: timing.seconds for name, timing in race(runs, rounds=2).items()}
        few, many = (sweep(14, rows, cache).peak_megabytes for rows in (512, 5120))
    for name, each in seconds.items():
        report(name, each / seconds["bare start"], f"{each:.2f} s")
    report("the peak memory of 5,120 rows, against that of 512", many / few, f"{many:,.0f} MB")


def plain_calls() -> None:
    print("Whole processes that make one plain call in float64, in bare starts")
    for name, call in _PLAIN_CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            run = partial(python, "-c", _PLAIN_CALL.format(call), cache=cache)
            first = run().seconds
            runs = {"bare": partial(python, "-c", BARE_START), "second": run}
            bare, second = (timing.seconds for timing in race(runs, rounds=2).values())
        report(f"{name}, first run", first / bare, f"{first:.2f} s")
        report(f"{name}, second run", second / bare, f"{second:.2f} s")


def writing() -> None:
    print("Sweeps of profits into a folder")
    table = workload(300_000, 1)
    with tempfile.TemporaryDirectory() as cache:
        runs = {rows: partial(_to_folder, cache, rows) for rows in (2000, 300_000, 3_000_000)}
        start, small, large, peer = race(
            runs | {"Numba": partial(with_numba, table, 65)}, rounds=3
        ).values()
    rate = 3e6 / (large.seconds - start.seconds)
    what = "3 million rows, start-up aside, times Numba in memory"
    report(what, rate * peer.seconds / len(table), f"{rate:,.0f} rows/s")
    few, many = (each.answer.peak_megabytes for each in (small, large))
    report("peak memory at 3 million rows, against 300,000", many / few, f"{many:.0f} MB")


def dask() -> None:
    print("Two Dask workers on 10 million rows, as whole processes")
    with tempfile.TemporaryDirectory() as cache:
        _to_folder(cache, 2000)
        plain, cluster = (_to_folder(cache, 10_000_000, *each) for each in ((), ("--workers", 2)))
    detail = f"the plain run does {1e7 / plain.seconds:,.0f} rows/s"
    report("rate, against a plain run", plain.seconds / cluster.seconds, detail)


def huge() -> None:
    print("A hundred million rows of profits, into a folder")
    with tempfile.TemporaryDirectory() as name:
        done = python("-m", "jaxcontract", "sweep", *_grid(10**8), "--out", name)
        size, counts = (
            sum(path.stat().st_size for path in Path(name).iterdir()),
            jc.open_results(name).counts,
        )
    detail = f"{1e8 / done.seconds:,.0f} rows/s, peak {done.peak_megabytes:.0f} MB, "
    detail += f"{size / 1e9:.1f} GB, {counts}"
    report("minutes", done.seconds / 60, detail)
