"""Price lists as tables to hand over: their items, and the evidence of what they earn.

A `menu` here is one list or a batch of lists, with the fields of a `FiniteMenu`, a `FittedMenu` or
a `Replay`. `groups` has a row of labels for each group of a log, or one row and no columns. If it
has columns, the first axis of a batch runs over the groups. `outcomes` has the same lists as they
fare on different rows of a log, such as the earlier and the later ones, by the name of those rows.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.model.terms import BY_ITEM, MENU_FIELDS, PRICES, PROFITS
from jaxcontract.results.export import export_table
from jaxcontract.results.list_files import nearest_price
from jaxcontract.tables.groups import with_groups
from jaxcontract.tables.labels import from_frame


def item_table(menu: Any, groups: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A row for each item, with its group, its number, and the fields `names`.

    Repeated items and invalid lists are left out. An item that nobody takes has no types.
    """
    is_listed = _is_listed(menu)
    table = pd.DataFrame({"item": is_listed.cumsum(axis=1)[is_listed]})
    for name in names:
        table[name] = _column(menu, name, groups)[is_listed]
        if name in ("lowest_type", "highest_type"):
            table[name] = table[name].where(_by_item(menu, "share")[is_listed] > 0)
    return _with_groups(groups, is_listed.reshape(len(groups), -1).sum(axis=1), table)


def list_keys(menu: Any, groups: pd.DataFrame) -> list[str]:
    """The columns that tell the lists of one group apart.

    They are the prices that vary. If those are not enough, `list` comes first, to number the lists.
    """
    prices = []
    for name in PRICES:
        if hasattr(menu, name):
            by_group = _by_item(menu, name).reshape(len(groups), -1)
            if (by_group != by_group[:, :1]).any():
                prices.append(name)
    count = np.size(menu.db_profit) // len(groups)
    distinct = {tuple(_by_item(menu, name)[place, 0] for name in prices) for place in range(count)}
    return prices if len(distinct) >= count else ["list", *prices]


def profit_table(outcomes: Mapping[str, Any], groups: pd.DataFrame) -> pd.DataFrame:
    """The profits and the share that declines, for each valid list under each of the `outcomes`.

    If there are several outcomes, the column `rows` has their names.
    """
    first = next(iter(outcomes.values()))
    keys, is_valid = list_keys(first, groups), _is_listed(first).any(axis=1)
    tables = []
    for rows, menu in outcomes.items():
        table = pd.DataFrame(
            {name: _column(menu, name, groups)[:, 0] for name in (*keys, *PROFITS)}
        )
        table["declined"] = np.ravel(
            menu.declined if hasattr(menu, "declined") else (1 - np.sum(menu.share, -1)).clip(0, 1)
        )
        if len(outcomes) > 1:
            table.insert(len(keys), "rows", rows)
        tables.append(table[is_valid])
    by_list = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    counts = is_valid.reshape(len(groups), -1).sum(axis=1) * len(outcomes)
    return _with_groups(groups, counts, by_list)


def evidence(
    outcomes: Mapping[str, Any], groups: pd.DataFrame, *, adds_up: bool = True
) -> pa.Table:
    """One table of each list's profits, their totals over the groups, and each item's takers.

    The column `line` says which of the three a row is: `list`, `total` or `item`. Totals are given
    only if there are several groups, and `adds_up` says that their sum has a meaning.
    """
    keys = list_keys(next(iter(outcomes.values())), groups)
    has_several = len(outcomes) > 1
    profits = profit_table(outcomes, groups)
    tables = {"list": profits}
    if adds_up and len(groups) > 1:
        by = [*keys, "rows"] if has_several else keys
        totals = profits.groupby(by or np.zeros(len(profits)), sort=False)[list(PROFITS)].sum()
        tables["total"] = totals.reset_index(drop=not by)
    items = []
    for rows, menu in outcomes.items():
        table = item_table(menu, groups, (*keys, *BY_ITEM))
        items.append(table.assign(rows=rows) if has_several else table)
    tables["item"] = pd.concat(items)
    # Arrow fills the gaps with nulls of each column's own type, where pandas would change that.
    parts = [
        from_frame(table).add_column(0, "line", [[line] * len(table)])
        for line, table in tables.items()
    ]
    return pa.concat_tables(parts, promote_options="permissive")


def write_lists(
    outcomes: Mapping[str, Any], groups: pd.DataFrame, file: str | Path, *, overwrite: bool
) -> None:
    """Write the items as a table that `read_list` reads. A workbook also gets their `evidence`."""
    table = item_table(next(iter(outcomes.values())), groups, (*MENU_FIELDS, "risk", *PRICES))
    export_table(
        from_frame(table), file, overwrite=overwrite, evidence=partial(evidence, outcomes, groups)
    )


def _column(menu: Any, name: str, groups: pd.DataFrame) -> np.ndarray:
    """A field with shape (lists, items). The name `list` gives each list's number in its group."""
    if name != "list":
        return _by_item(menu, name)
    lists, items = _by_item(menu, "fee").shape
    numbers = 1 + np.arange(lists) % (lists // len(groups))
    return np.broadcast_to(numbers[:, None], (lists, items))


def _by_item(menu: Any, name: str) -> np.ndarray:
    """A field with shape (lists, items). A field of the whole list is repeated for each item."""
    shape, values = np.shape(menu.fee), np.asarray(getattr(menu, name))
    values = values if name in BY_ITEM else values[..., None]
    return np.broadcast_to(values, shape).reshape(-1, shape[-1])


def _is_listed(menu: Any) -> np.ndarray:
    """Whether each item of each list gets a row: its list is valid, and it is not a repeat."""
    reservation, fee = (_by_item(menu, name) for name in MENU_FIELDS)
    is_new = (np.diff(reservation, prepend=np.nan) != 0) | (np.diff(fee, prepend=np.nan) != 0)
    return is_new & ~np.isnan(fee + _by_item(menu, "db_profit"))


def _with_groups(groups: pd.DataFrame, counts: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """Put the labels of the groups before a table that has `counts` rows for each group in turn.

    A label is renamed if any of these tables uses its name, or if `read_list` would take it for a
    price. So it has one name in all of them.
    """
    ours = {"line", "list", "rows", "item", "declined", *BY_ITEM, *PROFITS}
    return with_groups(
        groups, counts.tolist(), table, lambda name: name in ours or bool(nearest_price(name))
    )
