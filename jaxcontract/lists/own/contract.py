"""The best contract for demand of any shape, with bunching.

A first round tries a wide range of pieces for every cell, which finds the best menu of a grid. Each
later round offers pieces near the menu so far, on a finer grid, and moves the cells towards its
jumps. Discrete types keep a cell each, if they are not too many.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.lists.own.pieces import Cells, Pieces, Setting, best_on_grid, best_pieces
from jaxcontract.lists.steps import GOLDEN
from jaxcontract.model.profits import Usage, network_profit
from jaxcontract.model.terms import OWN_TOLERANCE
from jaxcontract.numerics.elementary import eps, is_double, tiny

_FIRST_CELLS, _FIRST_LEVELS, _FIRST_MARGINS = 96, 96, 32
_EVEN_LEVELS, _KINK_LEVELS = 2048, 8192
"""In the first grid for discrete types."""
_FIRST_STEP, _NARROWING = 2.0**-8, 4
"""The grid's step as a share of K° in the second round, and by how much it then shrinks in each."""
_SETTLED, _SPARE_ROUNDS = 0.6, 6
"""While the error is over this share of the tolerance, up to so many more rounds follow."""
_WIDE, _NARROW = (0, 1, -1, 2, -2, 4, -4, 12, -12, 48, -48), (0, 1, -1)
"""Candidates, in steps from a centre."""


class Size(NamedTuple):
    """What a search is compiled for."""

    cells: int
    rounds: int
    """The least, after the first."""
    has_fixed_cells: bool
    """Whether each is a discrete type."""


class Menu(NamedTuple):
    cells: Cells
    pieces: Pieces

    def usage(self) -> tuple[Usage, Usage]:
        """The expected usage, and the usage whose V is the device's expected rent."""
        used = jax.tree.map(lambda each: (self.cells.mass * each).sum(), self.pieces.used)
        return used, jax.tree.map(lambda each: (self.cells.above * each).sum(), self.pieces.rise)

    def place(self, xi: Array) -> Array:
        """The cell of each type. Of cells that begin alike, it is the one with the types."""
        starts = self.cells.start[:, 0]
        return (jnp.searchsorted(starts, xi, "right") - 1).clip(0)

    def reservation(self, xi: Array) -> Array:
        place = self.place(xi)
        first, last, start = (each[place, 0] for each in (*self.pieces[:2], self.cells.start))
        return jnp.where(last > first, jnp.minimum(xi + (first - start), last), first)

    def middle(self) -> Array:
        """K at the mean type of each cell."""
        return jnp.asarray(self.pieces.used.reserved)


class Found(NamedTuple):
    menu: Menu
    db_error: Array
    """An estimate of how far the database's profit is from the best."""
    error: Array
    """An estimate of the error in the other profits, which are less settled at an optimum."""


def best_contract(setting: Setting, is_paper: Array, size: Size) -> Found:
    """`is_paper` asks for the paper's rule: no K below its type, and rent at a margin of 0."""
    is_paper &= ~setting.types.is_discrete

    def refine(state: tuple[Array, Found]) -> tuple[Array, Found]:
        turn, (earlier, *_) = state
        cells = earlier.cells
        if not size.has_fixed_cells:
            cells = _spread(setting, cells, _at_stake(setting, earlier), size.cells)
        # A power of two, so that the grid holds whole numbers, and is the same for all cells.
        step = 2 ** jnp.floor(jnp.log2(_scale(setting) * _FIRST_STEP))
        step /= _NARROWING ** jnp.minimum(turn, rounds).astype(step.dtype)
        offered = _near(setting, earlier, cells, step, is_paper)
        menu = Menu(cells, best_pieces(setting, cells, offered, is_paper))

        network_change, device_change = _profits(setting, menu) - _profits(setting, earlier)
        db_error = jnp.abs(network_change - device_change) + _error_within_cells(setting, menu)
        error = db_error + jnp.maximum(jnp.abs(network_change), jnp.abs(device_change))
        if not size.has_fixed_cells:
            error += _at_stake(setting, menu).max()
        return turn + 1, Found(menu, db_error, error)

    def is_unsettled(state: tuple[Array, Found]) -> Array:
        turn, found = state
        allowed = _SETTLED * OWN_TOLERANCE * setting.prices.r * setting.top_reservation
        return (turn < rounds) | ((turn < rounds + _SPARE_ROUNDS) & (found.error > allowed))

    if size.has_fixed_cells:
        cells = Cells.of_atoms(setting.types, size.cells)
        menu = Menu(cells, best_on_grid(setting, cells, _first_grid(setting, size.cells)))
    else:
        menu = _first_menu(setting, is_paper, size.cells)
    rounds = size.rounds if is_double(setting.top_margin) else min(size.rounds, 5)
    unknown = jnp.full_like(setting.top_margin, jnp.inf)
    return lax.while_loop(is_unsettled, refine, (jnp.int32(0), Found(menu, unknown, unknown)))[1]


