"""Reading price lists from a table that a person can edit, with a row for each item.

The columns `reservation` and `fee` are required. The prices, `risk`, `policy` and the number of the
`item` are optional. One table may hold a list for each group of a log, and within a group a list
for each set of prices. Most of this file tells those lists apart, and refuses a table in which
several lists would be taken for one.
"""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxcontract.lists.record import LONGEST_LIST, TIE_IN_A_TABLE, PriceList, tie_in
from jaxcontract.model.terms import MENU_FIELDS, PRICES, RISKS
from jaxcontract.settings.parameters import nearest_parameter
from jaxcontract.system.errors import InputError, OptionError
from jaxcontract.system.text import brief
from jaxcontract.tables.cells import Table, find_column, to_table
from jaxcontract.tables.groups import (
    IndexArray,
    describe_group,
    find_groups,
    no_groups,
    spellings,
    tidied,
)
from jaxcontract.tables.labels import to_series
from jaxcontract.tables.read import as_source, read_cells
from jaxcontract.tables.request import Request, normalised


def nearest_price(name: str) -> str | None:
    """The price, or `risk`, that a normalised column name was probably meant to be, if any."""
    near = nearest_parameter(name)
    return near if near in (*PRICES, "risk") else None


_REQUEST = Request(
    noun="price",
    row="item",
    numbers=(*MENU_FIELDS, *PRICES),
    words={"risk": (*RISKS, "")},
    nearest=nearest_price,
)


def read_list(source: object, by: Sequence[str], others: Collection[str]) -> PriceList:
    """Read one list or a batch of lists, with shape ([groups,] [sets of prices,] items).

    Args:
        source: A DataFrame, or the path of a table.
        by: The columns by which a log is grouped. Where the table has them too, each of its groups
            has lists of its own.
        others: The log's other columns. A table whose lists differ by one of them is refused.
    """
    try:
        cells = read_cells(as_source(source, "price list"), _REQUEST)
        for name in MENU_FIELDS:
            find_column(cells, name, "the items of a price list")
        table = to_table(cells, _REQUEST)
    except OptionError as error:
        raise InputError(
            f"{error} But those options are not for the list. Save the list alone, as xlsx."
        ) from None
    _check_items(table)
    groups, members = _groups(table, by, cells.source)
    by_group = [_split_by_prices(table, rows) for rows in members]
    lists = [rows for of_group in by_group for rows in of_group]
    for rows in members:
        _refuse_groups_of_the_log(table, rows, others)
    for rows in lists:
        _refuse_several_lists(table, rows, by)
    count = len(by_group[0])
    for group, of_group in enumerate(by_group):
        if len(of_group) != count:
            raise InputError(
                f"{cells.source} has {len(of_group):,} lists for {describe_group(groups, group)}, "
                f"but {count:,} for the first group. Give every group equally many."
            )
    if (longest := max(map(len, lists))) > LONGEST_LIST:
        raise InputError(
            f"{cells.source} has a list of {longest:,} items. Keep at most {LONGEST_LIST:,}."
        )

    has_groups = len(groups.columns) > 0
    shape = [len(groups)] if has_groups else []
    if count > 1:
        shape.append(count)
    # A short list repeats its last item, which changes no device's choice.
    padded = [np.pad(rows, (0, longest - len(rows)), "edge") for rows in lists]
    item_rows = np.reshape(padded, (*shape, longest))
    prices = {name: values.reshape(shape) for name, values in _prices(table, lists).items()}
    risk = _only_value(table, "risk", np.concatenate(lists)) if "risk" in table.columns else np.nan
    return PriceList(
        reservation=table.columns["reservation"][item_rows],
        fee=table.columns["fee"][item_rows],
        tie=_tie_of(np.concatenate([table.columns[name] for name in MENU_FIELDS])),
        risk=None if np.isnan(risk) else RISKS[int(risk)],
        policy=str(table.labels["policy"][0]) if "policy" in table.labels else None,
        prices=prices,
        groups=groups if has_groups else None,
    )


def _prices(table: Table, lists: list[IndexArray]) -> dict[str, np.ndarray]:
    """Each price that the table gives, with a value for each list. `lists` has each list's rows."""
    prices = {}
    for name in PRICES.keys() & table.columns.keys():
        values = np.array([_only_value(table, name, rows) for rows in lists])
        is_blank = np.isnan(values)
        if is_blank.all():
            continue
        if is_blank.any():
            cell = table.locate(name, lists[is_blank.argmax()][0])
            raise InputError(f"{cell}: this list has no {name}. Fill it in.")
        prices[name] = values
    return prices


def _tie_of(numbers: np.ndarray) -> float:
    """The `tie` of a list with these reservations and fees, which is wider if they are float32.

    A file may not record the precision, so the digits must tell. Numbers that a person typed are
    short enough to pass for float32, and are not taken for it.
    """
    with np.errstate(over="ignore"):
        narrow = numbers.astype(np.float32)
    is_float32 = (narrow == numbers) | (narrow.astype(str).astype(float) == numbers)
    has_many_digits = any(float(f"{each:.6g}") != each for each in numbers)
    return tie_in(np.float32) if is_float32.all() and has_many_digits else TIE_IN_A_TABLE


