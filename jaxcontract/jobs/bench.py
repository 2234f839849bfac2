"""Measuring how fast, and how accurately, sweeps run on this machine. Importing loads no JAX.

For each precision and batch size, `measure` runs one sweep in memory to compile its kernels, and
then times several more. At the end it compares some of the rows with the general solver's answers.
"""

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
import pyarrow.compute as pc

from jaxcontract._version import __version__
from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.jobs.runners.choose import Venue
from jaxcontract.jobs.sweep import SweepJob
from jaxcontract.model.terms import DEFAULT_TYPES, FINITE_MENU, PROFITS, TOLERANCES, Status
from jaxcontract.results.results import Results
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options, check_in_memory, check_options
from jaxcontract.settings.parameters import WORDS
from jaxcontract.settings.product import Settings
from jaxcontract.store.columns import answers_in, settings_in
from jaxcontract.store.parts import Stamp, encode
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import write_atomically
from jaxcontract.system.machine import processor_facts, usable_cores

if TYPE_CHECKING:
    import pandas as pd

SIZES = (100, 1_000, 10_000, 100_000, 1_000_000)
"""The default batch sizes. Menus leave out the last, which would take gigabytes."""
RANDOM_WORKLOAD = "random prices and demand under the db contract"
"""How a report describes the default settings."""

_MOST_LISTS = 1000
"""The largest default batch of price lists or of demand of one's own. A price list takes a thousand
times as long as a contract."""
_CHECKED_ROWS = 64
"""The number of rows of each batch whose error is measured."""
_LEAST_REPEATS = 3
"""The fewest warm runs of each batch."""
_LEAST_SECONDS = 0.2
"""Short runs are repeated for this long, since a few would mostly measure noise."""


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """The speed and the accuracy of sweeps of one batch size in one precision."""

    dtype: str
    """The precision, `float64` or `float32`."""
    rows: int
    """The batch size, as a number of settings."""
    seconds: float
    """The time of the fastest warm run, which solves the rows and keeps their answers in memory."""
    settings_per_second: float
    """The speed of the fastest warm run."""
    repeats: tuple[float, ...]
    """The seconds of every warm run, in their order."""
    spread: float
    """The time of the slowest warm run minus the fastest, as a share of their median."""
    compile_seconds: float
    """How much longer the first run took than the fastest. Sizes that share a kernel pay once."""
    write_seconds: float
    """The time to store the answers as Parquet parts, with nothing solved meanwhile."""
    ok_share: float
    """The share of rows whose status is `ok`."""
    error: float | None
    """The worst error of a profit or fee as a share of r·K°, or None if no row could be checked.

    Some `ok` rows are compared with the general solver in float64. Price lists are not.
    """
    tolerance: float
    """The largest `error` that the status `ok` allows in this precision."""


@dataclass(frozen=True, kw_only=True)
class BenchReport:
    """All that `measure` measured, with the conditions under which it did."""

    workload: str
    """The settings that were solved, in words."""
    date: str
    """When the measuring began, in UTC."""
    machine: dict[str, str]
    """The hardware and the software, from `describe_machine`."""
    menus: bool
    """Whether the sweeps computed menus, and not only profits."""
    types: int
    """The number of types in each menu."""
    measurements: tuple[Measurement, ...]
    """The measurements, ordered by precision and then by rising batch size."""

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
    precisions = [check_options(menus, types, dtype) for dtype in dict.fromkeys(dtypes)]
    for options in precisions:
        check_in_memory(sizes[-1], options)

    date = datetime.now(UTC).isoformat(timespec="seconds")
    machine = describe_machine(device)
    settings = settings or load_settings(workload(sizes[-1], seed=0, mixed=True))
    timed = []
    for options in precisions:
        for rows in sizes:
            job = SweepJob(settings.thinned(rows), options, venue, shows_progress=False)
            measured, sample = _time_sweep(job)
            timed.append((measured, sample))
            if progress:
                progress(measured)

    # Errors come last, since checking compiles kernels whose cost belongs to the first runs above.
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
    """Return a table of random settings, so that no two rows share work.

    The prices always vary. If `mixed` is true, so do the parameters of both demands.
    """
    import pandas as pd

    rng = np.random.default_rng(seed)
    s = rng.uniform(0.6, 0.95, rows)
    c = s * rng.uniform(0.05, 0.5, rows)
    r = rng.uniform(1.0, 1.5, rows)
    w = c + (s - c) * rng.uniform(0.05, 0.95, rows)

    def vary(low: float, high: float, usual: float) -> np.ndarray:
        return rng.uniform(low, high, rows) if mixed else np.full(rows, usual)

    scheduled = {"scheduled_mean": vary(20, 40, 30.0), "scheduled_std": vary(2, 10, 8.0)}
    prices = {"r": r, "s": s, "w": w, "c": c}
    return pd.DataFrame(prices | scheduled | {"bursty_df": vary(4, 60, 30.0)})


