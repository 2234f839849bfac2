"""The nine figures of Luo, Gao and Huang, computed anew, each with its data as a tidy table.

The paper gives no ranges for its axes, so those below are our own. docs/paper.md has the figures.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcontract.analysis.pool import pool_items
from jaxcontract.api.plain import call
from jaxcontract.demand.chi_square import ChiSquare
from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.engine.compiler import own_settings
from jaxcontract.jobs.sweep import sweep
from jaxcontract.model.market import Market
from jaxcontract.model.solution import Item
from jaxcontract.model.terms import POOLING_RULES, PROFITS, RISKS
from jaxcontract.plots.files import ENDINGS, save, write
from jaxcontract.plots.style import (
    COLORS,
    MARKED,
    add_legend,
    axis_label,
    label_axes,
    line_style,
    new_figure,
    noun,
    phrase,
    tidy,
)
from jaxcontract.results.results import Results
from jaxcontract.system.errors import JobError

_WHOLESALE_PRICES = {"from": 0.25, "to": 0.75, "count": 51}
_VARIANCES = np.arange(4.0, 101.0, 2)
"""The variances of scheduled demand along the axis of figure 6."""

# Figure 7 pools groups of devices, which have a smaller demand than in the other figures.
_POOLED_MEAN = 9.0
_POOLED_STD = 3**0.5
_POOLED_DFS = (4.0, 8.0, 12.0)
_REPLENISH_COST = 0.25
_GROUP_SIZES = (1, 2, 3, 5, 10, 15, 20, 25, 30)
_GROUPS = 256
"""The number of random groups over which a gain is averaged."""

_VARIANCE_LABEL = f"Variance of {noun('xi')}"
_LEGEND_BELOW = {"loc": "outside lower center", "frameon": False}
_RULE_STYLES: dict[str, dict[str, Any]] = {
    "none": {"label": "no pooling", "color": COLORS[0], "marker": "o"},
    "published": {"label": "pooling, published rule", "color": COLORS[3], "marker": "P", "ls": ":"},
    "cash": {"label": "pooling, cash rule", "color": COLORS[5], "marker": "X", "ls": "-."},
}


def write_figures(folder: Path) -> list[str]:
    """Write each figure as PNG, PDF and SVG, and its data as CSV. Returns the figures' names."""
    names = []
    for number, table, figure in draw_figures():
        name = f"figure_{number}"
        write(folder / f"{name}.csv", table.to_csv(index=False).encode())
        for ending in ENDINGS:
            save(figure, folder / f"{name}{ending}")
        names.append(name)
    return names


def draw_figures() -> Iterator[tuple[str, pd.DataFrame, Figure]]:
    """Yield each figure's number in the paper, its data and its picture."""
    references = "centralized", "symmetric", "no_sharing"
    compared = "centralized", "contract", "no_sharing"
    contracts = _menu_table(("centralized", "contract"), variances=[64.0])
    by_price = _profit_table(compared, w=_WHOLESALE_PRICES)
    by_variance = _profit_table(compared, scheduled_std=np.sqrt(_VARIANCES))

    def decentralized(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["policy"] != "centralized"]

    figures = {
        "3a": (_menu_table(references, variances=[16.0, 64.0]), "xi", "reservation"),
        "3b": (_profit_table(references, w=_WHOLESALE_PRICES), "w", "network_profit"),
        "4a": (decentralized(contracts), "reservation", "fee"),
        "4b": (contracts, "xi", "reservation"),
        "5a": (decentralized(by_price), "w", "db_profit"),
        "5b": (by_price, "w", "network_profit"),
        "6a": (decentralized(by_variance), "variance", "db_profit"),
        "6b": (by_variance, "variance", "network_profit"),
    }
    for number, (table, x, y) in figures.items():
        columns = list(dict.fromkeys(["policy", "risk", "variance", x, y]))
        yield number, table[columns], _draw_policies(table, x, y)
    pooled = _pooling_table()
    yield "7", pooled, _draw_pooling(pooled)


def sweep_policies(policies: Sequence[str], **settings: object) -> Results:
    """Sweep these policies under both risks. Raises `JobError` unless every row is `ok`."""
    words = {"policy": list(policies), "risk": list(RISKS)}
    # Always with menus, so that one compiled kernel serves every figure.
    results = sweep({**words, **settings}, menus=True, progress=False)
    if set(results.counts) != {"ok"}:
        raise JobError(f"Some of the paper's settings were not solved: {results.counts}.")
    return results


def _menu_table(policies: Sequence[str], variances: Sequence[float]) -> pd.DataFrame:
    """A row for each policy, risk, variance and type, with the type's reservation and fee."""
    results = sweep_policies(policies, scheduled_std=np.sqrt(variances))
    table = results.to_pandas(["policy", "risk", "scheduled_std"])
    table = table.loc[table.index.repeat(results.options.types)].reset_index(drop=True)
    items = {name: values.ravel() for name, values in results.menus()._asdict().items()}
    return _as_in_the_paper(table.assign(**items))


def _profit_table(policies: Sequence[str], **settings: object) -> pd.DataFrame:
    """A row for each policy, risk and setting, with its profits."""
    names = ["policy", "risk", "w", "scheduled_std", *PROFITS]
    return _as_in_the_paper(sweep_policies(policies, **settings).to_pandas(names))


