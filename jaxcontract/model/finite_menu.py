"""The best price list of a few items."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.errors import check_count
from jaxcontract.model.finite.price_list import earnings
from jaxcontract.model.finite.search import best_plan
from jaxcontract.model.market import Market, checked
from jaxcontract.model.policies.rule import Setting
from jaxcontract.model.solution import describe
from jaxcontract.model.solve import Answers, expectations
from jaxcontract.model.terms import MOST_ITEMS, Status
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.pytree import columns, pytree, static
from jaxcontract.numerics.rowwise import rowwise

_TABLES_AT_ONCE = 48
"""The search keeps a table of 1.6 MB for each market and item."""


@pytree
class FiniteMenu:
    """Fields up to `share` have a last axis of items, in rising order."""

    reservation: Array
    fee: Array
    lowest_type: Array
    """Each item is taken by the types from this one to `highest_type`."""
    highest_type: Array
    share: Array
    """The probability of those types."""
    db_profit: Array
    wsd_profit: Array
    network_profit: Array
    upper_bound: Array
    """The database's profit under `cutoff_contract`, which no menu can beat."""
    share_of_bound: Array
    status: Array
    risk: str = static()

    def __repr__(self) -> str:
        names = tuple(name for name in vars(self) if name not in ("status", "risk"))
        return describe(f"FiniteMenu(risk={self.risk!r})", self, names)


def finite_menu(market: Market, *, items: int, risk: str = "db") -> FiniteMenu:
    """The price list of `items` items that earns the database most, in each market.

    Profits have the right first derivatives. Those of the items leave out the search.
    """
    items = check_count("items", items, 1, MOST_ITEMS, "For more, use the policy cutoff_contract.")
    bound = expectations(market, risk=risk, policy="cutoff_contract")
    return FiniteMenu(**_search(checked(market), risk == "db", bound, items), risk=risk)


@partial(jax.jit, static_argnames="items")
def _search(market: Market, db_bears_risk: Array, bound: Answers, items: int) -> Answers:
    def search(given: tuple[Market, Array]) -> Answers:
        market, db_bears_risk = given[0], given[1][0]
        setting = Setting.of(columns(market))
        plan = best_plan(lax.stop_gradient(setting), db_bears_risk, items)
        cuts, reservation = plan.unfold(setting)
        earned = earnings(setting, db_bears_risk, cuts, reservation, attempts=32)
        return {
            "reservation": reservation,
            "fee": earned.fee,
            "lowest_type": cuts[:, :-1],
            "highest_type": cuts[:, 1:],
            "share": earned.share,
            "db_profit": earned.db_profit[:, 0],
            "wsd_profit": (earned.network_profit - earned.db_profit)[:, 0],
            "network_profit": earned.network_profit[:, 0],
            "error": earned.error[:, 0],
        }

    shape, (rows, status) = market.shape, market.rows().prepared()
    search_all = rowwise(lambda given: map_blocks(search, given, max(1, _TABLES_AT_ONCE // items)))
    found = search_all((rows, jnp.full(status.shape, db_bears_risk)))
    is_valid, is_accurate = status == Status.OK, (found.pop("error") < 1).reshape(shape)

    def unflatten(leaf: Array) -> Array:
        return jnp.where(is_valid.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan).reshape(
            shape + leaf.shape[1:]
        )

    found, status = jax.tree.map(unflatten, found), bound["status"]
    is_accurate &= jnp.isfinite(found["db_profit"])
    return found | {
        "upper_bound": bound["db_profit"],
        "share_of_bound": found["db_profit"] / bound["db_profit"],
        "status": jnp.where(
            (status == Status.OK) & ~is_accurate, np.int8(Status.INACCURATE), status
        ),
    }
