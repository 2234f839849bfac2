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
    Overwrite,
    Sheet,
    option,
    pairs,
)
from jaxcontract.cli.pictures import save_picture
from jaxcontract.cli.terminal import fixed_point, remark, show, show_table, writing
from jaxcontract.model.terms import MENUS, PRICES, PROFITS
from jaxcontract.system.errors import InputError
from jaxcontract.system.progress import spinner
from jaxcontract.system.text import cell, frame_text

if TYPE_CHECKING:
    import pandas as pd

    from jaxcontract.logs.menus.batch import Outcomes

LogFile = Annotated[
    Path, typer.Argument(metavar="LOG", help="A table with a row for each period, in order.")
]
SCHEDULED, BURSTY = "The log's column of scheduled demand.", "And that of bursty demand."


def fit(
    log: LogFile,
    scheduled: Annotated[str, option("COLUMN", SCHEDULED)],
    bursty: Annotated[str, option("COLUMN", BURSTY)],
    by: By = None,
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
        _print_csv(fitted.settings)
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
    menu_file: Annotated[
        Path, typer.Argument(metavar="MENU_FILE", help="A table such as `menu --out` writes.")
    ],
    scheduled: Annotated[str, option("COLUMN", SCHEDULED)],
    bursty: Annotated[str, option("COLUMN", BURSTY)],
    assignments: Assignments = None,
    by: By = None,
    plot: Annotated[Path | None, option("FILE", "Draw the list over the log's types.")] = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Show what a price list earns on a log.

    NAME=VALUE changes the risk or a price that the list carries.

    \b
    Example:
      jaxcontract replay usage.csv list.csv c=0.25 --scheduled subscribers --bursty visitors
    """
    given = log_prices(assignments)
    check_outputs({"log": log, "price list": menu_file}, {"--plot": plot})
    rows = jc.read_log(
        log,
        scheduled=scheduled,
        bursty=bursty,
        by=by,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )

    from jaxcontract.logs.menus.batch import require_one_each

    require_one_each(replayed := jc.replay(rows, menu_file, **given))
    show_items(replayed, rows.groups)
    show()
    show_profits({"": replayed})
    used = replayed.to_pandas()
    prices = (f"{name}={'/'.join(map(cell, used[name].unique()))}" for name in ("risk", *PRICES))
    remark(f"{rows} Replayed at {', '.join(prices)}.")
    if plot is not None:
        from jaxcontract.plots.logs import draw_list

        save_picture(plot, lambda figure: draw_list(rows, replayed, figure))


def log_prices(assignments: list[str] | None) -> dict[str, Any]:
    """The risk and the prices among NAME=VALUE. A log takes the place of the other parameters."""
    from jaxcontract.settings.spec import named
    from jaxcontract.tables.request import normalised

    for name in named(pairs(assignments).items()):
        if name not in ("risk", *PRICES):
            raise InputError(
                f"{name} does not apply to a price list on a log, whose rows are the demand. Give "
                f"only risk, {', '.join(PRICES)}."
            )
    spec, _ = one_market(assignments, remedy="For many, give Python's fit_menu or replay arrays.")
    return {name: normalised(each) if name == "risk" else each for name, (each,) in spec.items()}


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
    from jaxcontract.logs.menus.batch import BY_ITEM
    from jaxcontract.logs.menus.files import item_table

    table = item_table(menu, groups, BY_ITEM)
    if held_out is not None:
        table["held_out_share"] = item_table(held_out, groups, ["share"])["share"]
    _show_frame(table, (*MENUS, "lowest_type", "highest_type"), ("share", "held_out_share"))


def show_profits(outcomes: Mapping[str, "Outcomes"]) -> None:
    """Each group's rows together, under the names that they have here."""
    import pandas as pd

    from jaxcontract.logs.groups import with_groups

    tables = (each.to_pandas()[[*PROFITS, "declined"]] for each in outcomes.values())
    table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    groups = next(iter(outcomes.values())).groups
    if len(outcomes) > 1:
        table.insert(0, "rows", list(outcomes) * len(groups))
    _show_frame(with_groups(groups, len(outcomes), table), PROFITS, ("declined",))


def _show_frame(table: "pd.DataFrame", amounts: tuple[str, ...], shares: tuple[str, ...]) -> None:
    def texts(name: str) -> list[str]:
        if name in amounts:
            return fixed_point(table[name])
        return [f"{each:.2%}" if name in shares else cell(each) for each in table[name]]

    show_table(list(map(cell, table)), zip(*map(texts, table), strict=True))


def _print_csv(table: "pd.DataFrame") -> None:
    import pyarrow as pa

    from jaxcontract.results.export import write_table_csv

    with writing(sys.stdout):
        write_table_csv(pa.Table.from_pandas(table, preserve_index=False), sys.stdout.buffer)
