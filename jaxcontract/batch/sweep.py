"""A whole sweep: settings in, parts through a runner, results out."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from jaxcontract.batch.block import Options, Outputs, allocate
from jaxcontract.batch.columns import Rows, count_statuses, result_table
from jaxcontract.batch.files import as_path
from jaxcontract.batch.interruption import interruptible
from jaxcontract.batch.layout import Layout, Shard
from jaxcontract.batch.limits import check_in_memory, check_options
from jaxcontract.batch.memory import MemoryParts
from jaxcontract.batch.progress import is_terminal, progress_bar
from jaxcontract.batch.results import Results
from jaxcontract.batch.runners.choose import Venue
from jaxcontract.batch.settings.load import load_settings
from jaxcontract.batch.settings.settings import Settings
from jaxcontract.errors import InputError
from jaxcontract.model.terms import DEFAULT_TYPES

if TYPE_CHECKING:
    from jaxcontract.batch.engine import Engine


def sweep(
    settings: Any,
    out: str | Path | None = None,
    *,
    menus: bool = False,
    types: int = DEFAULT_TYPES,
    dtype: Any = "float64",
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    shard: str | tuple[int, int] | None = None,
    progress: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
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
        progress: Show a bar and a summary on standard error. By default only a terminal gets them.
        decimal: The decimal mark of a table, where it is in doubt.
        encoding: The encoding of a text file, likewise.
        sheet: The sheet of a workbook, likewise.
    """
    options = check_options(Options(menus=menus, types=types, dtype=dtype))
    venue = Venue(workers=workers, scheduler=scheduler, client=client)
    loaded = load_settings(settings, decimal=decimal, encoding=encoding, sheet=sheet)
    shown = is_terminal() if progress is None else progress
    results = run(loaded, out, options, venue, shard=shard, overwrite=overwrite, shown=shown)
    if shown:
        print(results.summary(), file=sys.stderr)
    return results


def run(
    settings: Settings,
    out: str | Path | None,
    options: Options,
    venue: Venue,
    *,
    shard: str | tuple[int, int] | None,
    overwrite: bool,
    shown: bool,
) -> Results:
    """`sweep` with its arguments parsed, and without the summary."""
    if out is not None:
        share = Shard() if shard is None else Shard.parse(shard)
        return _into_folder(
            settings, as_path(out, "folder"), options, venue, share, overwrite, shown
        )
    if shard is not None:
        raise InputError("Shards meet in a folder, so a shard needs --out (out= in Python).")
    check_in_memory(settings.rows, options)
    return _in_memory(settings, options, venue, shown)


def _in_memory(settings: Settings, options: Options, venue: Venue, shown: bool) -> Results:
    layout, outputs = Layout.choose(settings.rows, options), allocate(settings.rows, options)
    engines, started = set(), time.perf_counter()

    def room(part: int) -> Outputs:
        return {name: values[slice(*layout.span(part))] for name, values in outputs.items()}

    with (
        interruptible("Nothing was kept. With --out (out= in Python) a sweep can resume.") as check,
        venue.open(options) as runner,
        progress_bar(layout.rows, 0, shown=shown) as advance,
    ):
        into = room if runner.shares_memory else lambda part: None
        tasks = (
            (part, partial(_solve, _rows(settings, layout, part), into(part)))
            for part in layout.parts
        )
        for part, (answers, engine) in runner.run(tasks, check):
            if not runner.shares_memory:
                for name, values in room(part).items():
                    values[...] = answers[name]
            engines.add(engine)
            advance(layout.size(part))
    parts = MemoryParts(settings, options, layout, outputs, engines)
    return Results(parts, solved=(layout.rows, time.perf_counter() - started))


def _into_folder(
    settings: Settings,
    folder: Path,
    options: Options,
    venue: Venue,
    shard: Shard,
    overwrite: bool,
    shown: bool,
) -> Results:
    from jaxcontract.batch.store.manifest import Manifest
    from jaxcontract.batch.store.reader import StoredParts
    from jaxcontract.batch.store.writer import check_folder, take_folder

    asked = Manifest.describe(settings, options)
    check_folder(folder, asked, overwrite=overwrite)
    advice = f"The finished parts in {folder} are safe. Run the same command again to resume."
    solved, started = 0, time.perf_counter()
    with (
        interruptible(advice) as check,
        venue.open(options) as runner,  # first, so that a missing cluster overwrites nothing
        take_folder(folder, asked, shard, overwrite=overwrite) as writer,
    ):
        layout, finished = writer.manifest.layout, set(writer.finished_parts())
        mine = shard.parts(layout)
        missing = (part for part in mine if part not in finished)
        encode = partial(_solve_and_encode, writer.manifest.schema, writer.manifest.fingerprint)
        tasks = ((part, partial(encode, part, _rows(settings, layout, part))) for part in missing)
        done = sum(map(layout.size, finished))
        with progress_bar(layout.rows_in(mine), done, shown=shown) as advance:
            for part, data in runner.run(tasks, check):
                writer.write(part, data)
                solved += layout.size(part)
                advance(layout.size(part))
    return Results(StoredParts(folder), solved=(solved, time.perf_counter() - started))


def _rows(settings: Settings, layout: Layout, part: int) -> Rows | Callable[[], Rows]:
    """Small settings travel whole, so that parts that wait their turn take next to no memory."""
    make = partial(Rows.of, settings, *layout.span(part))
    return make if settings.values_held <= layout.part_rows else make()


def _solve(
    rows: Rows | Callable[[], Rows], into: Outputs | None, engine: "Engine"
) -> tuple[Outputs, str]:
    return engine.solve((rows() if callable(rows) else rows).block, into), engine.describe()


def _solve_and_encode(
    schema: pa.Schema,
    fingerprint: str,
    part: int,
    rows: Rows | Callable[[], Rows],
    engine: "Engine",
) -> np.ndarray:
    from jaxcontract.batch.store.parts import Stamp, encode

    rows = rows() if callable(rows) else rows
    outputs = engine.solve(rows.block)
    counts = count_statuses(outputs["status"])
    stamp = Stamp(fingerprint=fingerprint, part=part, counts=counts, engine=engine.describe())
    return encode(result_table(rows, outputs, schema), stamp)
