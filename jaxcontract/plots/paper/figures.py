"""Drawing the figures, and writing each with its data."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcontract.plots.files import save, write
from jaxcontract.plots.paper import data
from jaxcontract.plots.style import COLORS, add_legend, line_style, new_figure, tidy
from jaxcontract.plots.words import RISK_WORDS, meaning, phrase

_VARIANCE = "Variance of scheduled demand"
_BELOW = {"loc": "outside lower center", "frameon": False}
_RULES: dict[str, dict[str, Any]] = {
    "none": {"label": "no pooling", "color": COLORS[0], "marker": "o"},
    "published": {"label": "pooling, published rule", "color": COLORS[3], "marker": "P", "ls": ":"},
    "cash": {"label": "pooling, cash rule", "color": COLORS[5], "marker": "X", "ls": "-."},
}


class Curves(NamedTuple):
    """A figure with a curve for each policy and risk."""

    table: pd.DataFrame
    x: str
    y: str


def write_figures(folder: Path) -> list[str]:
    names = []
    for number, table, figure in draw_figures():
        names.append(f"figure_{number}")
        write(folder / f"{names[-1]}.csv", table.to_csv(index=False).encode())
        for ending in ("png", "pdf"):
            save(figure, folder / f"{names[-1]}.{ending}")
    return names


def draw_figures() -> Iterator[tuple[str, pd.DataFrame, Figure]]:
    references = "centralized", "symmetric", "no_sharing"
    compared = "centralized", "contract", "no_sharing"
    contracts = data.menus(("centralized", "contract"))
    by_price = data.profits(compared, w=data.PRICE_RANGE)
    by_variance = data.profits(compared, scheduled_std=np.sqrt(data.VARIANCES))

    def decentralized(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["policy"] != "centralized"]

    figures = {
        "3a": Curves(data.menus(references, (16.0, 64.0)), "xi", "reservation"),
        "3b": Curves(data.profits(references, w=data.PRICE_RANGE), "w", "network_profit"),
        "4a": Curves(decentralized(contracts), "reservation", "fee"),
        "4b": Curves(contracts, "xi", "reservation"),
        "5a": Curves(decentralized(by_price), "w", "db_profit"),
        "5b": Curves(by_price, "w", "network_profit"),
        "6a": Curves(decentralized(by_variance), "variance", "db_profit"),
        "6b": Curves(by_variance, "variance", "network_profit"),
    }
    for number, curves in figures.items():
        columns = list(dict.fromkeys(["policy", "risk", "variance", curves.x, curves.y]))
        yield number, curves.table[columns], draw_curves(curves)
    pooled = data.pooling()
    yield "7", pooled, _draw_pooling(pooled)


def draw_curves(curves: Curves) -> Figure:
    """With a panel for each variance, unless that is the horizontal axis."""
    table, x, y = curves
    parts = [table] if x == "variance" else [part for _, part in table.groupby("variance")]
    figure = new_figure((6.4 if len(parts) == 1 else 8.4, 4.6))
    panels = figure.subplots(1, len(parts), sharex=True, sharey=True, squeeze=False)[0]
    for ax, part in zip(panels, parts, strict=True):
        handles = _policy_lines(ax, part, x, y)
        ax.set(xlabel=_VARIANCE if x == "variance" else meaning(x), ylabel=meaning(y))
        if len(parts) > 1:
            ax.set_title(f"Variance of ξ: {part['variance'].iloc[0]:g}", fontsize="medium")
            ax.label_outer()
        tidy(ax)
    add_legend(figure, handles, ncols=2, fontsize="small", **_BELOW)
    return figure


def _policy_lines(ax: Axes, table: pd.DataFrame, x: str, y: str) -> list[Line2D]:
    handles: list[Line2D] = []
    for (policy, risk), part in table.groupby(["policy", "risk"], sort=False):
        label = phrase("policy", policy) + f", {RISK_WORDS[risk]}" * (policy != "centralized")
        # Markers are staggered, so that curves which coincide both show.
        every = max(1, len(part) // 8)
        style = line_style(policy, risk)
        style["markevery"] = len(handles) * every // 5 % every, every
        handles += ax.plot(part[x], part[y], label=label, markersize=5, **style)
    return handles


def _draw_pooling(table: pd.DataFrame) -> Figure:
    """The gains are a few percent, so a second row of panels shows them by themselves."""
    figure = new_figure((9, 5.8))
    panels = figure.subplots(2, len(data.POOLED_DFS), sharex=True, sharey="row")
    for column, (df, part) in zip(panels.T, table.groupby("bursty_df"), strict=True):
        column[0].set_title(f"Bursty demand χ²({df:g})", fontsize="medium")
        labels = {"db_profit": meaning("db_profit"), "gain_percent": "Gain from pooling (%)"}
        for ax, (name, label) in zip(column, labels.items(), strict=True):
            handles = [
                ax.plot(curve["devices"], curve[name], markersize=4, **_RULES[rule])[0]
                for rule, curve in part.groupby("rule", sort=False)
            ]
            ax.set(xlabel="Number of devices", ylabel=label)
            ax.label_outer()
            tidy(ax)
    add_legend(figure, handles, ncols=3, **_BELOW)
    return figure
