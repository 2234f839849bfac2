"""A price list as a table that a person can edit: a row for each item, with its risk and prices."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.logs.groups import find_groups, no_groups, spellings, tidied, with_groups
from jaxcontract.logs.tally import Places
from jaxcontract.model.terms import MENUS, PRICES, RISKS
from jaxcontract.results.export import export_table
from jaxcontract.settings.parameters import nearest_parameter
from jaxcontract.system.errors import InputError, OptionError
from jaxcontract.system.text import brief
from jaxcontract.tables.cells import Table, find_column, to_table
from jaxcontract.tables.labels import to_series
from jaxcontract.tables.read import read_cells
from jaxcontract.tables.request import Request, normalised


def _nearest_price(name: str) -> str | None:
    near = nearest_parameter(name)
    return near if near in (*PRICES, "risk") else None


_REQUEST = Request(
    noun="price",
    row="item",
    numbers=(*MENUS, *PRICES),
    words={"risk": (*RISKS, "")},
    nearest=_nearest_price,
)


def item_table(menu: Any, groups: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """These fields of one list for each group, without the items that repeat the one before."""
    shape = len(groups), np.shape(menu.fee)[-1]
    if np.size(menu.fee) != math.prod(shape):
        raise InputError(
            "A table holds one list for each group, but these prices are arrays. Make the list "
            "for one set of prices."
        )

    def by_item(name: str) -> np.ndarray:
        values = np.asarray(getattr(menu, name))
        return np.broadcast_to(values.reshape(min(values.size, len(groups)), -1), shape)

    changes = (np.diff(by_item(name), prepend=np.nan) != 0 for name in MENUS)
    is_new = np.logical_or(*changes)
    columns = {"item": is_new.cumsum(axis=1), **{name: by_item(name) for name in names}}
    table = pd.DataFrame({name: values[is_new] for name, values in columns.items()})
    return with_groups(
        groups, is_new.sum(axis=1).tolist(), table, lambda name: bool(_nearest_price(name))
    )


def write_list(menu: Any, groups: pd.DataFrame, file: str | Path, *, overwrite: bool) -> None:
    table = item_table(menu, groups, (*MENUS, "risk", *PRICES))
    export_table(pa.Table.from_pandas(table, preserve_index=False), file, overwrite=overwrite)


def read_list(source: pd.DataFrame | Path, by: Sequence[str]) -> SimpleNamespace:
    """Shaped like a `FittedMenu`, without the prices that it lacks.

    Its columns that have one of the names `by` make its groups.
    """
    try:
        cells = read_cells(source, _REQUEST)
        for name in MENUS:
            find_column(cells, name, "the items of a price list")
        table = to_table(cells, _REQUEST)
    except OptionError as error:
        raise InputError(
            f"{error} But those options are for the log. Save the list alone, as xlsx."
        ) from None
    _check_items(table)
    groups, members = _groups(table, by, cells.source)
    for each in members:
        _refuse_several_lists(table, each, by)

    longest = max(map(len, members))
    rows = np.array([np.pad(each, (0, longest - len(each)), "edge") for each in members])
    fields: dict[str, Any] = {name: table.columns[name][rows] for name in MENUS}
    for name in PRICES.keys() & table.columns.keys():
        values = np.array([_only_value(table, name, each) for each in members])
        if not np.isnan(values).all():
            fields[name] = values
            for group in np.flatnonzero(np.isnan(values)):
                raise InputError(
                    f"{table.locate(name, members[group][0])}: this list has no {name}. Fill it in."
                )
    if not len(groups.columns):
        fields = {name: each[0] for name, each in fields.items()}
    if (
        "risk" in table.columns
        and (risk := _only_value(table, "risk", np.concatenate(members))) >= 0
    ):
        fields["risk"] = RISKS[int(risk)]
    return SimpleNamespace(**fields, groups=groups)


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
        if is_group and starts_again.any() and is_new[starts_again].any():
            raise InputError(
                f"{table.locate('reservation', rows[(starts_again & is_new).argmax()])}: another "
                f"list seems to begin here, for another {shown}. Read the log in the same groups "
                f"(by=, or --by), or remove the column {shown} if this is one list."
            )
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
