"""The commands that begin with a demand log: `fit` and `replay`."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxcontract as jc
from jaxcontract.cli.market import one_market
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
    option,
    pairs,
)
from jaxcontract.cli.pictures import save_picture
from jaxcontract.cli.terminal import fixed_point, remark, show, show_table, writing
from jaxcontract.model.terms import ADVICE, BY_ITEM, INVALID, MENUS, PRICES, PROFITS, RISKS, Status
from jaxcontract.system.errors import InputError
from jaxcontract.system.progress import spinner
from jaxcontract.system.text import cell, frame_text, shortened

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from jaxcontract.logs.menus.batch import Outcomes
    from jaxcontract.settings.product import Settings

LogFile = Annotated[
    Path,
    typer.Argument(
        metavar="LOG", help="A table with a row for each period, or - for standard input."
    ),
]
LogOption = Annotated[Path | None, option("FILE", "Take demand from the rows of this log.")]
MenuFile = Annotated[
    Path, typer.Argument(metavar="MENU_FILE", help="A table such as `menu --out` writes.")
]
SCHEDULED, BURSTY = "The log's column of scheduled demand.", "And that of bursty demand."


def fit(
    log: LogFile,
    scheduled: Annotated[str, option("COLUMN", SCHEDULED)],
    bursty: Annotated[str, option("COLUMN", BURSTY)],
    by: By = None,
    time: Time = None,
    no_time: NoTime = False,
    missing: Missing = None,
    scheduled_family: Annotated[
        str | None, option("NAME", "normal, uniform or exponential, in place of the best.")
    ] = None,
    bursty_family: Annotated[str | None, option("NAME", "chi_square or normal, likewise.")] = None,
    resamples: Annotated[int, option("N", "Give a row for each of N bootstrap samples.")] = 0,
    block: Annotated[int | None, option("N", "The periods in a block of a sample.")] = None,
    seed: Annotated[int, option("N", "The random seed.")] = 0,
    out: Annotated[Path | None, option("FILE", "Write a table of settings for `sweep`.")] = None,
    overwrite: Overwrite = False,
    plot: Annotated[Path | None, option("FILE", "Draw each histogram with its fit.")] = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit the demand families to a log, and pick those with the least BIC.

    Without --out the settings are printed, as CSV when they are piped.

    \b
    Example:
      jaxcontract fit usage.csv --scheduled subscribers --bursty visitors --out demand.csv
      jaxcontract sweep demand.csv w=0.3:0.7:5
    """
    check_outputs({"log": log}, {"--plot": plot}, out=out, overwrite=overwrite)
    rows = jc.read_log(
        log,
        scheduled=scheduled,
        bursty=bursty,
        by=by,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        **series_options(time, no_time, missing),
    )
    with spinner("Fitting"):
        fitted = jc.fit(
            rows,
            resamples=resamples,
            seed=seed,
            block=block,
            scheduled_family=scheduled_family,
            bursty_family=bursty_family,
        )
    if out is not None or sys.stdout.isatty():
        show(frame_text(fitted.settings if out is None else fitted.estimates))
    else:
        import pyarrow as pa

        print_csv(pa.Table.from_pandas(fitted.settings, preserve_index=False))
    from jaxcontract.logs.fitting.fit import MOMENTS_TITLE

    (show if out is not None or sys.stdout.isatty() else remark)(
        f"{MOMENTS_TITLE}\n{frame_text(fitted.moments)}"
    )
    is_named = scheduled_family and bursty_family
    remark(f"{rows}{'' if is_named else ' Families are chosen by least BIC.'}")
    if fitted.blocks:
        lengths = " to ".join(map(str, sorted({min(fitted.blocks), max(fitted.blocks)})))
        remark(f"Resamples: {resamples:,}{' a group' * bool(by)}. Periods in a block: {lengths}.")
    if out is not None:
        fitted.export(out, overwrite=overwrite)
        remark(f"Wrote {out}.")
    if plot is not None:
        from jaxcontract.plots.logs import draw_fit

        save_picture(plot, lambda figure: draw_fit(fitted, figure))


