"""The best price list of a few items, as a policy that the solver applies like any other.

`search` proposes three candidates for the items' lowest types and reservations. Each candidate gets
the highest fees of `offer`, and is evaluated with every type choosing freely. The one that earns
the database most is the answer. Derivatives are those of that list, and leave out the search.
"""

from functools import partial, reduce
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import served_by
from jaxcontract.lists.evaluate import Sales, offer_in, sales_of, transposed
from jaxcontract.lists.search import Candidate, find_candidates
from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.policies.rule import Effort, Outcome, Problem
from jaxcontract.model.terms import MOST_ITEMS
from jaxcontract.numerics.pytree import Flag, Number, pytree, static

_CUTS = {4: 64, 16: 128, MOST_ITEMS: 256}
"""For each number of items that a compiled search has room for, the cuts of its grid."""

_Evaluated = tuple[Array, Array, Sales]
"""The reservations, the fees and the sales of a list, with a row for each market."""


@pytree
class BestList:
    """The policy that offers the price list with the greatest profit for the database."""

    db_bears_risk: Flag
    may_decline: Flag
    """Whether the lowest types may be left without an item."""
    items: Number
    """The number of items, which may differ from market to market."""
    room: int = static()
    """The most items that the compiled code can serve. Spare places repeat the last item."""

    @classmethod
    def of(cls, items: int, risk: str, may_decline: bool = False) -> Self:
        """The policy with the least room that holds `items`."""
        room = min(each for each in _CUTS if each >= items)
        return cls(db_bears_risk=risk == "db", may_decline=may_decline, items=items, room=room)

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        """Each market's best list and its profits, and the item of each type `xi` if given."""
        options = ListOptions(self.db_bears_risk, self.may_decline)
        candidates = find_candidates(problem, options, self.items, self.room, _CUTS[self.room])
        reservation, fee, sales = reduce(_better, self._evaluated(problem, candidates))
        outcome = Outcome(
            usage=sales.usage,
            device_profit=sales.profits.wsd_profit,
            spectrum_error=jnp.zeros_like(sales.money_error),
            money_error=sales.money_error,
            items={"item_reservation": reservation, "item_fee": fee, **sales.by_item()},
        )
        if xi is None:
            return outcome
        # An item without types is passed over, even by a type that lies just on its cuts.
        places = jnp.where(jnp.diff(sales.cuts) > 0, jnp.arange(self.room)[None], 0)
        taken = jnp.where(xi[..., None] >= sales.cuts[:, None, :-1], places[:, None], 0).max(-1)
        reservation, fee = (jnp.take_along_axis(each, taken, 1) for each in (reservation, fee))
        return outcome._replace(reservation=reservation, fee=fee)

    def _evaluated(self, problem: Problem, candidates: list[Candidate]) -> list[_Evaluated]:
        """Each candidate with its fees and sales. As rows of one batch, all share compiled code."""
        count = len(candidates)

        def repeat(leaf: Number) -> Array:
            return jnp.tile(jnp.broadcast_to(leaf, problem.total.shape), (count, 1))

        batch, rule = jax.tree.map(repeat, (problem, self))
        stacked = jax.tree.map(lambda *parts: jnp.concatenate(parts), *candidates)
        lowest, margins = stacked.from_lower_bound(batch, rule.may_decline)
        # Reservations must rise with the type, or devices would not take their items.
        is_used = jnp.arange(self.room)[None] < rule.items
        reservation = lax.cummax(jnp.where(is_used, lowest + margins, 0), axis=1)
        offer = offer_in(batch, rule.db_bears_risk, reservation, jnp.zeros_like(reservation))
        offer = offer.with_highest_fees(lowest.T, partial(served_by, transposed(batch.law)))
        sales = sales_of(batch, offer, lowest.T)
        leaves, structure = jax.tree.flatten((reservation, offer.fee.T, sales))
        parts = [jnp.split(leaf, count) for leaf in leaves]
        return [jax.tree.unflatten(structure, each) for each in zip(*parts, strict=True)]


def _better(first: _Evaluated, second: _Evaluated) -> _Evaluated:
    """In each market, the list that earns the database more, or the first if they earn alike."""
    is_first = first[-1].profits.db_profit >= second[-1].profits.db_profit
    return jax.tree.map(partial(jnp.where, is_first), first, second)
