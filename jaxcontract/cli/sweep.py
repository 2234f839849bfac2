"""`jaxcontract sweep`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxcontract as jc
from jaxcontract.cli.logs import BURSTY, SCHEDULED, LogOption, check_log_options, series_options
from jaxcontract.cli.options import (
    By,
    Decimal,
    Device,
    Encoding,
    Missing,
    NoTime,
    Sheet,
    Time,
    Types,
    flag,
    keep_to,
    option,
    split_arguments,
)
from jaxcontract.cli.terminal import refuse_flaws, remark, show, writing
from jaxcontract.model.terms import DEFAULT_TYPES
from jaxcontract.system.progress import is_terminal

_END_ROWS = 50


def sweep(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[FILE] [NAME=VALUES]...",
            help="A sweep file (TOML) or a table (CSV, TSV, xlsx, Parquet), and parameters to "
            "cross with it. VALUES is 0.5, or 0.1,0.2, or 0.25:0.75:101 (from, to, count). "
            "With samples=N, ranges without a count are sampled.",
        ),
    ] = None,
    out: Annotated[Path | None, option("DIR", "Write a Parquet folder, or resume one.")] = None,
    menus: Annotated[bool, flag("--menus", "Keep every type's reservation and fee.")] = False,
    types: Types = DEFAULT_TYPES,
    dtype: Annotated[str, option("D", "float64 or float32.")] = "float64",
    workers: Annotated[int | None, option("N", "Start N local Dask workers.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")] = None,
    shard: Annotated[str | None, option("I/N", "Do share I (from 0) of N, in a job array.")] = None,
    device: Device = None,
    strict: Annotated[bool, flag("--strict", "Exit with 1 if any row is not ok.")] = False,
    overwrite: Annotated[bool, flag("--overwrite", "Replace the results already in DIR.")] = False,
    log: LogOption = None,
    scheduled: Annotated[str | None, option("COLUMN", SCHEDULED)] = None,
    bursty: Annotated[str | None, option("COLUMN", BURSTY)] = None,
    by: By = None,
    time: Time = None,
    no_time: NoTime = False,
    missing: Missing = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Solve many settings, from a file or NAME=VALUES.

    Without --out the table is printed, as CSV when it is piped.

    \b
    Examples:
      jaxcontract sweep w=0.25:0.75:11 risk=db,wsd
      jaxcontract sweep w=0.25:0.75:101 risk=db,wsd --out results
      jaxcontract sweep samples=64 w=0.25:0.75 bursty_df=4:400:log
    """
    file, assignments = split_arguments(arguments)
    keep_to(device)

    from jaxcontract.jobs.runners.choose import Venue
    from jaxcontract.settings.load import load_settings
    from jaxcontract.settings.options import check_options
    from jaxcontract.store.destination import check_apart

    check_apart({"table of settings": file, "log": log}, {"--out": out})
    options = check_options(menus, types, dtype)
    venue = Venue(workers=workers, scheduler=scheduler, device=device)

    from jaxcontract.jobs.sweep import SweepJob, own_demands

    reading: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    columns: dict[str, Any] = {"scheduled": scheduled, "bursty": bursty, "by": by or None}
    columns |= series_options(time, no_time, missing)
    check_log_options(log, columns)
    rows = None if log is None else jc.read_log(log, **columns, **reading)
    # With a log, the options for reading are its own.
    settings = load_settings(
        file, assignments, **(reading if log is None else {}), **own_demands(rows, out)
    )
    job = SweepJob(settings, options, venue, is_terminal())
    results = job.run(out, shard=shard, overwrite=overwrite)
    if out is None:
        _print_results(results)
    remark(results.summary())
    if strict:
        refuse_flaws({"not ok": len(results) - results.counts.get("ok", 0)})


def _print_results(results: "jc.Results") -> None:
    from jaxcontract.results.export import write_csv
    from jaxcontract.results.summary import preview

    if sys.stdout.isatty():
        show(preview(results, _END_ROWS))
        if len(results) > 2 * _END_ROWS or results.options.menus:
            remark("For all rows and columns, pipe the output to a file or pass --out DIR.")
    else:
        with writing(sys.stdout):
            write_csv(results, sys.stdout.buffer, menus=results.options.menus)
