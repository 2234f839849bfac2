"""How fast, and how accurately, sweeps run on this machine. Importing this loads no JAX."""

import platform
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcontract._version import __version__
from jaxcontract.jobs.sweep import sweep
from jaxcontract.model.terms import DEFAULT_TYPES, PROFITS, TOLERANCES
from jaxcontract.results.results import Results
from jaxcontract.settings.options import Options, check_in_memory, check_options
from jaxcontract.system.errors import InputError
from jaxcontract.system.machine import processor_facts, usable_cores

if TYPE_CHECKING:
    import pandas as pd

SIZES = (100, 1_000, 10_000, 100_000, 1_000_000)
"""The default batch sizes. Menus leave out the last, which would take gigabytes."""

_CHECKED_ROWS, _FINER, _REPEATS = 64, 8, 3
_LEAST_SECONDS = 0.2
"""Short runs are repeated for this long, since a few would mostly measure noise."""


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """One batch size in one precision."""

    dtype: str
    rows: int
    seconds: float
    """The best warm run."""
    settings_per_second: float
    compile_seconds: float
    """How much longer the first run took. Sizes that share a compiled shape pay only once."""
    ok_share: float
    """The share of rows whose status is `ok`."""
    error: float | None
    """The worst error of a profit or fee as a share of r·K°, or None if no checked row is `ok`.

    The first rows are compared with the general solver in float64, on eight times as many types.
    """
    tolerance: float
    """What `ok` promises for `error` in this precision."""


@dataclass(frozen=True, kw_only=True)
class BenchReport:
    """What `measure` found."""

    machine: dict[str, str]
    menus: bool
    types: int
    measurements: tuple[Measurement, ...]
    """By precision, then by rising batch size."""


def measure(
    sizes: Sequence[int] | None = None,
    dtypes: Sequence[str] = tuple(TOLERANCES),
    *,
    menus: bool = False,
    types: int = DEFAULT_TYPES,
    progress: Callable[[Measurement], None] | None = None,
) -> BenchReport:
    """Time `sweep` in memory on random settings, for each precision and batch size.

    `progress` is called with each measurement as it is made. A kernel that is in the cache counts
    only with the time needed to load it.
    """
    sizes = sorted(set((SIZES[:-1] if menus else SIZES) if sizes is None else sizes))
    if not sizes or not dtypes or sizes[0] < 1:
        raise InputError("A benchmark needs a precision, and batch sizes of at least 1.")
    choices = [check_options(menus, types, dtype) for dtype in dict.fromkeys(dtypes)]
    for options in choices:
        check_in_memory(sizes[-1], options)

    machine = describe_machine()
    settings = workload(max(sizes[-1], _CHECKED_ROWS), seed=0, mixed=True)
    reference = _solve_finely(settings[:_CHECKED_ROWS], types if menus else 2)
    measurements = []
    for options in choices:
        for rows in sizes:
            measurements.append(_measure_one(settings[:rows], options, reference))
            if progress:
                progress(measurements[-1])
    return BenchReport(machine=machine, menus=menus, types=types, measurements=tuple(measurements))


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


class _Reference(NamedTuple):
    profits: np.ndarray
    fees: np.ndarray
    scale: np.ndarray
    """r·K°, as a column."""


def _solve_finely(settings: "pd.DataFrame", types: int) -> _Reference:
    import jax

    from jaxcontract.model.market import Market
    from jaxcontract.model.policies.catalog import rule_for
    from jaxcontract.model.solve import solve_batch

    with jax.enable_x64(True):
        market, rule = Market.from_table(settings), rule_for("contract", "db")
        fine = jax.device_get(solve_batch(market, rule, _FINER * (types - 1) + 1))
    profits = np.column_stack([fine[name] for name in PROFITS])
    # A contract gives its highest type the centralized reservation.
    scale = settings[["r"]].to_numpy() * fine["reservation"][:, -1:]
    return _Reference(profits, fine["fee"][:, ::_FINER], scale)


def _measure_one(settings: "pd.DataFrame", options: Options, reference: _Reference) -> Measurement:
    def run() -> tuple[float, Results]:
        start = time.perf_counter()
        results = sweep(settings, **asdict(options), progress=False)
        return time.perf_counter() - start, results

    first, results = run()
    ok_share, error = results.counts.get("ok", 0) / len(results), _error(results, reference)
    del results  # so that one set of results is in memory at a time
    warm: list[float] = []
    while len(warm) < _REPEATS or sum(warm) < _LEAST_SECONDS:
        warm.append(run()[0])
    return Measurement(
        dtype=options.dtype,
        rows=len(settings),
        seconds=min(warm),
        settings_per_second=len(settings) / min(warm),
        compile_seconds=max(first - min(warm), 0.0),
        ok_share=ok_share,
        error=error,
        tolerance=TOLERANCES[options.dtype].money,
    )


def _error(results: Results, reference: _Reference) -> float | None:
    table = results.to_pandas([*PROFITS, "status"])[:_CHECKED_ROWS]
    profits, fees, scale = (part[: len(table)] for part in reference)
    differences = table[list(PROFITS)].to_numpy() - profits
    if results.options.menus:
        differences = np.hstack([differences, results.menus().fee[: len(table)] - fees])
    errors = np.abs(differences / scale)[(table["status"] == "ok").to_numpy()]
    return float(errors.max()) if errors.size else None


def describe_machine() -> dict[str, str]:
    """The processor, JAX's devices and the versions that bear on speed. This starts JAX."""
    import jax

    devices, facts = jax.local_devices(), processor_facts()
    has_wide_vectors = "avx512f" in facts.get("flags", "").split()
    return {
        "processor": (facts.get("model name") or platform.machine())
        + " (AVX-512)" * has_wide_vectors,
        "cores": str(usable_cores()),
        "devices": f"{len(devices)} × {devices[0].device_kind}",
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "jaxcontract": __version__,
        **{package: version(package) for package in ("jax", "jaxlib", "numpy")},
    }
