"""A whole sweep: settings in, parts through a runner, results out."""

import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from jaxcontract.jobs.runners.choose import Venue
from jaxcontract.jobs.runners.runner import Task
from jaxcontract.model.terms import DEFAULT_TYPES
from jaxcontract.results.memory import MemoryParts
from jaxcontract.results.results import Results
from jaxcontract.settings.block import Block, Outputs, allocate
from jaxcontract.settings.load import Source, load_settings
from jaxcontract.settings.options import Options, check_in_memory, check_options
from jaxcontract.settings.product import Settings
from jaxcontract.store.columns import coded_schema, count_statuses, result_table
from jaxcontract.store.destination import check_apart
from jaxcontract.store.layout import Layout, Shard
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path
from jaxcontract.system.interruption import interruptible
from jaxcontract.system.progress import is_terminal, progress_bar

if TYPE_CHECKING:
    from distributed import Client

    from jaxcontract.engine.engine import Engine
    from jaxcontract.logs.log import Log

_ANY_CPU = None, "", "cpu"
"""The values of JAX_PLATFORMS with which JAX starts on any machine."""


def sweep(
    settings: Source,
    out: str | Path | None = None,
    *,
    menus: bool = False,
    types: int = DEFAULT_TYPES,
    dtype: DTypeLike = "float64",
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    shard: str | tuple[int, int] | None = None,
    device: str | None = None,
    progress: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    demands: Mapping[str, Any] | None = None,
    log: "Log | None" = None,
) -> Results:
    """Solve many settings on all cores or devices, whatever the caller's JAX settings.

    Args:
        settings: A DataFrame, a dict shaped like a sweep file, or the path of either kind of file.
        out: A folder to write, or to resume. Without it, results stay in memory.
        menus: Keep each type's reservation and fee.
        types: The number of even types in a menu.
        dtype: `float64`, or `float32` at its looser tolerance.
        overwrite: Replace the results of a different sweep in `out`.
        workers: Start a local Dask cluster of this many processes.
        scheduler: The address of a Dask cluster to run on.
        client: A `distributed.Client` to run on.
        shard: `"I/N"`, to do share I (from 0) of N into `out`.
        device: `gpu` or `cpu`, to insist on one. By default JAX chooses.
        progress: Show a bar and a summary on standard error. By default only a terminal gets them.
        decimal: The decimal mark of a table, where it is in doubt.
        encoding: The encoding of a text file, likewise.
        sheet: The sheet of a workbook, likewise.
        demands: Demands of your own by name, each a `Discrete` or one of SciPy's distributions. A
            name is then a word of `scheduled_family` or `bursty_family`. A folder keeps them.
        log: From `read_log`. Every setting is solved for each group's own rows as the demand.

    Returns:
        `Results` with a row for each setting. One outside the model gets a status, not an error.

    Raises:
        InputError: The settings or options are malformed, the device is not there, or `out`
            cannot take this sweep.
        JobError: The disk or the cluster failed, and a sweep into `out` can then be resumed. Or
            this process was forked after JAX had started, so that JAX cannot run in it.

    Example:
        >>> jc.sweep({"risk": ["db", "wsd"], "w": [0.4, 0.5, 0.9]}).counts
        {'ok': 4, 'invalid_prices': 2}
    """
    if isinstance(settings, str | os.PathLike) and out is not None:
        check_apart({"table of settings": settings}, {"out": as_path(out, "folder")})
    options = check_options(menus, types, dtype)
    venue = Venue(workers=workers, scheduler=scheduler, client=client, device=device)
    loaded = load_settings(
        settings,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        demands=demands,
        **own_demands(log, out),
    )
    shown = is_terminal() if progress is None else progress
    results = SweepJob(loaded, options, venue, shown).run(out, shard=shard, overwrite=overwrite)
    if shown:
        print(results.summary(), file=sys.stderr)
    return results


def own_demands(log: "Log | None", out: str | Path | None) -> dict[str, Any]:
    """The keywords of `load_settings` for the demands of a log, and those that a folder holds."""
    found: dict[str, Any] = {}
    if log is not None:
        from jaxcontract.logs.log import demands_of

        found["log"] = demands_of(log)
    if out is not None:
        from jaxcontract.store.manifest import stored_curves

        found["stored"] = stored_curves(as_path(out, "folder"))
    return found