def _as_in_the_paper(table: pd.DataFrame) -> pd.DataFrame:
    """Give the variance in place of the standard deviation, and `centralized` only once.

    The centralized reservation and its network profit do not depend on who bears the risk.
    """
    table.insert(2, "variance", (table.pop("scheduled_std") ** 2).round(10))
    return table[(table["policy"] != "centralized") | (table["risk"] == "db")]


def _pooling_table() -> pd.DataFrame:
    """The database's profit from a group of devices, for each df, pooling rule and group size.

    Each device takes its item of the `db` contract. A rule's gain is by that rule's own formula.
    """
    scheduled = TruncatedNormal(mean=_POOLED_MEAN, std=_POOLED_STD)
    demand = {"scheduled_mean": _POOLED_MEAN, "scheduled_std": _POOLED_STD}
    results = sweep({**demand, "bursty_df": _POOLED_DFS}, menus=True, progress=False)
    xi, reservation, fee = results.menus()
    profits_per_device = results.to_pandas()["db_profit"]
    types = _sample_group_types(xi[0])
    # A smaller group is the first devices of the largest. The shape is (sizes, 1, devices).
    is_present = np.arange(max(_GROUP_SIZES)) < np.array(_GROUP_SIZES)[:, None, None]

    records = []
    for row, df in enumerate(_POOLED_DFS):
        market = Market(scheduled=scheduled, bursty=ChiSquare(df=df))
        status = jnp.zeros(types.shape, np.int8)
        items = Item(reservation=reservation[row, types], fee=fee[row, types], status=status)
        arguments = market, xi[row, types], items, is_present, _REPLENISH_COST
        mean_gains = {"none": np.zeros(len(_GROUP_SIZES))}
        with own_settings():
            for rule in POOLING_RULES:
                mean_gains[rule] = np.asarray(call(pool_items, *arguments, rule=rule).gain).mean(1)
        for rule, gains in mean_gains.items():
            for devices, gain in zip(_GROUP_SIZES, gains, strict=True):
                unpooled = devices * profits_per_device[row]
                records.append((df, rule, devices, unpooled + gain, 100 * gain / unpooled))
    columns = ["bursty_df", "rule", "devices", "db_profit", "gain_percent"]
    return pd.DataFrame(records, columns=columns)


def _sample_group_types(xi: np.ndarray) -> np.ndarray:
    """Sample each device's type, as a place among `xi`, with shape (groups, devices).

    The sample is a seeded Latin hypercube: over the groups, each device meets every quantile once.
    """
    density = np.exp(-(((xi - _POOLED_MEAN) / _POOLED_STD) ** 2) / 2)
    ranks = np.argsort(np.random.RandomState(0).rand(_GROUPS, max(_GROUP_SIZES)), axis=0)
    return np.searchsorted(np.cumsum(density) / density.sum(), (ranks + 0.5) / _GROUPS)


def _draw_policies(table: pd.DataFrame, x: str, y: str) -> Figure:
    """Draw a curve for each policy and risk, and a panel for each variance unless that is `x`."""
    parts = [table] if x == "variance" else [part for _, part in table.groupby("variance")]
    figure = new_figure((6.4 if len(parts) == 1 else 8.4, 4.6))
    panels = figure.subplots(1, len(parts), sharex=True, sharey=True, squeeze=False)[0]
    for ax, part in zip(panels, parts, strict=True):
        _draw_policy_curves(ax, part, x, y)
        label_axes(ax, _VARIANCE_LABEL if x == "variance" else axis_label(x), axis_label(y))
        if len(parts) > 1:
            title = rf"Variance of $\xi$: {part['variance'].iloc[0]:g}"
            ax.set_title(title, fontsize="medium", **MARKED)
            ax.label_outer()
        tidy(ax)
    add_legend(figure, panels[-1].lines, ncols=2, fontsize="small", **_LEGEND_BELOW)
    return figure


def _draw_policy_curves(ax: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    for number, ((policy, risk), curve) in enumerate(table.groupby(["policy", "risk"], sort=False)):
        label = phrase("policy", policy)
        if policy != "centralized":
            label += f", {phrase('risk', risk)}"
        # Markers are staggered, so that curves which coincide both show.
        spacing = max(1, len(curve) // 8)
        first_marker = (number * spacing // 5) % spacing
        style = line_style(policy, risk)
        style["markevery"] = first_marker, spacing
        ax.plot(curve[x], curve[y], label=label, markersize=5, **style)


def _draw_pooling(table: pd.DataFrame) -> Figure:
    """Draw figure 7. The gains are a few percent, so a second row of panels shows them alone."""
    figure = new_figure((9, 5.8))
    panels = figure.subplots(2, len(_POOLED_DFS), sharex=True, sharey="row")
    y_labels = {"db_profit": axis_label("db_profit"), "gain_percent": "Gain from pooling (%)"}
    for column, (df, part) in zip(panels.T, table.groupby("bursty_df"), strict=True):
        title = rf"Bursty demand $\varepsilon \sim \chi^2({df:g})$"
        column[0].set_title(title, fontsize="medium", **MARKED)
        for ax, (y, y_label) in zip(column, y_labels.items(), strict=True):
            for rule, curve in part.groupby("rule", sort=False):
                ax.plot(curve["devices"], curve[y], markersize=4, **_RULE_STYLES[rule])
            label_axes(ax, "Number of devices", y_label)
            ax.label_outer()
            tidy(ax)
    add_legend(figure, panels[-1, -1].lines, ncols=3, **_LEGEND_BELOW)
    return figure
