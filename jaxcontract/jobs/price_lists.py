"""Price lists and sweeps: the items of a sweep's lists, and one list in each setting of a sweep."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.api.price_lists import evaluate_list
from jaxcontract.api.solving import best_lists
from jaxcontract.engine.compiler import own_settings
from jaxcontract.engine.markets import groups, market_of, with_default_bounds
from jaxcontract.jobs.audit_rows import answers_in, settings_in
from jaxcontract.lists.record import PriceList, tie_in
from jaxcontract.model.market import Market
from jaxcontract.model.terms import (
    BY_ITEM,
    FINITE_MENU,
    ITEM_COLUMNS,
    ITEMS,
    MENUS,
    PROFITS,
    SEARCH_TOLERANCE,
    TOLERANCES,
)
from jaxcontract.results.list_tables import item_table
from jaxcontract.results.rows import ResultRows
from jaxcontract.settings.block import Block, Outputs
from jaxcontract.settings.options import Options, check_in_memory
from jaxcontract.settings.parameters import BOUNDS, WORDS
from jaxcontract.settings.product import Settings
from jaxcontract.store.columns import label_names, parameter_names, result_schema, result_table
from jaxcontract.system.errors import InputError
from jaxcontract.tables.groups import no_groups

_FAMILIES = ("scheduled_family", "bursty_family")


def items_of(results: ResultRows) -> pd.DataFrame:
    """What `Results.price_lists` returns."""
    names = ["row", *label_names(results.columns), *parameter_names(results.columns)]
    is_listed = (pc.field("policy") == FINITE_MENU) & (pc.field("status") == "ok")
    parts = (table.filter(is_listed) for table in results.batches())
    found = [each for table in parts if len(table) for each in _items_in(table, results.options)]
    if not found:
        raise InputError(
            "These results have no price list whose status is ok. Sweep with policy=finite_menu "
            "and items=N, or see `menus()` for a contract's items."
        )
    items = pd.concat(found).sort_values(["row", "item"])
    settings = results.to_pandas(names).set_index("row", drop=False).loc[items.pop("row")]
    settings = settings.rename(columns={name: f"label_{name}" for name in items})
    return pd.concat([each.reset_index(drop=True) for each in (settings, items)], axis=1)


def _items_in(table: pa.Table, options: Options) -> Iterator[pd.DataFrame]:
    """Rows of a sweep, all of them price lists, as rows for their items."""
    block, stored, numbers = settings_in(table), answers_in(table), table["row"].to_numpy()
    for group in groups(block, tuple(WORDS)):
        counts, risk = block.numbers[ITEMS][group.rows], group.words["risk"]
        for count in np.unique(counts).astype(int).tolist():
            rows = group.rows[counts == count]
            market = jax.tree.map(
                lambda leaf: leaf.astype(options.dtype), market_of(block, rows, group.words)
            )
            with own_settings():
                found = _lists_of(
                    market, count, risk, {name: each[rows] for name, each in stored.items()}
                )
            items = item_table(
                SimpleNamespace(**found, row=numbers[rows]),
                no_groups(),
                ("row", *BY_ITEM, *PROFITS),
            )
            yield items


def _lists_of(market: Market, items: int, risk: str, stored: Outputs) -> Outputs:
    """The stored items where they earn the stored profit, and elsewhere those found again.

    A menu on even types can miss an item that few types take.
    """
    found, is_kept = {}, np.zeros(market.shape, bool)
    if "fee" in stored:
        is_new = np.diff(stored["reservation"], prepend=-1) > 0
        firsts = np.argsort(~is_new, axis=1, kind="stable")[
            :, np.arange(items).clip(max=is_new.shape[1] - 1)
        ]
        reservation, fee = (
            np.take_along_axis(stored[name], np.maximum.accumulate(firsts, 1), 1) for name in MENUS
        )
        menu = PriceList(reservation=reservation, fee=fee, tie=tie_in(market.r.dtype))
        found = jax.device_get(evaluate_list(market, menu, risk))
        allowed = 2 * TOLERANCES[market.r.dtype.name].money * market.r * stored["scheduled_high"]
        is_kept = np.abs(found["db_profit"] - stored["db_profit"]) <= allowed
    if is_kept.all():
        return found

    best = jax.device_get(best_lists(market, items, risk, False))
    fresh = {name: best[column][:, :items] for name, column in ITEM_COLUMNS.items()}
    fresh |= {name: best[name] for name in PROFITS}
    if not np.allclose(fresh["db_profit"], stored["db_profit"], rtol=2 * SEARCH_TOLERANCE, atol=0):
        warnings.warn(
            "Some lists that were solved again do not earn what the results say. Each list has its "
            "own profits here. Check the results with `jaxcontract verify`.",
            stacklevel=5,
        )
    return {
        name: np.where(is_kept, found.get(name, each).T, each.T).T for name, each in fresh.items()
    }


def evaluate_settings(settings: Settings, menu: PriceList) -> tuple[pa.Table, SimpleNamespace]:
    """The settings as columns, and the fields of an `Evaluation` of one list in each of them.

    A risk or a price that the settings leave to its default is the list's own, if it has one.
    """
    check_in_memory(settings.rows, Options(), "Evaluate fewer settings at a time.")
    block = _with_defaults_of(menu, settings)
    found: dict[str, Any] = {name: np.empty(block.rows) for name in BOUNDS}
    for rows, words in groups(block, ("risk", *_FAMILIES)):
        with own_settings():
            market = with_default_bounds(market_of(block, rows, words), words["scheduled_family"])
            answers = evaluate_list(market, menu, words["risk"])
        answers |= dict(zip(BOUNDS, market.scheduled.bounds(), strict=True))
        for name, values in answers.items():
            found.setdefault(name, np.empty((block.rows, *values.shape[1:]), values.dtype))[
                rows
            ] = values
    schema = result_schema(settings.label_types, Options())
    names = [name for name in schema.names[: schema.names.index(PROFITS[0])] if name != "policy"]
    columns = result_table(block, found, pa.schema(map(schema.field, names)))
    return columns, SimpleNamespace(**found)


def _with_defaults_of(menu: PriceList, settings: Settings) -> Block:
    block = settings.block(0, settings.rows)
    prices = {
        name: np.asarray(each) for name, each in menu.prices.items() if name in settings.defaulted
    }
    words = dict(block.words)
    if menu.risk is not None and "risk" in settings.defaulted:
        words["risk"] = np.array(WORDS["risk"].index(menu.risk), np.int8)
    return replace(block, numbers={**block.numbers, **prices}, words=words)
