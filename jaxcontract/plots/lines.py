"""A result against one column: lines, or a scatter."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxcontract.plots.style import PLAIN, line_style, tidy
from jaxcontract.plots.view import View
from jaxcontract.plots.words import phrase, value_words
from jaxcontract.settings.parameters import NUMBERS

_MOST_CROSSINGS = 6
_WHOLE = ("items", "sample", "resample")


def split_by(table: pd.DataFrame, names: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Each part with its keys, but for those that it does not use."""
    if not names:
        return [({}, table)]
    found = table.groupby(names, sort=False, dropna=False)
    return [
        ({name: key for name, key in zip(names, keys, strict=True) if not pd.isna(key)}, part)
        for keys, part in found
    ]


def describe(keys: Mapping[str, object], bare: Collection[str] = ()) -> str:
    """A legend's title names the numbers, so there they stand `bare`."""
    names = sorted(keys, key=lambda name: (name not in bare, name != "policy"))
    return ", ".join((value_words if name in bare else phrase)(name, keys[name]) for name in names)


def draw_lines(ax: Axes, view: View, table: pd.DataFrame, names: list[str]) -> list[Line2D]:
    x = view.x or "row"
    is_numeric = pd.api.types.is_numeric_dtype(table[x])
    categories = pd.Index([] if is_numeric else view.table[x].unique())
    colored = [name for name in names if name != "risk"]
    colors = [keys for keys, _ in split_by(view.table, colored)]
    handles: list[Line2D] = []
    for keys, part in split_by(table, names):
        place = (
            colors.index({name: keys[name] for name in colored if name in keys})
            if colored
            else len(handles)
        )
        style = line_style(keys["policy"] if colored == ["policy"] else place, keys.get("risk"))
        if view.is_scatter or not is_numeric:
            size = float(np.clip(70 / len(table) ** 0.5, 1.5, 7))
            style |= {"linestyle": "none", "markersize": size}
        else:
            part = part.sort_values(x)
            style |= {"markersize": 4, "markevery": _marked(part[view.value].notna().to_numpy())}
        places = part[x] if is_numeric else categories.get_indexer(part[x])
        handles += ax.plot(places, part[view.value], label=describe(keys, NUMBERS), **style)
        # Blank rows at either end still get their stretch of the axis.
        ax.update_datalim(np.column_stack([places, np.ones(len(part))]), updatey=False)
    if not is_numeric:
        shown = np.arange(0, len(categories), -(-len(categories) // 40))
        texts = [value_words(x, each) for each in categories[shown]]
        ax.set_xticks(shown, texts, rotation=30, ha="right", rotation_mode="anchor", **PLAIN)
    if view.is_difference:
        _mark_zero(ax, handles, is_numeric and not view.is_scatter and x not in _WHOLE)
    if x in _WHOLE and is_numeric:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.autoscale_view()
    tidy(ax)
    return handles


def _marked(is_drawn: np.ndarray) -> list[int]:
    """A dozen points, and any that has no neighbour to make a line with."""
    padded = np.pad(is_drawn, 1)
    is_alone = is_drawn & ~padded[:-2] & ~padded[2:]
    is_chosen = np.arange(len(is_drawn)) % max(1, len(is_drawn) // 10) == 0
    return np.flatnonzero(is_alone | is_chosen).tolist()


def _mark_zero(ax: Axes, lines: list[Line2D], has_crossings: bool) -> None:
    """A few places where lines cross it are named, by linear interpolation."""
    ax.axhline(0, color="black", linewidth=0.8, zorder=1.5)
    crossings = []
    for line in lines if has_crossings else ():
        x, y = np.asarray(line.get_xydata()).T
        at = np.flatnonzero(y[:-1] * y[1:] < 0)
        places = x[at] + (x[at + 1] - x[at]) * y[at] / (y[at] - y[at + 1])
        crossings += [(place, line.get_color()) for place in places]
    for place, color in crossings if len(crossings) <= _MOST_CROSSINGS else ():
        style: dict[str, Any] = {"ha": "center", "va": "bottom", "rotation": 90, "color": color}
        arrow = {"arrowstyle": "-", "color": color, "linewidth": 0.6}
        ax.annotate(
            f"{place:.4g}",
            (place, 0),
            (0, 14),
            textcoords="offset points",
            arrowprops=arrow,
            **style,
        )
