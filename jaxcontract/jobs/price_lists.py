"""Price lists and sweeps: the items of a sweep's lists, and one list in each setting of a sweep."""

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

from jaxcontract.api.price_lists import evaluate_list
from jaxcontract.api.solving import best_lists, solve
from jaxcontract.demand.own import OwnDemand
from jaxcontract.engine.compiler import own_settings
from jaxcontract.engine.markets import groups, market_of, with_default_bounds
from jaxcontract.jobs.audit_rows import answers_in, settings_in
from jaxcontract.lists.record import PriceList, tie_in
from jaxcontract.model.market import Market
from jaxcontract.model.terms import (
    BY_ITEM,
    CONTRACTS,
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
    demands = results.demands
    discrete = [
        name
        for name, own in results._parts.curves.items()
        if "scheduled" in own and own["scheduled"].is_discrete
    ]
    has_few_items = pc.field("scheduled_family").isin(pa.array(discrete, pa.string())) & pc.field(
        "policy"
    ).isin(CONTRACTS)
    is_listed = ((pc.field("policy") == FINITE_MENU) | has_few_items) & (pc.field("status") == "ok")
    parts = (table.filter(is_listed) for table in results.batches())
    found = [
        each for table in parts if len(table) for each in _items_in(table, results.options, demands)
    ]
    if not found:
        raise InputError(
            "These results have no price list whose status is ok. Sweep with policy=finite_menu "
            "and items=N, or see `menus()` for a contract's items."
        )
    items = pd.concat(found).sort_values(["row", "item"])
    settings = results.to_pandas(names).set_index("row", drop=False).loc[items.pop("row")]
    settings = settings.rename(columns={name: f"label_{name}" for name in items})
    return pd.concat([each.reset_index(drop=True) for each in (settings, items)], axis=1)


def _items_in(
    table: pa.Table, options: Options, demands: Mapping[str, OwnDemand]
) -> Iterator[pd.DataFrame]:
    """Rows of a sweep that all have few items, as rows for their items."""
    block, stored, numbers = settings_in(table, demands), answers_in(table), table["row"].to_numpy()
    for group in groups(block, tuple(WORDS)):
        if group.words["policy"] != FINITE_MENU:
            with own_settings():
                found = _contracts_of(market_of(block, group.rows, group.words), group.words)
            yield _as_rows(found, numbers[group.rows])
            continue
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
            yield _as_rows(found, numbers[rows])


def _as_rows(found: Outputs, numbers: np.ndarray) -> pd.DataFrame:
    return item_table(
        SimpleNamespace(**found, row=numbers), no_groups(), ("row", *BY_ITEM, *PROFITS)
    )


def _contracts_of(market: Market, words: Mapping[str, str]) -> Outputs:
    """The menus for discrete types. Types that are bunched share one item."""
    solution = jax.device_get(solve(market, risk=words["risk"], policy=words["policy"]))
    curve = cast(OwnDemand, market.scheduled).curve("scheduled")
    # Each type gets the figures of its whole bunch, which rounding must not tell apart.
    is_new = np.diff(solution.reservation, prepend=-np.inf) > 1e-12 * solution.reservation
    places, is_last = np.arange(is_new.shape[1]), np.roll(is_new, -1, axis=1)
    first = np.maximum.accumulate(np.where(is_new, places, 0), axis=1)
    last = np.minimum.accumulate(np.where(is_last, places, places[-1])[:, ::-1], axis=1)[:, ::-1]
    return {
        **{name: np.take_along_axis(getattr(solution, name), first, 1) for name in MENUS},
        **{name: getattr(solution, name) for name in PROFITS},
        "lowest_type": curve.values[first],
        "highest_type": curve.values[last],
        "share": curve.at_least[first] - curve.above[last],
    }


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
        scheduled: Any = market.scheduled
        is_own = isinstance(scheduled, OwnDemand)
        bounds = scheduled.curve("scheduled").values[[0, -1]] if is_own else scheduled.bounds()
        answers |= dict(zip(BOUNDS, bounds, strict=True))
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
