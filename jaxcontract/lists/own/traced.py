"""Demand of one's own under `jit`, `vmap` and `grad`.

A menu comes out of a search, so it has no derivatives. The database's profit has its first ones in
the prices all the same: at an optimum, the menu's own move changes nothing.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcontract.lists.own.answers import Lookups, OwnRule, evaluate_rows, solve_rows
from jaxcontract.model.market import Market
from jaxcontract.model.solution import Item
from jaxcontract.model.solve import Answers
from jaxcontract.model.terms import MENUS, PRICES, Status
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.numerics.undefined import nan_unless, without_slopes

NO_SLOPES = (
    "With demand of your own, the only derivatives are the first ones of the database's profit in "
    "the prices, from solve or finite_menu. (With Rayleigh bursts, s is demand too.) For any "
    "other, take differences over a wide step, or use a built-in family."
)


@partial(jax.jit, static_argnames="types")
def solve_batch(market: Market, lookups: Lookups, own: OwnRule, types: int | None) -> Answers:
    """The fields of a solution, in the market's shape. With no `types` there is no menu."""
    rows = market.rows()
    prices = {name: getattr(rows, name) for name in PRICES}
    found = _with_slopes(types, prices, jax.lax.stop_gradient(rows), lookups, own)
    demands = rows.scheduled, rows.bursty and rows.bursty.at_price(rows.s)
    db_profit = found.pop("db_profit")
    if jax.tree.leaves(demands):
        db_profit += without_slopes(jnp.zeros_like(db_profit), demands, NO_SLOPES)
    is_valid = ~jnp.isnan(db_profit)
    found = without_slopes(found, rows, NO_SLOPES) | {
        "db_profit": nan_unless(is_valid, db_profit, prices)
    }
    return {name: leaf.reshape(market.shape + leaf.shape[1:]) for name, leaf in found.items()}


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(
    types: int | None, prices: Answers, rows: Market, lookups: Lookups, own: OwnRule
) -> Answers:
    return _solve(types, prices, rows, lookups, own)


def _solve(
    types: int | None, prices: PyTree, rows: Market, lookups: Lookups, own: OwnRule
) -> Answers:
    return solve_rows(replace(rows, **prices), lookups, own, types)


@_with_slopes.defjvp
def _first_slopes(types: int | None, primals: PyTree, tangents: PyTree) -> tuple[Answers, PyTree]:
    prices, *others = primals

    def total(prices: Answers) -> tuple[Array, Answers]:
        found = _solve(types, prices, *others)
        return jnp.nansum(found["db_profit"]), found

    slopes, found = jax.grad(total, has_aux=True)(jax.lax.stop_gradient(prices))
    slopes = without_slopes(slopes, prices, NO_SLOPES)
    changes = {
        name: np.zeros(each.shape, jax.dtypes.float0) if name == "status" else jnp.zeros_like(each)
        for name, each in found.items()
    }
    return found, changes | {"db_profit": sum(slopes[name] * tangents[0][name] for name in PRICES)}


@jax.jit
def items_in_rows(rows: Market, types: Array, lookups: Lookups, own: OwnRule) -> Item:
    """The items of each row's types."""
    found = solve_rows(*jax.lax.stop_gradient((rows, lookups, own, types)))
    low, high, status = (
        found[name][:, None] for name in ("scheduled_low", "scheduled_high", "status")
    )
    is_inside = (types >= low - 4 * eps(high) * high) & (types <= high + 4 * eps(high) * high)
    items = {name: jnp.where(is_inside, found[name], jnp.nan) for name in MENUS}
    is_kept = is_inside | (status == Status.INVALID_PRICES)
    status = jnp.where(is_kept, status, np.int8(Status.INVALID_DEMAND))
    return Item(**without_slopes(items, (rows, types), NO_SLOPES), status=status)


@jax.jit
def evaluate_lists(lists: PyTree, db_bears_risk: Array, tie: Array, lookups: Lookups) -> Answers:
    """The fields of an `Evaluation`, from markets with one axis, their reservations and fees."""
    market, reservation, fee = jax.lax.stop_gradient(lists)
    found = evaluate_rows(market, reservation, fee, db_bears_risk, tie, lookups)
    return without_slopes(found, lists, NO_SLOPES)
