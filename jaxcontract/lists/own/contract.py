"""The best contract for demand of any shape, in which several types may share one item.

A first round tries a wide range of pieces for every cell, which finds the best menu of a grid. Each
later round tries pieces near the menu so far, on a finer grid, and moves the cells towards the
menu's jumps. Discrete types keep a cell each, if they are not too many. The change of the profits
in the last round is part of the error estimate. `pieces` explains cells, pieces and `is_paper`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.lists.own.lookup import OwnProblem
from jaxcontract.lists.own.pieces import Cells, Pieces, best_levels, best_pieces
from jaxcontract.lists.steps import GOLDEN
from jaxcontract.model.policies.rule import Outcome
from jaxcontract.model.profits import Usage, network_profit
from jaxcontract.model.terms import OWN_TOLERANCE
from jaxcontract.numerics.elementary import eps, is_double, tiny

_FIRST_CELLS, _FIRST_MARGINS = 96, 32
"""The first round has so many cells, a level candidate from each, and so many rising candidates."""
_EVEN_LEVELS, _KINK_LEVELS = 2048, 8192
"""The first round for discrete types has so many evenly spaced levels, and so many at kinks."""
_FIRST_STEP, _NARROWING = 2.0**-8, 4
"""The grid's step as a share of K° in the second round, and the factor by which it then shrinks."""
_SETTLED, _SPARE_ROUNDS = 0.6, 6
"""While the error is over this share of the tolerance, up to so many more rounds follow."""
_WIDE, _NARROW = (0, 1, -1, 2, -2, 4, -4, 12, -12, 48, -48), (0, 1, -1)
"""The offsets of candidates from a centre, in steps of the grid."""


class SearchSize(NamedTuple):
    """The sizes for which the search for a contract is compiled."""

    cells: int
    rounds: int
    """The least number of rounds after the first."""
    has_fixed_cells: bool
    """Whether each cell is one discrete type, so that the cells never move."""


class _Menu(NamedTuple):
    """A menu for all types, with one piece for each cell."""

    cells: Cells
    pieces: Pieces

    def usage(self) -> tuple[Usage, Usage]:
        """The expected usage, and the usage whose V is the device's expected rent."""
        used = jax.tree.map(lambda each: (self.cells.mass * each).sum(), self.pieces.used)
        return used, jax.tree.map(lambda each: (self.cells.above * each).sum(), self.pieces.rise)

    def place(self, xi: Array) -> Array:
        """The index of each type's cell. Among cells with one start, only the last has types."""
        return (jnp.searchsorted(self.cells.start[:, 0], xi, "right") - 1).clip(0)

    def reservation(self, xi: Array) -> Array:
        """K of each type."""
        place, pieces = self.place(xi), self.pieces
        first, last, start = (x[place, 0] for x in (pieces.first, pieces.last, self.cells.start))
        return jnp.where(last > first, jnp.minimum(xi + (first - start), last), first)


class _Round(NamedTuple):
    """The state of the search after one round."""

    turn: Array
    """The number of rounds after the first."""
    menu: _Menu
    db_error: Array
    """An estimate of how far the database's profit is from the best."""
    error: Array
    """An estimate of the error in the other profits, which are less settled at an optimum."""


def contract_outcome(
    problem: OwnProblem, is_paper: Array, size: SearchSize, xi: Array | None
) -> tuple[Outcome, Array]:
    """The best contract's outcome, and the estimated error of the database's profit.

    The outcome has the items of the types `xi`, if any are given. Derivatives hold the menu fixed.
    """
    fixed = lax.stop_gradient(problem)
    _, menu, db_error, error = _search(fixed, is_paper, size)
    used, rents = menu.usage()
    reservation, fee = (None, None) if xi is None else _items(fixed, menu, xi)
    device = problem.value(rents) + problem.prices.min_profit
    has_margin = (menu.pieces.margin > 1e-6 * fixed.top_reservation) & (menu.cells.mass > 0)
    cutoff = jnp.where(has_margin, menu.cells.start, fixed.types.high).min()
    return Outcome(used, device, error, error, cutoff, reservation, fee), db_error


