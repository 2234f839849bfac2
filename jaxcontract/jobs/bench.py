"""How fast, and how accurately, sweeps run on this machine. Importing this loads no JAX."""

import itertools
import os
import platform
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from jaxcontract._version import __version__
from jaxcontract.jobs.runners.choose import Venue
from jaxcontract.jobs.sweep import SweepJob
from jaxcontract.model.terms import DEFAULT_TYPES, ITEMS, TOLERANCES
from jaxcontract.results.results import Results
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options, check_in_memory, check_options
from jaxcontract.settings.product import Settings
from jaxcontract.store.parts import Stamp, encode
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import write_atomically
from jaxcontract.system.machine import processor_facts, usable_cores

if TYPE_CHECKING:
    import pandas as pd

SIZES = (100, 1_000, 10_000, 100_000, 1_000_000)
"""The default batch sizes. Menus leave out the last, which would take gigabytes."""
RANDOM_WORKLOAD = "random prices and demand under the db contract"

_MOST_LISTS = 1000
"""The default batch of price lists, which take a thousand times as long as contracts."""
_CHECKED_ROWS, _REPEATS = 64, 3
_LEAST_SECONDS = 0.2
"""Short runs are repeated for this long, since a few would mostly measure noise."""


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """One batch size in one precision."""

    dtype: str
    rows: int
    seconds: float
    """The best warm run, which solves the rows and keeps their answers in memory."""
    settings_per_second: float
    repeats: tuple[float, ...]
    """The seconds of every warm run, in their order."""
    spread: float
    """The slowest warm run less the fastest, as a share of their median."""
    compile_seconds: float
    """How much longer the first run took. Sizes that share a compiled shape pay only once."""
    write_seconds: float
    """The time to store the answers as Parquet parts, with nothing solved meanwhile."""
    ok_share: float
    """The share of rows whose status is `ok`."""
    error: float | None
    """The worst error of a profit or fee as a share of r·K°, or None if no row could be checked.

    Some `ok` rows are compared with the general solver in float64. Price lists are not.
    """
    tolerance: float
    """What `ok` promises for `error` in this precision."""


@dataclass(frozen=True, kw_only=True)
class BenchReport:
    """What `measure` found."""

    workload: str
    """The settings that were solved, in words."""
    date: str
    """When the measuring began, in UTC."""
    machine: dict[str, str]
    menus: bool
    types: int
    measurements: tuple[Measurement, ...]
    """By precision, then by rising batch size."""

    @property
    def work(self) -> str:
        """What was worked out for each row, in words."""
        return f"Menus of {self.types} types" if self.menus else "Profits only"


def measure(
    sizes: Sequence[int] | None = None,
    dtypes: Sequence[str] = tuple(TOLERANCES),
    *,
    settings: Settings | None = None,
    name: str = RANDOM_WORKLOAD,
    menus: bool = False,
    types: int = DEFAULT_TYPES,
    device: str | None = None,
    progress: Callable[[Measurement], None] | None = None,
) -> BenchReport:
    """Time a sweep for each precision and batch size, by default on random settings.

    A batch that is smaller than the `settings` is taken from all over them. `name` describes them
    in the report. `progress` is called with each measurement as it is made. A kernel that is in the
    cache counts only with the time needed to load it.
    """
    sizes = sorted(set(_usual_sizes(settings, menus) if sizes is None else sizes))
    if not sizes or not dtypes or sizes[0] < 1:
        raise InputError("A benchmark needs a precision, and batch sizes of at least 1.")
    if settings is not None and sizes[-1] > settings.rows:
        raise InputError(
            f"A batch of {sizes[-1]:,} rows is more than these settings have ({settings.rows:,}). "
            "Leave out --sizes, or give more settings."
        )
    venue = Venue(device=device)
    choices = [check_options(menus, types, dtype) for dtype in dict.fromkeys(dtypes)]
    for options in choices:
        check_in_memory(sizes[-1], options)

    date, machine = datetime.now(UTC).isoformat(timespec="seconds"), describe_machine(device)
    settings = settings or load_settings(workload(sizes[-1], seed=0, mixed=True))
    timed = []
    for options in choices:
        for rows in sizes:
            timed.append(_timed(SweepJob(settings.thinned(rows), options, venue, False)))
            if progress:
                progress(timed[-1][0])

    # Only now, since checking compiles kernels whose cost belongs to the first runs above.
    from jaxcontract.jobs.bench_error import worst_error

    checking = Options(menus=menus, types=types)
    measurements = tuple(
        replace(measured, error=worst_error(sample, checking, device)) for measured, sample in timed
    )
    return BenchReport(
        workload=name,
        date=date,
        machine=machine,
        menus=menus,
        types=types,
        measurements=measurements,
    )


