"""The best price list of a few items."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcontract.analysis.finite.steps import Terms
from jaxcontract.model.market import Market
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.solution import Described
from jaxcontract.model.solve import Answers
from jaxcontract.model.terms import PRICES, Status
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.pytree import columns, pytree, static
from jaxcontract.numerics.rowwise import rowwise
from jaxcontract.numerics.undefined import nan_unless

_ITEMS_AT_ONCE = 256
"""On a GPU, the search keeps a table of up to 1.6 MB for each market and item."""


@pytree
class FiniteMenu(Described):
    """What `finite_menu` returns. Fields up to `share` have a last axis of items, in rising order.

    Example:
        >>> menu = jc.finite_menu(jc.Market(), items=3)
        >>> print(menu.fee.shape, f"{menu.share_of_bound:.0%}")
        (3,) 96%
    """

    reservation: Array
    fee: Array
    lowest_type: Array
    """Each item is taken by the types from this one to `highest_type`."""
    highest_type: Array
    share: Array
    """The probability of those types. What is left of 1 declines."""
    db_profit: Array
    """The database's, in expectation over ξ."""
    wsd_profit: Array
    """The device's."""
    network_profit: Array
    """Their sum."""
    upper_bound: Array
    """The database's profit under `cutoff_contract`, which no menu can beat. Where types may
    decline, that with nothing owed to them."""
    share_of_bound: Array
    """`db_profit` over that."""
    status: Array
    """Codes of `Status`."""
    risk: str = static()
    r: Array | None = None
    """With the next four, the prices that the list was made for, which `replay` uses."""
    s: Array | None = None
    w: Array | None = None
    c: Array | None = None
    min_profit: Array | None = None
    may_decline: bool = static(default=False)


@partial(jax.jit, static_argnames="items")
def best_lists(market: Market, terms: Terms, bound: Answers, items: int) -> Answers:
    """The fields of a `FiniteMenu`. `bound` holds those of the market's cutoff contract."""
    # Here, since a call whose kernel is on disk should not wait for Optax to load.
    from jaxcontract.analysis.finite.search import best_list

    def search(given: tuple[Market, Terms]) -> Answers:
        market, terms = given[0], jax.tree.map(lambda flag: flag[0], given[1])
        cuts, reservation, earned = best_list(Problem.of(columns(market)), terms, items, items)
        found = {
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
        # Where every type is owed more than it could bring, all decline an empty item.
        serves_none = terms.may_decline & (found["db_profit"] <= 0)
        empty = dict.fromkeys(("lowest_type", "highest_type"), cuts[:, -1:])
        return {
            name: jnp.where(
                serves_none.reshape(-1, *[1] * (each.ndim - 1)), empty.get(name, 0), each
            )
            for name, each in found.items()
        }

    shape, (rows, status) = market.shape, market.rows().prepared()
    search_all = rowwise(lambda given: map_blocks(search, given, max(1, _ITEMS_AT_ONCE // items)))
    found = search_all((rows, jax.tree.map(lambda flag: jnp.full(status.shape, flag), terms)))
    is_valid, is_accurate = status == Status.OK, (found.pop("error") < 1).reshape(shape)
    found, status = nan_unless(is_valid, found, market.rows()), bound["status"]
    found = {name: leaf.reshape(shape + leaf.shape[1:]) for name, leaf in found.items()}
    is_accurate &= jnp.isfinite(found["db_profit"])
    status = jnp.where((status == Status.OK) & ~is_accurate, np.int8(Status.INACCURATE), status)
    prices = {name: getattr(market.rows(), name).reshape(shape) for name in PRICES}
    most = bound["db_profit"] + jnp.where(terms.may_decline, prices["min_profit"].clip(min=0), 0)
    share = found["db_profit"] / most
    return found | prices | {"upper_bound": most, "share_of_bound": share, "status": status}
