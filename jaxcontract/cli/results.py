"""The commands on a results folder (`verify`, `export`, `plot`), and the paper's `figures`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxcontract as jc
from jaxcontract.cli.options import (
    Assignments,
    argument,
    flag,
    option,
    split_assignments,
)
from jaxcontract.cli.output import refuse_flaws, remark, save_picture, show
from jaxcontract.system.progress import is_terminal, spinner

_FolderArgument = Annotated[Path, argument("DIR", "A folder written by `sweep --out`.")]


def verify(
    folder: _FolderArgument,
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
    report = audit(results, sample=sample, progress=is_terminal())
    show(str(report))
    if not (report.ok and report.checked):
        raise typer.Exit(1)
    if strict:
        not_ok = len(results) - results.counts["ok"]
        missing = results.total_rows - len(results)
        unchecked = report.skipped - not_ok  # stored as ok, but doubted when solved again
        refuse_flaws({"not ok": not_ok, "missing": missing, "not checkable": unchecked})


def export(
    folder: _FolderArgument,
    file: Annotated[Path, argument("FILE", "The file to write: .csv, .tsv, .xlsx or .parquet.")],
    menus: Annotated[bool, flag("--menus", "Write a row for each type, with its item.")] = False,
    overwrite: Annotated[bool, flag("--overwrite", "Replace FILE if it exists.")] = False,
    settings: Annotated[
        bool, flag("--settings", "Write only the settings, to change and sweep again.")
    ] = False,
) -> None:
    """Write results as one file.

    \b
    Example:
      jaxcontract export results results.csv
    """
    jc.open_results(folder).export(file, menus=menus, overwrite=overwrite, settings=settings)
    remark(f"Wrote {file}.")


def plot(
    folder: _FolderArgument,
    assignments: Assignments = None,
    x: Annotated[str | None, option("NAME", "The parameter on the horizontal axis.")] = None,
    y: Annotated[
        str | None, option("NAME", "A result to draw, or a heat map's second parameter.")
    ] = None,
    color: Annotated[str | None, option("NAME", "The result that colours a heat map.")] = None,
    row: Annotated[int | None, option("N", "Draw the menu of the row with this number.")] = None,
    against: Annotated[
        str | None, option("NAME=VALUE", "Draw the difference from the rows with this value.")
    ] = None,
    out: Annotated[Path, option("FILE", "The picture to write: .png, .pdf or .svg.")] = Path(
        "plot.png"
    ),
) -> None:
    """Draw results: lines, a heat map, a scatter or a menu.

    Parameters that are swept but not drawn are held at NAME=VALUE, or at their middle value. The
    title names them, and whatever is fixed at other than its default.

    \b
    Examples:
      jaxcontract plot results risk=db --y network_profit --out profit.png
      jaxcontract plot results --against risk=db
    """
    from jaxcontract.plots.files import check_picture

    fixed = split_assignments(assignments, " The picture's name follows --out.")
    check_picture(out)
    results = jc.open_results(folder)

    from jaxcontract.plots.results import draw
    from jaxcontract.plots.selection import Choices, parse_against

    choices = Choices(x, y, color, fixed, parse_against(against))
    save_picture(out, lambda figure: draw(results, figure, choices, row))


def figures(out: Annotated[Path, option("DIR", "The folder to write the figures to.")]) -> None:
    """Draw the paper's nine figures as PNG, PDF and SVG, with their data as CSV.

    \b
    Example:
      jaxcontract figures --out figures
    """
    from jaxcontract.plots.files import make_folder

    make_folder(out)

    from jaxcontract.plots.paper import write_figures

    with spinner("Compiling and drawing"):
        names = write_figures(out)
    remark(f"Wrote {', '.join(names)} to {out}.")
