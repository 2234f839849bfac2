"""Reading price lists from a table that a person can edit, with a row for each item."""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxcontract.lists.record import LONGEST_LIST, TIE_IN_A_TABLE, PriceList, tie_in
from jaxcontract.model.terms import MENUS, PRICES, RISKS
from jaxcontract.settings.parameters import nearest_parameter
from jaxcontract.system.errors import InputError, OptionError
from jaxcontract.system.text import brief
from jaxcontract.tables.cells import Table, find_column, to_table
from jaxcontract.tables.groups import (
    Places,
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
    near = nearest_parameter(name)
    return near if near in (*PRICES, "risk") else None


_REQUEST = Request(
    noun="price",
    row="item",
    numbers=(*MENUS, *PRICES),
    words={"risk": (*RISKS, "")},
    nearest=nearest_price,
)


def read_list(source: object, by: Sequence[str], others: Collection[str]) -> PriceList:
    """From a DataFrame or a path. Lists for several sets of prices lie along one axis.

    A log is in groups `by` some columns, and has these `others`. Columns of the same names as the
    first make groups of the lists, which then come before that axis.
    """
    try:
        cells = read_cells(as_source(source, "price list"), _REQUEST)
        for name in MENUS:
            find_column(cells, name, "the items of a price list")
        table = to_table(cells, _REQUEST)
    except OptionError as error:
        raise InputError(
            f"{error} But those options are not for the list. Save the list alone, as xlsx."
        ) from None
    _check_items(table)
    groups, members = _groups(table, by, cells.source)
    by_group = [_lists_among(table, rows) for rows in members]
    lists = [rows for of_group in by_group for rows in of_group]
    for rows in members:
        _refuse_groups_of_the_log(table, rows, others)
    for rows in lists:
        _refuse_several_lists(table, rows, by)
    for group, own in enumerate(by_group):
        if len(own) != len(by_group[0]):
            raise InputError(
                f"{cells.source} has {len(own):,} lists for {describe_group(groups, group)}, but "
                f"{len(by_group[0]):,} for the first group. Give every group equally many."
            )
    if (longest := max(map(len, lists))) > LONGEST_LIST:
        raise InputError(
            f"{cells.source} has a list of {longest:,} items. Keep at most {LONGEST_LIST:,}."
        )

    has_groups, count = bool(len(groups.columns)), len(by_group[0])
    shape = (len(groups),) * has_groups + (count,) * (count > 1)
    places = np.reshape(
        [np.pad(each, (0, longest - len(each)), "edge") for each in lists], (*shape, -1)
    )
    prices = {}
    for name in PRICES.keys() & table.columns.keys():
        values = np.array([_only_value(table, name, each) for each in lists])
        if not np.isnan(values).all():
            prices[name] = values.reshape(shape)
            for blank in np.flatnonzero(np.isnan(values)):
                raise InputError(
                    f"{table.locate(name, lists[blank][0])}: this list has no {name}. Fill it in."
                )
    risk = _only_value(table, "risk", np.concatenate(lists)) if "risk" in table.columns else np.nan
    return PriceList(
        reservation=table.columns["reservation"][places],
        fee=table.columns["fee"][places],
        tie=_tie_of(np.concatenate([table.columns[name] for name in MENUS])),
        risk=None if np.isnan(risk) else RISKS[int(risk)],
        policy=str(table.labels["policy"][0]) if "policy" in table.labels else None,
        prices=prices,
        groups=groups if has_groups else None,
    )


def _tie_of(numbers: np.ndarray) -> float:
    """A list that was made in float32 shows it by its digits, in any format."""
    with np.errstate(over="ignore"):
        narrow = numbers.astype(np.float32)
    is_narrow = (narrow == numbers) | (narrow.astype(str).astype(float) == numbers)
    has_many_digits = any(float(f"{each:.6g}") != each for each in numbers)
    return tie_in(np.float32) if is_narrow.all() and has_many_digits else TIE_IN_A_TABLE


def _lists_among(table: Table, rows: Places) -> list[Places]:
    """Where the numbers of the items begin again, each set of prices has a list of its own."""
    numbers = [label for name, label in table.labels.items() if normalised(name) == "item"]
    prices = {name: table.columns[name][rows] for name in PRICES if name in table.columns}
    if not (numbers and prices and to_series(numbers[0].take(rows)).dropna().duplicated().any()):
        return [rows]
    # An item that was added by hand may leave its prices blank, and then goes with the one above.
    filled = pd.DataFrame(prices).ffill().bfill()
    places = filled.groupby(list(prices), sort=False, dropna=False).indices.values()
    return [rows[each] for each in sorted(places, key=min)]


def _check_items(table: Table) -> None:
    for name in MENUS:
        values = table.columns[name]
        is_bad = ~np.isfinite(values) | ((values < 0) & (name == "reservation"))
        if is_bad.any():
            row = int(is_bad.argmax())
            problem = "is empty" if np.isnan(values[row]) else f"cannot be {values[row]:g}"
            raise InputError(
                f"{table.locate(name, row)}: the {name} {problem}. Give each item a reservation of "
                "0 or more and a fee, or remove its row."
            )


def _groups(table: Table, by: Sequence[str], source: str) -> tuple[pd.DataFrame, list[Places]]:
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


def _refuse_groups_of_the_log(table: Table, rows: Places, others: Collection[str]) -> None:
    """Even one item for each site is no single list, if the log has sites too."""
    for name, label in table.labels.items():
        values = to_series(tidied(label).take(rows)).dropna().drop_duplicates()
        if normalised(name) in set(map(normalised, others)) - {"item"} and len(values) > 1:
            raise _another_list(table, rows[values.index[1]], name)


def _another_list(table: Table, row: int, label: str) -> InputError:
    return InputError(
        f"{table.locate('reservation', row)}: another list seems to begin here, for another "
        f"{brief(label)}. Keep the rows of one list, or read a log in the same groups (by=, or "
        f"--by). If this is one list, remove the column {brief(label)}."
    )


def _refuse_several_lists(table: Table, rows: Places, by: Sequence[str]) -> None:
    """Joined into one, the lists of several groups would give a wrong answer that looks right."""
    known = {normalised(each) for place, name in enumerate(by) for each in spellings(name, place)}
    labels = {
        name: to_series(tidied(label).take(rows))
        for name, label in table.labels.items()
        if normalised(name) not in known
    }
    numbers = next((labels.pop(name) for name in list(labels) if normalised(name) == "item"), None)
    is_repeat = (
        np.zeros(len(rows), bool)
        if numbers is None
        else (numbers.duplicated() & numbers.notna()).to_numpy()
    )
    starts_again = is_repeat | (np.diff(table.columns["reservation"][rows], prepend=0) < 0)
    for name, label in labels.items():
        shown, is_new = brief(name), ~label.duplicated().to_numpy()
        # A name for each item is no group.
        is_group = label.notna().all() and (is_repeat.any() or not is_new.all())
        if is_group and (begins := starts_again & is_new).any():
            raise _another_list(table, rows[begins.argmax()], name)
        if by and len(rows) > 1 and label.nunique() == 1 and label.notna().all():
            warnings.warn(
                f"The list is for {shown} = {brief(label[0])}, but the log is not in groups by "
                f"{shown}, so that is ignored.",
                stacklevel=4,
            )
    if numbers is not None and is_repeat.any():
        raise InputError(
            f"{table.locate('reservation', rows[is_repeat.argmax()])}: item "
            f"{brief(numbers[is_repeat].iloc[0])} comes twice in one list. Give each a number of "
            "its own."
        )


def _only_value(table: Table, name: str, rows: Places) -> float:
    """An item that was added by hand may leave it blank."""
    values = table.columns[name].astype(float)
    values[(values == len(RISKS)) & (name == "risk")] = np.nan
    rows = rows[~np.isnan(values[rows])]
    if len(odd := rows[values[rows] != values[rows[:1]]]):
        raise InputError(
            f"{table.locate(name, odd[0])}: a list has one {name} for all its items, but this "
            "differs from the first. Make them equal."
        )
    return float(values[rows[0]]) if len(rows) else np.nan
