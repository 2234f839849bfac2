"""A whole sweep, from its settings to its results.

1. `sweep` checks the options and loads the settings, whose rows are not yet built.
2. `SweepJob.run` cuts the rows into *parts*, and opens a runner: this process, or a Dask cluster.
3. The runner gives each part's task to an `Engine`. The task builds the part's `Block` of settings
   and solves it, as `engine/engine.py` describes.
4. In memory, the answers of all parts fill one set of arrays. For a folder, each task also encodes
   its part as Parquet, and the calling thread writes it. Parts that are already there are skipped.
"""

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
from jaxcontract.jobs.runners.local import PartTask
from jaxcontract.model.terms import DEFAULT_TYPES
from jaxcontract.results.results import Results
from jaxcontract.results.rows import MemoryParts
from jaxcontract.settings.block import Block, Outputs, allocate
from jaxcontract.settings.load import Source, load_settings
from jaxcontract.settings.options import Options, check_in_memory, check_options
from jaxcontract.settings.product import Settings
from jaxcontract.store.columns import coded_schema, count_statuses, result_table
from jaxcontract.store.destination import check_apart
from jaxcontract.store.layout import Layout, Shard
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path
from jaxcontract.system.progress import interruptible, is_terminal, progress_bar

if TYPE_CHECKING:
    from distributed import Client

    from jaxcontract.engine.engine import Engine
    from jaxcontract.logs.log import Log
    from jaxcontract.store.manifest import Manifest

_HARMLESS_PLATFORMS = None, "", "cpu"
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
        settings: A DataFrame with a row for each setting, a dict shaped like a sweep file, or the
            path of a table or of a sweep file.
        out: The folder to write the results to. An unfinished run of the same sweep in it is
            resumed. Without a folder, the results stay in memory.
        menus: Whether to keep each type's reservation and fee, besides the expected profits.
        types: The number of evenly spaced types in each menu.
        dtype: The precision: `float64`, or `float32` with its looser tolerance.
        overwrite: Whether to replace the results of a different sweep in `out`.
        workers: The number of processes for a Dask cluster that is started on this machine.
        scheduler: The address of the scheduler of a Dask cluster to run on.
        client: The `distributed.Client` of a Dask cluster to run on.
        shard: `"I/N"` or `(I, N)`, to solve only share I of N into `out`. Shares count from 0.
        device: `gpu` or `cpu`, to insist on that kind of device. By default JAX chooses.
        progress: Whether to show a bar and a summary on standard error. By default they are shown
            only on a terminal.
        decimal: The decimal mark of a table of settings, if it cannot be told from the file.
        encoding: The encoding of a text file of settings, if it cannot be told from the file.
        sheet: The sheet that holds the settings, if it cannot be told from the workbook.
        demands: Demands of your own by name, each a `Discrete` or one of SciPy's distributions. The
            settings can use these names as their `scheduled_family` or `bursty_family`. The folder
            `out` keeps the demands with the results.
        log: A demand log from `read_log`. Every setting is then solved once for each of the log's
            groups, with that group's observations as the demand.

    Returns:
        `Results` with a row for each setting. A setting outside the model raises no error, but gets
        a status that says so.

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
    if log is not None and out is not None:
        # Anything but a `Log` has no path here, and is refused below.
        check_apart({"log": getattr(log, "path", None)}, {"out": as_path(out, "folder")})
    options = check_options(menus, types, dtype)
    venue = Venue(workers=workers, scheduler=scheduler, client=client, device=device)
    loaded = load_settings(
        settings,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        demands=demands,
        **demand_keywords(log, out),
    )
    shown = is_terminal() if progress is None else progress
    results = SweepJob(loaded, options, venue, shown).run(out, shard=shard, overwrite=overwrite)
    if shown:
        print(results.summary(), file=sys.stderr)
    return results


def demand_keywords(log: "Log | None", out: str | Path | None) -> dict[str, Any]:
    """Return the keywords for `load_settings` that pass on the demands of a log and of a folder."""
    keywords: dict[str, Any] = {}
    if log is not None:
        from jaxcontract.logs.log import demands_of

        keywords["log"] = demands_of(log)
    if out is not None:
        from jaxcontract.store.manifest import stored_curves

        keywords["stored"] = stored_curves(as_path(out, "folder"))
    return keywords


