"""Demand of one's own under `jit`, `vmap` and `grad`.

A menu comes out of a search, so it has no derivatives. The database's profit has its first ones in
the prices all the same: by the envelope theorem, the menu may be held fixed at an optimum.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcontract.lists.own.answers import Lookups, OwnRule, evaluate_rows, solve_rows
from jaxcontract.model.market import Market
from jaxcontract.model.solution import Item
from jaxcontract.model.solve import Answers, in_shape
from jaxcontract.model.terms import MENU_FIELDS, PRICES, Status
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
    """The fields of a `Solution`, in the market's shape. With no `types` there is no menu."""
    rows = market.rows()
    prices = {name: getattr(rows, name) for name in PRICES}
    found = _solve_at_prices(types, prices, jax.lax.stop_gradient(rows), lookups, own)
    # A built-in family may be the other demand, and no derivative in its parameters is known.
    demands = rows.scheduled, rows.bursty and rows.bursty.at_price(rows.s)
    db_profit = found.pop("db_profit")
    if jax.tree.leaves(demands):
        db_profit += without_slopes(jnp.zeros_like(db_profit), demands, NO_SLOPES)
    found = without_slopes(found, rows, NO_SLOPES)
    found["db_profit"] = nan_unless(~jnp.isnan(db_profit), db_profit, prices)
    return in_shape(found, market.shape)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_at_prices(
    types: int | None, prices: PyTree, rows: Market, lookups: Lookups, own: OwnRule
) -> Answers:
    """`solve_rows` at these prices. Only the database's profit has derivatives in them."""
    return solve_rows(replace(rows, **prices), lookups, own, types)


@_solve_at_prices.defjvp
def _first_slopes(types: int | None, primals: PyTree, tangents: PyTree) -> tuple[Answers, PyTree]:
    """The first derivatives, marked so that asking for second derivatives is refused."""
    (prices, rows, lookups, own), price_changes = primals, tangents[0]

    def total(prices: PyTree) -> tuple[Array, Answers]:
        found = solve_rows(replace(rows, **prices), lookups, own, types)
        return jnp.nansum(found["db_profit"]), found

    # Rows are independent, so the gradient of the total holds each row's own derivatives.
    slopes, found = jax.grad(total, has_aux=True)(jax.lax.stop_gradient(prices))
    slopes = without_slopes(slopes, prices, NO_SLOPES)
    changes: dict[str, Any] = {name: jnp.zeros_like(each) for name, each in found.items()}
    changes["status"] = np.zeros(found["status"].shape, jax.dtypes.float0)
    changes["db_profit"] = sum(slopes[name] * price_changes[name] for name in PRICES)
    return found, changes


@jax.jit
def items_in_rows(rows: Market, types: Array, lookups: Lookups, own: OwnRule) -> Item:
    """The items of each row's types. A type beyond the bounds gets NaN and `invalid_demand`."""
    found = solve_rows(*jax.lax.stop_gradient((rows, lookups, own, types)))
    low, high = found["scheduled_low"][:, None], found["scheduled_high"][:, None]
    status = found["status"][:, None]
    is_inside = (types >= low - 4 * eps(high) * high) & (types <= high + 4 * eps(high) * high)
    items = {name: jnp.where(is_inside, found[name], jnp.nan) for name in MENU_FIELDS}
    is_kept = is_inside | (status == Status.INVALID_PRICES)
    status = jnp.where(is_kept, status, np.int8(Status.INVALID_DEMAND))
    return Item(**without_slopes(items, (rows, types), NO_SLOPES), status=status)


@jax.jit
def evaluate_lists(lists: PyTree, db_bears_risk: Array, tie: Array, lookups: Lookups) -> Answers:
    """`evaluate_rows` without derivatives. `lists` holds the markets, reservations and fees."""
    market, reservation, fee = jax.lax.stop_gradient(lists)
    found = evaluate_rows(market, (reservation, fee), db_bears_risk, tie, lookups)
    return without_slopes(found, lists, NO_SLOPES)
