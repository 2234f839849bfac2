"""Price lists as tables to hand over: their items, and the evidence of what they earn.

A list here is anything with the fields of a `FiniteMenu`, a `FittedMenu` or a `Replay`. Its first
axis is that of the `groups`, if those have any column.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.model.terms import BY_ITEM, MENUS, PRICES, PROFITS
from jaxcontract.results.export import export_table
from jaxcontract.results.list_files import nearest_price
from jaxcontract.tables.groups import with_groups


def item_table(menu: Any, groups: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """These fields in a row for each item. Repeated items and invalid lists are left out."""
    is_new = _is_new(menu)
    columns = {"item": is_new.cumsum(axis=1)} | {
        name: _column(menu, name, groups) for name in names
    }
    table = pd.DataFrame({name: values[is_new] for name, values in columns.items()})
    for name in {"lowest_type", "highest_type"} & set(names):
        table[name] = table[name].where(_by_item(menu, "share")[is_new] > 0)
    return _with_groups(groups, is_new.reshape(len(groups), -1).sum(axis=1).tolist(), table)


def _varying_prices(menu: Any, groups: pd.DataFrame) -> list[str]:
    by_group = {
        name: _by_item(menu, name).reshape(len(groups), -1)
        for name in PRICES
        if hasattr(menu, name)
    }
    return [name for name, values in by_group.items() if (values != values[:, :1]).any()]


def list_keys(menu: Any, groups: pd.DataFrame) -> list[str]:
    """The prices that tell the lists of a group apart, and `list`, their number, if they do not."""
    prices, count = _varying_prices(menu, groups), np.size(menu.db_profit) // len(groups)
    sets = {tuple(_by_item(menu, name)[place, 0] for name in prices) for place in range(count)}
    return ["list"] * (len(sets) < count) + prices


def profit_table(outcomes: Mapping[str, Any], groups: pd.DataFrame) -> pd.DataFrame:
    """A row for each valid list under each of the `outcomes`, whose names go in a column `rows`."""
    first = next(iter(outcomes.values()))
    is_valid = _is_new(first).any(axis=1)

    def lines(basis: str, menu: Any) -> pd.DataFrame:
        names = *list_keys(first, groups), *PROFITS
        table = pd.DataFrame({name: _column(menu, name, groups)[:, 0] for name in names})
        table["declined"] = np.ravel(
            menu.declined if hasattr(menu, "declined") else (1 - np.sum(menu.share, -1)).clip(0, 1)
        )
        if len(outcomes) > 1:
            table.insert(len(names) - len(PROFITS), "rows", basis)
        return table[is_valid]

    table = pd.concat([lines(*each) for each in outcomes.items()]).sort_index(kind="stable")
    counts = is_valid.reshape(len(groups), -1).sum(axis=1) * len(outcomes)
    return _with_groups(groups, counts.tolist(), table.reset_index(drop=True))


def evidence(
    outcomes: Mapping[str, Any], groups: pd.DataFrame, *, adds_up: bool = True
) -> pa.Table:
    """Each list's profits, their totals over the groups, and each item's types and share.

    The column `line` tells the three apart.
    """
    profits = profit_table(outcomes, groups)
    prices = list_keys(next(iter(outcomes.values())), groups)
    tables = {"list": profits}
    if adds_up and len(groups) > 1:
        keys = [*prices, *["rows"] * (len(outcomes) > 1)]
        alike = profits.groupby(keys or np.zeros(len(profits)), sort=False)
        tables["total"] = alike[list(PROFITS)].sum().reset_index(drop=not keys)
    items = [
        item_table(menu, groups, (*prices, *BY_ITEM)).assign(
            **{"rows": basis} if len(outcomes) > 1 else {}
        )
        for basis, menu in outcomes.items()
    ]
    tables["item"] = pd.concat(items)
    # Arrow fills the gaps with nulls of each column's own type, where pandas would change that.
    parts = [
        _to_arrow(table).add_column(0, "line", [[line] * len(table)])
        for line, table in tables.items()
    ]
    return pa.concat_tables(parts, promote_options="permissive")


def write_lists(
    outcomes: Mapping[str, Any], groups: pd.DataFrame, file: str | Path, *, overwrite: bool
) -> None:
    """The items of the first of the `outcomes`, as `read_list` reads them, and their evidence."""
    table = item_table(next(iter(outcomes.values())), groups, (*MENUS, "risk", *PRICES))
    export_table(
        _to_arrow(table), file, overwrite=overwrite, evidence=partial(evidence, outcomes, groups)
    )


def _column(menu: Any, name: str, groups: pd.DataFrame) -> np.ndarray:
    if name != "list":
        return _by_item(menu, name)
    lists, items = _by_item(menu, "fee").shape
    return np.broadcast_to((1 + np.arange(lists) % (lists // len(groups)))[:, None], (lists, items))


def _by_item(menu: Any, name: str) -> np.ndarray:
    """A field with a row for each list and a column for each item."""
    shape, values = np.shape(menu.fee), np.asarray(getattr(menu, name))
    values = values if name in BY_ITEM else values[..., None]
    return np.broadcast_to(values, shape).reshape(-1, shape[-1])


def _is_new(menu: Any) -> np.ndarray:
    reservation, fee = (_by_item(menu, name) for name in MENUS)
    is_new = (np.diff(reservation, prepend=np.nan) != 0) | (np.diff(fee, prepend=np.nan) != 0)
    return is_new & ~np.isnan(fee + _by_item(menu, "db_profit"))


def _with_groups(groups: pd.DataFrame, counts: Sequence[int], table: pd.DataFrame) -> pd.DataFrame:
    """A label gets the same name in every table, and none that a reader would take for ours."""
    ours = {"line", "list", "rows", "item", "declined", *BY_ITEM, *PROFITS}
    return with_groups(
        groups, counts, table, lambda name: name in ours or bool(nearest_price(name))
    )


def _to_arrow(table: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(table, preserve_index=False)
