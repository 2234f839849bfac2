"""A menu in pieces, and the best choice among candidates for each piece.

The types are cut into cells, and a *piece* is the menu over one cell. A *level* piece keeps its K,
as an item of a price list does. A *rising* piece keeps its margin K − ξ, which is exact where
K = ξ, or where the margin sits on an atom of bursty demand. Any such menu whose K never falls is
incentive compatible, and a cell adds to the database's profit

    ∫ f(ξ)·Π(K, ξ) − (1 − F(ξ))·∂V/∂ξ dξ.

Both Π and V are linear in usage, so a piece keeps one `Usage` for each of the two terms.

`is_paper` asks for the paper's `contract`, which allows no K below its type and pays rent even at a
margin of 0. Otherwise the menu is the `cutoff_contract`, which is free of both rules.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.lists.own.lookup import Lookup, OwnProblem
from jaxcontract.lists.steps import Pair
from jaxcontract.model.profits import Usage, network_profit
from jaxcontract.numerics.control import running
from jaxcontract.numerics.elementary import eps

Arrays = tuple[Array, ...]


class Cells(NamedTuple):
    """Intervals of types, each with its start but not its end. Every field is one column."""

    start: Array
    end: Array
    mass: Array
    """The probability of each cell."""
    along: Array
    """Where the mean of each cell's types lies, as a share of the cell's width."""
    above: Array
    """The mean of 1 − F over each cell."""

    @classmethod
    def between(cls, types: Lookup, edges: Array) -> Self:
        """A cell that starts at each edge. The last cell holds the highest type alone."""
        served, at_least, _ = types.at(edges)
        following, ends = jnp.append(at_least[1:], 0), jnp.append(edges[1:], edges[-1])
        width, mass = ends - edges, (at_least - following).clip(min=0)
        area = jnp.diff(served, append=served[-1:]) / jnp.where(width > 0, width, 1)
        above = area.clip(following, following + mass)
        along = (above - following) / jnp.where(mass > 0, mass, 1)
        return cls(*(each[:, None] for each in (edges, ends, mass, along, above)))

    @classmethod
    def of_atoms(cls, types: Lookup, count: int) -> Self:
        """A cell for each of the first `count` discrete types, which reaches up to the next."""
        edges, above = types.values[: count + 1, None], types.above[:count, None]
        return cls(edges[:-1], edges[1:], types.at_least[:count, None] - above, 0 * above, above)

    @property
    def width(self) -> Array:
        return self.end - self.start

    @property
    def mean(self) -> Array:
        return self.start + self.along * self.width


class Pieces(NamedTuple):
    """Pieces of a menu, with a row for each cell and a column for each candidate."""

    first: Array
    """K at the cell's start."""
    last: Array
    """K at the cell's end."""
    margin: Array
    """K − ξ at the cell's mean type."""
    used: Usage
    """The mean usage of the cell's types."""
    rise: Usage
    """The usage whose V is the rise of the device's profit U from the cell's start to its end."""

    @classmethod
    def level(cls, problem: OwnProblem, cells: Cells, reservation: Array) -> Self:
        """Pieces that keep these reservations."""
        left, right = (problem.usage(each, reservation) for each in (cells.start, cells.end))
        rise = jax.tree.map(jnp.subtract, right, left)
        used = jax.tree.map(lambda start, change: start + cells.along * change, left, rise)
        level = jnp.asarray(left.reserved)
        return cls(level, level, level - cells.mean, used, rise)

    @classmethod
    def rising(cls, problem: OwnProblem, cells: Cells, margin: Array, is_paper: Array) -> Self:
        """Pieces that keep these margins."""
        served, at_least, above = problem.bursts.at(margin)
        width = jnp.where((margin > 0) | is_paper, cells.width, 0)
        # Adding 0·width gives every field a row for each cell and a column for each candidate.
        rise = Usage(width, -width * jnp.where(margin > 0, at_least, above), 0 * width)
        used = Usage(cells.mean + 0 * width, served + 0 * width, cells.mean + margin)
        return cls(cells.start + margin, cells.end + margin, margin + 0 * width, used, rise)


