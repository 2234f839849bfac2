"""The best rising step function K(ξ) on a grid, by dynamic programming. Each step is an item.

The fees are always those of `offer`, so they drop out of the search. Every type from ξ_j on pays
the increase P_j − P_(j−1), which is a difference of two values of V. Regrouped by item, the terms
say that an item K for the types from x to y adds to the database's profit

    E(Π − V; x ≤ ξ < y) + Prob(ξ ≥ x)·V(K, x) − Prob(ξ ≥ y)·V(K, y).

That sum is Φ(K, y) − Φ(K, x), where Φ(K, y) = E(Π − V; ξ < y) − Prob(ξ ≥ y)·V(K, y). Let B_n(y, K)
be the most that n items earn from the types below y, with no reservation above K. Then

    B_n(y, K) = max over x ≤ y and K′ ≤ K of B_(n−1)(x, K′) − Φ(K′, x) + Φ(K′, y),

which takes two running maxima for each item. B_0 is minus the `min_profit` that is owed to every
type that gets an item. All of this holds for any distribution of types.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.numerics.control import running
from jaxcontract.numerics.pytree import Flag

Pair = tuple[Array, Array]

GOLDEN = (5**0.5 - 1) / 2
"""The fractional parts of this number's multiples spread evenly over [0, 1], however many."""


class ListOptions(NamedTuple):
    """The options of a search for a price list."""

    db_bears_risk: Flag
    may_decline: Flag
    """Whether the lowest types may be left without an item."""


class ProfitGrid(NamedTuple):
    """One market, with a row for each candidate cut and a column for each candidate K.

    The cuts and the reservations are both in rising order.
    """

    above: Array
    """Prob(ξ ≥ cut), which falls from 1 to 0."""
    value: Array
    """V(K, cut)."""
    earned: Array
    """The mean of Π − V, the database's profit before fees, between each cut and the next."""
    min_profit: Array


def best_steps(grid: ProfitGrid, *, may_decline: Flag, items: int | Array, room: int) -> Pair:
    """For each step of the best list, the index of its first cut and the index of its K.

    A step may have no types. There is `room` for more steps than `items`, so that one compiled
    program serves many counts. The spare steps begin at the last cut.
    """
    above, (cuts, reservations) = grid.above[:, None], grid.value.shape
    earned_in_cells = jnp.pad(grid.earned * -jnp.diff(above, axis=0), ((1, 0), (0, 0)))
    rise = running(jnp.add, earned_in_cells, 0) - above * grid.value  # Φ

    def extend(step: Array, state: Pair) -> Pair:
        """From B_(n−1) to B_n. The maxima over a are kept, in order to find each a again."""
        best, openings = state
        opening = running(jnp.maximum, best - rise, 0)
        return running(jnp.maximum, opening + rise, 1), openings.at[step].set(opening)

    may_begin = (jnp.arange(cuts)[:, None] == 0) | may_decline
    owed = jnp.where(may_begin, -grid.min_profit.reshape(()) * above, -jnp.inf)
    start = jnp.broadcast_to(owed, rise.shape), jnp.zeros((room, *rise.shape), rise.dtype)
    _, openings = lax.fori_loop(0, items, extend, start)

    def retrace(following: Pair, step: Array) -> tuple[Pair, Pair]:
        """The first cut and the K of a step, from the first cut and the K of the step above."""
        cut, most = following
        totals = openings[step, cut] + rise[cut]
        chosen = jnp.where(jnp.arange(reservations) <= most, totals, -jnp.inf).argmax()
        first = (openings[step, :, chosen] == openings[step, cut, chosen]).argmax()
        found = jnp.where(step < items, first, cut), jnp.where(step < items, chosen, most)
        return found, found

    last = jnp.array(cuts - 1, int), jnp.array(reservations - 1, int)
    return lax.scan(retrace, last, jnp.arange(room), reverse=True)[1]
