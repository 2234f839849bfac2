"""Pictures of a sweep's results."""

import textwrap
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcontract.plots.menu import draw_menu
from jaxcontract.plots.style import PLAIN, add_legend, line_style, tidy
from jaxcontract.plots.view import Choices, View, choose_view
from jaxcontract.plots.words import axis_label, meaning, phrase, value_words
from jaxcontract.results.results import Results, open_results
from jaxcontract.settings.parameters import NUMBERS
from jaxcontract.system.errors import InputError

_MOST_LINES_IN_A_PANEL = 10


def plot(
    results: Results | str | Path,
    *,
    x: str | None = None,
    y: str | None = None,
    color: str | None = None,
    row: int | None = None,
    ax: Axes | None = None,
    fixed: Mapping[str, object] | None = None,
    **more_fixed: object,
) -> Axes | np.ndarray:
    """Draw results. Rows that are not `ok` are left blank, and nothing is averaged.

    One swept parameter gives lines, two a heat map, and a sampled design a scatter.

    Args:
        results: `Results`, or a folder of them.
        x: The column on the horizontal axis.
        y: A result to draw, or a second parameter for a map.
        color: The result that colours a map.
        row: Draw the menu of this row instead.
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
    results = results if isinstance(results, Results) else open_results(results)
    from matplotlib import pyplot

    target = pyplot.figure(layout="constrained") if ax is None else ax
    panels = draw(results, target, Choices(x, y, color, {**(fixed or {}), **more_fixed}), row)
    return panels[0] if len(panels) == 1 else np.array(panels)


def draw(results: Results, target: Axes | Figure, choices: Choices, row: int | None) -> list[Axes]:
    if row is not None or results.total_rows == 1:
        if any(choices):
            raise InputError(
                "A menu is drawn for one row, so x, y, color and fixed values do not apply."
            )
        panels, notes = draw_menu(results, row or 0, target)
    else:
        view = choose_view(results, choices)
        panels, notes = _draw_view(view, target), list(view.notes)
        if blank := int((view.table["status"] != "ok").sum()):
            notes.append(f"{blank:,} row{'s' * (blank > 1)} not ok, left blank")
    if not results.is_finished:
        notes.append(f"unfinished: {len(results):,} of {results.total_rows:,} rows")
    title = textwrap.fill("; ".join(notes), 80)
    if len(panels) == 1:
        panels[0].set_title(title, fontsize="medium", **PLAIN)
    elif title and isinstance(target, Figure):
        target.suptitle(title, fontsize="medium", **PLAIN)
    return panels


def _draw_view(view: View, target: Axes | Figure) -> list[Axes]:
    # Maps cannot share a panel, and lines do only while they can be told apart.
    split: list[str] = []
    for name in sorted(view.groups, key=lambda name: name == "policy"):
        lines = len(view.table.drop_duplicates([each for each in view.groups if each not in split]))
        if view.y is not None or (lines > _MOST_LINES_IN_A_PANEL and isinstance(target, Figure)):
            split.append(name)
    parts = _groups(view.table, split)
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

    values = view.table[view.value].to_numpy(float)
    finite = values[np.isfinite(values)]
    norm = Normalize(finite.min(), finite.max()) if len(finite) else Normalize(0, 1)
    wrapped = partial(textwrap.fill, width=34 if len(panels) > 1 else 56)
    in_legend = [name for name in view.groups if name not in split]
    for ax, (keys, table) in zip(panels, parts, strict=True):
        if view.y is None:
            handles = _lines(ax, view, table, in_legend)
        else:
            colored = _map(ax, view, table, norm)
        ax.set_title(wrapped(_describe(keys)), fontsize="medium", **PLAIN)
        ax.set_xlabel(wrapped(axis_label(view.x or "row")), **PLAIN)
        ax.set_ylabel(wrapped(axis_label(view.y or view.value)), **PLAIN)
        if view.x in view.log_axes:
            ax.set_xscale("log")
        if view.y in view.log_axes:
            ax.set_yscale("log")
        if len(panels) > 1:
            ax.label_outer()
    title = textwrap.fill(", ".join(meaning(name) for name in in_legend if name in NUMBERS), 24)
    if view.y is not None:
        panels[0].figure.colorbar(colored, ax=panels, label=axis_label(view.value))
    elif len(handles) > 1 and isinstance(target, Figure):
        longest = max(len(title[:24]), *(len(str(each.get_label())) for each in handles))
        target.set_figwidth(target.get_figwidth() + 0.08 * longest)
        add_legend(target, handles, title=title, loc="outside right center", frameon=False)
    elif len(handles) > 1:
        add_legend(target, handles, title=title)
    return panels


def _groups(table: pd.DataFrame, names: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    if not names:
        return [({}, table)]
    found = table.groupby(names, sort=False, dropna=False)
    return [(dict(zip(names, keys, strict=True)), part) for keys, part in found]


def _describe(keys: Mapping[str, object], bare: Collection[str] = ()) -> str:
    """A legend's title names the numbers, so there they stand `bare`."""
    names = sorted(keys, key=lambda name: (name not in bare, name != "policy"))
    return ", ".join((value_words if name in bare else phrase)(name, keys[name]) for name in names)


