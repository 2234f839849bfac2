"""The commands that draw: `plot` and `figures`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxcontract.batch.progress import spinner
from jaxcontract.cli.cache import enable_compilation_cache
from jaxcontract.cli.options import Folder
from jaxcontract.cli.terminal import remark
from jaxcontract.errors import InputError


def plot(
    folder: Folder,
    assignments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=VALUE]...", help="Hold swept parameters at these values."),
    ] = None,
    x: Annotated[str | None, typer.Option(metavar="NAME", help="The horizontal axis.")] = None,
    y: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="A result to draw, or a second parameter for a heat map."
        ),
    ] = None,
    color: Annotated[
        str | None, typer.Option(metavar="NAME", help="The result that colours a heat map.")
    ] = None,
    row: Annotated[
        int | None, typer.Option(metavar="N", help="Draw the menu of this row instead.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ending in .png, .pdf or .svg.")] = Path(
        "plot.png"
    ),
) -> None:
    """Draw results: lines, a heat map, a scatter or a menu.

    Parameters that are swept but not drawn are held at one value, which the title names.

    \b
    Example:
      jaxcontract plot results risk=db --y network_profit --out profit.png
    """
    from jaxcontract.batch.results import open_results
    from jaxcontract.plots.files import check_picture, save

    for assignment in assignments or ():
        if "=" not in assignment:
            raise InputError(
                f"Expected NAME=VALUE, not {assignment!r}. The picture's name follows --out."
            )
    fixed = dict(assignment.partition("=")[::2] for assignment in assignments or ())
    check_picture(out)
    results = open_results(folder)

    from jaxcontract.plots.results import draw
    from jaxcontract.plots.style import new_figure

    enable_compilation_cache()
    figure = new_figure()
    draw(results, figure, x=x, y=y, color=color, row=row, fixed=fixed)
    save(figure, out)
    remark(f"Wrote {out}.")


def figures(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write them to.")],
) -> None:
    """Draw the paper's nine figures as PNG and PDF, with their data as CSV.

    \b
    Example:
      jaxcontract figures --out figures
    """
    from jaxcontract.plots.files import make_folder

    make_folder(out)
    enable_compilation_cache()

    from jaxcontract.plots.paper.figures import write_figures

    with spinner("Compiling and drawing"):
        names = write_figures(out)
    remark(f"Wrote {', '.join(names)} to {out}.")
