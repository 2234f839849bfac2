"""The command `sweep`, which solves many settings."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import jaxcontract as jc
from jaxcontract.cli.options import (
    DeviceOption,
    FormatOptions,
    LogFileOption,
    OptionalLogOptions,
    SettingsArguments,
    TypesOption,
    check_log_options,
    flag,
    keep_off_gpus,
    option,
    split_arguments,
    with_option_groups,
)
from jaxcontract.cli.output import refuse_flaws, remark, show, writing
from jaxcontract.model.terms import DEFAULT_TYPES
from jaxcontract.system.progress import is_terminal

_END_ROWS = 50
"""A terminal is shown this many rows from either end of the results."""


@with_option_groups
def sweep(
    *,
    arguments: SettingsArguments = None,
    out: Annotated[Path | None, option("DIR", "The Parquet folder to write or resume.")] = None,
    menus: Annotated[bool, flag("--menus", "Keep every type's reservation and fee.")] = False,
    types: TypesOption = DEFAULT_TYPES,
    dtype: Annotated[str, option("D", "The precision: float64 or float32.")] = "float64",
    workers: Annotated[int | None, option("N", "Start N local Dask workers.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")] = None,
    shard: Annotated[
        str | None, option("I/N", "Solve only share I (from 0) of N, as one job of an array.")
    ] = None,
    device: DeviceOption = None,
    strict: Annotated[bool, flag("--strict", "Exit with 1 if any row is not ok.")] = False,
    overwrite: Annotated[
        bool, flag("--overwrite", "Replace the results that the folder of --out holds.")
    ] = False,
    log: LogFileOption = None,
    log_options: OptionalLogOptions,
    table_format: FormatOptions,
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
    keep_off_gpus(device)

    from jaxcontract.jobs.runners.choose import Venue
    from jaxcontract.settings.load import load_settings
    from jaxcontract.settings.options import check_options
    from jaxcontract.store.destination import check_apart

    check_apart({"table of settings": file, "log": log}, {"--out": out})
    options = check_options(menus, types, dtype)
    venue = Venue(workers=workers, scheduler=scheduler, device=device)

    from jaxcontract.jobs.sweep import SweepJob, demand_keywords

    reading = log_options.keywords()
    check_log_options(log, reading)
    # `table_format` describes the log if there is one, and otherwise the table of settings.
    if log is None:
        settings = load_settings(
            file, assignments, **asdict(table_format), **demand_keywords(None, out)
        )
    else:
        demand_log = jc.read_log(log, **reading, **asdict(table_format))
        settings = load_settings(file, assignments, **demand_keywords(demand_log, out))
    job = SweepJob(settings, options, venue, is_terminal())
    results = job.run(out, shard=shard, overwrite=overwrite)
    if out is None:
        _show_results(results)
    remark(results.summary())
    if strict:
        refuse_flaws({"not ok": len(results) - results.counts.get("ok", 0)})


def _show_results(results: "jc.Results") -> None:
    """Print a preview of the results on a terminal, and all of them as CSV anywhere else."""
    from jaxcontract.results.export import write_csv
    from jaxcontract.results.summary import preview

    if sys.stdout.isatty():
        show(preview(results, _END_ROWS))
        if len(results) > 2 * _END_ROWS or results.options.menus:
            remark("For all rows and columns, pipe the output to a file or pass --out DIR.")
    else:
        with writing(sys.stdout):
            write_csv(results, sys.stdout.buffer, menus=results.options.menus)
