"""Pictures of a demand log: its fits, a price list over its types, and held-out profits."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcontract.logs.fitting.fit import Fit
from jaxcontract.logs.log import Log
from jaxcontract.logs.tally import Floats, Tally
from jaxcontract.plots.style import COLORS, PLAIN, add_legend, line_style, tidy
from jaxcontract.plots.words import RISK_WORDS, meaning
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import brief
from jaxcontract.tables.groups import describe_group, match_groups

if TYPE_CHECKING:
    from jaxcontract.logs.menus.batch import Outcomes

_MOST_GROUPS, _MOST_BINS, _MOST_NAMED_ITEMS = 24, 60, 8
_NOTE: dict[str, Any] = {"ha": "center", "fontsize": "small"}
_HOLDOUT_LINES = {"claimed": "claimed on the earlier rows", "held_out": "earned on the later rows"}


def plot_fit(fitted: Fit) -> np.ndarray:
    """Draw each demand's histogram with its fit, in a new pyplot figure.

    Args:
        fitted: From `fit`. Its first 24 groups are drawn.

    Returns:
        An array of Axes: the scheduled and the bursty demand of each group in turn.

    Raises:
        InputError: `fitted` is something else.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors", by="site")
        >>> jc.plot_fit(jc.fit(log))[1].get_xlabel()
        'Bursty demand (visitors)'
    """
    if not isinstance(fitted, Fit):
        raise InputError(f"Expected what fit returns, not a {type(fitted).__name__}.")
    return _in_pyplot(partial(draw_fit, fitted))


def plot_menu(log: Log, menu: Any, **changes: Any) -> Axes | np.ndarray:
    """Draw a price list over the histogram of a log's types, in a new pyplot figure.

    Args:
        log: From `read_log`. Its first 24 groups are drawn.
        menu: Any list that `replay` takes, for one set of prices.
        **changes: The risk and prices, as for `replay`.

    Returns:
        The Axes, or an array of them for several groups.

    Raises:
        InputError: `replay` refuses the list, or its prices are arrays.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors")
        >>> jc.plot_menu(log, jc.fit_menu(log, items=3)).get_xlabel()
        'Scheduled demand (subscribers)'
    """
    from jaxcontract.logs.menus.batch import require_one_each
    from jaxcontract.logs.menus.replay import replay

    require_one_each(replayed := replay(log, menu, **changes))
    return _in_pyplot(partial(draw_list, log, replayed))


def plot_holdout(profits: pd.DataFrame) -> Axes | np.ndarray:
    """Draw claimed and held-out profit against the number of items, in a new pyplot figure.

    Args:
        profits: From `holdout_profits`. Its first 24 groups are drawn.

    Returns:
        The Axes, or an array of them for several groups.

    Raises:
        InputError: The table lacks a column.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors")
        >>> len(jc.plot_holdout(jc.holdout_profits(log, items=3)).lines)
        2
    """
    if not (isinstance(profits, pd.DataFrame) and {"items", *_HOLDOUT_LINES} <= set(profits)):
        raise InputError("Expected the table that holdout_profits returns.")
    return _in_pyplot(partial(draw_holdout, profits))


def draw_fit(fitted: Fit, figure: Figure) -> list[Axes]:
    log, kinds = fitted.log, list(fitted.log.columns)
    panels = _panels(figure, log.groups, len(kinds))
    for place, ax in enumerate(panels):
        group, kind = place // len(kinds), kinds[place % len(kinds)]
        family, estimate = fitted._chosen[kind][group]
        edges = _histogram(ax, log, group, kind)
        expected = np.diff(np.where(edges > 0, estimate.cdf(np.abs(edges)), 0))
        (line,) = ax.plot((edges[1:] + edges[:-1]) / 2, expected, color=COLORS[0])
        line.set_label(f"{family.replace('_', '-')} fit")
        ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
        add_legend(ax, [line], frameon=False, fontsize="small", loc="upper right")
    return panels


def draw_list(log: Log, outcomes: "Outcomes", figure: Figure) -> list[Axes]:
    if len(outcomes.groups) < len(log.groups):  # some had no list
        parts = [log.parts[place] for place in match_groups(outcomes.groups, log.groups)]
        log = Log(parts, outcomes.groups, log.columns)
    panels = _panels(figure, log.groups, 1, RISK_WORDS[outcomes.risk])
    names = "reservation", "fee", "lowest_type", "highest_type"
    lists = np.stack([getattr(outcomes, name) for name in names], axis=-1)
    for group, ax in enumerate(panels):
        items = lists.reshape(len(log.parts), -1, len(names))[group]
        items = np.unique(items[~np.isnan(items[:, 2])], axis=0)
        edges, steps = _histogram(ax, log, group, "scheduled"), ax.twinx()
        half = log.parts[group].types.resolution / 2
        is_named = len(items) <= _MOST_NAMED_ITEMS // (1 if len(panels) <= 4 else 2)
        for reservation, fee, lowest, highest in items:
            ends = np.minimum([lowest - half, highest + half], edges[-1])
            steps.plot(
                ends, [reservation] * 2, color=COLORS[0], linewidth=2.5, solid_capstyle="butt"
            )
            if is_named:
                text, place = f"fee {brief(fee, 4)}", (ends.mean(), reservation)
                steps.annotate(
                    text, place, (0, 4), textcoords="offset points", color=COLORS[0], **_NOTE
                )
        start = items[0, 2] - half if len(items) else edges[-1]
        if np.reshape(outcomes.declined, -1)[group] > 0:
            ax.axvspan(edges[0], start, color=COLORS[1], alpha=0.12, linewidth=0)
            upright: dict[str, Any] = {
                "rotation": 90,
                "va": "top",
                "transform": ax.get_xaxis_transform(),
            }
            ax.text((edges[0] + start) / 2, 0.98, "declines", **_NOTE | upright, color=COLORS[1])
        steps.set_ylim(0, 1.15 * (items[:, 0].max(initial=0) or 1))
        steps.set_ylabel(f"{meaning('reservation')} of the item taken", color=COLORS[0])
        steps.spines["top"].set_visible(False)
    return panels


def draw_holdout(profits: pd.DataFrame, figure: Figure) -> list[Axes]:
    labels = profits.iloc[:, : profits.columns.get_loc("items")]
    codes = labels.groupby(list(labels), sort=False).ngroup() if len(labels.columns) else None
    groups = labels[:1] if codes is None else labels[~codes.duplicated()]
    panels = _panels(figure, groups, 1)
    for group, ax in enumerate(panels):
        own = profits if codes is None else profits[codes == group]
        lines: list[Artist] = []
        for kind, (name, label) in enumerate(_HOLDOUT_LINES.items()):
            lines += ax.plot(own["items"], own[name], label=label, markersize=4, **line_style(kind))
        ax.set(xlabel="Items in the price list", ylabel=meaning("db_profit"))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        tidy(ax)
    add_legend(figure, lines, loc="outside lower center", ncols=2, frameon=False)
    return panels


def _in_pyplot(draw: Callable[[Figure], Sequence[Axes]]) -> Any:
    from matplotlib import pyplot

    panels = draw(pyplot.figure(layout="constrained"))
    return panels[0] if len(panels) == 1 else np.array(panels)


def _panels(figure: Figure, groups: pd.DataFrame, each: int, title: str = "") -> list[Axes]:
    """So many for each group, under its name."""
    drawn = min(len(groups), _MOST_GROUPS)
    across = each * (
        math.ceil(math.sqrt(drawn / each)) if drawn * each > 4 else min(drawn, 2 // each)
    )
    down = -(-drawn * each // across)
    if drawn * each > 1:
        figure.set_size_inches(4.2 * across, 2.8 * down + 0.5)
    panels = [figure.add_subplot(down, across, place + 1) for place in range(drawn * each)]
    for place, ax in enumerate(panels):
        ax.set_title(describe_group(groups, place // each), fontsize="medium", **PLAIN)
    notes = [title, f"the first {drawn} of {len(groups):,} groups" * (drawn < len(groups))]
    if any(notes):
        figure.suptitle("; ".join(filter(None, notes)), fontsize="medium")
    return panels


def _histogram(ax: Axes, log: Log, group: int, kind: str) -> Floats:
    """Returns the edges of its bins."""
    tally = log.parts[group].tally(kind)
    edges = _bin_edges(tally)
    below = tally.below[tally.values.searchsorted(edges)]
    ax.stairs(np.diff(below) / tally.rows, edges, fill=True, color="0.82")
    label = f"{kind.capitalize()} demand ({brief(log.columns[kind])})"
    beyond = tally.rows - below[-1]
    ax.set_xlabel(label + f"; rows beyond: {beyond:,}" * bool(beyond), **PLAIN)
    ax.set_ylabel("Share of periods")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    tidy(ax)
    return edges


def _bin_edges(tally: Tally) -> Floats:
    """A whole number of steps apart, or rounded demand would look ragged. Outliers get none."""
    first, last, step = tally.values[0], tally.values[-1], tally.resolution or 1.0
    usual = tally.values[tally.below.searchsorted(0.995 * tally.rows) - 1]
    span = (min(last, 2 * usual - first) if usual > first else last) - first
    bins = min(_MOST_BINS, math.ceil(2.5 * tally.rows ** (1 / 3)))
    width = step * max(1, math.ceil(span / bins / step))
    return first - step / 2 + width * np.arange(math.floor((span + step / 2) / width) + 2)