def workload(rows: int, seed: int, mixed: bool = False) -> "pd.DataFrame":
    """Random settings, so that no two rows share work. `mixed` varies demand as well as prices."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    s = rng.uniform(0.6, 0.95, rows)
    c = s * rng.uniform(0.05, 0.5, rows)

    def vary(low: float, high: float, usual: float) -> np.ndarray:
        return rng.uniform(low, high, rows) if mixed else np.full(rows, usual)

    r, w = rng.uniform(1.0, 1.5, rows), c + (s - c) * rng.uniform(0.05, 0.95, rows)
    scheduled = {"scheduled_mean": vary(20, 40, 30.0), "scheduled_std": vary(2, 10, 8.0)}
    prices = {"r": r, "s": s, "w": w, "c": c}
    return pd.DataFrame(prices | scheduled | {"bursty_df": vary(4, 60, 30.0)})


def describe_machine(device: str | None = None) -> dict[str, str]:
    """The processor, the devices, and the versions and flags that bear on speed. Starts JAX."""
    from jaxcontract.engine.devices import local_devices

    devices, facts = local_devices(device), processor_facts()
    has_wide_vectors = "avx512f" in facts.get("flags", "").split()
    return {
        "processor": (facts.get("model name") or platform.machine())
        + " (AVX-512)" * has_wide_vectors,
        "cores": str(usable_cores()),
        "devices": f"{len(devices)} × {devices[0].device_kind}",
        "platform": " ".join(devices[0].client.platform_version.split()),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "jaxcontract": __version__,
        **{package: version(package) for package in ("jax", "jaxlib", "numpy", "pyarrow")},
        "XLA_FLAGS": os.environ.get("XLA_FLAGS") or "none",
    }


def _usual_sizes(settings: Settings | None, menus: bool) -> Sequence[int]:
    sizes = SIZES[:-1] if menus else SIZES
    if settings is None:
        return sizes
    return [
        min(
            settings.rows,
            _MOST_LISTS if ITEMS in settings.parameters or settings.curves else sizes[-1],
        )
    ]


def _timed(job: SweepJob) -> tuple[Measurement, pa.Table]:
    """A measurement that lacks its error, and some rows of the results to work that out from."""

    def run() -> tuple[float, Results]:
        start = time.perf_counter()
        results = job.run(None, shard=None, overwrite=False)
        return time.perf_counter() - start, results

    first, results = run()
    rows, ok_rows, write_seconds = len(results), results.counts.get("ok", 0), _write(results)
    sample = results.rows(np.linspace(0, rows - 1, _CHECKED_ROWS).astype(np.int64))
    del results  # so that one set of results is in memory at a time
    warm: list[float] = []
    while len(warm) < _REPEATS or sum(warm) < _LEAST_SECONDS:
        warm.append(run()[0])
    measured = Measurement(
        dtype=job.options.dtype,
        rows=rows,
        seconds=min(warm),
        settings_per_second=rows / min(warm),
        repeats=tuple(warm),
        spread=(max(warm) - min(warm)) / statistics.median(warm),
        compile_seconds=max(first - min(warm), 0.0),
        write_seconds=write_seconds,
        ok_share=ok_rows / rows,
        error=None,
        tolerance=TOLERANCES[job.options.dtype].money,
    )
    return measured, sample


def _write(results: Results) -> float:
    """The seconds that it takes to encode and write the parts, with all cores free, as on a GPU."""

    def write(part: int, table: pa.Table) -> None:
        path = Path(folder, f"{part}.parquet")
        stamp = Stamp(fingerprint="", part=part, counts={}, engine="")
        with write_atomically(path, is_cached=False) as stream:
            stream.write(encode(table, table.schema, stamp).data)
        path.unlink()  # a temporary folder may have little room

    with (
        tempfile.TemporaryDirectory(prefix="jaxcontract-") as folder,
        ThreadPoolExecutor(usable_cores()) as pool,
    ):
        start = time.perf_counter()
        list(pool.map(write, itertools.count(), results.batches()))
        return time.perf_counter() - start
