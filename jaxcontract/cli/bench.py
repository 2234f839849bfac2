"""The command `bench`, which measures how fast this machine solves."""

import json
import os
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcontract.cli.options import (
    DecimalOption,
    DeviceOption,
    EncodingOption,
    SheetOption,
    TypesOption,
    flag,
    keep_off_gpus,
    option,
    split_arguments,
)
from jaxcontract.cli.output import remark, show, show_table
from jaxcontract.model.terms import DEFAULT_TYPES, TOLERANCES
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import shortened

if TYPE_CHECKING:
    from jaxcontract.jobs.bench import Measurement

_HEADER = "dtype rows settings/s repeats spread compile_s solve_s write_s ok error tolerance"
"""The columns of the printed table, in the order of `_table_row`."""
_LONGEST_NAME = 200
"""The name of a workload is cut to this many characters."""


def bench(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[FILE] [NAME=VALUES]...",
            help="Your own settings, as `sweep` takes them. The default is random ones.",
        ),
    ] = None,
    sizes: Annotated[
        str | None,
        option("N,N", "Batch sizes, by default 100 to 1000000, or all of your own settings."),
    ] = None,
    dtype: Annotated[str, option("D,D", "The precisions to measure.")] = ",".join(TOLERANCES),
    menus: Annotated[bool, flag("--menus", "Solve menus, and not only profits.")] = False,
    types: TypesOption = DEFAULT_TYPES,
    device: DeviceOption = None,
    json_file: Annotated[
        Path | None, option("FILE", "Also write the figures as JSON.", "--json")
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Also draw the figures as a picture.")] = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    sheet: SheetOption = None,
) -> None:
    """Measure settings a second on this machine, by batch size and precision.

    Compiling, solving and writing are timed apart. Nothing is taken from the cache.

    \b
    Example:
      jaxcontract bench --sizes 100,500 --dtype float64 --json bench.json --plot bench.png
    """
    from jaxcontract.plots.files import check_picture, save, write
    from jaxcontract.store.destination import check_apart, check_destination

    try:
        counts = None if sizes is None else [int(size) for size in sizes.split(",")]
    except ValueError:
        raise InputError(
            f"--sizes takes whole numbers, such as 1000,100000, not {sizes!r}."
        ) from None
    file, assignments = split_arguments(arguments)
    keep_off_gpus(device)
    check_apart({"table of settings": file}, {"--json": json_file, "--plot": plot})
    if json_file:
        check_destination(json_file, [".json"])
    if plot:
        check_picture(plot)

    from jaxcontract.jobs.bench import RANDOM_WORKLOAD, measure
    from jaxcontract.settings.load import load_settings

    reading: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    settings = load_settings(file, assignments, **reading) if arguments else None
    os.environ["JAXCONTRACT_CACHE"] = ""  # so that compiling is really timed
    report = measure(
        counts,
        dtype.split(","),
        settings=settings,
        name=shlex.join(arguments) if arguments else RANDOM_WORKLOAD,
        menus=menus,
        types=types,
        device=device,
        progress=lambda done: remark(f"Measured {done.rows:,} rows in {done.dtype}."),
    )
    show(f"{report.work} for {shortened(report.workload, _LONGEST_NAME)}, on {report.date}")
    show("; ".join(f"{name}: {value}" for name, value in report.machine.items()))
    show_table(_HEADER.split(), [_table_row(each) for each in report.measurements])
    if json_file:
        write(json_file, json.dumps(asdict(report), indent=1).encode() + b"\n")
    if plot:
        from jaxcontract.plots.bench import draw_bench

        save(draw_bench(report), plot)


def _table_row(measured: "Measurement") -> list[str]:
    """One measurement as the texts of a row under `_HEADER`."""
    return [
        measured.dtype,
        f"{measured.rows:,}",
        f"{measured.settings_per_second:,.0f}",
        str(len(measured.repeats)),
        f"{measured.spread:.0%}",
        f"{measured.compile_seconds:.1f}",
        f"{measured.seconds:.3f}",
        f"{measured.write_seconds:.3f}",
        f"{measured.ok_share:.2%}",
        "" if measured.error is None else f"{measured.error:.1e}",
        f"{measured.tolerance:.0e}",
    ]
