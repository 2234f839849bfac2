"""The commands that read a results folder: `verify` and `export`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxcontract as jc
from jaxcontract.cli.options import Folder, flag, option
from jaxcontract.cli.terminal import refuse_flaws, remark, show
from jaxcontract.system.progress import is_terminal


def verify(
    folder: Folder,
    sample: Annotated[
        int | None, option("N", "Check N rows. The default is all, or 1000 without menus.")
    ] = None,
    strict: Annotated[
        bool, flag("--strict", "Also exit with 1 if any row is not ok, or is missing.")
    ] = False,
) -> None:
    """Check results against the model's own conditions.

    Rows whose status is not `ok` are counted and skipped. The exit status is 1 if a row fails,
    or if no row could be checked.

    \b
    Example:
      jaxcontract verify results
    """
    from jaxcontract.jobs.audit import audit

    results = jc.open_results(folder)
    found = audit(results, sample=sample, progress=is_terminal())
    show(str(found))
    if not (found.ok and found.checked):
        raise typer.Exit(1)
    if strict:
        not_ok, missing = len(results) - results.counts["ok"], results.total_rows - len(results)
        unchecked = found.skipped - not_ok  # the solver now doubts a row that was stored as ok
        refuse_flaws({"not ok": not_ok, "missing": missing, "not checkable": unchecked})


def export(
    folder: Folder,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Ending in .csv, .tsv, .xlsx or .parquet.")
    ],
    menus: Annotated[bool, flag("--menus", "A row for each type, with its item.")] = False,
    overwrite: Annotated[bool, flag("--overwrite", "Replace FILE.")] = False,
    settings: Annotated[
        bool, flag("--settings", "Only the settings, to change and sweep again.")
    ] = False,
) -> None:
    """Write results as one file.

    \b
    Example:
      jaxcontract export results results.csv
    """

    jc.open_results(folder).export(file, menus=menus, overwrite=overwrite, settings=settings)
    remark(f"Wrote {file}.")
