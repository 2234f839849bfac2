"""A solution's *totals*, its expected profits and mean reservation, worked out again from its menu.

A menu holds only some of the types. A type in the *cell* between two of them gets an item that is
hemmed in by their two items. So each total comes as a least and a greatest value that enclose the
truth. No smoothness is assumed, and so a jump needs no special care.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.analysis.checks.margins import MarginThreshold, margin_benefit, margin_grid
from jaxcontract.analysis.checks.menu import CheckedMarket, CheckedMenu, FiguresByCheck
from jaxcontract.analysis.checks.quadrature import SLICES, TypeSlices, gauss_over_types, slice_types
from jaxcontract.analysis.checks.report import USUAL_ALLOWANCE
from jaxcontract.model.profits import Usage, network_profit
from jaxcontract.model.solution import Solution
from jaxcontract.numerics.pytree import Number

_FEE_ROUNDING = 32
"""Units in the last place by which a list's fees may miss a type's indifference."""
_USABLE_SHARE = 0.9
"""The share of `USUAL_ALLOWANCE` that a check may use up. The rest is for the solver's own small
error, which may offset a part of a wrong profit's."""


class TotalBounds(NamedTuple):
    """The least and the greatest totals that a menu allows. Each field has shape (2,)."""

    network_profit: Array
    """Bounds on E Π."""
    wsd_profit: Array
    """Bounds on E U, the device's expected profit."""
    mean_reservation: Array
    """Bounds on E K."""


def compare_totals(
    menu: CheckedMenu, bounds: TotalBounds, reported: Solution
) -> tuple[FiguresByCheck, Array]:
    """Check that one row's reported totals lie within their bounds.

    Returns:
        The figures, and the greatest error of a profit that may pass, in units of money.
    """

    def figure(value: Array, ends: Array, tolerance: Array) -> Array:
        return jnp.abs(value - value.clip(ends.min(), ends.max())) / tolerance

    db_profit = bounds.network_profit - bounds.wsd_profit[::-1]
    width = jnp.ptp(db_profit)
    money = profit_tolerance(menu, bounds.network_profit.min(), width)
    spectrum = 2 * menu.spectrum_tolerance  # one for the reported mean, and one for the items
    profits = [
        figure(reported.db_profit, db_profit, money),
        figure(reported.wsd_profit, bounds.wsd_profit, money),
        figure(reported.network_profit, bounds.network_profit, money),
    ]
    figures = {
        "earnings": jnp.stack(profits).max(),
        "mean_reservation": figure(reported.mean_reservation, bounds.mean_reservation, spectrum),
    }
    return figures, width + money


def profit_tolerance(checked: CheckedMarket, network: Array, width: Number = 0.0) -> Array:
    """How far a right profit may lie outside its bounds, which are `width` apart.

    The profit has a tolerance of its own, and the items may add theirs. They seldom come near it,
    so that part shrinks where it would let an error of `USUAL_ALLOWANCE` of the `network` profit
    pass, as in float32.
    """
    room = _USABLE_SHARE * USUAL_ALLOWANCE * network - width - checked.money_tolerance
    # Where no allowance could be the usual one, nothing is gained by being strict.
    for_items = jnp.where(room > 0, room, jnp.inf).clip(max=checked.item_tolerance())
    return checked.money_tolerance + for_items


def exact_totals(checked: CheckedMarket, used: Usage) -> TotalBounds:
    """The totals of a policy without fees, from its expected usage. Both bounds are equal."""
    return TotalBounds(
        network_profit=jnp.full(2, network_profit(checked.market, used)),
        wsd_profit=jnp.full(2, checked.value(used)),
        mean_reservation=jnp.full(2, used.reserved),
    )


def fixed_margin_totals(menu: CheckedMenu) -> TotalBounds:
    """The totals of a menu with one margin for all types. Usage is then linear in the type."""
    types = gauss_over_types(menu.market.scheduled)
    return exact_totals(menu, menu.usage(types.expect(types.xi), menu.margin().mean()))


def contract_totals(menu: CheckedMenu, threshold: MarginThreshold) -> TotalBounds:
    """Bound the totals of a contract.

    Margins rise with the type. So the margins that are owed at the two edges of a thin slice of
    types bound those within it, and with them the slice's K and Π. The bounds on the device's
    profit come from the menu's fees.
    """
    market, types = menu.market, slice_types(menu.market.scheduled)

    # The grid follows the menu's own margins, and reaches one tolerance beyond them at each end.
    stored = menu.margin()
    cell, fraction = _place_in_menu(menu, types.edges)
    interpolated = stored[cell] + fraction * (stored[cell + 1] - stored[cell])
    widening = menu.spectrum_tolerance * jnp.linspace(-1, 1, SLICES + 3, dtype=stored.dtype)
    grid = margin_grid(
        menu, threshold, jnp.hstack([stored[0], interpolated, stored[-1]]) + widening
    )

    # From here on, a first axis of length 2 holds each slice's lower and upper bound.
    log_mills = market.scheduled.log_mills(types.edges)
    below = grid.index_below(log_mills)
    indices = jnp.stack([below[:-1], below[1:] + 1])
    error = threshold.rounding_error
    has_margin = jnp.stack([log_mills[:-1] + error, log_mills[1:] - error]) < threshold.log_mills

    def expect(on_grid: Array) -> Array:
        return types.expect(jnp.where(has_margin, on_grid[indices], 0))

    mean_type = types.expect(types.mean)
    mean_benefit = expect(margin_benefit(menu, grid.bursts))
    steepest = market.r - market.s + menu.b * grid.bursts.cdf[-1]
    return TotalBounds(
        network_profit=(market.r - market.c) * mean_type + mean_benefit,
        wsd_profit=_device_profit_bounds(menu, types, steepest),
        mean_reservation=mean_type + expect(grid.bursts.margin),
    )


