"""`solve` and `item`."""

from dataclasses import replace
from functools import lru_cache

import jax
import numpy as np
from jax import Array

from jaxcontract.api.plain import accepted, call, is_plain
from jaxcontract.demand.curve import FEW_TYPES
from jaxcontract.engine import passes
from jaxcontract.engine.backend import choose_backend
from jaxcontract.engine.engine import Engine
from jaxcontract.engine.markets import block_of
from jaxcontract.lists.own import traced as own
from jaxcontract.lists.own.answers import Lookups, OwnRule, discrete_types
from jaxcontract.lists.policy import BestList
from jaxcontract.model.grid import types_of_menus
from jaxcontract.model.market import Market, has_own_demand
from jaxcontract.model.policies.catalog import rule_for
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.solution import Item, Solution
from jaxcontract.model.solve import Answers, from_rows, items_in_rows, solve_batch, to_rows
from jaxcontract.model.terms import (
    DEFAULT_TYPES,
    FINITE_MENU,
    ITEM_COLUMNS,
    ITEMS,
    MENUS,
    MOST_TYPES,
)
from jaxcontract.numerics.pytree import Real, as_arrays, common_shape, common_type
from jaxcontract.settings.block import Outputs, allocate
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS
from jaxcontract.system.errors import check_count


def solve(
    market: Market, *, risk: str = "db", policy: str = "contract", types: int = DEFAULT_TYPES
) -> Solution:
    """Each market's menu at evenly spaced types, and its expected profits.

    Works under `jit`, `vmap` and `grad`, in the precision of the market's arrays. A plain call,
    whose arguments have values, runs on the kernels of sweeps instead: a few of them serve every
    shape, and they refine rows that a traced call leaves `inaccurate`.

    Args:
        market: One market, or a batch of any shape.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        policy: `contract`, `cutoff_contract`, `centralized`, `symmetric` or `no_sharing`.
        types: The length of a menu. Traced, a row whose fees need more is marked `inaccurate`.
            Discrete types get one item each, whatever this is.

    Returns:
        A `Solution` with profits of the market's shape, and menus of that shape plus `(types,)`.
        A market outside the model gets NaN and a status, and raises nothing.

    Raises:
        InputError: An option is unknown, or the market's fields are not numbers that broadcast.

    Example:
        >>> solution = jc.solve(jc.Market(w=[0.4, 0.5]))
        >>> print(solution.fee.shape, f"{solution.db_profit[1]:.2f}")
        (2, 257) 31.43
    """
    types = check_count("types", types, 2, MOST_TYPES)
    rule_for(policy, risk)  # which refuses an unknown word
    market = accepted(market)
    if (values := discrete_types(market)) is None:
        answers = answers_for(market, risk, policy, types)
    else:
        room = max(1 << (len(values) - 1).bit_length(), FEW_TYPES)
        answers = answers_for(market, risk, policy, room, is_at_types=True)
        for name in ("xi", *MENUS):
            answers[name] = _first_types(answers[name], len(values))
    return Solution(**answers, risk=risk, policy=policy, _is_discrete=values is not None)


def item(market: Market, xi: Real, *, risk: str = "db", policy: str = "contract") -> Item:
    """The reservation and fee of given types. Its fees do not depend on a grid.

    Args:
        market: One market, or a batch of any shape.
        xi: Types, which broadcast with the market's fields.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        policy: As in `solve`.

    Returns:
        An `Item` whose fields have the shape to which the market and `xi` broadcast.

    Raises:
        InputError: An option is unknown, or the shapes do not broadcast.

    Example:
        >>> found = jc.item(jc.Market(), 31.0)
        >>> print(f"{found.reservation:.2f} for {found.fee:.2f}")
        61.94 for 16.00
    """
    rule, market, xi = rule_for(policy, risk), accepted(market), as_arrays(xi)
    # Axes along which only the type changes become each row's points, so a market is solved once.
    shape = common_shape({"market": market, "xi": xi})
    own_shape = (1,) * (len(shape) - len(market.shape)) + market.shape
    order = tuple(sorted(range(len(shape)), key=lambda axis: own_shape[axis] == 1))
    # Reshaping compiles at once, so only the solver is worth a place in the cache.
    bare, lookups = Lookups.taken_from(market)
    rows, types = to_rows(bare, xi, shape, order)
    if has_own_demand(market):
        found = call(own.items_in_rows, rows, types, lookups, OwnRule.tries(rule, market)[-1])
    else:
        found = call(items_in_rows, rows, types, rule)
    return from_rows(found, shape, order)


