"""Which solver does the work of `solve`, `item`, `finite_menu` and `evaluate`, by two questions.

Is the call plain (see `plain`)? Then the engine's kernels run it, and a few of them serve every
shape. Otherwise the solver is traced, so that `jit`, `vmap` and `grad` see through the call.

Does the market have demand of one's own? Then `lists.own` solves it, and otherwise `model` or
`lists` does. For a plain call of the solver, the engine makes this second choice itself.
"""

import math
from dataclasses import replace
from functools import cache, lru_cache, partial

import jax
import numpy as np
from jax import Array

from jaxcontract.api.plain import call, is_plain, numpy_for
from jaxcontract.demand.curve import FEW_TYPES
from jaxcontract.engine import passes, stages
from jaxcontract.engine.backend import choose_backend
from jaxcontract.engine.calls import Caller
from jaxcontract.engine.engine import Engine
from jaxcontract.engine.kernels import Work
from jaxcontract.engine.markets import block_of
from jaxcontract.lists.evaluate import evaluate_rows
from jaxcontract.lists.own import traced as own
from jaxcontract.lists.own.answers import Lookups, OwnRule, discrete_types
from jaxcontract.lists.policy import BestList
from jaxcontract.lists.record import PriceList
from jaxcontract.model import solve as general
from jaxcontract.model.grid import types_of_menus
from jaxcontract.model.market import Market, has_own_demand
from jaxcontract.model.policies.catalog import rule_for
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.solution import Item
from jaxcontract.model.solve import Answers, from_rows, in_shape, padded_length, to_rows
from jaxcontract.model.terms import (
    BY_ITEM,
    DEFAULT_TYPES,
    FINITE_MENU,
    ITEM_COLUMNS,
    ITEMS,
    MENU_FIELDS,
    MOST_ITEMS,
    PROFITS,
)
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.pytree import PyTree, common_shape, common_type
from jaxcontract.settings.block import Outputs, allocate
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS

_PAIRS_AT_ONCE = 2**18
"""A traced `evaluate` compares this many pairs of items at a time, which bounds its memory."""


def split_own_demand(
    market: Market, rule: Rule, is_at_types: bool = False
) -> tuple[Market, Lookups, OwnRule | None]:
    """The market without any demand of one's own, that demand, and the rule that solves it.

    The rule is None if both demands are built in. Otherwise it has the greatest effort, since a
    traced call has no second pass.
    """
    own_rule = None
    if has_own_demand(market):
        own_rule = OwnRule.tries(rule, market, is_at_types=is_at_types)[-1]
    return *Lookups.taken_from(market), own_rule


def solve_markets(market: Market, risk: str, policy: str, types: int | None) -> Answers:
    """The fields of a `Solution`, with a menu of so many `types`, or with no menu for None.

    If scheduled demand is discrete, a menu has an item for each of its values instead.
    """
    values = None if types is None else discrete_types(market)
    if values is not None:
        types = padded_length(len(values), FEW_TYPES)
    if is_on_engine := is_plain(market):
        found: PyTree = _solve_on_engine(market, risk, policy, types, values)
    else:
        found = _solve_traced(market, rule_for(policy, risk), types, values is not None)
    if values is not None:
        found |= {name: found[name][..., : len(values)] for name in ("xi", *MENU_FIELDS)}
    # Sweeps record the bounds of scheduled demand, but they are no fields of a `Solution`.
    found = {name: each for name, each in found.items() if name not in BOUNDS}
    return jax.device_put(in_shape(found, market.shape)) if is_on_engine else found


def best_lists(market: Market, items: int, risk: str, may_decline: bool) -> tuple[PyTree, Array]:
    """The `BY_ITEM` fields and the `PROFITS` of each market's best list, and its status.

    The arrays are NumPy's if the call is plain.
    """
    rule = BestList.of(items, risk, may_decline)
    if is_plain(market):
        best = in_shape(_search_on_engine(market, rule, risk), market.shape)
    else:
        best = _solve_traced(market, rule, None)
    found = {name: best[column][..., :items] for name, column in ITEM_COLUMNS.items()}
    return found | {name: best[name] for name in PROFITS}, best["status"]


def solve_items(market: Market, xi: Array, rule: Rule) -> Item:
    """The items of the types `xi`, in the shape to which they broadcast with the market."""
    # Axes along which only the type changes go last and become one, so each market is solved once.
    shape = common_shape({"market": market, "xi": xi})
    market_shape = (1,) * (len(shape) - len(market.shape)) + market.shape
    order = tuple(sorted(range(len(shape)), key=lambda axis: market_shape[axis] == 1))
    bare, lookups, own_rule = split_own_demand(market, rule)
    # Reshaping compiles quickly, so only the solver goes through `call` and its cache on disk.
    rows, types = to_rows(bare, xi, shape, order)
    if own_rule is None:
        return from_rows(call(general.items_in_rows, rows, types, rule), shape, order)
    return from_rows(call(own.items_in_rows, rows, types, lookups, own_rule), shape, order)