def _device_profit_bounds(menu: CheckedMenu, types: TypeSlices, steepest: Array) -> Array:
    """Bound E U under a contract, where the device's profit U is convex in the type.

    A convex function lies below its chord in each cell, and above the extensions of the two
    neighbouring chords. The first and last cells lack a neighbour, but the slope of U is known to
    lie between 0 and `steepest`.
    """
    profit = menu.item_value(menu.xi, menu.reservation) - menu.fee
    spacing = (menu.xi[-1] - menu.xi[0]) / (len(menu.xi) - 1)
    # rises[i + 1] is the rise of U across cell i.
    rises = jnp.hstack([jnp.zeros_like(spacing), jnp.diff(profit), steepest * spacing])
    cell, fraction = _place_in_menu(menu, types.mean)
    chord = profit[cell] + fraction * rises[cell + 1]
    from_left = profit[cell] + fraction * rises[cell]
    from_right = profit[cell + 1] - (1 - fraction) * rises[cell + 2]
    least = jnp.minimum(jnp.maximum(from_left, from_right), chord)
    return types.expect(jnp.stack([least, chord]))


def price_list_totals(menu: CheckedMenu, items: Array) -> TotalBounds:
    """Bound the totals of a price list, of which the menu shows each type's favourite item.

    The list has at most `items` items. Where the menu shows that many, a type within a cell takes
    the better of the items at the cell's ends. Otherwise it may have a *hidden* item, which no type
    of the menu takes, of any size between those two.
    """
    types = slice_types(menu.market.scheduled)
    may_hide_items = 1 + jnp.count_nonzero(jnp.diff(menu.reservation)) < items
    smallest, largest = _items_of_slices(menu, types, may_hide_items)
    xi, indices = types.mean, jnp.stack([smallest, largest])

    # Π is concave in K. So it is least with one of the two items, and greatest with the size that
    # is nearest to the type's centralized reservation.
    sizes = menu.reservation[indices]
    best_size = (xi + menu.top_margin).clip(*sizes)
    used = menu.usage(xi[None], jnp.vstack([sizes, best_size]) - xi[None])
    network = network_profit(menu.market, used)

    with_either = menu.value(used)[:2] - menu.fee[indices]
    with_favourite = with_either.max(axis=0)
    # A hidden item tempts neither type at the ends of its cell, which limits what it leaves others.
    cell = smallest.clip(max=len(menu.xi) - 2)
    with_hidden = (with_either + _losses_from_swapping(menu)[:, cell]).min(axis=0)
    at_most = jnp.where(may_hide_items, jnp.maximum(with_hidden, with_favourite), with_favourite)
    return TotalBounds(
        network_profit=types.expect(jnp.stack([network[:2].min(axis=0), network[2]])),
        wsd_profit=types.expect(jnp.stack([with_favourite, at_most])),
        mean_reservation=types.expect(sizes),
    )


def _items_of_slices(
    menu: CheckedMenu, types: TypeSlices, may_hide_items: Array
) -> tuple[Array, Array]:
    """For each slice, the menu's indices of the smallest and largest item that it may take."""
    cell, _ = _place_in_menu(menu, types.edges)
    with_smaller, with_larger = _device_profit(menu, _ends_of(cell), types.edges[None])
    gain = with_larger - with_smaller
    scale = menu.money_scale() + jnp.abs(menu.market.min_profit)
    slack = _FEE_ROUNDING * menu.solution_eps * scale
    # The types above an item's K are tied between it and the one before, and take the larger.
    must_take_larger = (gain > slack) | (types.edges >= menu.reservation[cell + 1])
    may_take_larger = gain >= -slack
    smallest = cell + (must_take_larger & ~may_hide_items)
    largest = cell + (may_take_larger | may_hide_items)
    return smallest[:-1], largest[1:]


def _losses_from_swapping(menu: CheckedMenu) -> Array:
    """What each cell's upper and lower type would lose with the other's item: (2, cells)."""
    ends = _ends_of(jnp.arange(len(menu.xi) - 1))
    of_lower, of_upper = _device_profit(menu, ends[None], menu.xi[ends][:, None])
    return jnp.stack([of_upper[1] - of_upper[0], of_lower[0] - of_lower[1]])


def _device_profit(menu: CheckedMenu, index: Array, xi: Array) -> Array:
    """V − P of the types `xi`, from the items at these indices of the menu."""
    return menu.item_value(xi, menu.reservation[index]) - menu.fee[index]


def _ends_of(cell: Array) -> Array:
    """The menu's indices of the lower and the upper end of each cell, along a new first axis."""
    return jnp.stack([cell, cell + 1])


def _place_in_menu(menu: CheckedMenu, xi: Array) -> tuple[Array, Array]:
    """The menu's cell that holds each type, and how far across that cell the type lies."""
    cells = len(menu.xi) - 1
    position = (xi - menu.xi[0]) / (menu.xi[-1] - menu.xi[0]) * cells
    cell = position.astype(jnp.int32).clip(0, cells - 1)
    return cell, position - cell