def answers_for(
    market: Market, risk: str, policy: str, types: int | None, *, is_at_types: bool = False
) -> Answers:
    """The fields of a `Solution`, from the engine if the call is plain. No `types` is no menu.

    A menu that `is_at_types` is for the discrete types, and repeats the last to fill its length.
    """
    if not is_plain(market):
        return _traced(market, rule_for(policy, risk), types, is_at_types)
    dtype = common_type(market)
    options = Options(menus=types is not None, types=types or DEFAULT_TYPES, dtype=dtype.name)
    block = block_of(market, dtype, risk=risk, policy=policy)
    block = replace(block, is_at_types=is_at_types, rounding=2 * float(np.finfo(dtype).eps))
    outputs = _engine(options).afresh().solve(block)
    if is_at_types and (values := discrete_types(market)) is not None:
        xi = np.pad(values, (0, options.types - len(values)), "edge").astype(dtype)
        outputs["xi"] = np.where(np.isnan(outputs["fee"]), np.nan, xi)
    elif options.menus:
        low, high = (outputs[name] for name in BOUNDS)
        outputs["xi"] = types_of_menus(low, high, outputs["reservation"])
    return in_shape(outputs, market.shape)


def _traced(market: Market, rule: Rule, types: int | None, is_at_types: bool = False) -> Answers:
    if not has_own_demand(market):
        return solve_batch(market, rule, types)
    most_careful = OwnRule.tries(rule, market, is_at_types=is_at_types)[-1]
    found = own.solve_batch(*Lookups.taken_from(market), most_careful, types)
    return {name: values for name, values in found.items() if name not in BOUNDS}


def _first_types(menus: Array, count: int) -> Array:
    """In NumPy for a plain call, since JAX would compile the slice."""
    return jax.device_put(np.asarray(menus)[..., :count]) if is_plain(menus) else menus[..., :count]


def best_lists(market: Market, items: int, risk: str, may_decline: bool) -> Answers:
    """The `OUTPUTS`, status and `ITEM_COLUMNS` of the best lists, perhaps with spare items."""
    rule = BestList.of(items, risk, may_decline)
    if not is_plain(market):
        return _traced(market, rule, None)
    options = Options(dtype=common_type(market).name)
    block = block_of(market, common_type(market), risk=risk, policy=FINITE_MENU)
    block = replace(
        block, numbers={**block.numbers, ITEMS: np.array(float(items))}, may_decline=may_decline
    )
    outputs = allocate(block.rows, options)
    outputs |= {
        name: np.empty((block.rows, rule.room), options.dtype) for name in ITEM_COLUMNS.values()
    }
    _engine(options).afresh().solve(block, outputs)
    return in_shape(outputs, market.shape)


def in_shape(outputs: Outputs, shape: tuple[int, ...]) -> Answers:
    """The engine's answers as JAX's arrays, with this shape in the place of their rows."""
    wanted = {name: values for name, values in outputs.items() if name not in BOUNDS}
    return jax.device_put(
        {name: each.reshape(shape + each.shape[1:]) for name, each in wanted.items()}
    )


@lru_cache(maxsize=8)
def _engine(options: Options) -> Engine:
    """On the default device alone, like a call under `jit`."""
    chosen = passes.smooth if options.dtype == "float64" else passes.quickest
    return Engine(options, choose_backend(options, most=1), chosen)
