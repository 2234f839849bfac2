"""Pictures of a sweep's results."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxcontract.batch.results import Results, open_results
from jaxcontract.errors import InputError
from jaxcontract.plots.menu import draw_menu
from jaxcontract.plots.style import (
    COLORS,
    MARKERS,
    PLAIN,
    add_legend,
    axis_label,
    policy_style,
    risk_style,
    tidy,
)
from jaxcontract.plots.view import View, choose_view
from jaxcontract.text import brief, cell

_MOST_LINES_IN_A_PANEL = 10


def plot(
    results: Results | str | Path,
    *,
    x: str | None = None,
    y: str | None = None,
    color: str | None = None,
    row: int | None = None,
    ax: Axes | None = None,
    fixed: Mapping[str, Any] | None = None,
    **more_fixed: Any,
) -> Any:
    """Draw results or a folder of them, and return the Axes, or an array of several panels.

    One swept parameter gives lines, two a heat map, and a sampled design a scatter. `y` is a result
    to draw, or a second parameter, and then `color` is the result. `row` draws that row's menu.
    Keywords such as `c=0.2` hold other parameters fixed. Rows that are not `ok` are left blank.
    """
    results = results if isinstance(results, Results) else open_results(results)
    if ax is None:
        from matplotlib import pyplot

        target: Axes | Figure = pyplot.figure(layout="constrained")
    else:
        target = ax
    panels = draw(
        results, target, x=x, y=y, color=color, row=row, fixed={**(fixed or {}), **more_fixed}
    )
    return panels[0] if len(panels) == 1 else np.array(panels)


def draw(
    results: Results,
    target: Axes | Figure,
    *,
    x: str | None,
    y: str | None,
    color: str | None,
    row: int | None,
    fixed: Mapping[str, Any],
) -> list[Axes]:
    if row is not None or results.total_rows == 1:
        if x or y or color or fixed:
            raise InputError(
                "A menu is drawn for one row, so x, y, color and fixed values do not apply."
            )
        panels, notes = draw_menu(results, row or 0, target)
    else:
        view = choose_view(results, x, y, color, fixed)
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
    for ax, (keys, table) in zip(panels, parts, strict=True):
        if view.y is None:
            handles = _lines(ax, view, table, [name for name in view.groups if name not in split])
        else:
            colored = _map(ax, view, table, norm)
        ax.set_title(_describe(keys), fontsize="medium", **PLAIN)
        ax.set_xlabel(axis_label(view.x or "row"), **PLAIN)
        ax.set_ylabel(axis_label(view.y or view.value), **PLAIN)
        if view.x in view.log_axes:
            ax.set_xscale("log")
        if view.y in view.log_axes:
            ax.set_yscale("log")
        if len(panels) > 1:
            ax.label_outer()
    if view.y is not None:
        panels[0].figure.colorbar(colored, ax=panels, label=axis_label(view.value))
    elif len(handles) > 1 and isinstance(target, Figure):
        target.set_figwidth(target.get_figwidth() + 1.5)
        add_legend(target, handles, loc="outside right center", frameon=False)
    elif len(handles) > 1:
        add_legend(target, handles)
    return panels


def _groups(table: pd.DataFrame, names: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    if not names:
        return [({}, table)]
    found = table.groupby(names, sort=False, dropna=False)
    return [(dict(zip(names, keys, strict=True)), part) for keys, part in found]


def _describe(keys: Mapping[str, Any]) -> str:
    return ", ".join(
        value if name == "policy" else f"{name} = {cell(value)}" for name, value in keys.items()
    )


def _lines(ax: Axes, view: View, table: pd.DataFrame, names: list[str]) -> list[Any]:
    x = view.x or "row"
    is_numeric = pd.api.types.is_numeric_dtype(table[x])
    categories = pd.Index([] if is_numeric else view.table[x].unique())
    colored = [name for name in names if name != "risk"]
    colors = [keys for keys, _ in _groups(view.table, colored)]
    handles: list[Any] = []
    for keys, part in _groups(table, names):
        if colored == ["policy"]:
            style = policy_style(keys["policy"], keys.get("risk"))
        else:
            place = (
                colors.index({name: keys[name] for name in colored}) if colored else len(handles)
            )
            style = {"color": COLORS[place % 8], "marker": MARKERS[(place + place // 8) % 8]}
            style |= risk_style(keys.get("risk"))
        if view.is_scatter or not is_numeric:
            style |= {
                "linestyle": "none",
                "markersize": float(np.clip(70 / len(table) ** 0.5, 1.5, 7)),
            }
        else:
            part = part.sort_values(x)
            style |= {"markersize": 4, "markevery": _marked(part[view.value].notna().to_numpy())}
        places = part[x] if is_numeric else categories.get_indexer(part[x])
        handles += ax.plot(places, part[view.value], label=_describe(keys), **style)
        # Blank rows at either end still get their stretch of the axis.
        ax.update_datalim(np.column_stack([places, np.ones(len(part))]), updatey=False)
    if not is_numeric:
        shown = np.arange(0, len(categories), -(-len(categories) // 40))
        texts = [brief(each) for each in categories[shown]]
        ax.set_xticks(shown, texts, rotation=30, ha="right", rotation_mode="anchor", **PLAIN)
    ax.autoscale_view()
    tidy(ax)
    return handles


def _marked(is_drawn: np.ndarray) -> list[int]:
    """A dozen points, and any that has no neighbour to make a line with."""
    padded = np.pad(is_drawn, 1)
    is_alone = is_drawn & ~padded[:-2] & ~padded[2:]
    return np.flatnonzero(
        is_alone | (np.arange(len(is_drawn)) % max(1, len(is_drawn) // 10) == 0)
    ).tolist()


def _map(ax: Axes, view: View, table: pd.DataFrame, norm: Normalize) -> Any:
    table = table[np.isfinite(table[[view.x, view.y]]).all(axis=1)]
    if view.is_scatter:
        size = float(np.clip(2e4 / max(len(table), 1), 2, 40))
        ax.update_datalim(table[[view.x, view.y]].to_numpy())
        return ax.scatter(
            table[view.x], table[view.y], size, table[view.value], norm=norm, linewidths=0
        )
    grid = table.pivot(index=view.y, columns=view.x, values=view.value)
    edges = (
        _edges(each.to_numpy(float), each.name in view.log_axes)
        for each in (grid.columns, grid.index)
    )
    return ax.pcolormesh(
        *edges, np.ma.masked_invalid(grid.to_numpy(float)), norm=norm, rasterized=True
    )


def _edges(centres: np.ndarray, is_log: bool) -> np.ndarray:
    if is_log:
        return np.exp(_edges(np.log(centres), False))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1) / 10
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
