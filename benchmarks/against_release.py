"""This checkout beside an earlier commit, each in processes of its own."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.processes import ROOT, python
from benchmarks.timing import race, report
from jaxcontract.jobs.bench import workload
from tests.oracle import wide_settings

RELEASE = "d4884c7"
"""Version 0.1.0, which puts every row through the general solver."""

_SWEEPER = """
import pickle, sys
import jaxcontract as jc

tables = {}
while sys.stdin.buffer.peek(1):
    path, menus = pickle.load(sys.stdin.buffer)
    if path not in tables:
        tables = {path: pickle.load(open(path, "rb"))}
    results = jc.sweep(tables[path], menus=menus, progress=False)
    results.to_pandas(), menus and results.menus()
    pickle.dump(results.counts, sys.stdout.buffer)
    sys.stdout.flush()
"""
_LISTER = """
import pickle, sys
import jax, numpy as np, jaxcontract as jc
jax.config.update("jax_enable_x64", True)

while sys.stdin.buffer.peek(1):
    path, is_sweep = pickle.load(sys.stdin.buffer)
    table = pickle.load(open(path, "rb"))
    if is_sweep:
        profits = jc.sweep(table, progress=False).to_pandas()["db_profit"]
    else:
        given = {name: column.to_numpy() for name, column in table.items()}
        market = jc.Market(
            **{name: given[name] for name in "rswc" if name in given},
            scheduled=jc.TruncatedNormal(mean=given["scheduled_mean"], std=given["scheduled_std"]),
            bursty=jc.ChiSquare(df=given["bursty_df"]),
        )
        profits = jc.finite_menu(market, items=int(given["items"][0])).db_profit
    pickle.dump(np.array(profits), sys.stdout.buffer)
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
def _sweeper(source: Path, script: str = _SWEEPER) -> Iterator[Callable[[Path, bool], Any]]:
    """A function that has a warm process sweep a pickled table."""
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    environment = os.environ | {"JAXCONTRACT_CACHE": ""}
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=source, env=environment, **pipes
    ) as process:

        def sweep(path: Path, menus: bool) -> Any:
            pickle.dump((str(path), menus), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        yield sweep


def variants(rows: int) -> dict[str, pd.DataFrame]:
    """The mixed workload, with one thing changed in each."""
    usual, rng = workload(rows, 3, mixed=True), np.random.default_rng(3)
    mean, std, df = (usual[name] for name in ("scheduled_mean", "scheduled_std", "bursty_df"))
    bounds = {"scheduled_low": mean - 2 * std, "scheduled_high": mean + 2 * std}
    fading = {"bursty_users": df / 2, "bursty_power": 10, "bursty_noise": 1, "bursty_beta": 1}

    def spread(least: float, most: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(least), np.log(most), rows))

    changes: dict[str, dict[str, Any]] = {
        "contract": {},
        "contract, wsd": {"risk": "wsd"},
        "cutoff_contract": {"policy": "cutoff_contract"},
        "cutoff_contract, wsd": {"policy": "cutoff_contract", "risk": "wsd"},
        **{name: {"policy": name} for name in ("centralized", "symmetric", "no_sharing")},
        "uniform": {"scheduled_family": "uniform", **bounds},
        "exponential": {"scheduled_family": "exponential", "scheduled_scale": std},
        "normal bursts": {"bursty_family": "normal", "bursty_mean": df, "bursty_std": df**0.5},
        "rayleigh": {"bursty_family": "rayleigh", **fading},
        **{f"df {each:,g}": {"bursty_df": each} for each in (0.5, 1, 1.5, 2, 2.1, 3, 1e3, 1e5)},
        "df from 0.5 to 100,000": {"bursty_df": spread(0.5, 1e5)},
        "half the rows invalid": {"w": usual["w"].where(rng.random(rows) < 0.5, 2)},
        "one hopeless row in 512": {"bursty_scale": np.where(np.arange(rows) % 512, 1, 1e308)},
    }
    return {name: usual.assign(**change) for name, change in changes.items()}


def warm(commit: str) -> None:
    with ExitStack() as stack:
        sources = {"now": ROOT, "then": stack.enter_context(checkout(commit))}
        sweepers = {name: stack.enter_context(_sweeper(each)) for name, each in sources.items()}
        for menus, rows in ((False, 65_536), (True, 16_384)):
            print(f"Warm {'menus' if menus else 'profits'}, times the speed of {commit}")
            for name, table in variants(rows).items():
                table.to_pickle(path := sources["then"] / f"{name} {rows}.pickle")
                runs = {side: partial(sweep, path, menus) for side, sweep in sweepers.items()}
                now, then = race(runs, rounds=3).values()
                assert now.answer.get("ok", 0) >= then.answer.get("ok", 0), (now, then)
                report(name, then.seconds / now.seconds, f"{rows / now.seconds:>9,.0f} rows/s")


def lists(commit: str) -> None:
    print(f"Warm price lists, times the speed of finite_menu in {commit}")
    with (
        checkout(commit) as earlier,
        _sweeper(ROOT, _LISTER) as now,
        _sweeper(earlier, _LISTER) as then,
    ):
        for items, rows in ((3, 200), (16, 48)):
            table = workload(rows, 3, mixed=True).assign(policy="finite_menu", items=items)
            table.to_pickle(path := earlier / "lists.pickle")
            runs = {
                "then": partial(then, path, False),
                "in a sweep": partial(now, path, True),
                "by finite_menu": partial(now, path, False),
            }
            times = race(runs, rounds=2)
            old = times.pop("then")
            for name, new in times.items():
                detail = (
                    f"{1e3 * new.seconds / rows:.1f} ms against {1e3 * old.seconds / rows:.0f}, "
                )
                detail += f"worst profit {(new.answer / old.answer).min():.6f} of its"
                report(f"{items} items {name}", old.seconds / new.seconds, detail)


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
