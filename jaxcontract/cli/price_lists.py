"""The commands that try out a given price list: `evaluate` in markets, and `replay` on a log.

The command `menu` takes its prices and shows its lists with the functions at the end of this file.
There, `lists` is a `FiniteMenu`, a `FittedMenu` or a `Replay`, and may hold a batch.
"""

import sys
from collections.abc import Collection, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jaxcontract as jc
from jaxcontract.cli.market import parse_market
from jaxcontract.cli.options import (
    Assignments,
    FormatOptions,
    LogArgument,
    LogOptions,
    OverwriteFlag,
    SettingsArguments,
    argument,
    option,
    split_arguments,
    split_assignments,
    with_option_groups,
)
from jaxcontract.cli.output import (
    COMPILING,
    check_outputs,
    fixed_point,
    remark,
    remark_defaults,
    save_picture,
    show,
    show_csv,
)
from jaxcontract.model.terms import (
    ADVICE,
    BY_ITEM,
    INVALID,
    ITEMS,
    MENU_FIELDS,
    PRICES,
    PROFITS,
    RISKS,
    Status,
)
from jaxcontract.system.errors import InputError
from jaxcontract.system.progress import spinner
from jaxcontract.system.text import aligned_table, cell, frame_text, shortened

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from jaxcontract.settings.product import Settings

_SHOWN_ROWS = 100
"""`evaluate` shows a terminal at most this many markets."""
_SHOWN_SHARES = 8
"""`evaluate` shows a terminal the shares of at most this many items."""

_MenuArgument = Annotated[Path, argument("MENU_FILE", "A price list, such as `menu --out` writes.")]
PlotListOption = Annotated[
    Path | None, option("FILE", "Draw the price list over a histogram of the log's types.")
]


@with_option_groups
def evaluate(
    *,
    menu_file: _MenuArgument,
    arguments: SettingsArguments = None,
    out: Annotated[Path | None, option("FILE", "Write the table, in place of printing it.")] = None,
    overwrite: OverwriteFlag = False,
    table_format: FormatOptions,
) -> None:
    """Show what a price list earns in any markets.

    Each setting is one market. Where it gives no risk or price, the list's own is used. Without
    --out the table is printed, as CSV when it is piped.

    \b
    Example:
      jaxcontract evaluate list.csv scheduled_mean=20:40:5 bursty_df=10,30
    """
    file, assignments = split_arguments(arguments)
    check_outputs({"price list": menu_file, "table of settings": file}, {}, out, overwrite)

    from jaxcontract.settings.load import load_settings

    settings = load_settings(file, assignments, **asdict(table_format))
    if "policy" not in settings.defaulted:
        raise InputError(f"The list takes the place of a policy. Leave policy and {ITEMS} out.")

    from jaxcontract.api.price_lists import list_and_risk
    from jaxcontract.jobs.price_lists import evaluate_settings
    from jaxcontract.results.export import export_table
    from jaxcontract.results.list_tables import evidence
    from jaxcontract.store.columns import count_statuses

    menu, risk = list_and_risk(menu_file, None)
    with spinner(COMPILING):
        markets, evaluation = evaluate_settings(settings, menu)
    table = _evaluation_table(markets, evaluation, file)

    def evidence_by_row() -> "pa.Table":
        return evidence({"": evaluation}, markets.select(["row"]).to_pandas(), adds_up=False)

    if out is not None:
        export_table(table, out, overwrite=overwrite, evidence=evidence_by_row)
        remark(f"Wrote {out}.")
    elif sys.stdout.isatty():
        _preview_evaluation(table, evaluation.share.shape[1], settings.defaulted)
    else:
        show_csv(table)
    for status, count in count_statuses(evaluation.status).items():
        advice = ADVICE.get(Status[status])
        remark(f"{count:,} {status} ({advice})." if advice else f"{count:,} {status}.")
    carried = {"risk": risk} | {name: float(price) for name, price in menu.prices.items()}
    defaults = {name: carried.get(name, value) for name, value in settings.defaulted.items()}
    remark_defaults(defaults, unless=["policy"])


def _evaluation_table(markets: "pa.Table", evaluation: Any, file: Path | None) -> "pa.Table":
    """The markets, which came from `file`, with columns for the profits, shares and status."""
    import pyarrow as pa

    from jaxcontract.store.columns import STATUSES

    results = {name: getattr(evaluation, name) for name in (*PROFITS, "declined")}
    results |= {f"share_{item}": share for item, share in enumerate(evaluation.share.T, 1)}
    table = markets
    for name, values in results.items():
        if name in markets.column_names:
            raise InputError(f"{file}: the column {name} has the name of a result. Rename it.")
        table = table.append_column(name, pa.array(values))
    return table.append_column("status", pa.array(STATUSES).take(evaluation.status))


def _preview_evaluation(table: "pa.Table", items: int, defaulted: Collection[str]) -> None:
    """Print the first rows and shares, without the empty columns and the `defaulted` parameters."""
    hidden = {*defaulted, *(f"share_{item + 1}" for item in range(_SHOWN_SHARES, items))}
    filled = [name for name in table.column_names if table[name].null_count < len(table)]
    shown = table.select([name for name in filled if name not in hidden])
    show(frame_text(shown[:_SHOWN_ROWS].to_pandas()))
    if len(table) > _SHOWN_ROWS or items > _SHOWN_SHARES:
        remark("For all rows and columns, pipe the output to a file or pass --out FILE.")


