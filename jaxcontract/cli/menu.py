"""The command `menu`, which finds the best price list for one market or for a log."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jaxcontract as jc
from jaxcontract.cli.market import load_market, refuse_status
from jaxcontract.cli.options import (
    Assignments,
    FormatOptions,
    LogFileOption,
    OptionalLogOptions,
    OverwriteFlag,
    check_log_options,
    flag,
    option,
    split_assignments,
    with_option_groups,
)
from jaxcontract.cli.output import (
    COMPILING,
    check_outputs,
    remark,
    remark_defaults,
    save_picture,
    show,
)
from jaxcontract.cli.price_lists import (
    PlotListOption,
    parse_price_range,
    parse_risk_and_prices,
    remark_on_statuses,
    show_items,
    show_profits,
)
from jaxcontract.model.terms import MOST_ITEMS, PRICES, PROFITS, RISKS, Status
from jaxcontract.system.errors import InputError, check_count
from jaxcontract.system.progress import spinner
from jaxcontract.tables.request import normalised

_NOTABLE_GAIN = 0.05
"""A remark suggests --may-decline if that would raise the database's profit by over this share."""
_DECLINABLE: dict[str, Any] = {"may_decline": True, "fee_step": None}
"""The keywords with which a search is repeated to see what --may-decline would earn."""


@with_option_groups
def menu(
    *,
    items: Annotated[int, option("M", "The number of items in the list.")],
    assignments: Assignments = None,
    may_decline: Annotated[
        bool, flag("--may-decline", "Allow fees so high that the lowest types decline.")
    ] = False,
    fee_step: Annotated[
        float | None, option("STEP", "Make every fee a whole multiple of STEP, such as 0.01.")
    ] = None,
    out: Annotated[
        Path | None, option("FILE", "Write the list as a table to edit and replay.")
    ] = None,
    overwrite: OverwriteFlag = False,
    log: LogFileOption = None,
    log_options: OptionalLogOptions,
    holdout: Annotated[
        str | None,
        option(
            "SHARE|DATE",
            "Keep back the log's last rows to test the list on: this share of them, or those "
            "from this date on.",
        ),
    ] = None,
    plot: PlotListOption = None,
    plot_holdout: Annotated[
        Path | None, option("FILE", "Draw claimed and held-out profit for lists of 1 to M items.")
    ] = None,
    table_format: FormatOptions,
) -> None:
    """Find the best price list of a few items, for one market or for a log.

    A range of prices gives a list for each.

    \b
    Examples:
      jaxcontract menu --items 3 risk=wsd
      jaxcontract menu --items 3 w=0.4:0.6:3 --fee-step 0.01 --out lists.csv
      jaxcontract menu --items 4 --log usage.csv --scheduled subscribers --bursty visitors \\
          --holdout 0.3 --out four.csv
    """
    check_count("--items", items, 1, MOST_ITEMS, "For more, use the policy cutoff_contract.")
    reading = log_options.keywords() | asdict(table_format)
    check_log_options(
        log, reading | {"holdout": holdout, "plot": plot, "plot-holdout": plot_holdout}
    )
    if plot_holdout is not None and holdout is None:
        raise InputError("--plot-holdout needs rows to hold out. Add --holdout 0.3.")
    check_outputs({"log": log}, {"--plot": plot, "--plot-holdout": plot_holdout}, out, overwrite)

    options: dict[str, Any] = {"items": items, "may_decline": may_decline, "fee_step": fee_step}
    if log is None:
        _menu_for_market(assignments, options, out)
        return
    options |= parse_risk_and_prices(assignments)
    has_price_range = any(options[name].ndim for name in PRICES if name in options)
    if (plot or plot_holdout) and has_price_range:
        raise InputError("Only one list can be drawn for each group. Give one set of prices.")
    demand_log = jc.read_log(log, **reading)
    _menu_for_log(demand_log, options, _share_or_time(holdout), out, plot, plot_holdout)


def _share_or_time(holdout: str | None) -> float | str | None:
    """The value of --holdout as a number if it is one, and otherwise as it was typed."""
    try:
        return None if holdout is None else float(holdout)
    except ValueError:
        return holdout