def describe_machine(device: str | None = None) -> dict[str, str]:
    """Describe the processor, devices, versions and flags that bear on speed. This starts JAX."""
    from jaxcontract.engine.devices import local_devices

    devices = local_devices(device)
    facts = processor_facts()
    processor = facts.get("model name") or platform.machine()
    if "avx512f" in facts.get("flags", "").split():
        processor += " (AVX-512)"
    return {
        "processor": processor,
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
    """Return the default batch sizes: several for random settings, and one for the user's own."""
    sizes = SIZES[:-1] if menus else SIZES
    if settings is None:
        return sizes
    return [min(settings.rows, _MOST_LISTS if settings.has_slow_rows else sizes[-1])]


def _time_sweep(job: SweepJob) -> tuple[Measurement, pa.Table]:
    """Time a sweep. Return its measurement without `error`, and sample rows to find that from."""

    def run() -> tuple[float, Results]:
        start = time.perf_counter()
        results = job.run(None, shard=None, overwrite=False)
        return time.perf_counter() - start, results

    first_seconds, results = run()
    rows = len(results)
    ok_rows = results.counts.get("ok", 0)
    write_seconds = _time_writing(results)
    sample = results.rows(np.linspace(0, rows - 1, _CHECKED_ROWS).astype(np.int64))
    del results  # so that one set of results is in memory at a time
    warm: list[float] = []
    while len(warm) < _LEAST_REPEATS or sum(warm) < _LEAST_SECONDS:
        warm.append(run()[0])
    measured = Measurement(
        dtype=job.options.dtype,
        rows=rows,
        seconds=min(warm),
        settings_per_second=rows / min(warm),
        repeats=tuple(warm),
        spread=(max(warm) - min(warm)) / statistics.median(warm),
        compile_seconds=max(first_seconds - min(warm), 0.0),
        write_seconds=write_seconds,
        ok_share=ok_rows / rows,
        error=None,
        tolerance=TOLERANCES[job.options.dtype].money,
    )
    return measured, sample


def _time_writing(results: Results) -> float:
    """Return the seconds to encode and write the parts, with all cores free, as beside a GPU."""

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


def worst_error(rows: pa.Table, options: Options, device: str | None) -> float | None:
    """Return the worst error of a profit or fee in rows of results, as a share of r·K°.

    The truth comes from the general solver with all its effort, under these `options`. Price lists
    and demand of one's own have no second solver, so they are left out, and so are rows that are
    not `ok`. If that leaves no row, the result is None.
    """
    from jaxcontract.engine.backend import choose_backend
    from jaxcontract.engine.engine import Engine
    from jaxcontract.engine.passes import general_only

    rows = rows.filter((pc.field("status") == str(Status.OK)) & (pc.field("policy") != FINITE_MENU))
    for kind in FAMILIES:
        rows = rows.filter(pc.field(f"{kind}_family").isin(WORDS[f"{kind}_family"]))
    if not len(rows):
        return None
    block = settings_in(rows)
    answers = answers_in(rows)
    truth = Engine(options, choose_backend(options, device=device), general_only).solve(block)

    # K° is the last reservation of a centralized menu, for which two types are enough.
    two_types = Options(menus=True, types=2)
    policy = np.array(WORDS["policy"].index("centralized"), np.int8)
    centralized = replace(block, words={**block.words, "policy": policy})
    menus = Engine(two_types, choose_backend(two_types, device=device)).solve(centralized)
    scale = block.numbers["r"] * menus["reservation"][:, -1]

    names = (*PROFITS, "fee") if options.menus else PROFITS
    gaps = np.column_stack([np.abs(answers[name] - truth[name]) for name in names]).max(axis=1)
    errors = (gaps / scale)[truth["status"] == Status.OK]
    return float(errors.max()) if errors.size else None
