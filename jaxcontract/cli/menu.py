"""`jaxcontract menu`: the best price list, for one market or for a log."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jaxcontract as jc
from jaxcontract.cli.logs import (
    BURSTY,
    SCHEDULED,
    LogOption,
    check_log_options,
    check_outputs,
    log_prices,
    price_range,
    remark_left_out,
    series_options,
    show_items,
    show_profits,
)
from jaxcontract.cli.market import (
    COMPILING,
    load_market,
    remark_defaults,
    require_status,
)
from jaxcontract.cli.options import (
    Assignments,
    By,
    Decimal,
    Encoding,
    Missing,
    NoTime,
    Overwrite,
    Sheet,
    Time,
    flag,
    option,
    pairs,
)
from jaxcontract.cli.pictures import save_picture
from jaxcontract.cli.terminal import remark, show
from jaxcontract.model.terms import ADVICE, MOST_ITEMS, PRICES, PROFITS, RISKS, Status
from jaxcontract.system.errors import InputError, check_count
from jaxcontract.system.progress import spinner
from jaxcontract.tables.request import normalised

_MUCH_MORE = 0.05


def menu(
    items: Annotated[int, option("M", "The number of items.")],
    assignments: Assignments = None,
    may_decline: Annotated[bool, flag("--may-decline", "Price the lowest types out.")] = False,
    fee_step: Annotated[
        float | None, option("STEP", "Make fees whole steps, such as 0.01.")
    ] = None,
    out: Annotated[Path | None, option("FILE", "Write a table to edit and replay.")] = None,
    overwrite: Overwrite = False,
    log: LogOption = None,
    scheduled: Annotated[str | None, option("COLUMN", SCHEDULED)] = None,
    bursty: Annotated[str | None, option("COLUMN", BURSTY)] = None,
    by: By = None,
    time: Time = None,
    no_time: NoTime = False,
    missing: Missing = None,
    holdout: Annotated[
        str | None,
        option("SHARE|DATE", "Keep back this share of later rows, or those from this date on."),
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the list over the log's types.")] = None,
    plot_holdout: Annotated[
        Path | None, option("FILE", "Draw claimed and held-out profit for 1 to M items.")
    ] = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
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
    reading: dict[str, Any] = {"scheduled": scheduled, "bursty": bursty, "by": by or None}
    reading |= {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    reading |= series_options(time, no_time, missing)
    check_log_options(
        log, reading | {"holdout": holdout, "plot": plot, "plot-holdout": plot_holdout}
    )
    if plot_holdout is not None and holdout is None:
        raise InputError("--plot-holdout needs rows to hold out. Add --holdout 0.3.")
    pictures = {"--plot": plot, "--plot-holdout": plot_holdout}
    check_outputs({"log": log}, pictures, out=out, overwrite=overwrite)

    options: dict[str, Any] = {"items": items, "may_decline": may_decline, "fee_step": fee_step}
    if log is None:
        _for_market(assignments, options, out)
    else:
        options |= log_prices(assignments)
        if (plot or plot_holdout) and any(getattr(options.get(name), "ndim", 0) for name in PRICES):
            raise InputError("Only one list can be drawn for each group. Give one set of prices.")
        _for_log(
            jc.read_log(log, **reading), options, _share_or_time(holdout), out, plot, plot_holdout
        )


def _share_or_time(holdout: str | None) -> float | str | None:
    try:
        return None if holdout is None else float(holdout)
    except ValueError:
        return holdout


def _for_market(assignments: list[str] | None, options: dict[str, Any], out: Path | None) -> None:
    for name in map(normalised, pairs(assignments)):
        if name in ("policy", "items"):
            raise InputError(f"This command finds a price list of --items M. Leave {name}= out.")
    many = ["policy=finite_menu", f"items={options['items']}", *(assignments or ())]
    remedy = f"For many: jaxcontract sweep {' '.join(many)}"
    if options["may_decline"]:
        remedy = (
            "A sweep serves every type, so for many use Python's finite_menu(may_decline=True)."
        )
    settings = price_range(assignments, remedy)
    market, words = load_market(settings)
    search = partial(jc.finite_menu, market, risk=words["risk"], **options)

    from jaxcontract.results.list_tables import write_lists
    from jaxcontract.tables.groups import no_groups

    with spinner(COMPILING):
        found = search()
        if settings.rows == 1:
            require_status(Status(int(found.status)), *ADVICE)
        freer = _freer(search, found, options)
    show_items(found, no_groups())
    if settings.rows > 1:
        show()
        show_profits({"": found}, no_groups())
    else:
        is_owed = options["may_decline"] and float(market.min_profit) > 0
        show(", ".join(f"{name} {float(getattr(found, name)):.6g}" for name in PROFITS))
        show(
            f"The database earns {float(found.share_of_bound):.2%} of the upper bound, "
            f"{float(found.upper_bound):.6g} (cutoff_contract{', with nothing owed' * is_owed})."
        )
        if options["may_decline"]:
            show(f"Types that decline: {1 - float(found.share.sum()):z.2%}.")
    _remark_on(found, freer)
    remark_defaults(settings, shown=("policy",))
    if out is not None:
        write_lists({"": found}, no_groups(), out, overwrite=True)
        remark(f"Wrote {out}.")


def _for_log(
    log: "jc.Log",
    options: dict[str, Any],
    holdout: float | str | None,
    out: Path | None,
    plot: Path | None,
    plot_holdout: Path | None,
) -> None:
    from jaxcontract.results.summary import defaults_taken

    earlier, later = (log, None) if holdout is None else log.split(holdout)
    search = partial(jc.fit_menu, earlier, **options)
    with spinner(COMPILING):
        found = search()
        freer = _freer(search, found, options)
        outcomes: dict[str, Any] = {"claimed": found}
        if later is None:
            outcomes["replayed"] = jc.replay(earlier, found)
        else:
            outcomes["held out"] = jc.replay(later, found)
            outcomes["hindsight"] = jc.replay(later, jc.fit_menu(later, **options))
    show_items(found, found.groups, outcomes.get("held out"))
    show()
    show_profits(outcomes, found.groups)
    if later is None:
        remark(f"{log} The replay is on the same rows. For a fair test, add --holdout 0.3.")
    else:
        remark(
            f"{log} The list is from {len(earlier):,}, and {len(later):,} are held out. "
            f"Hindsight is what a list made from those earns on them."
        )
    _remark_on(found, freer)
    usual: dict[str, Any] = {**PRICES, "risk": RISKS[0]}
    if defaulted := {name: each for name, each in usual.items() if name not in options}:
        remark(defaults_taken(defaulted))
    if out is not None:
        from jaxcontract.results.list_tables import write_lists

        write_lists(outcomes, found.groups, out, overwrite=True)
        remark(f"Wrote {out}.")
    if plot is not None:
        from jaxcontract.plots.logs import draw_list

        save_picture(plot, partial(draw_list, earlier, found))
    if plot_holdout is not None and holdout is not None:
        from jaxcontract.plots.logs import draw_holdout

        with spinner(COMPILING), warnings.catch_warnings(action="ignore"):  # all were given above
            profits = jc.holdout_profits(log, holdout=holdout, **options)
        save_picture(plot_holdout, partial(draw_holdout, profits))


def _freer(search: Callable[..., Any], found: Any, options: dict[str, Any]) -> Any:
    """The lists that may price types out, with exact fees."""
    return found if options["may_decline"] else search(may_decline=True, fee_step=None)


def _remark_on(found: Any, freer: Any) -> None:
    """What was left out, what rounding cost, and whether pricing types out would earn much more."""
    import numpy as np

    remark_left_out(found)
    is_one, loss = np.size(found.db_profit) == 1, 0.0
    if found.rounding_loss is not None:
        loss, most = np.nanmean(found.rounding_loss), np.nanmax(found.rounding_loss)
        remark(f"Rounding the fees costs the database {'' if is_one else 'up to '}{most:z.4g}.")
    now, then = (np.nanmean(each.db_profit) for each in (found, freer))
    if then - (now + loss) > _MUCH_MORE * abs(now):
        where, served = " with the mean list" * (not is_one), np.nanmean(np.sum(freer.share, -1))
        remark(
            f"With --may-decline the database would earn {then:.6g} in place of {now:.6g}{where}, "
            f"by pricing out the lowest {1 - served:.0%} of types."
        )