def replay(
    log: LogFile,
    menu_file: MenuFile,
    scheduled: Annotated[str, option("COLUMN", SCHEDULED)],
    bursty: Annotated[str, option("COLUMN", BURSTY)],
    assignments: Assignments = None,
    by: By = None,
    time: Time = None,
    no_time: NoTime = False,
    missing: Missing = None,
    out: Annotated[Path | None, option("FILE", "Write each list's profits as a table.")] = None,
    overwrite: Overwrite = False,
    plot: Annotated[Path | None, option("FILE", "Draw the list over the log's types.")] = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Show what a price list earns on a log.

    NAME=VALUE changes the risk or a price that the list carries. A price may be a range.

    \b
    Example:
      jaxcontract replay usage.csv list.csv c=0.25 --scheduled subscribers --bursty visitors
    """
    given = log_prices(assignments)
    check_outputs(
        {"log": log, "price list": menu_file}, {"--plot": plot}, out=out, overwrite=overwrite
    )
    rows = jc.read_log(
        log,
        scheduled=scheduled,
        bursty=bursty,
        by=by,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        **series_options(time, no_time, missing),
    )

    import numpy as np
    import pyarrow as pa

    from jaxcontract.api.price_lists import take_list
    from jaxcontract.logs.menus.batch import require_one_each

    menu = take_list(menu_file, rows.by, rows.other_columns)
    if len(menu.shape) > (menu.groups is not None):  # each list meets each of the prices given
        given = {
            name: each if name == "risk" else np.asarray(each)[..., None]
            for name, each in given.items()
        }
    replayed = jc.replay(rows, menu, **given)
    if plot is not None:
        require_one_each(replayed)
    show_items(replayed, replayed.groups)
    show()
    show_profits({"": replayed}, replayed.groups)
    used = replayed.to_pandas()
    prices = (
        f"{name}={shortened('/'.join(map(cell, used[name].unique())), 60)}"
        for name in ("risk", *PRICES)
    )
    remark(f"{rows} Replayed at {', '.join(prices)}.")
    remark_left_out(replayed)
    if out is not None:
        from jaxcontract.results.export import export_table
        from jaxcontract.results.list_tables import evidence

        table = pa.Table.from_pandas(used, preserve_index=False)
        export_table(
            table,
            out,
            overwrite=overwrite,
            evidence=lambda: evidence({"": replayed}, replayed.groups),
        )
        remark(f"Wrote {out}.")
    if plot is not None:
        from jaxcontract.plots.logs import draw_list

        save_picture(plot, lambda figure: draw_list(rows, replayed, figure))


def series_options(time: str | None, no_time: bool, missing: list[str] | None) -> dict[str, Any]:
    """The keywords of `read_log` for those of --time, --no-time and --missing that were given."""
    if time is not None and no_time:
        raise InputError("--time and --no-time contradict each other. Give one of them.")
    given = {"time": False if no_time else time, "missing": missing or None}
    return {name: value for name, value in given.items() if value is not None}


def check_log_options(log: Path | None, options: Mapping[str, object]) -> None:
    """The options for a log go with --log, which needs its two columns."""
    for name, value in options.items():
        if log is None and value is not None:
            raise InputError(f"--{name} applies to a log. Name one with --log FILE.")
    if log is not None and None in (options["scheduled"], options["bursty"]):
        raise InputError("Name the log's columns with --scheduled COLUMN and --bursty COLUMN.")


def log_prices(assignments: list[str] | None) -> dict[str, Any]:
    """The risk and the prices among NAME=VALUE. A log takes the place of the other parameters."""
    from jaxcontract.settings.spec import named

    for name in named(pairs(assignments).items()):
        if name not in ("risk", *PRICES):
            raise InputError(
                f"{name} does not apply to a price list on a log, whose rows are the demand. Give "
                f"only risk, {', '.join(PRICES)}."
            )
    settings = price_range(assignments, "Make a list for each.")
    block, given = settings.block(0, settings.rows), named(pairs(assignments).items())
    prices: dict[str, Any] = {name: block.numbers[name] for name in given if name in PRICES}
    return prices | ({"risk": RISKS[block.words["risk"].flat[0]]} if "risk" in given else {})


def price_range(assignments: list[str] | None, remedy: str) -> "Settings":
    """Settings in which only the prices may have several values."""
    from jaxcontract.settings.options import Options, check_in_memory

    settings = one_market(assignments, lists=tuple(PRICES), remedy=remedy)[1]
    check_in_memory(settings.rows, Options(menus=True), "Ask for fewer prices.")
    return settings


def remark_left_out(found: Any) -> None:
    """Say why some lists of a range of prices are not shown, or cannot be trusted."""
    import numpy as np

    from jaxcontract.store.columns import count_statuses

    codes = np.ravel(found.status)
    for status, count in count_statuses(codes).items():
        if status != "ok":
            fate = "are left out as" if Status[status] in INVALID else "are"
            remark(f"{count:,} of {len(codes):,} lists {fate} {status}: {ADVICE[Status[status]]}.")


def check_outputs(
    inputs: Mapping[str, Path | None],
    pictures: Mapping[str, Path | None],
    *,
    out: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Refuse a bad name for the table `out` or for a picture, before any work is done."""
    from jaxcontract.plots.files import check_picture
    from jaxcontract.results.export import check_export
    from jaxcontract.store.destination import check_apart

    check_apart(inputs, {"--out": out, **pictures})
    if out is not None:
        check_export(out, overwrite=overwrite)
    for picture in filter(None, pictures.values()):
        check_picture(picture)


def show_items(menu: Any, groups: "pd.DataFrame", held_out: "Outcomes | None" = None) -> None:
    from jaxcontract.results.list_tables import item_table, list_keys

    prices = list_keys(menu, groups)
    table = item_table(menu, groups, (*prices, *BY_ITEM))
    table.insert(len(groups.columns) + len(prices), "item", table.pop("item"))
    if held_out is not None:
        table["held_out_share"] = item_table(held_out, groups, ["share"])["share"]
    _show_frame(table, (*MENUS, "lowest_type", "highest_type"), ("share", "held_out_share"))


def show_profits(outcomes: Mapping[str, Any], groups: "pd.DataFrame") -> None:
    """Each list's rows together, under the names that they have here."""
    from jaxcontract.results.list_tables import profit_table

    _show_frame(profit_table(outcomes, groups), PROFITS, ("declined",))


def _show_frame(table: "pd.DataFrame", amounts: tuple[str, ...], shares: tuple[str, ...]) -> None:
    def texts(name: str) -> list[str]:
        if name in amounts:
            return fixed_point(table[name])
        return [f"{each:.2%}" if name in shares else cell(each) for each in table[name]]

    show_table(list(map(cell, table)), zip(*map(texts, table), strict=True))


def print_csv(table: "pa.Table") -> None:
    from jaxcontract.results.export import write_table_csv

    with writing(sys.stdout):
        write_table_csv(table, sys.stdout.buffer)
