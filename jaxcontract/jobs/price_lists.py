"""Where price lists meet sweeps.

`items_of` lists the items of every price list in a sweep's results. A sweep stores only a menu on
even types, if that, so the items are read off the menu or else solved again.

`evaluate_settings` goes the other way, and works out what one given list earns in each setting.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.api.dispatch import best_lists
from jaxcontract.api.price_lists import evaluate_list
from jaxcontract.api.solving import solve
from jaxcontract.demand.own import OwnDemand
from jaxcontract.engine.compiler import own_settings
from jaxcontract.engine.markets import group_by_words, market_of, with_default_bounds
from jaxcontract.lists.record import PriceList, tie_in
from jaxcontract.model.market import Market
from jaxcontract.model.terms import (
    BY_ITEM,
    CONTRACTS,
    FINITE_MENU,
    ITEMS,
    MENU_FIELDS,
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
from jaxcontract.store.columns import (
    answers_in,
    label_names,
    parameter_names,
    result_schema,
    result_table,
    settings_in,
)
from jaxcontract.system.errors import InputError
from jaxcontract.tables.groups import no_groups


def items_of(results: ResultRows) -> pd.DataFrame:
    """Return a row for each item of each price list, beside the list's settings.

    This is the body of `Results.price_lists`. A contract for discrete types counts as a price list.
    """
    demands = results.demands
    has_list = _has_price_list(results)
    frames: list[pd.DataFrame] = []
    for part in results.batches():
        table = part.filter(has_list)
        if len(table):
            frames.extend(_items_in(table, results.options, demands))
    if not frames:
        raise InputError(
            "These results have no price list whose status is ok. Sweep with policy=finite_menu "
            "and items=N, or see `menus()` for a contract's items."
        )
    items = pd.concat(frames).sort_values(["row", "item"])
    row_of_item = items.pop("row")

    names = ["row", *label_names(results.columns), *parameter_names(results.columns)]
    settings = results.to_pandas(names).set_index("row", drop=False).loc[row_of_item]
    # A label of the user's may have the name of one of the items' columns.
    settings = settings.rename(columns={name: f"label_{name}" for name in items})
    return pd.concat([settings.reset_index(drop=True), items.reset_index(drop=True)], axis=1)


def _has_price_list(results: ResultRows) -> pc.Expression:
    """Return the filter for `ok` rows that are a `finite_menu` or a contract for discrete types."""
    discrete_demands = [
        name
        for name, curves in results._parts.curves.items()
        if "scheduled" in curves and curves["scheduled"].is_discrete
    ]
    is_discrete = pc.field("scheduled_family").isin(pa.array(discrete_demands, pa.string()))
    policy = pc.field("policy")
    has_few_items = (policy == FINITE_MENU) | (is_discrete & policy.isin(CONTRACTS))
    return has_few_items & (pc.field("status") == "ok")


def _items_in(
    table: pa.Table, options: Options, demands: Mapping[str, OwnDemand]
) -> Iterator[pd.DataFrame]:
    """Yield tables with a row for each item, for rows of results that all have a price list."""
    block = settings_in(table, demands)
    answers = answers_in(table)
    row_numbers = table["row"].to_numpy()
    for group_rows, words in group_by_words(block):
        if words["policy"] != FINITE_MENU:
            with own_settings():
                lists = _contract_items(market_of(block, group_rows, words), words)
            yield _item_frame(lists, row_numbers[group_rows])
            continue
        item_counts = block.numbers[ITEMS][group_rows]
        for items in np.unique(item_counts).astype(int).tolist():
            rows = group_rows[item_counts == items]
            market = market_of(block, rows, words)
            market = jax.tree.map(lambda leaf: leaf.astype(options.dtype), market)
            stored = {name: values[rows] for name, values in answers.items()}
            with own_settings():
                lists = _finite_menu_items(market, items, words["risk"], stored)
            yield _item_frame(lists, row_numbers[rows])


def _item_frame(lists: Outputs, row_numbers: np.ndarray) -> pd.DataFrame:
    """Lay out the `BY_ITEM` and `PROFITS` arrays of some lists with a row for each item."""
    fields = SimpleNamespace(**lists, row=row_numbers)
    return item_table(fields, no_groups(), ("row", *BY_ITEM, *PROFITS))


def _contract_items(market: Market, words: Mapping[str, str]) -> Outputs:
    """Solve contracts for discrete types, and return their `BY_ITEM` and `PROFITS` arrays.

    There is a column for each type. Neighbouring types that take one item form a *bunch*, and each
    gets the figures of its whole bunch, so that rounding cannot tell them apart.
    """
    solution = jax.device_get(solve(market, risk=words["risk"], policy=words["policy"]))
    curve = cast(OwnDemand, market.scheduled).curve("scheduled")
    starts_bunch = np.diff(solution.reservation, prepend=-np.inf) > 1e-12 * solution.reservation
    ends_bunch = np.roll(starts_bunch, -1, axis=1)
    # For each type, the indices of the first and the last type of its bunch.
    indices = np.arange(starts_bunch.shape[1])
    first = np.maximum.accumulate(np.where(starts_bunch, indices, 0), axis=1)
    bunch_ends = np.where(ends_bunch, indices, indices[-1])
    last = np.minimum.accumulate(bunch_ends[:, ::-1], axis=1)[:, ::-1]
    return {
        **{name: np.take_along_axis(getattr(solution, name), first, 1) for name in MENU_FIELDS},
        **{name: getattr(solution, name) for name in PROFITS},
        "lowest_type": curve.values[first],
        "highest_type": curve.values[last],
        "share": curve.at_least[first] - curve.above[last],
    }


def _finite_menu_items(market: Market, items: int, risk: str, stored: Outputs) -> Outputs:
    """Return the `BY_ITEM` and `PROFITS` arrays of lists with these `stored` answers.

    A list is read off its stored menu where the items so found earn the stored profit. Elsewhere it
    is searched for again, since a menu on even types can miss an item that few types take.
    """
    read_off: Outputs = {}
    earns_profit = np.zeros(market.shape, bool)
    if "fee" in stored:
        menu = _list_in_menu(stored, items, market.r.dtype)
        read_off = jax.device_get(evaluate_list(market, menu, risk))
        allowed = 2 * TOLERANCES[market.r.dtype.name].money * market.r * stored["scheduled_high"]
        earns_profit = np.abs(read_off["db_profit"] - stored["db_profit"]) <= allowed
    if earns_profit.all():
        return read_off

    fresh, _ = jax.device_get(best_lists(market, items, risk, False))
    if not np.allclose(fresh["db_profit"], stored["db_profit"], rtol=2 * SEARCH_TOLERANCE, atol=0):
        warnings.warn(
            "Some lists that were solved again do not earn what the results say. Each list has its "
            "own profits here. Check the results with `jaxcontract verify`.",
            stacklevel=5,  # the line that called Results.price_lists
        )
    # Transposing puts the rows last, where the mask broadcasts over a list's items.
    return {
        name: np.where(earns_profit, read_off.get(name, values).T, values.T).T
        for name, values in fresh.items()
    }


def _list_in_menu(stored: Outputs, items: int, dtype: np.dtype) -> PriceList:
    """Return the first `items` distinct items of each menu. A shorter list repeats its last."""
    starts_item = np.diff(stored["reservation"], prepend=-1) > 0
    # A stable sort lists the types that start an item first, in order, and then all others.
    starts_first = np.argsort(~starts_item, axis=1, kind="stable")
    candidates = starts_first[:, np.arange(items).clip(max=starts_item.shape[1] - 1)]
    # The running maximum turns each of those others into a type that takes the last item.
    types = np.maximum.accumulate(candidates, axis=1)
    reservation, fee = (np.take_along_axis(stored[name], types, 1) for name in MENU_FIELDS)
    return PriceList(reservation=reservation, fee=fee, tie=tie_in(dtype))


def evaluate_settings(settings: Settings, menu: PriceList) -> tuple[pa.Table, SimpleNamespace]:
    """Work out what one price list earns in each of the settings.

    A risk or a price that the settings leave to its default is the list's own, if it has one.

    Returns:
        The settings as the columns of a table, and the fields of an `Evaluation` for its rows.
    """
    check_in_memory(settings.rows, Options(), "Evaluate fewer settings at a time.")
    block = _with_list_defaults(settings, menu)
    outputs: dict[str, Any] = {name: np.empty(block.rows) for name in BOUNDS}
    for rows, words in group_by_words(block, ("risk", "scheduled_family", "bursty_family")):
        with own_settings():
            market = with_default_bounds(market_of(block, rows, words), words["scheduled_family"])
            answers = evaluate_list(market, menu, words["risk"])
        scheduled: Any = market.scheduled
        is_own = isinstance(scheduled, OwnDemand)
        bounds = scheduled.curve("scheduled").values[[0, -1]] if is_own else scheduled.bounds()
        answers |= dict(zip(BOUNDS, bounds, strict=True))
        for name, values in answers.items():
            if name not in outputs:
                outputs[name] = np.empty((block.rows, *values.shape[1:]), values.dtype)
            outputs[name][rows] = values

    # A sweep's settings are its columns before the profits. A given list has no policy.
    schema = result_schema(settings.label_types, Options())
    setting_names = schema.names[: schema.names.index(PROFITS[0])]
    fields = [schema.field(name) for name in setting_names if name != "policy"]
    return result_table(block, outputs, pa.schema(fields)), SimpleNamespace(**outputs)


def _with_list_defaults(settings: Settings, menu: PriceList) -> Block:
    """Return all settings as a block, with the list's prices and risk wherever none were given."""
    block = settings.block(0, settings.rows)
    prices = {
        name: np.asarray(price) for name, price in menu.prices.items() if name in settings.defaulted
    }
    words = dict(block.words)
    if menu.risk is not None and "risk" in settings.defaulted:
        words["risk"] = np.array(WORDS["risk"].index(menu.risk), np.int8)
    return replace(block, numbers={**block.numbers, **prices}, words=words)