@with_option_groups
def replay(
    *,
    log: LogArgument,
    menu_file: _MenuArgument,
    assignments: Assignments = None,
    log_options: LogOptions,
    out: Annotated[Path | None, option("FILE", "Write each list's profits as a table.")] = None,
    overwrite: OverwriteFlag = False,
    plot: PlotListOption = None,
    table_format: FormatOptions,
) -> None:
    """Show what a price list earns on a log.

    NAME=VALUE changes the risk or a price that the list carries. A price may be a range.

    \b
    Example:
      jaxcontract replay usage.csv list.csv c=0.25 --scheduled subscribers --bursty visitors
    """
    changes = parse_risk_and_prices(assignments)
    check_outputs({"log": log, "price list": menu_file}, {"--plot": plot}, out, overwrite)
    demand_log = jc.read_log(log, **log_options.keywords(), **asdict(table_format))

    import numpy as np

    from jaxcontract.api.price_lists import take_list
    from jaxcontract.logs.menus.batch import require_one_each
    from jaxcontract.results.export import export_table
    from jaxcontract.results.list_tables import evidence
    from jaxcontract.tables.labels import from_frame

    menu = take_list(menu_file, demand_log.by, demand_log.other_columns)
    group_axes = 0 if menu.groups is None else 1
    if len(menu.shape) > group_axes:
        # A group has several lists. A new axis lets each of them meet each of the given prices.
        changes |= {
            name: np.asarray(changes[name])[..., None] for name in PRICES if name in changes
        }
    replayed = jc.replay(demand_log, menu, **changes)
    if plot is not None:
        require_one_each(replayed)

    show_items(replayed, replayed.groups)
    show_profits({"": replayed}, replayed.groups)
    profits = replayed.to_pandas()
    used = [
        f"{name}={shortened('/'.join(map(cell, profits[name].unique())), 60)}"
        for name in ("risk", *PRICES)
    ]
    remark(f"{demand_log} Replayed at {', '.join(used)}.")
    remark_on_statuses(replayed)
    if out is not None:
        sheet = partial(evidence, {"": replayed}, replayed.groups)
        export_table(from_frame(profits), out, overwrite=overwrite, evidence=sheet)
        remark(f"Wrote {out}.")
    if plot is not None:
        from jaxcontract.plots.logs import draw_list

        save_picture(plot, partial(draw_list, demand_log, replayed))


def parse_risk_and_prices(assignments: list[str] | None) -> dict[str, Any]:
    """The risk and the prices among NAME=VALUE, as keywords of `fit_menu` and `replay`.

    Any other parameter is refused, since the log takes its place.
    """
    from jaxcontract.settings.spec import named

    given = named(split_assignments(assignments).items())
    for name in given:
        if name not in ("risk", *PRICES):
            raise InputError(
                f"{name} does not apply to a price list on a log, whose rows are the demand. Give "
                f"only risk, {', '.join(PRICES)}."
            )
    settings = parse_price_range(assignments, "Make a list for each.")
    block = settings.block(0, settings.rows)
    keywords: dict[str, Any] = {name: block.numbers[name] for name in given if name in PRICES}
    if "risk" in given:
        keywords["risk"] = RISKS[block.words["risk"].flat[0]]
    return keywords


def parse_price_range(assignments: list[str] | None, remedy: str) -> "Settings":
    """The settings from NAME=VALUE arguments in which only the prices may have several values.

    The error for any other parameter with several values advises the `remedy`.
    """
    from jaxcontract.settings.options import Options, check_in_memory

    _, settings = parse_market(assignments, may_vary=PRICES, remedy=remedy)
    check_in_memory(settings.rows, Options(menus=True), "Ask for fewer prices.")
    return settings


def show_items(lists: Any, groups: "pd.DataFrame", held_out: "jc.Replay | None" = None) -> None:
    """Print a row for each item of each list, with its share of any `held_out` rows too."""
    from jaxcontract.results.list_tables import item_table, list_keys

    keys = list_keys(lists, groups)
    table = item_table(lists, groups, (*keys, *BY_ITEM))
    table.insert(len(groups.columns) + len(keys), "item", table.pop("item"))
    if held_out is not None:
        table["held_out_share"] = item_table(held_out, groups, ["share"])["share"]
    _show_frame(table, (*MENU_FIELDS, "lowest_type", "highest_type"), ("share", "held_out_share"))


def show_profits(outcomes: Mapping[str, Any], groups: "pd.DataFrame") -> None:
    """Print a blank line, and then the profits of each list under each of the `outcomes`.

    If there are several, their keys, such as "claimed" and "held out", label the rows.
    """
    from jaxcontract.results.list_tables import profit_table

    show()
    _show_frame(profit_table(outcomes, groups), PROFITS, ("declined",))


def _show_frame(table: "pd.DataFrame", amounts: Collection[str], shares: Collection[str]) -> None:
    """Print a table, with the columns `amounts` in fixed point and the `shares` as percentages."""

    def texts(name: str) -> list[str]:
        if name in amounts:
            return fixed_point(table[name])
        return [f"{value:.2%}" if name in shares else cell(value) for value in table[name]]

    columns = [texts(name) for name in table]
    show(aligned_table(table.columns, zip(*columns, strict=True)))


def remark_on_statuses(lists: Any) -> None:
    """Say why some lists of a batch are not shown, or cannot be trusted."""
    import numpy as np

    from jaxcontract.store.columns import count_statuses

    codes = np.ravel(lists.status)
    for status, count in count_statuses(codes).items():
        if status != "ok":
            verb = "are left out as" if Status[status] in INVALID else "are"
            remark(f"{count:,} of {len(codes):,} lists {verb} {status}: {ADVICE[Status[status]]}.")
