"""`plot`: the picture of a sweep's results, as lines, a heat map, a scatter or one row's menu."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxcontract.model.terms import ITEMS
from jaxcontract.plots.menu import draw_menu, menu_of_row, menu_of_solution
from jaxcontract.plots.selection import Choices, parse_against, select_from_frame, select_from_sweep
from jaxcontract.plots.style import (
    MARKED,
    PLAIN,
    POLICY_LOOKS,
    add_legend,
    axis_label,
    label_axes,
    line_style,
    new_pyplot_figure,
    one_or_array,
    phrase,
    tidy,
    typeset,
    value_words,
)
from jaxcontract.plots.view import View, choose_view
from jaxcontract.results.results import Results, open_results
from jaxcontract.results.rows import columns_without_menus
from jaxcontract.settings.parameters import NUMBERS
from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    from jaxcontract.lists.results import FiniteMenu
    from jaxcontract.model.solution import Solution


_MOST_LINES_IN_A_PANEL = 10
_MOST_TICKS = 40
"""Of more categories than this along an axis, only some are named."""
_MOST_CROSSINGS = 6
"""If the lines of a panel cross zero more often than this, no crossing is labelled."""
_MOST_VECTOR_CELLS = 20_000
"""A picture with more cells has its heat maps as images. Each cell adds 0.2 kB to an SVG."""

_COUNTS = (ITEMS, "sample", "resample")
"""The columns of whole numbers, between which there is nothing to interpolate or to tick."""
_ZERO_CONTOUR: dict[str, Any] = {"levels": [0], "colors": "black", "linewidths": 1.4}
_SEAMLESS: dict[str, Any] = {"edgecolor": "face", "linewidth": 0.3}
"""Without such an outline, viewers of vector files show white hairlines between cells."""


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

    Labels are plain words with the model's symbols, and your own columns keep their names. For a
    paper, call the figure's `savefig` with a name that ends in `.pdf` or `.svg`. A figure that is
    made here embeds TrueType fonts in a PDF, without a change to `rcParams`.

    Args:
        results: `Results`, a folder of them, or a DataFrame such as `to_pandas` gives. What `solve`
            or `finite_menu` returns is drawn as a menu.
        x: The column on the horizontal axis.
        y: A result to draw, or a second parameter for a map.
        color: The result that colours a map.
        row: The number of a row, or of a market in a batch, whose menu is to be drawn.
        against: A column and a value, such as `"policy=no_sharing"`. From each row, subtracts the
            row that has this value and is otherwise the same, and marks where that gives zero.
        ax: Matplotlib Axes to draw on. By default pyplot gets a new figure.
        fixed: Columns to hold at one value each.
        **more_fixed: Columns to hold at one value each, given as keywords such as `c=0.2`.

    Returns:
        The Axes, or an array of them for several panels.

    Raises:
        InputError: A column or value is unknown, or the picture needs more than the one `ax`.

    Example:
        >>> jc.plot(jc.sweep({"w": [0.3, 0.4, 0.5]}), y="network_profit").get_ylabel()
        'Network profit'
    """
    if not (isinstance(results, Results | pd.DataFrame) or _is_solution(results)):
        results = open_results(cast(Path, results))
    choices = Choices(x, y, color, {**(fixed or {}), **more_fixed}, parse_against(against))
    return one_or_array(draw(results, new_pyplot_figure() if ax is None else ax, choices, row))


def draw(results: Any, target: Axes | Figure, choices: Choices, row: int | None) -> list[Axes]:
    """Draw `Results`, a DataFrame or a solution, with a title. Returns the panels.

    A solution, a chosen `row` and results of a single row are drawn as a menu.
    """
    is_solution = _is_solution(results)
    if is_solution or row is not None or _total_rows(results) == 1:
        if any(choices):
            raise InputError(
                "A menu is drawn for one row, so x, y, color, against and fixed values cannot "
                "apply."
            )
        menu, notes = menu_of_solution(results, row) if is_solution else menu_of_row(results, row)
        panels = draw_menu(menu, target)
    else:
        view = _view_of(results, choices)
        panels, notes = _draw_view(view, target), view.notes
    if isinstance(results, Results) and not results.is_finished:
        notes = [*notes, f"unfinished: {len(results):,} of {results.total_rows:,} rows"]

    title = "; ".join(notes)
    if len(panels) == 1:
        panels[0].set_title(typeset(title, 64), fontsize="medium", **MARKED)
    elif title and isinstance(target, Figure):
        target.suptitle(typeset(title, 80), fontsize="medium", **MARKED)
    return panels