class SweepJob(NamedTuple):
    """A sweep whose input has been checked, and which is ready to run."""

    settings: Settings
    """The rows to solve."""
    options: Options
    """Whether to compute menus, for how many types, and in which precision."""
    venue: Venue
    """Where to solve the rows."""
    shows_progress: bool
    """Whether to show a progress bar on standard error."""

    def run(
        self, out: str | Path | None, *, shard: str | tuple[int, int] | None, overwrite: bool
    ) -> Results:
        """Solve the rows into the folder `out`, or else in memory. The arguments are `sweep`'s."""
        if out is not None:
            share = Shard() if shard is None else Shard.parse(shard)
            return self._into_folder(as_path(out, "folder"), share, overwrite)
        if shard is not None:
            raise InputError("Shards meet in a folder, so a shard needs --out (out= in Python).")
        check_in_memory(self.settings.rows, self.options)
        return self._in_memory()

    def _in_memory(self) -> Results:
        """Solve every part into its own stretch of one set of output arrays."""
        layout = Layout.choose(self.settings, self.options)
        outputs = allocate(layout.rows, self.options)
        engine_names: set[str] = set()
        started = time.perf_counter()

        def outputs_of(part: int) -> Outputs:
            start, stop = layout.span(part)
            return {name: values[start:stop] for name, values in outputs.items()}

        def task(part: int) -> PartTask[tuple[Outputs, str]]:
            into = outputs_of(part) if runner.shares_memory else None
            return partial(_solve, self.settings.promise(*layout.span(part)), into)

        advice = "Nothing was kept. With --out (out= in Python) a sweep can resume."
        with (
            interruptible(advice) as check,
            self.venue.open(self.options) as runner,
            progress_bar(layout.rows, 0, shown=self.shows_progress) as advance,
        ):
            for part, (answers, engine_name) in runner.run(layout.parts, task, check):
                if not runner.shares_memory:
                    for name, values in outputs_of(part).items():
                        values[...] = answers[name]
                engine_names.add(engine_name)
                advance(layout.size(part))
        parts = MemoryParts(self.settings, self.options, layout, outputs, engine_names)
        return Results(parts, solved=(layout.rows, time.perf_counter() - started))

    def _into_folder(self, folder: Path, shard: Shard, overwrite: bool) -> Results:
        """Solve the parts of a shard that the folder lacks, and write each as it arrives."""
        from jaxcontract.store.manifest import Manifest
        from jaxcontract.store.reader import StoredParts
        from jaxcontract.store.writer import check_folder, take_folder

        asked = Manifest.describe(self.settings, self.options)
        check_folder(folder, asked, overwrite=overwrite)
        advice = f"The finished parts in {folder} are safe. Run the same command again to resume."
        started = time.perf_counter()
        with ExitStack() as stack:
            check = stack.enter_context(interruptible(advice))
            # A missing cluster or device is refused before the folder is touched. Where neither is
            # likely and nothing can be lost, JAX starts later: a finished folder does not need it.
            runner = stack.enter_context(self.venue.open(self.options))
            may_not_start = os.environ.get("JAX_PLATFORMS") not in _HARMLESS_PLATFORMS
            if overwrite or self.venue.device or may_not_start:
                runner.check_device()
            writer = stack.enter_context(take_folder(folder, asked, shard, overwrite=overwrite))
            finished = set(writer.finished_parts())
            layout = writer.manifest.layout
            shard_parts = shard.parts(layout)
            if not shard_parts:
                warnings.warn(_explain_idle_shard(shard, layout), stacklevel=1)
            rows = layout.rows_in(shard_parts)
            done = sum(map(layout.size, finished))
            with progress_bar(rows, done, shown=self.shows_progress) as advance:
                missing = (part for part in shard_parts if part not in finished)
                task = partial(self._encoding_task, writer.manifest)
                for part, data in runner.run(missing, task, check):
                    writer.write(part, data)
                    advance(layout.size(part))
        return Results(StoredParts(folder), solved=(rows - done, time.perf_counter() - started))

    def _encoding_task(self, manifest: "Manifest", part: int) -> PartTask[NDArray[np.uint8]]:
        """Return the task that solves a part of this manifest's folder and encodes its file."""
        make_block = self.settings.promise(*manifest.layout.span(part))
        return partial(_solve_and_encode, make_block, manifest.schema, manifest.fingerprint, part)


def _explain_idle_shard(shard: Shard, layout: Layout) -> str:
    parts = len(layout.parts)
    return (
        f"Shard {shard} has nothing to do. Shards take whole parts of up to {layout.part_rows:,} "
        f"rows, and this sweep has only {parts:,}. Use at most {parts:,} shard{'s' * (parts > 1)}."
    )


def _solve(
    make_block: Callable[[], Block], into: Outputs | None, engine: "Engine"
) -> tuple[Outputs, str]:
    """Solve one part, and return its answers with a description of the engine that found them."""
    return engine.solve(make_block(), into), engine.describe()


def _solve_and_encode(
    make_block: Callable[[], Block],
    schema: pa.Schema,
    fingerprint: str,
    part: int,
    engine: "Engine",
) -> NDArray[np.uint8]:
    """Solve one part, and return the bytes of its Parquet file."""
    from jaxcontract.store.parts import Stamp, encode

    block = make_block()
    outputs = engine.solve(block)
    counts = count_statuses(outputs["status"])
    stamp = Stamp(fingerprint=fingerprint, part=part, counts=counts, engine=engine.describe())
    return encode(result_table(block, outputs, coded_schema(schema)), schema, stamp)
