"""`jaxcontract bench`."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxcontract.cli.options import Types, flag, option
from jaxcontract.cli.terminal import remark, show, show_table
from jaxcontract.model.terms import DEFAULT_TYPES, TOLERANCES
from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    from jaxcontract.jobs.bench import Measurement


def bench(
    sizes: Annotated[str | None, option("N,N", "Batch sizes, by default 100 to 1000000.")] = None,
    dtype: Annotated[str, option("D,D", "Precisions.")] = ",".join(TOLERANCES),
    menus: Annotated[bool, flag("--menus", "Solve menus, not only profits.")] = False,
    types: Types = DEFAULT_TYPES,
    json_file: Annotated[
        Path | None, option("FILE", "Also write the figures as JSON.", "--json")
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Also draw them.")] = None,
) -> None:
    """Measure settings a second on this machine, by batch size and precision.

    Compilation is timed apart, and never taken from the cache.

    \b
    Example:
      jaxcontract bench --sizes 100,1000 --dtype float64 --json bench.json --plot bench.png
    """
    from jaxcontract.plots.files import check_picture, save, write
    from jaxcontract.store.destination import check_apart, check_destination

    try:
        counts = None if sizes is None else [int(size) for size in sizes.split(",")]
    except ValueError:
        raise InputError(
            f"--sizes takes whole numbers, such as 1000,100000, not {sizes!r}."
        ) from None
    check_apart({}, {"--json": json_file, "--plot": plot})
    if json_file:
        check_destination(json_file, [".json"])
    if plot:
        check_picture(plot)

    from jaxcontract.jobs.bench import measure

    os.environ["JAXCONTRACT_CACHE"] = ""
    report = measure(counts, dtype.split(","), menus=menus, types=types, progress=_announce)
    show("; ".join(f"{name}: {value}" for name, value in report.machine.items()))
    show_table(
        ["dtype", "rows", "settings/s", "compile_s", "ok", "error", "tolerance"],
        [_cells(each) for each in report.measurements],
    )
    if json_file:
        write(json_file, json.dumps(asdict(report), indent=1).encode() + b"\n")
    if plot:
        from jaxcontract.plots.bench import draw_bench

        save(draw_bench(report), plot)


def _announce(measured: "Measurement") -> None:
    remark(f"Measured {measured.rows:,} rows in {measured.dtype}.")


def _cells(measured: "Measurement") -> list[str]:
    return [
        measured.dtype,
        f"{measured.rows:,}",
        f"{measured.settings_per_second:,.0f}",
        f"{measured.compile_seconds:.1f}",
        f"{measured.ok_share:.2%}",
        "" if measured.error is None else f"{measured.error:.1e}",
        f"{measured.tolerance:.0e}",
    ]
