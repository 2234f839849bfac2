"""This checkout beside any git revision, each in processes of its own."""

import io
import pickle
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.processes import ROOT, python
from benchmarks.timing import race, report
from jaxcontract.jobs.bench import workload
from tests.oracle import wide_settings

RELEASE = "362be27"
"""The latest."""

SIZES = (False, 65_536), (True, 16_384)
"""The rows of a sweep without menus, and with them."""
_LEAST_TURNS, _MOST_TURNS, _SECONDS_EACH = 9, 61, 7
"""A shared machine's speed drifts, so only the median of many short turns means anything."""
_CEILING_PARTS = 8

_SWEEPER = """
import os, pickle, sys, tempfile, time
import jaxcontract as jc

tables = {}
while sys.stdin.buffer.peek(1):
    path, menus = pickle.load(sys.stdin.buffer)
    if path not in tables:
        tables = {path: pickle.load(open(path, "rb"))}
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        if "--out" in os.path.basename(path):
            results = jc.sweep(tables[path], folder, menus=menus, progress=False)
        else:
            results = jc.sweep(tables[path], menus=menus, progress=False)
            results.to_pandas(), menus and results.menus()
        counts, results = results.counts, None
        seconds = time.perf_counter() - start
    pickle.dump((seconds, counts), sys.stdout.buffer)
    sys.stdout.flush()
"""
_OWN_SWEEPER = """
import pickle, sys, time
import jaxcontract as jc
from scipy import stats

while sys.stdin.buffer.peek(1):
    table = pickle.load(open(pickle.load(sys.stdin.buffer)[0], "rb"))
    start = time.perf_counter()
    demands = {"types": stats.gamma(14, scale=2), "bursts": stats.lognorm(0.3, scale=28)}
    table = table.assign(scheduled_family="types", bursty_family="bursts")
    counts = jc.sweep(table, demands=demands, progress=False).counts
    pickle.dump((time.perf_counter() - start, counts), sys.stdout.buffer)
    sys.stdout.flush()
"""
_LISTER = """
import pickle, sys, time, types
import jax, numpy as np, jaxcontract as jc
jax.config.update("jax_enable_x64", True)

while sys.stdin.buffer.peek(1):
    path, work = pickle.load(sys.stdin.buffer)
    table = pickle.load(open(path, "rb"))
    market = jc.Market.from_table(table.drop(columns=["policy", "items"], errors="ignore"))
    start = time.perf_counter()
    if work == "sweep":
        found = jc.sweep(table, progress=False).to_pandas()
    elif work == "evaluate":
        menu = types.SimpleNamespace(reservation=[15, 40, 55, 70], fee=[4, 11, 14, 15.5])
        found = jc.evaluate(market, menu)
    else:
        found = jc.finite_menu(market, items=int(table["items"][0]))
    profits, seconds = np.array(found.db_profit), time.perf_counter() - start
    np.save(f"{path} {work} {jc.__version__}.npy", profits)
    counts = {"ok": int(np.isin(np.asarray(found.status).astype(str), ["0", "ok"]).sum())}
    pickle.dump((seconds, counts), sys.stdout.buffer)
    sys.stdout.flush()
"""
_PROFIT = """
import jax, jaxcontract as jc
jax.config.update("jax_enable_x64", True)
def profit(prices):
    return jc.solve(jc.Market(s=prices[0], w=prices[1])).db_profit
jax.jit({}(profit))(jax.numpy.array([0.8, 0.5])).block_until_ready()
"""


@contextmanager
def checkout(commit: str) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", commit, "jaxcontract"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(name, filter="data")
        yield Path(name)