def evaluate_sorted(market: Market, menu: PriceList, risk: str) -> PyTree:
    """The computed fields of an `Evaluation`, for a list in the order of an `Offer`.

    The arrays have the shape to which the market and the list broadcast, and are NumPy's if the
    call is plain.
    """
    numpy, dtype = numpy_for((market, menu.reservation, menu.fee)), common_type(market)
    shape = common_shape({"market": market, "menu": np.broadcast_to(0.0, menu.shape)})
    count, rows = menu.fee.shape[-1], math.prod(shape)

    def in_rows(values: PyTree, *axes: int) -> PyTree:
        return numpy.broadcast_to(numpy.asarray(values, dtype), shape + axes).reshape(rows, *axes)

    items = menu.reservation, menu.fee
    if numpy is np and count <= MOST_ITEMS:
        # An item that repeats the last is never taken, so a few kernels serve every short list.
        padded = np.arange(padded_length(count, 4)).clip(max=count - 1)
        items = menu.reservation[..., padded], menu.fee[..., padded]
    reservation, fee = (in_rows(each, each.shape[-1]) for each in items)
    bare, lookups = Lookups.taken_from(market)
    lists = jax.tree.map(in_rows, bare), reservation, fee
    shared = np.bool_(risk == "db"), np.asarray(menu.tie, dtype)
    if has_own_demand(market):
        found = call(own.evaluate_lists, lists, *shared, lookups)
    else:
        found = (_evaluate_on_engine if numpy is np and rows else _evaluate_traced)(lists, *shared)
    found = in_shape(jax.tree.map(numpy.asarray, found), shape)
    return {name: each[..., :count] if name in BY_ITEM else each for name, each in found.items()}


def _evaluate_on_engine(lists: PyTree, *shared: PyTree) -> Answers:
    """`evaluate_rows` on the engine's kernels. `lists` holds the markets, reservations and fees."""
    rows, room = lists[1].shape
    caller = _caller().afresh()
    stage = stages.Stage(stages.evaluate_lists, lists[1].dtype.name, ())
    shape = caller.backend.evaluation_shape(room, rows)
    work = Work(stage, shape, stages.Packed.of_arrays(lists), shared)
    pieces = np.array_split(np.arange(rows), range(shape.rows, rows, shape.rows))
    found = [each.columns for each in caller.map(partial(caller.apply, work), pieces)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


@jax.jit
def _evaluate_traced(lists: PyTree, *shared: PyTree) -> Answers:
    """`evaluate_rows` on blocks of rows. `lists` holds the markets, reservations and fees."""
    most_rows = max(_PAIRS_AT_ONCE // lists[1].shape[1] ** 2, 1)
    return map_blocks(lambda some: evaluate_rows(*some, *shared), lists, most_rows)


def _solve_traced(
    market: Market, rule: Rule, types: int | None, is_at_types: bool = False
) -> Answers:
    bare, lookups, own_rule = split_own_demand(market, rule, is_at_types)
    if own_rule is None:
        return general.solve_batch(market, rule, types)
    return own.solve_batch(bare, lookups, own_rule, types)


def _solve_on_engine(
    market: Market, risk: str, policy: str, types: int | None, values: np.ndarray | None
) -> Outputs:
    """The engine's outputs, and the types `xi` of any menus, which are the `values` if given."""
    dtype = common_type(market)
    options = Options(menus=types is not None, types=types or DEFAULT_TYPES, dtype=dtype.name)
    block = block_of(market, dtype, risk=risk, policy=policy)
    block = replace(block, is_at_types=values is not None, rounding=2 * float(np.finfo(dtype).eps))
    outputs = _engine(options).afresh().solve(block)
    if values is not None:
        is_blank = np.isnan(outputs["fee"][:, : len(values)])
        outputs["xi"] = np.where(is_blank, np.nan, values.astype(dtype))
    elif options.menus:
        low, high = (outputs[name] for name in BOUNDS)
        outputs["xi"] = types_of_menus(low, high, outputs["reservation"])
    return outputs


def _search_on_engine(market: Market, rule: BestList, risk: str) -> Outputs:
    """The engine's outputs for the best lists, each with as many items as the rule has room for."""
    options = Options(dtype=common_type(market).name)
    block = block_of(market, common_type(market), risk=risk, policy=FINITE_MENU)
    outputs = allocate(block.rows, options)
    for name in ITEM_COLUMNS.values():
        outputs[name] = np.empty((block.rows, rule.room), options.dtype)
    numbers = {**block.numbers, ITEMS: np.array(rule.items, float)}
    block = replace(block, numbers=numbers, may_decline=bool(rule.may_decline))
    _engine(options).afresh().solve(block, outputs)
    return outputs


@lru_cache(maxsize=8)
def _engine(options: Options) -> Engine:
    """An engine that uses only the default device, as a call under `jit` would."""
    chosen = passes.smooth if options.dtype == "float64" else passes.quickest
    return Engine(options, choose_backend(options, most=1), chosen)


@cache
def _caller() -> Caller:
    """A caller of kernels that uses only the default device, as a call under `jit` would."""
    return Caller(choose_backend(Options(), most=1))