def _lines(ax: Axes, view: View, table: pd.DataFrame, names: list[str]) -> list[Line2D]:
    x = view.x or "row"
    is_numeric = pd.api.types.is_numeric_dtype(table[x])
    categories = pd.Index([] if is_numeric else view.table[x].unique())
    colored = [name for name in names if name != "risk"]
    colors = [keys for keys, _ in _groups(view.table, colored)]
    handles: list[Line2D] = []
    for keys, part in _groups(table, names):
        place = colors.index({name: keys[name] for name in colored}) if colored else len(handles)
        style = line_style(keys["policy"] if colored == ["policy"] else place, keys.get("risk"))
        if view.is_scatter or not is_numeric:
            size = float(np.clip(70 / len(table) ** 0.5, 1.5, 7))
            style |= {"linestyle": "none", "markersize": size}
        else:
            part = part.sort_values(x)
            style |= {"markersize": 4, "markevery": _marked(part[view.value].notna().to_numpy())}
        places = part[x] if is_numeric else categories.get_indexer(part[x])
        handles += ax.plot(places, part[view.value], label=_describe(keys, NUMBERS), **style)
        # Blank rows at either end still get their stretch of the axis.
        ax.update_datalim(np.column_stack([places, np.ones(len(part))]), updatey=False)
    if not is_numeric:
        shown = np.arange(0, len(categories), -(-len(categories) // 40))
        texts = [value_words(x, each) for each in categories[shown]]
        ax.set_xticks(shown, texts, rotation=30, ha="right", rotation_mode="anchor", **PLAIN)
    ax.autoscale_view()
    tidy(ax)
    return handles


def _marked(is_drawn: np.ndarray) -> list[int]:
    """A dozen points, and any that has no neighbour to make a line with."""
    padded = np.pad(is_drawn, 1)
    is_alone = is_drawn & ~padded[:-2] & ~padded[2:]
    is_chosen = np.arange(len(is_drawn)) % max(1, len(is_drawn) // 10) == 0
    return np.flatnonzero(is_alone | is_chosen).tolist()


def _map(ax: Axes, view: View, table: pd.DataFrame, norm: Normalize) -> ScalarMappable:
    x, y, value = view.x, view.y, view.value
    table = table[np.isfinite(table[[x, y]]).all(axis=1)]
    if view.is_scatter:
        size = float(np.clip(2e4 / max(len(table), 1), 2, 40))
        ax.update_datalim(table[[x, y]].to_numpy())
        return ax.scatter(table[x], table[y], size, table[value], norm=norm, linewidths=0)
    grid = table.pivot(index=y, columns=x, values=value)
    edges = (_edges(each.to_numpy(float), each.name in view.log_axes) for each in grid.axes[::-1])
    values = np.ma.masked_invalid(grid.to_numpy(float))
    return ax.pcolormesh(*edges, values, norm=norm, rasterized=True)


def _edges(centres: np.ndarray, is_log: bool) -> np.ndarray:
    if is_log:
        return np.exp(_edges(np.log(centres), False))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1) / 10
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