@contextmanager
def _sweeper(
    source: Path, script: str = _SWEEPER, cores: str | None = None
) -> Iterator[Callable[[Path, object], Any]]:
    """A function that has a warm process, on the cores listed or on all, sweep a pickled table."""
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    pinned = [] if cores is None else ["taskset", "-c", cores]
    with subprocess.Popen([*pinned, sys.executable, "-c", script], cwd=source, **pipes) as process:

        def sweep(path: Path, option: object) -> Any:
            pickle.dump((str(path), option), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        yield sweep


def _duel(runs: Sequence[Callable[[], tuple[float, dict[str, int]]]], name: str, rows: int) -> None:
    """Report how many times as fast the first is as the second, as the median of their turns."""
    (_, counts), (_, their_counts) = (run() for run in runs)
    assert counts.get("ok", 0) >= their_counts.get("ok", 0), (counts, their_counts)
    turns: list[list[float]] = []
    while len(turns) < (_MOST_TURNS if np.sum(turns) < _SECONDS_EACH else _LEAST_TURNS):
        turns.append([run()[0] for run in runs])
    ours, theirs = np.transpose(turns)
    low, middle, high = np.quantile(theirs / ours, [0.25, 0.5, 0.75])
    detail = f"quartiles {low:.2f} to {high:.2f}, {rows / np.median(ours):>9,.0f} rows/s"
    report(name, middle, detail)


def variants(rows: int) -> dict[str, pd.DataFrame]:
    """The plain workload, and the mixed one with one thing changed in each."""
    usual, rng = workload(rows, 3, mixed=True), np.random.default_rng(3)
    mean, std, df = (usual[name] for name in ("scheduled_mean", "scheduled_std", "bursty_df"))
    bounds = {"scheduled_low": mean - 2 * std, "scheduled_high": mean + 2 * std}
    fading = {"bursty_users": df / 2, "bursty_power": 10, "bursty_noise": 1, "bursty_beta": 1}

    def spread(least: float, most: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(least), np.log(most), rows))

    changes: dict[str, dict[str, Any]] = {
        "mixed": {},
        "--out": {},
        "contract, wsd": {"risk": "wsd"},
        "cutoff_contract": {"policy": "cutoff_contract"},
        "cutoff_contract, wsd": {"policy": "cutoff_contract", "risk": "wsd"},
        **{name: {"policy": name} for name in ("centralized", "symmetric", "no_sharing")},
        "uniform": {"scheduled_family": "uniform", **bounds},
        "exponential": {"scheduled_family": "exponential", "scheduled_scale": std},
        "normal bursts": {"bursty_family": "normal", "bursty_mean": df, "bursty_std": df**0.5},
        "rayleigh": {"bursty_family": "rayleigh", **fading},
        **{f"df {each:,g}": {"bursty_df": each} for each in (0.8, 1, 1.7, 2, 2.1, 3, 1e3, 1e5)},
        "df from 0.5 to 100,000": {"bursty_df": spread(0.5, 1e5)},
        "half the rows invalid": {"w": usual["w"].where(rng.random(rows) < 0.5, 2)},
        "one hopeless row in 512": {"bursty_scale": np.where(np.arange(rows) % 512, 1, 1e308)},
    }
    tables = {name: usual.assign(**change) for name, change in changes.items()}
    return {"plain": workload(rows, 3), **tables}


def warm(commit: str, pattern: str) -> None:
    """For the variants whose names match the pattern."""
    with checkout(commit) as earlier, _sweeper(ROOT) as now, _sweeper(earlier) as then:
        for menus, rows in SIZES:
            print(f"Warm {'menus' if menus else 'profits'}, times the speed of {commit}")
            for name, table in variants(rows).items():
                if re.search(pattern, f"{name} {'menus' if menus else 'profits'}"):
                    table.to_pickle(path := earlier / f"{name} {rows}.pickle")
                    _duel([partial(sweep, path, menus) for sweep in (now, then)], name, rows)


def ceiling(commit: str) -> None:
    """The rate that a GPU would wait for. Parts are alike, so that kernels can remember them."""
    print(f"The GPU's driver with kernels that cost nothing, times the speed of {commit}")
    script = (ROOT / "benchmarks" / "free_kernels.py").read_text() + _SWEEPER
    with (
        checkout(commit) as earlier,
        _sweeper(ROOT, script) as now,
        _sweeper(earlier, script) as then,
    ):
        for menus, rows in SIZES:
            table = pd.concat([workload(rows, 3, mixed=True)] * _CEILING_PARTS, ignore_index=True)
            for where in ("in memory", "with --out"):
                name = f"{'menus' if menus else 'profits'} {where}"
                table.to_pickle(path := earlier / f"{name}.pickle")
                _duel([partial(sweep, path, menus) for sweep in (now, then)], name, len(table))