def _view_of(results: Results | pd.DataFrame, choices: Choices) -> View:
    if isinstance(results, pd.DataFrame):
        rows = select_from_frame(results)
        choices = choices.in_columns(list(rows.table))
    else:
        choices = choices.in_columns(columns_without_menus(results))
        rows = select_from_sweep(results, choices)
    return choose_view(rows, choices)


def _total_rows(results: Results | pd.DataFrame) -> int:
    return results.total_rows if isinstance(results, Results) else len(results)


def _is_solution(results: object) -> bool:
    """Tell a `Solution` or a `FiniteMenu` by its fields, since importing either would load JAX."""
    if isinstance(results, pd.DataFrame) or not hasattr(results, "reservation"):
        return False
    return hasattr(results, "xi") or hasattr(results, "upper_bound")


def _draw_view(view: View, target: Axes | Figure) -> list[Axes]:
    """Draw on one Axes, or on as many panels of a figure as are needed. Returns the panels."""
    by_panel = _panel_columns(view, has_figure=isinstance(target, Figure))
    by_line = [name for name in view.groups if name not in by_panel]
    parts = _split_by(view.rows.table, by_panel)
    if isinstance(target, Figure):
        panels = _add_panels(target, len(parts), view.rows.table[by_panel])
    elif len(parts) == 1:
        panels = [target]
    else:
        raise InputError(
            f"One Axes holds one map, so fix {' and '.join(by_panel)}, or leave ax out."
        )

    width = 56 if len(panels) == 1 else 35
    x_label = axis_label(view.x or "row")
    y_label = axis_label(view.y) if view.y else view.result_label
    color_scale = _color_scale(view)
    for ax, (keys, table) in zip(panels, parts, strict=True):
        if view.y is None:
            lines = _draw_lines(ax, view, table, by_line)
        else:
            colored = _draw_map(ax, view, table, color_scale)
        ax.set_title(typeset(_describe(view, keys), width), fontsize="medium", **MARKED)
        label_axes(ax, typeset(x_label, width), typeset(y_label, width))
        if view.x in view.rows.log_axes:
            ax.set_xscale("log")
        if view.y in view.rows.log_axes:
            ax.set_yscale("log")
        if len(panels) > 1:
            ax.label_outer()

    if view.y is not None:
        _add_color_bar(panels, colored, typeset(view.result_label, width), view.is_difference)
    elif len(lines) > 1:
        _add_line_legend(target, lines, by_line)
    return panels


def _panel_columns(view: View, *, has_figure: bool) -> list[str]:
    """The groups that get a panel for each value.

    Maps cannot share a panel. Lines share one as long as they can be told apart, and the policies
    are the last to be parted, since they are what a reader most often compares.
    """
    by_line = sorted(view.groups, key=lambda name: name == "policy")
    if view.y is not None:
        return by_line
    by_panel = []
    while has_figure and by_line:
        if len(view.rows.table.drop_duplicates(by_line)) <= _MOST_LINES_IN_A_PANEL:
            break
        by_panel.append(by_line.pop(0))
    return by_panel


