"""The best rising step function K(ξ) on a grid, by dynamic programming. Each step is an item.

With fees that leave the lowest type of each item indifferent to the item below, an item K for the
types from a to b adds to the database's profit

    E(Π − V; a ≤ ξ < b) + Prob(ξ ≥ a)·V(K, a) − Prob(ξ ≥ b)·V(K, b).

That is the rise of one function from a to b. It holds for any distribution of types.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.numerics.control import running
from jaxcontract.numerics.pytree import Flag

Pair = tuple[Array, Array]

GOLDEN = (5**0.5 - 1) / 2
"""The fractions of its multiples spread evenly over [0, 1], however many are taken."""


class ListOptions(NamedTuple):
    db_bears_risk: Flag
    may_decline: Flag
    """Whether the lowest types may be left without an item."""


class Table(NamedTuple):
    """One market on a grid of rising cuts and rising reservations."""

    above: Array
    """Prob(ξ ≥ cut), which falls from 1 to 0."""
    value: Array
    """V, for each cut and K."""
    earned: Array
    """The mean of Π − V between each cut and the next, for each K."""
    min_profit: Array


def best_steps(table: Table, *, may_decline: Flag, items: int | Array, room: int) -> Pair:
    """The places of each step's first cut and of its K. A step may be empty.

    There is `room` for more steps than `items`, so that one program serves many counts. The spare
    ones begin at the last cut.
    """
    above, (cuts, reservations) = table.above[:, None], table.value.shape
    cells = jnp.pad(table.earned * -jnp.diff(above, axis=0), ((1, 0), (0, 0)))
    rise = running(jnp.add, cells, 0) - above * table.value

    def extend(step: Array, state: Pair) -> Pair:
        # best[t, k]: the most that the steps so far earn up to cut t, with no K above k.
        best, openings = state
        opening = running(jnp.maximum, best - rise, 0)
        return running(jnp.maximum, opening + rise, 1), openings.at[step].set(opening)

    may_begin = (jnp.arange(cuts)[:, None] == 0) | may_decline
    owed = jnp.where(may_begin, -table.min_profit.reshape(()) * above, -jnp.inf)
    start = jnp.broadcast_to(owed, rise.shape), jnp.zeros((room, *rise.shape), rise.dtype)
    _, openings = lax.fori_loop(0, items, extend, start)

    def retrace(end: Pair, step: Array) -> tuple[Pair, Pair]:
        cut, most = end
        totals = openings[step, cut] + rise[cut]
        chosen = jnp.where(jnp.arange(reservations) <= most, totals, -jnp.inf).argmax()
        first = (openings[step, :, chosen] == openings[step, cut, chosen]).argmax()
        found = jnp.where(step < items, first, cut), jnp.where(step < items, chosen, most)
        return found, found

    last = jnp.array(cuts - 1, int), jnp.array(reservations - 1, int)
    return lax.scan(retrace, last, jnp.arange(room), reverse=True)[1]