def _menu_for_market(
    assignments: list[str] | None, options: Mapping[str, Any], out: Path | None
) -> None:
    """Find, show and write the lists for a market. `options` are keywords of `finite_menu`."""
    for name in map(normalised, split_assignments(assignments)):
        if name in ("policy", "items"):
            raise InputError(f"This command finds a price list of --items M. Leave {name}= out.")
    if options["may_decline"]:
        remedy = (
            "A sweep serves every type, so for many use Python's finite_menu(may_decline=True)."
        )
    else:
        as_sweep = ["policy=finite_menu", f"items={options['items']}", *(assignments or ())]
        remedy = f"For many: jaxcontract sweep {' '.join(as_sweep)}"
    settings = parse_price_range(assignments, remedy)
    market, risk, _ = load_market(settings)
    search = partial(jc.finite_menu, market, risk=risk, **options)

    from jaxcontract.results.list_tables import write_lists
    from jaxcontract.tables.groups import no_groups

    with spinner(COMPILING):
        lists = search()
        if settings.rows == 1:
            refuse_status(Status(int(lists.status)))
        declinable = lists if options["may_decline"] else search(**_DECLINABLE)
    show_items(lists, no_groups())
    if settings.rows > 1:
        show_profits({"": lists}, no_groups())
    else:
        _show_profits_and_bound(lists, float(market.min_profit), options["may_decline"])
    _remark_on_lists(lists, declinable)
    remark_defaults(settings.defaulted, unless=["policy"])
    if out is not None:
        write_lists({"": lists}, no_groups(), out, overwrite=True)  # check_outputs has allowed it
        remark(f"Wrote {out}.")


def _show_profits_and_bound(best: "jc.FiniteMenu", min_profit: float, may_decline: bool) -> None:
    """Print what a single list earns, and how near that is to the most that any menu could."""
    show(", ".join(f"{name} {float(getattr(best, name)):.6g}" for name in PROFITS))
    proviso = ", with nothing owed" if may_decline and min_profit > 0 else ""
    show(
        f"The database earns {float(best.share_of_bound):.2%} of the upper bound, "
        f"{float(best.upper_bound):.6g} (cutoff_contract{proviso})."
    )
    if may_decline:
        show(f"Types that decline: {1 - float(best.share.sum()):z.2%}.")


def _menu_for_log(
    log: "jc.Log",
    options: Mapping[str, Any],
    holdout: float | str | None,
    out: Path | None,
    plot: Path | None,
    plot_holdout: Path | None,
) -> None:
    """Find, test, show, write and draw the lists for a log. `options` are keywords of `fit_menu`.

    With a `holdout`, the lists are made from the earlier rows and replayed on the later ones.
    Without one, all rows serve for both.
    """
    from jaxcontract.results.list_tables import write_lists

    earlier, later = (log, None) if holdout is None else log.split(holdout)
    search = partial(jc.fit_menu, earlier, **options)
    with spinner(COMPILING):
        lists = search()
        declinable = lists if options["may_decline"] else search(**_DECLINABLE)
        outcomes: dict[str, Any] = {"claimed": lists}
        if later is None:
            outcomes["replayed"] = jc.replay(earlier, lists)
        else:
            outcomes["held out"] = jc.replay(later, lists)
            outcomes["hindsight"] = jc.replay(later, jc.fit_menu(later, **options))
    show_items(lists, lists.groups, outcomes.get("held out"))
    show_profits(outcomes, lists.groups)
    if later is None:
        remark(f"{log} The replay is on the same rows. For a fair test, add --holdout 0.3.")
    else:
        remark(
            f"{log} The list is from {len(earlier):,}, and {len(later):,} are held out. "
            "Hindsight is what a list made from those earns on them."
        )
    _remark_on_lists(lists, declinable)
    remark_defaults({**PRICES, "risk": RISKS[0]}, unless=options)
    if out is not None:
        write_lists(outcomes, lists.groups, out, overwrite=True)  # check_outputs has allowed it
        remark(f"Wrote {out}.")
    if plot is not None:
        from jaxcontract.plots.logs import draw_list

        save_picture(plot, partial(draw_list, earlier, lists))
    if plot_holdout is not None and holdout is not None:
        from jaxcontract.plots.logs import draw_holdout

        with spinner(COMPILING), warnings.catch_warnings(action="ignore"):  # all were given above
            profits = jc.holdout_profits(log, holdout=holdout, **options)
        save_picture(plot_holdout, partial(draw_holdout, profits))


def _remark_on_lists(lists: Any, declinable: Any) -> None:
    """Say which lists are not ok, what rounding their fees cost, and if --may-decline would pay.

    `declinable` are the best lists at the same prices that may price types out.
    """
    import numpy as np

    remark_on_statuses(lists)
    is_batch = np.size(lists.db_profit) != 1
    rounding_loss = 0.0
    if lists.rounding_loss is not None:
        rounding_loss = np.nanmean(lists.rounding_loss)
        up_to = "up to " if is_batch else ""
        largest_loss = np.nanmax(lists.rounding_loss)
        remark(f"Rounding the fees costs the database {up_to}{largest_loss:z.4g}.")
    profit = np.nanmean(lists.db_profit)
    possible_profit = np.nanmean(declinable.db_profit)
    if possible_profit - (profit + rounding_loss) > _NOTABLE_GAIN * abs(profit):
        where = " with the mean list" if is_batch else ""
        priced_out = 1 - np.nanmean(np.sum(declinable.share, axis=-1))
        remark(
            f"With --may-decline the database would earn {possible_profit:.6g} in place of "
            f"{profit:.6g}{where}, by pricing out the lowest {priced_out:.0%} of types."
        )