def items(setting: Setting, menu: Menu, xi: Array) -> tuple[Array, Array]:
    """The reservation and fee of each of these types."""
    cells, pieces = menu
    place, reservation = menu.place(xi), menu.reservation(xi)
    rises = setting.value(pieces.rise)[:, 0]
    start, width = cells.start[place, 0], cells.width[place, 0]
    value = setting.value(setting.usage(xi, reservation))
    within = jnp.where(
        (pieces.last > pieces.first)[place, 0],
        rises[place] * (xi - start) / jnp.where(width > 0, width, 1),
        value - setting.value(setting.usage(start, reservation)),
    )
    return reservation, value - (
        setting.prices.min_profit + (jnp.cumsum(rises) - rises)[place] + within
    )


def cutoff(setting: Setting, menu: Menu) -> Array:
    """The lowest type with a margin, or else the highest type."""
    cells = menu.cells
    has_margin = (menu.pieces.margin > 1e-6 * setting.top_reservation) & (cells.mass > 0)
    return jnp.where(has_margin, cells.start, setting.types.high).min()


def _scale(setting: Setting) -> Array:
    """K°, but never so small that a share of it vanishes."""
    return setting.top_reservation + tiny(setting.top_margin) ** 0.5


def _profits(setting: Setting, menu: Menu) -> Array:
    used, rents = menu.usage()
    return jnp.stack([network_profit(setting.prices, used), setting.value(rents)])


def _first_menu(setting: Setting, is_paper: Array, count: int) -> Menu:
    """The best of wide candidates on a few cells, padded to `count` with the last."""
    types = setting.types
    shares = jnp.linspace(0, 1, _FIRST_CELLS, dtype=types.low.dtype)
    cells = Cells.between(
        types,
        jnp.minimum(types.low + (types.high - types.low) * shares, types.high)
        .at[-1]
        .set(types.high),
    )
    for _ in range(2):
        cells = _spread(setting, cells, 0 * cells.mass, _FIRST_CELLS)

    margins = _margins(setting, _FIRST_MARGINS)
    scattered = (np.arange(_FIRST_LEVELS) * GOLDEN % 1 * _FIRST_MARGINS).astype(int)
    levels = cells.mean[:, 0] + margins[scattered]
    offered = _joined(
        Pieces.level(setting, cells, levels[None]),
        Pieces.rising(setting, cells, margins[None], is_paper),
    )
    menu = Menu(cells, best_pieces(setting, cells, offered, is_paper))
    padded = jax.tree.map(
        lambda each: jnp.pad(each, ((0, count - _FIRST_CELLS), (0, 0)), "edge"), menu
    )
    return padded._replace(
        cells=padded.cells._replace(mass=jnp.pad(cells.mass, ((0, count - _FIRST_CELLS), (0, 0))))
    )


