"""The command `bench`, which measures how fast this machine solves."""

import json
import os
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxcontract.cli.options import (
    DeviceOption,
    FormatOptions,
    SettingsArguments,
    TypesOption,
    flag,
    keep_off_gpus,
    option,
    split_arguments,
    with_option_groups,
)
from jaxcontract.cli.output import remark, show
from jaxcontract.model.terms import DEFAULT_TYPES, TOLERANCES
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import aligned_table, shortened

if TYPE_CHECKING:
    from jaxcontract.jobs.bench import Measurement

_LONGEST_NAME = 200
"""The name of a workload is cut to this many characters."""


@with_option_groups
def bench(
    *,
    arguments: SettingsArguments = None,
    sizes: Annotated[
        str | None,
        option("N,N", "The batch sizes. By default 100 to 1000000, or all of your own settings."),
    ] = None,
    dtype: Annotated[str, option("D,D", "The precisions to measure.")] = ",".join(TOLERANCES),
    menus: Annotated[bool, flag("--menus", "Solve menus, and not only profits.")] = False,
    types: TypesOption = DEFAULT_TYPES,
    device: DeviceOption = None,
    json_file: Annotated[
        Path | None, option("FILE", "Also write the figures as JSON.", "--json")
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Also draw the figures as a picture.")] = None,
    table_format: FormatOptions,
) -> None:
    """Measure settings a second on this machine, by batch size and precision.

    Without FILE or NAME=VALUES the settings are random. Compiling, solving and writing are timed
    apart. Nothing is taken from the cache.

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

    settings = load_settings(file, assignments, **asdict(table_format)) if arguments else None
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
    rows = [_table_row(each) for each in report.measurements]
    show(aligned_table(rows[0].keys(), [row.values() for row in rows]))
    if json_file:
        write(json_file, json.dumps(asdict(report), indent=1).encode() + b"\n")
    if plot:
        from jaxcontract.plots.bench import draw_bench

        save(draw_bench(report), plot)


def _table_row(measured: "Measurement") -> dict[str, str]:
    """One measurement as a row of the printed table, with each text under its column's name."""
    return {
        "dtype": measured.dtype,
        "rows": f"{measured.rows:,}",
        "settings/s": f"{measured.settings_per_second:,.0f}",
        "repeats": str(len(measured.repeats)),
        "spread": f"{measured.spread:.0%}",
        "compile_s": f"{measured.compile_seconds:.1f}",
        "solve_s": f"{measured.seconds:.3f}",
        "write_s": f"{measured.write_seconds:.3f}",
        "ok": f"{measured.ok_share:.2%}",
        "error": "" if measured.error is None else f"{measured.error:.1e}",
        "tolerance": f"{measured.tolerance:.0e}",
    }
