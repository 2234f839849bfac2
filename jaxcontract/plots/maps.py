"""A result as colour over two parameters: a heat map, or a scatter."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from jaxcontract.plots.view import View

ZERO_LINE: dict[str, Any] = {"levels": [0], "colors": "black", "linewidths": 1.4}


def colours(view: View) -> dict[str, Any]:
    """One scale for all panels. That of a difference is white at zero."""
    values = view.table[view.value].to_numpy(float)
    finite = values[np.isfinite(values)]
    least, most = (finite.min(), finite.max()) if len(finite) else (0, 1)
    if not view.is_difference:
        return {"norm": Normalize(least, most)}
    reach = max(-least, most) or 1
    return {"norm": Normalize(-reach, reach), "cmap": "RdBu"}


def draw_map(ax: Axes, view: View, table: pd.DataFrame, scale: dict[str, Any]) -> ScalarMappable:
    x, y, value = view.x, view.y, view.value
    table = table[np.isfinite(table[[x, y]]).all(axis=1)]
    has_zero = view.is_difference and table[value].min() < 0 < table[value].max()
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        if name == "items":
            axis.set_major_locator(MaxNLocator(integer=True))
    if view.is_scatter:
        size = float(np.clip(2e4 / max(len(table), 1), 2, 40))
        # Of the rows at one place, each is smaller than the one before, and so covers none.
        later = table.groupby([x, y]).cumcount(ascending=False)
        edges: dict[str, Any] = {"linewidths": 0.3 * view.is_difference, "edgecolors": "0.6"}
        ax.update_datalim(table[[x, y]].to_numpy())
        if has_zero and not view.others and not later.any():
            with suppress(RuntimeError, ValueError):  # too few points, or all on one line
                ax.tricontour(*table[[x, y, value]].dropna().to_numpy().T, **ZERO_LINE)
        return ax.scatter(
            table[x], table[y], size * (1 + later) ** 1.5, table[value], **scale, **edges
        )
    grid = table.pivot(index=y, columns=x, values=value)
    cells = (_edges(each.to_numpy(float), each.name in view.log_axes) for each in grid.axes[::-1])
    values = np.ma.masked_invalid(grid.to_numpy(float))
    mesh = ax.pcolormesh(*cells, values, **scale, rasterized=True)
    if has_zero and min(grid.shape) > 1:
        ax.contour(grid.columns, grid.index, values, **ZERO_LINE)
    return mesh


def _edges(centres: np.ndarray, is_log: bool) -> np.ndarray:
    if is_log:
        return np.exp(_edges(np.log(centres), False))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1) / 10
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
