"""Pictures of a demand log: its fits, a price list over its types, and held-out profits.

Each picture has a public `plot_` function, which makes a pyplot figure, and a `draw_` function,
which fills a given figure with a panel for each group of the log. The commands use the latter.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcontract.logs.fitting.fit import Fit
from jaxcontract.logs.log import Log
from jaxcontract.logs.tally import Tally
from jaxcontract.plots.style import (
    COLORS,
    DEMAND_SYMBOLS,
    MARKED,
    PLAIN,
    add_legend,
    as_typed,
    axis_label,
    label_axes,
    line_style,
    new_pyplot_figure,
    one_or_array,
    phrase,
    term_words,
    tidy,
    typeset,
)
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import brief
from jaxcontract.tables.groups import describe_group, match_groups

if TYPE_CHECKING:
    from jaxcontract.logs.menus.batch import Outcomes

_MOST_GROUPS = 24
_MOST_BINS = 60
_MOST_FEES = 8
"""A list with up to this many items has their fees written out. Small panels hold half as many."""
_NOTE: dict[str, Any] = {"ha": "center", "fontsize": "small"}
_HOLDOUT_LINES = {"claimed": "claimed on the earlier rows", "held_out": "earned on the later rows"}


def plot_fit(fitted: Fit) -> np.ndarray:
    r"""Draw each demand's histogram with its fit, in a new pyplot figure.

    Args:
        fitted: The `Fit` that `fit` returned. Its first 24 groups are drawn.

    Returns:
        An array of Axes, for the scheduled and the bursty demand of each group in turn.

    Raises:
        InputError: `fitted` is not what `fit` returns.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors", by="site")
        >>> print(jc.plot_fit(jc.fit(log))[1].get_xlabel())
        Bursty demand $\varepsilon$ (visitors)
    """
    if not isinstance(fitted, Fit):
        raise InputError(f"Expected what fit returns, not a {type(fitted).__name__}.")
    return np.array(draw_fit(fitted, new_pyplot_figure()))


def plot_menu(log: Log, menu: Any, **changes: Any) -> Axes | np.ndarray:
    r"""Draw a price list over the histogram of a log's types, in a new pyplot figure.

    Args:
        log: The `Log` that `read_log` returned. Its first 24 groups are drawn.
        menu: Any list that `replay` takes, for one set of prices.
        **changes: A risk or prices to use in place of the list's own, such as `w=0.4`.

    Returns:
        The Axes, or an array of them for several groups.

    Raises:
        InputError: `replay` refuses the list, or its prices are arrays.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors")
        >>> print(jc.plot_menu(log, jc.fit_menu(log, items=3)).get_xlabel())
        Scheduled demand $\xi$ (subscribers)
    """
    from jaxcontract.logs.menus.batch import require_one_each
    from jaxcontract.logs.menus.replay import replay

    replayed = replay(log, menu, **changes)
    require_one_each(replayed)
    return one_or_array(draw_list(log, replayed, new_pyplot_figure()))


def plot_holdout(profits: pd.DataFrame) -> Axes | np.ndarray:
    """Draw claimed and held-out profit against the number of items, in a new pyplot figure.

    Args:
        profits: The table that `holdout_profits` returned. Its first 24 groups are drawn.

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
    return one_or_array(draw_holdout(profits, new_pyplot_figure()))


def draw_fit(fitted: Fit, figure: Figure) -> list[Axes]:
    """Draw the histogram of each demand of each group, with the shares that its fit expects."""
    log, kinds = fitted.log, list(fitted.log.columns)
    panels = _add_panels(figure, log.groups, per_group=len(kinds))
    for place, ax in enumerate(panels):
        group, kind = place // len(kinds), kinds[place % len(kinds)]
        family, estimate = fitted._chosen[kind][group]
        edges = _draw_histogram(ax, log, group, kind)
        cdf = np.where(edges > 0, estimate.cdf(np.abs(edges)), 0)
        centres = (edges[1:] + edges[:-1]) / 2
        label = f"{term_words(f'{kind}_family', family)} fit"
        lines = ax.plot(centres, np.diff(cdf), color=COLORS[0], label=label)
        ax.set_ylim(0, 1.2 * ax.get_ylim()[1])  # room for the legend
        add_legend(ax, lines, frameon=False, fontsize="small", loc="upper right")
    return panels


def draw_list(log: Log, outcomes: "Outcomes", figure: Figure) -> list[Axes]:
    """Draw each group's price list as steps over the histogram of its scheduled demand.

    `outcomes` has one list for each group. Types that take no item are shaded.
    """
    if len(outcomes.groups) < len(log.groups):  # some groups had no list
        periods = [log.periods[place] for place in match_groups(outcomes.groups, log.groups)]
        log = Log(periods, outcomes.groups, log.columns)
    panels = _add_panels(figure, log.groups, title=phrase("risk", outcomes.risk))
    most_fees = _MOST_FEES if len(panels) <= 4 else _MOST_FEES // 2
    fields = [outcomes.reservation, outcomes.fee, outcomes.lowest_type, outcomes.highest_type]
    lists = np.stack(fields, axis=-1).reshape(len(log.groups), -1, len(fields))
    for group, ax in enumerate(panels):
        edges = _draw_histogram(ax, log, group, "scheduled")
        is_taken = ~np.isnan(lists[group, :, 2])
        reservations, fees, lowest, highest = np.unique(lists[group, is_taken], axis=0).T
        # A logged value stands for all demand that rounds to it.
        half_step = log.periods[group].types.resolution / 2
        spans = np.column_stack([lowest - half_step, highest + half_step])
        _draw_steps(ax.twinx(), np.minimum(spans, edges[-1]), reservations, fees, most_fees)
        if np.ravel(outcomes.declined)[group] > 0:
            _shade_declining(ax, edges[0], spans[0, 0] if len(spans) else edges[-1])
    return panels