def _split_by(table: pd.DataFrame, names: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Split a table by the values of some columns, in their order of appearance.

    Each part comes with its values by column, leaving out the columns that its rows do not use.
    """
    if not names:
        return [({}, table)]
    return [
        ({name: key for name, key in zip(names, keys, strict=True) if not pd.isna(key)}, part)
        for keys, part in table.groupby(names, sort=False, dropna=False)
    ]


def _add_panels(figure: Figure, count: int, keys: pd.DataFrame) -> list[Axes]:
    """Add a grid of panels that share their axes. The last column of `keys` runs across it."""
    across = count if count <= 3 else min(5, keys.iloc[:, -1].nunique())
    down = math.ceil(count / across)
    if count > 1:
        figure.set_size_inches(3.4 * across + 1.4, 3 * down + 0.7)
    panels = list(figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def _describe(view: View, keys: Mapping[str, object], bare: Collection[str] = ()) -> str:
    """Name a line or a panel by its values. Columns that are `bare` come first, without a name."""
    names = sorted(keys, key=lambda name: (name not in bare, name != "policy"))
    return ", ".join(
        value_words(name, keys[name]) if name in bare else phrase(name, keys[name])
        for name in names
    )


def _add_line_legend(target: Axes | Figure, lines: list[Line2D], names: list[str]) -> None:
    """Add a legend whose title names the numeric parameters. A figure is widened to hold it."""
    title = typeset(", ".join(axis_label(name) for name in names if name in NUMBERS), 24)
    if isinstance(target, Axes):
        add_legend(target, lines, title=title)
        return
    text = "\n".join([title, *(str(line.get_label()) for line in lines)])
    longest = max(map(len, text.split("\n")))
    target.set_figwidth(target.get_figwidth() + 0.08 * longest)
    add_legend(target, lines, title=title, loc="outside right center", frameon=False)


def _draw_lines(ax: Axes, view: View, table: pd.DataFrame, names: list[str]) -> list[Line2D]:
    """Draw the result against x, with a line or a set of points for each value of `names`."""
    x = view.x or "row"
    is_numeric = pd.api.types.is_numeric_dtype(table[x])
    is_joined = is_numeric and not view.is_scatter
    # Categories and colours are counted over all panels, so that they mean the same in each.
    categories = pd.Index([] if is_numeric else view.rows.table[x].unique())
    by_color = [name for name in names if name != "risk"]  # dashes show the risk
    color_order = [keys for keys, _ in _split_by(view.rows.table, by_color)]

    lines: list[Line2D] = []
    for keys, part in _split_by(table, names):
        if by_color == ["policy"] and keys.get("policy") in POLICY_LOOKS:
            look = keys["policy"]
        elif by_color:
            look = color_order.index({name: keys[name] for name in by_color if name in keys})
        else:
            look = len(lines)
        style = line_style(look, keys.get("risk"))
        if is_joined:
            part = part.sort_values(x)
            style |= {"markersize": 4, "markevery": _marked(part[view.result].notna().to_numpy())}
        else:
            size = float(np.clip(70 / len(table) ** 0.5, 1.5, 7))
            style |= {"linestyle": "none", "markersize": size}
        places = part[x] if is_numeric else categories.get_indexer(part[x])
        label = typeset(_describe(view, keys, bare=NUMBERS), 56)
        lines += ax.plot(places, part[view.result], label=label, **style)
        # Blank rows at either end still get their stretch of the axis.
        ax.update_datalim(np.column_stack([places, np.ones(len(part))]), updatey=False)

    if not is_numeric:
        ticks = np.arange(0, len(categories), math.ceil(len(categories) / _MOST_TICKS))
        texts = [value_words(x, category) for category in categories[ticks]]
        ax.set_xticks(ticks, texts, rotation=30, ha="right", rotation_mode="anchor", **PLAIN)
    elif x in _COUNTS:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if view.is_difference:
        ax.axhline(0, color="black", linewidth=0.8, zorder=1.5)
        if is_joined and x not in _COUNTS:
            _label_crossings(ax, lines)
    ax.autoscale_view()
    tidy(ax)
    return lines


def _marked(is_drawn: np.ndarray) -> list[int]:
    """The points of a line that get a marker: about ten, and any that has a gap on both sides."""
    padded = np.pad(is_drawn, 1)
    is_alone = is_drawn & ~padded[:-2] & ~padded[2:]
    is_regular = np.arange(len(is_drawn)) % max(1, len(is_drawn) // 10) == 0
    return np.flatnonzero(is_alone | is_regular).tolist()


def _label_crossings(ax: Axes, lines: list[Line2D]) -> None:
    """Write the x at which each line crosses zero, found by linear interpolation."""
    crossings = []
    for line in lines:
        x, y = np.asarray(line.get_xydata()).T
        before = np.flatnonzero(y[:-1] * y[1:] < 0)
        after = before + 1
        roots = x[before] + (x[after] - x[before]) * y[before] / (y[before] - y[after])
        crossings += [(root, line.get_color()) for root in roots]
    if len(crossings) > _MOST_CROSSINGS:
        return
    upright: dict[str, Any] = {"ha": "center", "va": "bottom", "rotation": 90}
    for root, color in crossings:
        ax.annotate(
            f"{root:.4g}",
            (root, 0),
            (0, 14),
            textcoords="offset points",
            arrowprops={"arrowstyle": "-", "color": color, "linewidth": 0.6},
            color=color,
            bbox={"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1},
            **upright,
        )


def _color_scale(view: View) -> dict[str, Any]:
    """The `norm` and `cmap` that all panels share. A difference is white where it is zero."""
    values = view.rows.table[view.result].to_numpy(float)
    finite = values[np.isfinite(values)]
    least, most = (finite.min(), finite.max()) if len(finite) else (0, 1)
    if not view.is_difference:
        return {"norm": Normalize(least, most)}
    largest = max(-least, most) or 1
    return {"norm": Normalize(-largest, largest), "cmap": "RdBu"}


def _draw_map(
    ax: Axes, view: View, table: pd.DataFrame, color_scale: dict[str, Any]
) -> ScalarMappable:
    """Draw the result as colour over x and y. A difference gets a contour where it is zero."""
    table = table[np.isfinite(table[[view.x, view.y]]).all(axis=1)]
    for axis, name in ((ax.xaxis, view.x), (ax.yaxis, view.y)):
        if name == ITEMS:
            axis.set_major_locator(MaxNLocator(integer=True))
    values = table[view.result]
    crosses_zero = view.is_difference and values.min() < 0 < values.max()
    draw = _draw_colored_points if view.is_scatter else _draw_cells
    return draw(ax, view, table, color_scale, crosses_zero)


def _draw_colored_points(
    ax: Axes, view: View, table: pd.DataFrame, color_scale: dict[str, Any], crosses_zero: bool
) -> ScalarMappable:
    """Draw a map as a scatter."""
    x, y, result = view.x, view.y, view.result
    # Of the rows at one place, each is smaller than the one before, so that all show as rings.
    rows_on_top = table.groupby([x, y]).cumcount(ascending=False)
    sizes = float(np.clip(2e4 / max(len(table), 1), 2, 40)) * (1 + rows_on_top) ** 1.5
    ax.update_datalim(table[[x, y]].to_numpy())
    is_function_of_axes = not view.unseen and not rows_on_top.any()
    if crosses_zero and is_function_of_axes:
        points = table[[x, y, result]].dropna()
        with suppress(RuntimeError, ValueError):  # too few points, or all on one line
            ax.tricontour(points[x], points[y], points[result], **_ZERO_CONTOUR)
    # A difference near zero is white, and would not show without an outline.
    outline: dict[str, Any] = {"linewidths": 0.3 if view.is_difference else 0, "edgecolors": "0.6"}
    return ax.scatter(table[x], table[y], sizes, table[result], **color_scale, **outline)


def _draw_cells(
    ax: Axes, view: View, table: pd.DataFrame, color_scale: dict[str, Any], crosses_zero: bool
) -> ScalarMappable:
    """Draw a map as a grid of cells, which are vector shapes unless there are too many."""
    grid = table.pivot(index=view.y, columns=view.x, values=view.result)
    values = np.ma.masked_invalid(grid.to_numpy(float))
    x_edges = _cell_edges(grid.columns.to_numpy(float), is_log=view.x in view.rows.log_axes)
    y_edges = _cell_edges(grid.index.to_numpy(float), is_log=view.y in view.rows.log_axes)
    is_dense = len(view.rows.table) > _MOST_VECTOR_CELLS
    rendering: dict[str, Any] = {"rasterized": True} if is_dense else _SEAMLESS
    mesh = ax.pcolormesh(x_edges, y_edges, values, **color_scale, **rendering)
    if crosses_zero and min(grid.shape) > 1:
        ax.contour(grid.columns, grid.index, values, **_ZERO_CONTOUR)
    return mesh


def _cell_edges(centres: np.ndarray, *, is_log: bool) -> np.ndarray:
    """The n + 1 edges of n cells, halfway between their rising centres as the axis shows them."""
    if is_log:
        return np.exp(_cell_edges(np.log(centres), is_log=False))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1) / 10
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _add_color_bar(
    panels: list[Axes], colored: ScalarMappable, label: str, marks_zero: bool
) -> None:
    bar = panels[0].figure.colorbar(colored, ax=panels)
    bar.set_label(label, **MARKED)
    if bar.solids is not None:  # matplotlib would make an image of the colours
        bar.solids.set(rasterized=False, **_SEAMLESS)
    if marks_zero:
        bar.ax.axhline(0, color=_ZERO_CONTOUR["colors"], linewidth=_ZERO_CONTOUR["linewidths"])