def cores() -> None:
    """Two processes with a core each show what the machine allows, since cores share memory."""
    print("Warm sweeps on two cores, times their speed on one")
    with (
        tempfile.TemporaryDirectory() as folder,
        _sweeper(ROOT, cores="0,1") as on_both,
        _sweeper(ROOT, cores="0") as on_first,
        _sweeper(ROOT, cores="1") as on_second,
        ThreadPoolExecutor(2) as pool,
    ):

        def side_by_side(path: Path, menus: bool) -> tuple[float, dict[str, int]]:
            runs = [pool.submit(sweep, path, menus) for sweep in (on_first, on_second)]
            (first, counts), (second, _) = (run.result() for run in runs)
            return 1 / (1 / first + 1 / second), counts

        for menus, rows in SIZES:
            work = "menus" if menus else "profits"
            for parts in (1, 8):
                path = Path(folder, f"{rows * parts}-{work}.pickle")
                workload(rows * parts, 3, mixed=True).to_pickle(path)
                for name, sweep in (("one process", on_both), ("two processes", side_by_side)):
                    runs = [partial(each, path, menus) for each in (sweep, on_first)]
                    _duel(runs, f"{rows * parts:,} {work}, {name}", rows * parts)


def lists(commit: str) -> None:
    print(f"Warm price lists, times the speed of {commit}")
    with (
        checkout(commit) as earlier,
        _sweeper(ROOT, _LISTER) as now,
        _sweeper(earlier, _LISTER) as then,
    ):
        for items, rows in ((3, 256), (16, 128)):
            table = workload(rows, 3, mixed=True).assign(policy="finite_menu", items=items)
            table.to_pickle(path := earlier / f"{items} items")
            for work in ("sweep", "finite_menu"):
                _duel(
                    [partial(each, path, work) for each in (now, then)],
                    f"{items} items by {work}",
                    rows,
                )
            profits = np.array([np.load(each) for each in earlier.glob(f"{path.name} *.npy")])
            report(
                "  the worst of their profits, in % of the best",
                100 * (profits / profits.max(0)).min(),
            )
        workload(rows := 65_536, 3, mixed=True).to_pickle(path := earlier / "markets")
        runs = [partial(now, path, "evaluate"), partial(then, path, "sweep")]
        _duel(runs, "evaluating 4 items, against a sweep of contracts", rows)


def own_demand(commit: str) -> None:
    rows = 512
    print(f"Warm rows with two of SciPy's distributions, times the speed of 3 items in {commit}")
    with (
        checkout(commit) as earlier,
        _sweeper(ROOT, _OWN_SWEEPER) as now,
        _sweeper(earlier) as then,
    ):
        table = workload(rows, 3)
        table.assign(policy="finite_menu", items=3).to_pickle(lists := earlier / "lists")
        for policy in ("contract", "cutoff_contract"):
            table[list("rswc")].assign(policy=policy).to_pickle(path := earlier / policy)
            _duel([partial(now, path, False), partial(then, lists, False)], policy, rows)


def first(commit: str) -> None:
    print(f"Whole processes with empty caches, as a share of the time of {commit}")
    with checkout(commit) as earlier:
        wide_settings(300, seed=1).to_csv(table := earlier / "wide.csv", index=False)
        for name, arguments in {
            "a gradient under jit": ("-c", _PROFIT.format("jax.grad")),
            "a Hessian": ("-c", _PROFIT.format("jax.hessian")),
            "a table of every family and policy": ("-m", "jaxcontract", "sweep", table),
        }.items():
            runs = {each: partial(python, *arguments, source=each) for each in (ROOT, earlier)}
            now, then = (timing.seconds for timing in race(runs, rounds=2).values())
            report(name, now / then, f"{now:.1f} s")