def _split_by_prices(table: Table, rows: IndexArray) -> list[IndexArray]:
    """Split a group's rows into a list for each set of prices, if any item's number repeats."""
    numbers = [label for name, label in table.labels.items() if normalised(name) == "item"]
    prices = {name: table.columns[name][rows] for name in PRICES if name in table.columns}
    if not (numbers and prices and to_series(numbers[0].take(rows)).dropna().duplicated().any()):
        return [rows]
    # An item that was added by hand may leave its prices blank, and then goes with the one above.
    filled = pd.DataFrame(prices).ffill().bfill()
    places = filled.groupby(list(prices), sort=False, dropna=False).indices.values()
    return [rows[each] for each in sorted(places, key=min)]


def _check_items(table: Table) -> None:
    """Refuse a reservation or a fee that is empty or infinite, and a negative reservation."""
    for name in MENU_FIELDS:
        values = table.columns[name]
        is_bad = ~np.isfinite(values) | ((values < 0) & (name == "reservation"))
        if is_bad.any():
            row = int(is_bad.argmax())
            problem = "is empty" if np.isnan(values[row]) else f"cannot be {values[row]:g}"
            raise InputError(
                f"{table.locate(name, row)}: the {name} {problem}. Give each item a reservation of "
                "0 or more and a fee, or remove its row."
            )


def _groups(table: Table, by: Sequence[str], source: str) -> tuple[pd.DataFrame, list[IndexArray]]:
    """The groups that the table's columns among `by` make, and the rows of each group."""
    labels = {normalised(name): label for name, label in table.labels.items()}
    found = {
        name: tidied(labels[spelt])
        for place, name in enumerate(by)
        for spelt in map(normalised, spellings(name, place))
        if spelt in labels
    }
    if not found:
        return no_groups(), [np.arange(len(table.columns["fee"]))]
    for name, label in found.items():
        if label.null_count:
            row = int(np.asarray(label.is_null()).argmax())
            raise InputError(f"{source}: item row {row + 1} has no {name}. Give it its group.")
    return find_groups(found)


def _refuse_groups_of_the_log(table: Table, rows: IndexArray, others: Collection[str]) -> None:
    """Refuse rows that differ in a label which the log has among its `others` too.

    If the log has a column of sites, then a table with one item for each site is several lists.
    """
    for name, label in table.labels.items():
        values = to_series(tidied(label).take(rows)).dropna().drop_duplicates()
        if normalised(name) in set(map(normalised, others)) - {"item"} and len(values) > 1:
            raise _another_list(table, rows[values.index[1]], name)


def _another_list(table: Table, row: int, label: str) -> InputError:
    """The error for a row at which a change of `label` seems to begin another list."""
    return InputError(
        f"{table.locate('reservation', row)}: another list seems to begin here, for another "
        f"{brief(label)}. Keep the rows of one list, or read a log in the same groups (by=, or "
        f"--by). If this is one list, remove the column {brief(label)}."
    )


def _refuse_several_lists(table: Table, rows: IndexArray, by: Sequence[str]) -> None:
    """Refuse the rows of one list if they look like several, and warn of a group that is ignored.

    Joined into one, the lists of several groups would give a wrong answer that looks right. A list
    seems to begin where a label takes a new value, and an item's number repeats or K falls.
    """
    known = {normalised(each) for place, name in enumerate(by) for each in spellings(name, place)}
    labels = {
        name: to_series(tidied(label).take(rows))
        for name, label in table.labels.items()
        if normalised(name) not in known
    }
    item = next((name for name in labels if normalised(name) == "item"), None)
    numbers = pd.Series(np.arange(len(rows))) if item is None else labels.pop(item)
    is_repeat = (numbers.duplicated() & numbers.notna()).to_numpy()
    starts_again = is_repeat | (np.diff(table.columns["reservation"][rows], prepend=0) < 0)
    for name, label in labels.items():
        shown, is_new = brief(name), ~label.duplicated().to_numpy()
        # A label that differs in every row names the items, unless their numbers repeat.
        is_group = label.notna().all() and (is_repeat.any() or not is_new.all())
        if is_group and (begins := starts_again & is_new).any():
            raise _another_list(table, rows[begins.argmax()], name)
        if by and len(rows) > 1 and label.nunique() == 1 and label.notna().all():
            warnings.warn(
                f"The list is for {shown} = {brief(label[0])}, but the log is not in groups by "
                f"{shown}, so that is ignored.",
                stacklevel=4,
            )
    if is_repeat.any():
        raise InputError(
            f"{table.locate('reservation', rows[is_repeat.argmax()])}: item "
            f"{brief(numbers[is_repeat].iloc[0])} comes twice in one list. Give each a number of "
            "its own."
        )


def _only_value(table: Table, name: str, rows: IndexArray) -> float:
    """The value that these rows share in the column `name`, or NaN if they all leave it blank.

    Blanks are skipped, since an item that was added by hand may have them. A risk is given as its
    place in `RISKS`.
    """
    values = table.columns[name].astype(float)
    if name == "risk":
        values[values == len(RISKS)] = np.nan  # the blank that `_REQUEST` lists after the risks
    rows = rows[~np.isnan(values[rows])]
    differing = rows[values[rows] != values[rows[:1]]]
    if len(differing):
        raise InputError(
            f"{table.locate(name, differing[0])}: a list has one {name} for all its items, but "
            "this differs from the first. Make them equal."
        )
    return float(values[rows[0]]) if len(rows) else np.nan