def best_pieces(
    problem: OwnProblem, cells: Cells, levels: Array, margins: Array, is_paper: Array
) -> Pieces:
    """The piece for each cell such that K never falls and the database's profit is greatest.

    The candidates are level pieces at `levels` and rising pieces at `margins`. By dynamic
    programming, each follows the best candidate of the cell before that ends no higher than it
    begins.
    """
    kinds = Pieces.level(problem, cells, levels), Pieces.rising(problem, cells, margins, is_paper)
    candidates = jax.tree.map(lambda *columns: jnp.hstack(columns), *kinds)
    is_forbidden = is_paper & (candidates.last < cells.end)
    gains = jnp.where(is_forbidden, -jnp.inf, _gains(problem, cells, candidates))

    def extend(before: Pair, cell: Arrays) -> tuple[Pair, Array]:
        (totals, ends), (gain, first, last) = before, cell
        may_follow = ends[:, None] <= first[None]
        totals = gain + jnp.where(may_follow, totals[:, None], -jnp.inf).max(axis=0)
        totals -= totals.max()  # small totals keep the digits of cells with little weight
        return (totals, last), totals

    def retrace(most: Array, cell: Arrays) -> tuple[Array, Array]:
        totals, first, last = cell
        chosen = jnp.where(last <= most, totals, -jnp.inf).argmax()
        return first[chosen], chosen

    zeros, ends = jnp.zeros_like(gains[0]), (candidates.first, candidates.last)
    _, totals = lax.scan(extend, (zeros, zeros), (gains, *ends))
    _, chosen = lax.scan(retrace, jnp.full_like(zeros[0], jnp.inf), (totals, *ends), reverse=True)
    return jax.tree.map(lambda each: jnp.take_along_axis(each, chosen[:, None], 1), candidates)


def best_levels(problem: OwnProblem, cells: Cells, levels: Array) -> Pieces:
    """The best level pieces for discrete types, which all choose from one long row of `levels`.

    The levels are in rising order, so a running maximum replaces the comparison of all pairs that
    `best_pieces` makes.
    """
    count, places = problem.types.size, jnp.arange(len(levels))

    def extend(at: Array, state: Arrays) -> Arrays:
        best, totals = state
        cell = jax.tree.map(lambda each: each[at][None], cells)
        total = best + _gains(problem, cell, Pieces.level(problem, cell, levels[None]))[0]
        return _running_maximum(total - total.max()), totals.at[at].set(total)

    def retrace(step: Array, chosen: Array) -> Array:
        at = count - 1 - step
        most = jnp.where(step == 0, len(levels), chosen[jnp.minimum(at + 1, len(chosen) - 1)])
        return chosen.at[at].set(jnp.where(places <= most, totals[at], -jnp.inf).argmax())

    zeros = jnp.zeros((len(cells.start), len(levels)), levels.dtype)
    _, totals = lax.fori_loop(jnp.int32(0), count, extend, (zeros[0], zeros))
    chosen = lax.fori_loop(jnp.int32(0), count, retrace, jnp.zeros(len(zeros), int))
    return Pieces.level(problem, cells, levels[lax.cummax(chosen)][:, None])


def _gains(problem: OwnProblem, cells: Cells, pieces: Pieces) -> Array:
    """What each piece adds to the database's profit, by the formula at the top of this file."""
    # A cell that nothing depends on gets a trace of weight, so that its item still suits its type.
    pays_rent = cells.above * cells.width > 0
    mass = jnp.where(pays_rent, cells.mass, cells.mass.clip(min=64 * eps(cells.mass)))
    network = network_profit(problem.prices, pieces.used)
    return mass * network - cells.above * problem.value(pieces.rise)


def _running_maximum(row: Array) -> Array:
    """The running maximum, within blocks and then across them, so that a CPU takes few steps."""
    within = running(jnp.maximum, row.reshape(-1, 64), 1)
    before = jnp.append(-jnp.inf, lax.cummax(within[:-1, -1])).astype(row.dtype)
    return jnp.maximum(within, before[:, None]).ravel()