def _search(problem: OwnProblem, is_paper: Array, size: SearchSize) -> _Round:
    """The last round of the search that the top of this file describes."""
    is_paper &= ~problem.types.is_discrete
    rounds = size.rounds if is_double(problem.top_margin) else min(size.rounds, 5)

    def refine(state: _Round) -> _Round:
        earlier, cells = state.menu, state.menu.cells
        if not size.has_fixed_cells:
            cells = _moved_cells(problem, cells, _jump_errors(problem, earlier), size.cells)
        # The step is a power of two, so that the grid holds the whole numbers.
        step = 2 ** jnp.floor(jnp.log2(_scale(problem) * _FIRST_STEP))
        step /= _NARROWING ** jnp.minimum(state.turn, rounds).astype(step.dtype)
        levels, margins = _candidates_near(problem, earlier, cells, step)
        menu = _Menu(cells, best_pieces(problem, cells, levels, margins, is_paper))

        network_change, device_change = _profits(problem, menu) - _profits(problem, earlier)
        db_error = jnp.abs(network_change - device_change) + _error_within_cells(problem, menu)
        error = db_error + jnp.maximum(jnp.abs(network_change), jnp.abs(device_change))
        if not size.has_fixed_cells:
            error += _jump_errors(problem, menu).max()
        return _Round(state.turn + 1, menu, db_error, error)

    def is_unsettled(state: _Round) -> Array:
        allowed = _SETTLED * OWN_TOLERANCE * problem.prices.r * problem.top_reservation
        may_go_on = state.turn < rounds + _SPARE_ROUNDS
        return (state.turn < rounds) | (may_go_on & (state.error > allowed))

    if size.has_fixed_cells:
        cells = Cells.of_atoms(problem.types, size.cells)
        menu = _Menu(cells, best_levels(problem, cells, _first_levels(problem, size.cells)))
    else:
        menu = _first_menu(problem, is_paper, size.cells)
    unknown = jnp.full_like(problem.top_margin, jnp.inf)
    return lax.while_loop(is_unsettled, refine, _Round(jnp.int32(0), menu, unknown, unknown))


def _items(problem: OwnProblem, menu: _Menu, xi: Array) -> tuple[Array, Array]:
    """The reservation K and the fee V − U of each type, where U rises from `min_profit`."""
    cells, pieces = menu
    place, reservation = menu.place(xi), menu.reservation(xi)
    rises = problem.value(pieces.rise)[:, 0]
    start, width = cells.start[place, 0], cells.width[place, 0]
    value = problem.value(problem.usage(xi, reservation))
    rent_if_rising = rises[place] * (xi - start) / jnp.where(width > 0, width, 1)
    rent_if_level = value - problem.value(problem.usage(start, reservation))
    rent_in_cell = jnp.where((pieces.last > pieces.first)[place, 0], rent_if_rising, rent_if_level)
    rent_before_cell = (jnp.cumsum(rises) - rises)[place]
    return reservation, value - (problem.prices.min_profit + rent_before_cell + rent_in_cell)


def _scale(problem: OwnProblem) -> Array:
    """K°, but never so small that a share of it vanishes."""
    return problem.top_reservation + tiny(problem.top_margin) ** 0.5


def _profits(problem: OwnProblem, menu: _Menu) -> Array:
    """The network's expected profit and the device's expected rent, as one array."""
    used, rents = menu.usage()
    return jnp.stack([network_profit(problem.prices, used), problem.value(rents)])


def _first_menu(problem: OwnProblem, is_paper: Array, count: int) -> _Menu:
    """The best menu among wide candidates on a few cells, padded to `count` with empty cells."""
    types = problem.types
    shares = jnp.linspace(0, 1, _FIRST_CELLS, dtype=types.low.dtype)
    edges = jnp.minimum(types.low + (types.high - types.low) * shares, types.high)
    cells = Cells.between(types, edges.at[-1].set(types.high))
    for _ in range(2):
        cells = _moved_cells(problem, cells, 0 * cells.mass, _FIRST_CELLS)

    margins = _wide_margins(problem, _FIRST_MARGINS)
    scattered = (np.arange(_FIRST_CELLS) * GOLDEN % 1 * _FIRST_MARGINS).astype(int)
    levels = cells.mean[:, 0] + margins[scattered]
    menu = _Menu(cells, best_pieces(problem, cells, levels[None], margins[None], is_paper))
    spare = (0, count - _FIRST_CELLS), (0, 0)
    padded = jax.tree.map(lambda each: jnp.pad(each, spare, "edge"), menu)
    return _Menu(padded.cells._replace(mass=jnp.pad(cells.mass, spare)), padded.pieces)


