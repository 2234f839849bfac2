"""The best price list of a few items, as a policy like the others."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.policies.rule import Effort, Outcome, Problem
from jaxcontract.model.terms import MOST_ITEMS
from jaxcontract.numerics.pytree import Flag, Number, pytree, static

_CUTS = {4: 64, 16: 128, MOST_ITEMS: 256}
"""For each number of items that a compiled search has room for, the cuts of its grid."""


@pytree
class BestList:
    db_bears_risk: Flag
    may_decline: Flag
    items: Number
    room: int = static()
    """The most items that its compiled code can serve."""

    @classmethod
    def of(cls, items: int, risk: str, may_decline: bool = False) -> Self:
        room = min(each for each in _CUTS if each >= items)
        return cls(db_bears_risk=risk == "db", may_decline=may_decline, items=items, room=room)

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        # Here, since other sweeps should not wait for Optax to load.
        from jaxcontract.lists.search import best_list

        terms = ListOptions(self.db_bears_risk, self.may_decline)
        reservation, sales = best_list(problem, terms, self.items, self.room, _CUTS[self.room])
        items = {"item_reservation": reservation, "item_fee": sales.fee, **sales.by_item()}
        outcome = Outcome(
            usage=sales.usage,
            device_profit=sales.earnings.wsd_profit,
            spectrum_error=jnp.zeros_like(sales.money_error),
            money_error=sales.money_error,
            items=items,
        )
        if xi is None:
            return outcome
        # An item without types is passed over, even by a type that lies just on its cuts.
        places = jnp.where(jnp.diff(sales.cuts) > 0, jnp.arange(self.room)[None], 0)
        taken = jnp.where(xi[..., None] >= sales.cuts[:, None, :-1], places[:, None], 0).max(-1)
        reservation, fee = (
            jnp.take_along_axis(each, taken, 1) for each in (reservation, sales.fee)
        )
        return outcome._replace(reservation=reservation, fee=fee)