class SweepJob(NamedTuple):
    """The settings are cut into parts, a runner's engines solve them, and the answers are kept."""

    settings: Settings
    options: Options
    venue: Venue
    shows_progress: bool

    def run(
        self, out: str | Path | None, *, shard: str | tuple[int, int] | None, overwrite: bool
    ) -> Results:
        if out is not None:
            share = Shard() if shard is None else Shard.parse(shard)
            return self._into_folder(as_path(out, "folder"), share, overwrite)
        if shard is not None:
            raise InputError("Shards meet in a folder, so a shard needs --out (out= in Python).")
        check_in_memory(self.settings.rows, self.options)
        return self._in_memory()

    def _in_memory(self) -> Results:
        layout = Layout.choose(self.settings, self.options)
        outputs, engines, started = allocate(layout.rows, self.options), set(), time.perf_counter()

        def room(part: int) -> Outputs:
            return {name: values[slice(*layout.span(part))] for name, values in outputs.items()}

        def task(part: int) -> Task[tuple[Outputs, str]]:
            into = room(part) if runner.shares_memory else None
            return partial(_solve, self.settings.promise(*layout.span(part)), into)

        advice = "Nothing was kept. With --out (out= in Python) a sweep can resume."
        with (
            interruptible(advice) as check,
            self.venue.open(self.options) as runner,
            progress_bar(layout.rows, 0, shown=self.shows_progress) as advance,
        ):
            for part, (answers, engine) in runner.run(layout.parts, task, check):
                if not runner.shares_memory:
                    for name, values in room(part).items():
                        values[...] = answers[name]
                engines.add(engine)
                advance(layout.size(part))
        parts = MemoryParts(self.settings, self.options, layout, outputs, engines)
        return Results(parts, solved=(layout.rows, time.perf_counter() - started))

    def _into_folder(self, folder: Path, shard: Shard, overwrite: bool) -> Results:
        from jaxcontract.store.manifest import Manifest
        from jaxcontract.store.reader import StoredParts
        from jaxcontract.store.writer import check_folder, take_folder

        def task(part: int) -> Task[NDArray[np.uint8]]:
            block = self.settings.promise(*layout.span(part))
            return partial(_solve_and_encode, block, manifest.schema, manifest.fingerprint, part)

        asked = Manifest.describe(self.settings, self.options)
        check_folder(folder, asked, overwrite=overwrite)
        advice = f"The finished parts in {folder} are safe. Run the same command again to resume."
        started = time.perf_counter()
        with ExitStack() as stack:
            check = stack.enter_context(interruptible(advice))
            # A missing cluster or device is refused before the folder is touched. Where neither is
            # likely and nothing can be lost, JAX starts later: a finished folder does not need it.
            runner = stack.enter_context(self.venue.open(self.options))
            if overwrite or self.venue.device or os.environ.get("JAX_PLATFORMS") not in _ANY_CPU:
                runner.check_device()
            writer = stack.enter_context(take_folder(folder, asked, shard, overwrite=overwrite))
            manifest, finished = writer.manifest, set(writer.finished_parts())
            layout, mine = manifest.layout, shard.parts(manifest.layout)
            if not mine:
                warnings.warn(_why_idle(shard, layout), stacklevel=1)
            rows, done = layout.rows_in(mine), sum(map(layout.size, finished))
            with progress_bar(rows, done, shown=self.shows_progress) as advance:
                missing = (part for part in mine if part not in finished)
                for part, data in runner.run(missing, task, check):
                    writer.write(part, data)
                    advance(layout.size(part))
        return Results(StoredParts(folder), solved=(rows - done, time.perf_counter() - started))


def _why_idle(shard: Shard, layout: Layout) -> str:
    parts = len(layout.parts)
    return (
        f"Shard {shard} has nothing to do. Shards take whole parts of up to {layout.part_rows:,} "
        f"rows, and this sweep has only {parts:,}. Use at most {parts:,} shard{'s' * (parts > 1)}."
    )


def _solve(
    block: Callable[[], Block], into: Outputs | None, engine: "Engine"
) -> tuple[Outputs, str]:
    return engine.solve(block(), into), engine.describe()


def _solve_and_encode(
    promised: Callable[[], Block], schema: pa.Schema, fingerprint: str, part: int, engine: "Engine"
) -> NDArray[np.uint8]:
    from jaxcontract.store.parts import Stamp, encode

    outputs = engine.solve(block := promised())
    counts = count_statuses(outputs["status"])
    stamp = Stamp(fingerprint=fingerprint, part=part, counts=counts, engine=engine.describe())
    return encode(result_table(block, outputs, coded_schema(schema)), schema, stamp)