def _wide_margins(problem: OwnProblem, count: int) -> Array:
    """Margins from 0 to the centralized margin: even ones, and quantiles, which find the atoms."""
    shares = jnp.arange(count // 2, dtype=problem.top_margin.dtype) / (count // 2)
    top_level = 1 - problem.prices.c / problem.prices.s
    quantiles, _ = problem.bursts.quantile(top_level * (1 - shares) ** 2)
    return jnp.concatenate([problem.top_margin * shares, quantiles])


def _first_levels(problem: OwnProblem, most_types: int) -> Array:
    """The first round's reservations for discrete types, in rising order.

    They are an even grid and the types themselves. A few types also get each type plus each knot of
    bursty demand, since with discrete bursts the best K is one of those sums.
    """
    types, bursts = problem.types, problem.bursts
    width = problem.top_reservation - types.low
    step = 2 ** jnp.ceil(jnp.log2(width / (_EVEN_LEVELS - 2) + eps(width) * _scale(problem)))
    even = (jnp.floor(types.low / step) + jnp.arange(_EVEN_LEVELS)) * step
    levels = [even, types.values[:most_types]]
    if most_types * 64 <= _KINK_LEVELS:
        order, knots = jnp.arange(_KINK_LEVELS), bursts.place(width).astype(int) + 1
        # If there are more knots than places for each type, the knots are thinned evenly.
        places, nth = _KINK_LEVELS // types.size, order // types.size
        knot = jnp.minimum(jnp.where(knots <= places, nth, nth * knots // places), knots - 1)
        levels.append(types.values[order % types.size] + bursts.values[knot])
    return jnp.sort(jnp.concatenate(levels).astype(width.dtype))


def _candidates_near(
    problem: OwnProblem, menu: _Menu, cells: Cells, step: Array
) -> tuple[Array, Array]:
    """The levels and the margins to try in each of the new `cells`, given the menu so far.

    They lie around the menu's piece at each cell, around the pieces on its two sides, and on the
    nearest knots of bursty demand.
    """
    xi, means = cells.mean, menu.cells.mean[:, 0]
    at_means = jnp.asarray(menu.pieces.used.reserved)[:, 0]
    place = menu.place(xi)
    sides = (place + np.array([[-1, 1]])).clip(0, len(means) - 1)
    current, smoothed = menu.reservation(xi), jnp.interp(xi, means, at_means)

    def around(centre: Array, offsets: tuple[int, ...]) -> Array:
        return ((centre / step).round() + np.array([offsets], step.dtype)).clip(min=0) * step

    margin = menu.pieces.margin[:, 0].clip(min=0)
    knots = problem.bursts.place(margin[place]).astype(int) + np.array([[-1, 0, 1, 2]])
    atoms = problem.bursts.values[knots.clip(0, len(problem.bursts.values) - 1)]
    levels = [current, around(smoothed, _WIDE), around(current, _NARROW)]
    levels += [around(at_means[sides[:, side, None]], _NARROW) for side in (0, 1)]
    levels.append(cells.start + atoms[:, 1:3])
    wide = jnp.broadcast_to(_wide_margins(problem, 4)[None], (len(xi), 4))
    margins = [wide, margin[place], margin[sides], atoms, around(margin[place], (1, -1, 4, -4))]
    return jnp.hstack(levels), jnp.hstack(margins)


def _jump_errors(problem: OwnProblem, menu: _Menu) -> Array:
    """For each cell, how far the profits would move if the cell had the piece of a neighbour."""
    cells, pieces = menu
    has_width = cells.width[1:] > 0

    def at_either_end(jumps: Array) -> Array:
        """For each cell, the greater of the jumps to its two neighbours."""
        jumps = jnp.where(has_width, jumps, 0)
        return jnp.maximum(jnp.pad(jumps, ((1, 0), (0, 0))), jnp.pad(jumps, ((0, 1), (0, 0))))

    rent_rates = problem.value(pieces.rise) / jnp.where(cells.width > 0, cells.width, 1)
    rent_jump = at_either_end(jnp.abs(jnp.diff(rent_rates, axis=0)))
    size_jump = at_either_end(pieces.first[1:] - pieces.last[:-1])
    # The spread is 0 where all of a cell's types lie at one end, so that no jump can part them.
    spread = 4 * cells.along * (1 - cells.along)
    rent_error = rent_jump * cells.above * cells.width
    return rent_error + problem.prices.s * size_jump * cells.mass * spread


def _moved_cells(problem: OwnProblem, cells: Cells, errors: Array, count: int) -> Cells:
    """`count` new cells, which share the `errors` of the old cells evenly.

    A cell that is cut into n has about 1/n of its error, so the best n grows as the error's root.
    """
    types, edges = problem.types, cells.start[:, 0]
    roots = jnp.sqrt(errors + problem.prices.r * cells.mass * cells.width)[:-1, 0]
    widths = cells.width[:-1, 0]
    weights = roots / (roots.sum() + tiny(roots)) + widths / (4 * widths.sum() + tiny(roots))
    # The old cells count too, so that a jump which has moved a little is still among fine ones.
    weights += (widths > 0) / (2 * (widths > 0).sum() + 1)
    marks = jnp.pad(jnp.cumsum(weights), (1, 0))
    moved = jnp.interp(jnp.linspace(0, marks[-1], count, dtype=marks.dtype), marks, edges)
    moved = moved.clip(types.low, types.high).at[0].set(types.low).at[-1].set(types.high)
    return Cells.between(types, types.type_at(lax.cummax(moved)))


def _error_within_cells(problem: OwnProblem, menu: _Menu) -> Array:
    """The error in the profits from taking each level piece's usage to be linear in the type."""
    (cells, pieces), prices = menu, problem.prices

    def network_slope(xi: Array) -> Array:
        margin = pieces.first - xi
        _, overflow, _ = problem.bursts.at(margin.clip(min=0))
        return jnp.where(margin > 0, prices.r - prices.s * overflow, 0)

    bend = network_slope(cells.start) - network_slope(cells.end)
    bend = jnp.where(pieces.last > pieces.first, 0, bend)
    return (cells.mass * cells.width * cells.along * (1 - cells.along) * bend).sum()
