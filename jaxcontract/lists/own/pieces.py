"""A menu in pieces, and the best choice among candidates for each piece.

The types are cut into cells. Over each cell the menu keeps either its K, as an item of a price list
does, or its margin K − ξ. The second is exact where K = ξ, or where the margin sits on an atom of
bursty demand. Any such menu whose K never falls is truthful, and a cell adds to the database's
profit

    ∫ f(ξ)·Π(K, ξ) − (1 − F(ξ))·∂V/∂ξ dξ.

Both terms are linear in usage, so a piece is known by its `Usage` under each.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.lists.own.lookup import Lookup
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.numerics.control import running
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.fusion import once


class Setting(NamedTuple):
    """One market. The demands of its `prices` are not used."""

    prices: Market
    db_bears_risk: Array
    types: Lookup
    bursts: Lookup
    top_margin: Array
    """The centralized margin."""

    @property
    def top_reservation(self) -> Array:
        """K°."""
        return self.types.high + self.top_margin

    def value(self, used: Usage) -> Array:
        return device_value(self.prices, self.db_bears_risk, used)

    def usage(self, xi: Array, reservation: Array) -> Usage:
        served = once(self.bursts.served(reservation - xi))
        return Usage(jnp.minimum(xi, reservation), served, reservation + jnp.zeros_like(xi))


class Cells(NamedTuple):
    """Each field is a column with a line for each cell. A cell holds its start but not its end."""

    start: Array
    end: Array
    mass: Array
    along: Array
    """Where the mean of its types lies, as a share of its width."""
    above: Array
    """The mean of 1 − F over it."""

    @classmethod
    def between(cls, types: Lookup, edges: Array) -> Self:
        """The last cell holds the highest type alone."""
        served, at_least, _ = types.at(edges)
        following, ends = jnp.append(at_least[1:], 0), jnp.append(edges[1:], edges[-1])
        width, mass = ends - edges, (at_least - following).clip(min=0)
        area = jnp.diff(served, append=served[-1:]) / jnp.where(width > 0, width, 1)
        above = area.clip(following, following + mass)
        along = (above - following) / jnp.where(mass > 0, mass, 1)
        return cls(*(each[:, None] for each in (edges, ends, mass, along, above)))

    @classmethod
    def of_atoms(cls, types: Lookup, count: int) -> Self:
        """A cell for each of the first knots."""
        edges, above = types.values[: count + 1, None], types.above[:count, None]
        return cls(edges[:-1], edges[1:], types.at_least[:count, None] - above, 0 * above, above)

    @property
    def width(self) -> Array:
        return self.end - self.start

    @property
    def mean(self) -> Array:
        return self.start + self.along * self.width


class Pieces(NamedTuple):
    """Each field has a line for each cell, and a column for each candidate or just one."""

    first: Array
    last: Array
    """K at the cell's start and at its end."""
    margin: Array
    """K − ξ at the cell's mean type."""
    used: Usage
    """In the mean over the cell's types."""
    rise: Usage
    """V of this is how much more the type at the cell's end keeps than the one at its start."""

    @classmethod
    def level(cls, setting: Setting, cells: Cells, reservation: Array) -> Self:
        """Pieces that keep these reservations."""
        left, right = (setting.usage(each, reservation) for each in (cells.start, cells.end))
        rise = jax.tree.map(jnp.subtract, right, left)
        used = jax.tree.map(lambda start, change: start + cells.along * change, left, rise)
        level = jnp.asarray(left.reserved)
        return cls(level, level, level - cells.mean, used, rise)

    @classmethod
    def rising(cls, setting: Setting, cells: Cells, margin: Array, is_paper: Array) -> Self:
        """Pieces that keep these margins. Only the paper's contract pays rent where that is 0."""
        served, at_least, above = setting.bursts.at(margin)
        width = jnp.where((margin > 0) | is_paper, cells.width, 0)
        rise = Usage(width, -width * jnp.where(margin > 0, at_least, above), 0 * width)
        used = Usage(cells.mean + 0 * width, served + 0 * width, cells.mean + margin)
        return cls(cells.start + margin, cells.end + margin, margin + 0 * width, used, rise)


def gains(setting: Setting, cells: Cells, pieces: Pieces) -> Array:
    """What each piece adds to the database's profit."""
    # A cell that nothing depends on gets a trace of weight, so that its item suits its type.
    mass = jnp.where(
        cells.above * cells.width > 0, cells.mass, cells.mass.clip(min=64 * eps(cells.mass))
    )
    return mass * network_profit(setting.prices, pieces.used) - cells.above * setting.value(
        pieces.rise
    )


def best_pieces(setting: Setting, cells: Cells, offered: Pieces, is_paper: Array) -> Pieces:
    """The candidate for each cell such that K never falls and the profit is greatest.

    This is dynamic programming: each candidate follows the best one of the cell before that ends no
    higher than it begins. The paper's contract allows no K below its type.
    """
    allowed = jnp.where(
        is_paper & (offered.last < cells.end), -jnp.inf, gains(setting, cells, offered)
    )

    def extend(
        before: tuple[Array, Array], cell: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (totals, ends), (gain, first, last) = before, cell
        totals = gain + jnp.where(ends[:, None] <= first[None], totals[:, None], -jnp.inf).max(
            axis=0
        )
        totals -= totals.max()  # which keeps the digits of cells with little weight
        return (totals, last), totals

    def retrace(most: Array, cell: tuple[Array, ...]) -> tuple[Array, Array]:
        totals, first, last = cell
        chosen = jnp.where(last <= most, totals, -jnp.inf).argmax()
        return first[chosen], chosen

    nothing = jnp.zeros_like(allowed[0])
    totals = lax.scan(extend, (nothing, nothing), (allowed, offered.first, offered.last))[1]
    lines = totals, offered.first, offered.last
    chosen = lax.scan(retrace, jnp.full_like(nothing[0], jnp.inf), lines, reverse=True)[1]
    return jax.tree.map(lambda each: jnp.take_along_axis(each, chosen[:, None], 1), offered)


def best_on_grid(setting: Setting, cells: Cells, grid: Array) -> Pieces:
    """`best_pieces` for discrete types that all have the same long and rising `grid` of levels."""
    count, places = setting.types.size, jnp.arange(len(grid))

    def extend(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        best, totals = state
        cell = jax.tree.map(lambda each: each[at][None], cells)
        own = best + gains(setting, cell, Pieces.level(setting, cell, grid[None]))[0]
        return _running_maximum(own - own.max()), totals.at[at].set(own)

    def retrace(step: Array, chosen: Array) -> Array:
        at = count - 1 - step
        most = jnp.where(step == 0, len(grid), chosen[jnp.minimum(at + 1, len(chosen) - 1)])
        return chosen.at[at].set(jnp.where(places <= most, totals[at], -jnp.inf).argmax())

    blank = jnp.zeros((len(cells.start), len(grid)), grid.dtype)
    totals = lax.fori_loop(jnp.int32(0), count, extend, (blank[0], blank))[1]
    chosen = lax.fori_loop(jnp.int32(0), count, retrace, jnp.zeros(len(blank), int))
    return Pieces.level(setting, cells, grid[lax.cummax(chosen)][:, None])


def _running_maximum(line: Array) -> Array:
    """In two levels, so that a CPU takes few steps."""
    within = running(jnp.maximum, line.reshape(-1, 64), 1)
    before = jnp.append(-jnp.inf, lax.cummax(within[:-1, -1])).astype(line.dtype)
    return jnp.maximum(within, before[:, None]).ravel()