def _margins(setting: Setting, count: int) -> Array:
    """From 0 to the centralized margin: even ones, and quantiles, which find the atoms."""
    shares = jnp.arange(count // 2, dtype=setting.top_margin.dtype) / (count // 2)
    top_level = 1 - setting.prices.c / setting.prices.s
    quantiles = setting.bursts.quantile(top_level * (1 - shares) ** 2)[0]
    return jnp.concatenate([setting.top_margin * shares, quantiles])


def _first_grid(setting: Setting, most_types: int) -> Array:
    """For discrete types: each of them, an even grid, and for a few, each plus the bursts' knots.

    With discrete bursts the best K is one of those sums.
    """
    types, bursts, width = (
        setting.types,
        setting.bursts,
        setting.top_reservation - setting.types.low,
    )
    step = 2 ** jnp.ceil(jnp.log2(width / (_EVEN_LEVELS - 2) + eps(width) * _scale(setting)))
    levels = [
        (jnp.floor(types.low / step) + jnp.arange(_EVEN_LEVELS)) * step,
        types.values[:most_types],
    ]
    if most_types * 64 <= _KINK_LEVELS:
        order, knots = jnp.arange(_KINK_LEVELS), bursts.place(width).astype(int) + 1
        each_type = _KINK_LEVELS // types.size
        knot = jnp.where(
            knots <= each_type, order // types.size, order // types.size * knots // each_type
        )
        levels.append(
            types.values[order % types.size] + bursts.values[jnp.minimum(knot, knots - 1)]
        )
    return jnp.sort(jnp.concatenate(levels).astype(width.dtype))


def _near(setting: Setting, menu: Menu, cells: Cells, step: Array, is_paper: Array) -> Pieces:
    """Candidates round a menu: round its own pieces, and those that its neighbours could extend."""
    xi, (means, middles) = cells.mean, (each[:, 0] for each in (menu.cells.mean, menu.middle()))
    place = menu.place(xi)
    sides = (place + np.array([[-1, 1]])).clip(0, len(means) - 1)
    own, smooth = menu.reservation(xi), jnp.interp(xi, means, middles)

    def band(centre: Array, offsets: tuple[int, ...]) -> Array:
        return ((centre / step).round() + np.array([offsets], step.dtype)).clip(min=0) * step

    margin = menu.pieces.margin[:, 0].clip(min=0)
    knots = setting.bursts.place(margin[place]).astype(int) + np.array([[-1, 0, 1, 2]])
    atoms = setting.bursts.values[knots.clip(0, len(setting.bursts.values) - 1)]
    levels = [
        own,
        band(smooth, _WIDE),
        band(own, _NARROW),
        *(band(middles[sides[:, side, None]], _NARROW) for side in (0, 1)),
        cells.start + atoms[:, 1:3],
    ]
    anywhere = jnp.broadcast_to(_margins(setting, 4)[None], (len(xi), 4))
    margins = [anywhere, margin[place], margin[sides], atoms, band(margin[place], (1, -1, 4, -4))]
    return _joined(
        Pieces.level(setting, cells, jnp.hstack(levels)),
        Pieces.rising(setting, cells, jnp.hstack(margins), is_paper),
    )


def _joined(*candidates: Pieces) -> Pieces:
    return jax.tree.map(lambda *columns: jnp.hstack(columns), *candidates)


def _at_stake(setting: Setting, menu: Menu) -> Array:
    """For each cell, how far the profits would move if it had the piece of a neighbour."""
    cells, pieces = menu
    rates = setting.value(pieces.rise) / jnp.where(cells.width > 0, cells.width, 1)
    is_real = cells.width[1:] > 0
    changes = (
        jnp.where(is_real, each, 0)
        for each in (jnp.abs(jnp.diff(rates, axis=0)), pieces.first[1:] - pieces.last[:-1])
    )
    rent, reservation = (
        jnp.maximum(jnp.pad(each, ((1, 0), (0, 0))), jnp.pad(each, ((0, 1), (0, 0))))
        for each in changes
    )
    return rent * cells.above * cells.width + setting.prices.s * reservation * cells.mass * (
        4 * cells.along * (1 - cells.along)
    )


def _spread(setting: Setting, cells: Cells, at_stake: Array, count: int) -> Cells:
    """New cells, which share the error evenly.

    A cell that is cut into n has about 1/n of its error, so the best n grows as the error's root.
    """
    types, edges = setting.types, cells.start[:, 0]
    roots = jnp.sqrt(at_stake + setting.prices.r * cells.mass * cells.width)[:-1, 0]
    widths = cells.width[:-1, 0]
    weights = roots / (roots.sum() + tiny(roots)) + widths / (4 * widths.sum() + tiny(roots))
    # The old cells count too, so that a jump which has moved a little is still among fine ones.
    weights += (widths > 0) / (2 * (widths > 0).sum() + 1)
    marks = jnp.pad(jnp.cumsum(weights), (1, 0))
    moved = jnp.interp(jnp.linspace(0, marks[-1], count, dtype=marks.dtype), marks, edges)
    moved = lax.cummax(
        moved.clip(types.low, types.high).at[0].set(types.low).at[-1].set(types.high)
    )
    return Cells.between(types, types.type_at(moved))


def _error_within_cells(setting: Setting, menu: Menu) -> Array:
    """A level piece takes its usage to be linear in the type, and so misses its bend."""
    (cells, pieces), prices = menu, setting.prices

    def slope(xi: Array) -> Array:
        margin = pieces.first - xi
        return jnp.where(
            margin > 0, prices.r - prices.s * setting.bursts.at(margin.clip(min=0))[1], 0
        )

    bend = jnp.where(pieces.last > pieces.first, 0, slope(cells.start) - slope(cells.end))
    return (cells.mass * cells.width * cells.along * (1 - cells.along) * bend).sum()
