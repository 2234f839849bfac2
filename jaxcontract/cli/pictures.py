"""The commands that draw: `plot` and `figures`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import jaxcontract as jc
from jaxcontract.cli.options import Assignments, Folder, option, pairs
from jaxcontract.cli.terminal import remark
from jaxcontract.system.progress import spinner

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    folder: Folder,
    assignments: Assignments = None,
    x: Annotated[str | None, option("NAME", "The horizontal axis.")] = None,
    y: Annotated[
        str | None, option("NAME", "A result to draw, or a map's second parameter.")
    ] = None,
    color: Annotated[str | None, option("NAME", "The result that colours a heat map.")] = None,
    row: Annotated[int | None, option("N", "Draw the menu of this row instead.")] = None,
    against: Annotated[
        str | None, option("NAME=VALUE", "Draw the difference from the rows with this value.")
    ] = None,
    out: Annotated[Path, option("FILE", "Ending in .png, .pdf or .svg.")] = Path("plot.png"),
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

    fixed = pairs(assignments, " The picture's name follows --out.")
    check_picture(out)
    results = jc.open_results(folder)

    from jaxcontract.plots.against import parse_against
    from jaxcontract.plots.results import draw
    from jaxcontract.plots.selection import Choices

    choices = Choices(x, y, color, fixed, parse_against(against))
    save_picture(out, lambda figure: draw(results, figure, choices, row))


def figures(out: Annotated[Path, option("DIR", "The folder to write them to.")]) -> None:
    """Draw the paper's nine figures as PNG and PDF, with their data as CSV.

    \b
    Example:
      jaxcontract figures --out figures
    """
    from jaxcontract.plots.files import make_folder

    make_folder(out)

    from jaxcontract.plots.paper.figures import write_figures

    with spinner("Compiling and drawing"):
        names = write_figures(out)
    remark(f"Wrote {', '.join(names)} to {out}.")


def save_picture(path: Path, draw: Callable[["Figure"], object]) -> None:
    from jaxcontract.plots.files import save
    from jaxcontract.plots.style import new_figure

    draw(figure := new_figure())
    save(figure, path)
    remark(f"Wrote {path}.")