def draw_holdout(profits: pd.DataFrame, figure: Figure) -> list[Axes]:
    """Draw each group's claimed and held-out profit, from the table of `holdout_profits`."""
    labels = list(profits.columns[: profits.columns.get_loc("items")])
    if labels:
        group_of_row = profits.groupby(labels, sort=False).ngroup()
    else:
        group_of_row = pd.Series(0, profits.index)
    panels = _add_panels(figure, profits.loc[~group_of_row.duplicated(), labels])
    for group, ax in enumerate(panels):
        table = profits[group_of_row == group]
        for number, (name, label) in enumerate(_HOLDOUT_LINES.items()):
            ax.plot(table["items"], table[name], label=label, markersize=4, **line_style(number))
        label_axes(ax, "Items in the price list", axis_label("db_profit"))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        tidy(ax)
    add_legend(figure, panels[-1].lines, loc="outside lower center", ncols=2, frameon=False)
    return panels


def _add_panels(
    figure: Figure, groups: pd.DataFrame, *, per_group: int = 1, title: str = ""
) -> list[Axes]:
    """Add a roughly square grid with one or two panels for each group, titled with its labels."""
    shown = min(len(groups), _MOST_GROUPS)
    count = shown * per_group
    across = min(count, 2) if count <= 4 else per_group * math.ceil(math.sqrt(shown / per_group))
    down = math.ceil(count / across)
    if count > 1:
        figure.set_size_inches(4.2 * across, 2.8 * down + 0.5)
    panels = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for place, ax in enumerate(panels):
        ax.set_title(describe_group(groups, place // per_group), fontsize="medium", **PLAIN)

    notes = [title] if title else []
    if shown < len(groups):
        notes.append(f"the first {shown} of {len(groups):,} groups")
    if notes:
        figure.suptitle("; ".join(notes), fontsize="medium")
    return panels


def _draw_steps(
    ax: Axes, spans: np.ndarray, reservations: np.ndarray, fees: np.ndarray, most_fees: int
) -> None:
    """Draw each item as a bar at the height of its reservation. `spans` has its two end types."""
    color = COLORS[0]
    for span, reservation, fee in zip(spans, reservations, fees, strict=True):
        ax.plot(span, [reservation] * 2, color=color, linewidth=2.5, solid_capstyle="butt")
        if len(fees) <= most_fees:
            text, middle = f"fee {brief(fee, 4)}", (span.mean(), reservation)
            ax.annotate(text, middle, (0, 4), textcoords="offset points", color=color, **_NOTE)
    ax.set_ylim(0, 1.15 * (reservations.max(initial=0) or 1))
    ax.set_ylabel(f"{axis_label('reservation')} of the item taken", color=color, **MARKED)
    ax.spines["top"].set_visible(False)


def _shade_declining(ax: Axes, start: float, end: float) -> None:
    """Shade and label the types from `start` to `end`, which take no item."""
    color, heights_as_shares = COLORS[1], ax.get_xaxis_transform()
    ax.axvspan(start, end, color=color, alpha=0.12, linewidth=0)
    upright: dict[str, Any] = {"rotation": 90, "va": "top", "transform": heights_as_shares}
    ax.text((start + end) / 2, 0.98, "declines", color=color, **upright, **_NOTE)


def _draw_histogram(ax: Axes, log: Log, group: int, kind: str) -> np.ndarray:
    """Draw the histogram of a group's scheduled or bursty demand. Returns the edges of its bins."""
    tally = log.periods[group].tally(kind)
    edges = _bin_edges(tally)
    rows_below = tally.below[tally.values.searchsorted(edges)]
    ax.stairs(np.diff(rows_below) / tally.rows, edges, fill=True, color="0.82")
    column = as_typed(brief(log.columns[kind]))
    label = f"{kind.capitalize()} demand {DEMAND_SYMBOLS[kind]} ({column})"
    if outliers := tally.rows - rows_below[-1]:
        label += f"; rows beyond: {outliers:,}"
    label_axes(ax, typeset(label, 64), "Share of periods")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    tidy(ax)
    return edges


def _bin_edges(tally: Tally) -> np.ndarray:
    """The edges of a histogram's bins, which leave out outliers on the right.

    A bin is a whole number of the log's rounding steps wide, and its edges lie between two steps.
    Otherwise some bins would hold more possible values than others, and look ragged.
    """
    least, most = tally.values[0], tally.values[-1]
    # The bins reach at most twice as far as is needed for 99.5% of the rows.
    bulk_end = tally.values[tally.below.searchsorted(0.995 * tally.rows) - 1]
    if bulk_end > least:
        most = min(most, 2 * bulk_end - least)
    span = most - least
    step = tally.resolution or 1.0
    bins = min(_MOST_BINS, math.ceil(2.5 * tally.rows ** (1 / 3)))
    width = step * max(1, math.ceil(span / bins / step))
    return least - step / 2 + width * np.arange(math.floor((span + step / 2) / width) + 2)
