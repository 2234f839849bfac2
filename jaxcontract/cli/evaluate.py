"""`jaxcontract evaluate`."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcontract.cli.logs import MenuFile, check_outputs, print_csv
from jaxcontract.cli.market import COMPILING
from jaxcontract.cli.options import Decimal, Encoding, Overwrite, Sheet, option, split_arguments
from jaxcontract.cli.terminal import remark, show
from jaxcontract.model.terms import ADVICE, ITEMS, PROFITS, Status
from jaxcontract.system.errors import InputError
from jaxcontract.system.progress import spinner
from jaxcontract.system.text import frame_text

if TYPE_CHECKING:
    import pyarrow as pa

_SHOWN_ROWS, _SHOWN_SHARES = 100, 8


def evaluate(
    menu_file: MenuFile,
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FILE] [NAME=VALUES]...", help="The markets, as for `sweep`."),
    ] = None,
    out: Annotated[Path | None, option("FILE", "Write the table, in place of printing it.")] = None,
    overwrite: Overwrite = False,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Show what a price list earns in any markets.

    The list's own risk and prices are the defaults. Without --out the table is printed, as CSV when
    it is piped.

    \b
    Example:
      jaxcontract evaluate list.csv scheduled_mean=20:40:5 bursty_df=10,30
    """
    file, assignments = split_arguments(arguments)
    check_outputs(
        {"price list": menu_file, "table of settings": file}, {}, out=out, overwrite=overwrite
    )

    from jaxcontract.settings.load import load_settings

    settings = load_settings(file, assignments, decimal=decimal, encoding=encoding, sheet=sheet)
    if "policy" not in settings.defaulted:
        raise InputError(f"The list takes the place of a policy. Leave policy and {ITEMS} out.")

    import pyarrow as pa

    from jaxcontract.api.price_lists import list_on_offer
    from jaxcontract.jobs.price_lists import evaluate_settings
    from jaxcontract.results.export import export_table
    from jaxcontract.results.summary import defaults_taken
    from jaxcontract.store.columns import STATUSES, count_statuses

    menu, risk = list_on_offer(menu_file, None)
    with spinner(COMPILING):
        markets, found = evaluate_settings(settings, menu)
    answers = {name: getattr(found, name) for name in (*PROFITS, "declined")}
    answers |= {f"share_{item}": share for item, share in enumerate(found.share.T, 1)}
    for name in answers.keys() & markets.column_names:
        raise InputError(f"{file}: the column {name} has the name of a result. Rename it.")
    table = markets
    for name, values in (answers | {"status": pa.array(STATUSES).take(found.status)}).items():
        table = table.append_column(name, pa.array(values))

    if out is not None:
        export_table(table, out, overwrite=overwrite, evidence=partial(_evidence, markets, found))
        remark(f"Wrote {out}.")
    elif sys.stdout.isatty():
        hidden = {*settings.defaulted, *list(answers)[len(PROFITS) + 1 + _SHOWN_SHARES :]}
        shown = [name for name in table.column_names if table[name].null_count < len(table)]
        show(
            frame_text(
                table.select([name for name in shown if name not in hidden])[
                    :_SHOWN_ROWS
                ].to_pandas()
            )
        )
        if len(table) > _SHOWN_ROWS or found.share.shape[1] > _SHOWN_SHARES:
            remark("For all rows and columns, pipe the output to a file or pass --out FILE.")
    else:
        print_csv(table)
    for status, count in count_statuses(found.status).items():
        advice = ADVICE.get(Status[status])
        remark(f"{count:,} {status}" + (f" ({advice})" if advice else "") + ".")
    own = {"risk": risk} | {name: float(each) for name, each in menu.prices.items()}
    usual = {name: own.get(name, each) for name, each in settings.defaulted.items()}
    remark(defaults_taken({name: each for name, each in usual.items() if name != "policy"}))


def _evidence(markets: "pa.Table", found: Any) -> "pa.Table":
    from jaxcontract.results.list_tables import evidence

    return evidence({"": found}, markets.select(["row"]).to_pandas(), adds_up=False)
