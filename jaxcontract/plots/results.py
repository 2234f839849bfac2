"""Pictures of a sweep's results."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcontract.plots.against import parse_against
from jaxcontract.plots.from_frame import select_from_frame
from jaxcontract.plots.from_sweep import columns_of, select_from_sweep
from jaxcontract.plots.lines import describe, draw_lines, split_by
from jaxcontract.plots.maps import ZERO_LINE, colours, draw_map
from jaxcontract.plots.menu import draw_menu, draw_solution
from jaxcontract.plots.selection import Choices
from jaxcontract.plots.style import PLAIN, add_legend
from jaxcontract.plots.view import View, choose_view
from jaxcontract.plots.words import axis_label, meaning
from jaxcontract.results.results import Results, open_results
from jaxcontract.settings.parameters import NUMBERS
from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    from jaxcontract.lists.results import FiniteMenu
    from jaxcontract.model.solution import Solution

_MOST_LINES_IN_A_PANEL = 10


def plot(
    results: "Results | pd.DataFrame | str | Path | Solution | FiniteMenu",
    *,
    x: str | None = None,
    y: str | None = None,
    color: str | None = None,
    row: int | None = None,
    against: str | Mapping[str, object] | None = None,
    ax: Axes | None = None,
    fixed: Mapping[str, object] | None = None,
    **more_fixed: object,
) -> Axes | np.ndarray:
    """Draw results. Rows that are not `ok` are left blank, and nothing is averaged.

    One swept parameter gives lines, two a heat map, and a sampled design a scatter. The title
    names what is held, and what is fixed at other than its default.

    Args:
        results: `Results`, a folder of them, or a DataFrame such as `to_pandas` gives. What `solve`
            or `finite_menu` returns is drawn as a menu.
        x: The column on the horizontal axis.
        y: A result to draw, or a second parameter for a map.
        color: The result that colours a map.
        row: Draw the menu of this row instead.
        against: Such as `"policy=no_sharing"`. Draw each other row less its like with that value,
            and mark where that is zero.
        ax: Matplotlib Axes to draw on. By default pyplot gets a new figure.
        fixed: Columns to hold at one value each.
        **more_fixed: The same as keywords, such as `c=0.2`.

    Returns:
        The Axes, or an array of them for several panels.

    Raises:
        InputError: A column or value is unknown, or the picture needs more than the one `ax`.

    Example:
        >>> jc.plot(jc.sweep({"w": [0.3, 0.4, 0.5]}), y="network_profit").get_ylabel()
        'Network profit (network_profit)'
    """
    if not (isinstance(results, Results | pd.DataFrame) or _is_solution(results)):
        results = open_results(cast(Path, results))
    choices = Choices(x, y, color, {**(fixed or {}), **more_fixed}, parse_against(against))
    from matplotlib import pyplot

    target = pyplot.figure(layout="constrained") if ax is None else ax
    panels = draw(results, target, choices, row)
    return panels[0] if len(panels) == 1 else np.array(panels)


def draw(results: Any, target: Axes | Figure, choices: Choices, row: int | None) -> list[Axes]:
    is_frame, is_solution = isinstance(results, pd.DataFrame), _is_solution(results)
    if is_solution or row is not None or (len(results) if is_frame else results.total_rows) == 1:
        if any(choices):
            raise InputError(
                "A menu is drawn for one row, so x, y, color, against and fixed values cannot "
                "apply."
            )
        panels, notes = (draw_solution if is_solution else draw_menu)(results, row, target)
    else:
        if is_frame:
            rows = select_from_frame(results)
            choices = choices.in_columns(list(rows.table))
        else:
            choices = choices.in_columns(columns_of(results))
            rows = select_from_sweep(results, choices)
        view = choose_view(rows, choices)
        panels, notes = _draw_view(view, target), list(view.notes)
        if blank := int((view.table["status"] != "ok").sum()):
            notes.append(f"{blank:,} row{'s' * (blank > 1)} not ok, left blank")
    if not (is_frame or is_solution or results.is_finished):
        notes.append(f"unfinished: {len(results):,} of {results.total_rows:,} rows")
    title = textwrap.fill("; ".join(notes), 64 if len(panels) == 1 else 80)
    if len(panels) == 1:
        panels[0].set_title(title, fontsize="medium", **PLAIN)
    elif title and isinstance(target, Figure):
        target.suptitle(title, fontsize="medium", **PLAIN)
    return panels


def _is_solution(results: object) -> bool:
    """Told by its fields, since the classes would load JAX."""
    return (
        not isinstance(results, pd.DataFrame)
        and hasattr(results, "reservation")
        and (hasattr(results, "xi") or hasattr(results, "upper_bound"))
    )


def _draw_view(view: View, target: Axes | Figure) -> list[Axes]:
    # Maps cannot share a panel, and lines do only while they can be told apart.
    split: list[str] = []
    for name in sorted(view.groups, key=lambda name: name == "policy"):
        lines = len(view.table.drop_duplicates([each for each in view.groups if each not in split]))
        if view.y is not None or (lines > _MOST_LINES_IN_A_PANEL and isinstance(target, Figure)):
            split.append(name)
    parts = split_by(view.table, split)
    if isinstance(target, Axes):
        if len(parts) > 1:
            raise InputError(
                f"One Axes holds one map, so fix {' and '.join(split)}, or leave ax out."
            )
        panels = [target]
    else:
        across = len(parts) if len(parts) <= 3 else min(5, view.table[split[-1]].nunique())
        down = -(-len(parts) // across)
        if len(parts) > 1:
            target.set_size_inches(3.4 * across + 1.4, 3 * down + 0.7)
        panels = list(target.subplots(down, across, sharex=True, sharey=True, squeeze=False).flat)
        while len(panels) > len(parts):
            panels.pop().remove()

    scale = colours(view)

    def wrapped(text: str) -> str:
        width = 34 if len(panels) > 1 else 56
        return "\n".join(textwrap.fill(line, width) for line in text.split("\n"))

    in_legend = [name for name in view.groups if name not in split]
    for ax, (keys, table) in zip(panels, parts, strict=True):
        if view.y is None:
            handles = draw_lines(ax, view, table, in_legend)
        else:
            colored = draw_map(ax, view, table, scale)
        ax.set_title(wrapped(describe(keys)), fontsize="medium", **PLAIN)
        ax.set_xlabel(wrapped(axis_label(view.x or "row")), **PLAIN)
        ax.set_ylabel(wrapped(axis_label(view.y) if view.y else view.value_label), **PLAIN)
        if view.x in view.log_axes:
            ax.set_xscale("log")
        if view.y in view.log_axes:
            ax.set_yscale("log")
        if len(panels) > 1:
            ax.label_outer()
    title = textwrap.fill(", ".join(meaning(name) for name in in_legend if name in NUMBERS), 24)
    if view.y is not None:
        bar = panels[0].figure.colorbar(colored, ax=panels)
        bar.set_label(wrapped(view.value_label), **PLAIN)
        if view.is_difference:
            bar.ax.axhline(0, color=ZERO_LINE["colors"], linewidth=ZERO_LINE["linewidths"])
    elif len(handles) > 1 and isinstance(target, Figure):
        longest = max(len(title[:24]), *(len(str(each.get_label())) for each in handles))
        target.set_figwidth(target.get_figwidth() + 0.08 * longest)
        add_legend(target, handles, title=title, loc="outside right center", frameon=False)
    elif len(handles) > 1:
        add_legend(target, handles, title=title)
    return panels
