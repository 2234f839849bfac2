"""A solution's expected profits and mean reservation, worked out again from its menu.

A menu holds only some of the types. What the types between them get is hemmed in by their
neighbours' items, so each expectation comes as a least and a greatest value that enclose the truth.
No smoothness is assumed, and so a jump needs no special care.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.analysis.checks.margins import Entry, benefit, ladder
from jaxcontract.analysis.checks.menu import CheckedMarket, CheckedMenu, Figures
from jaxcontract.analysis.checks.quadrature import SLICES, Slices, panels, slices
from jaxcontract.analysis.checks.report import USUAL_ALLOWANCE
from jaxcontract.model.profits import Usage, network_profit
from jaxcontract.model.solution import Solution
from jaxcontract.numerics.pytree import Number

_FEE_ROUNDING = 32
"""Units in the last place by which a list's fees may miss a type's indifference."""
_USABLE_SHARE = 0.9
"""Of the usual allowance. The rest is for the error that a profit had before it was made wrong."""


class Totals(NamedTuple):
    """Each array holds the least and the greatest value that the menu allows."""

    network_profit: Array
    wsd_profit: Array
    mean_reservation: Array


def compare_totals(menu: CheckedMenu, found: Totals, reported: Solution) -> tuple[Figures, Array]:
    """The figures of the reported totals, and the greatest error of a profit that may pass."""

    def figure(value: Array, ends: Array, tolerance: Array) -> Array:
        return jnp.abs(value - value.clip(ends.min(), ends.max())) / tolerance

    db_profit = found.network_profit - found.wsd_profit[::-1]
    money = profit_tolerance(menu, found.network_profit.min(), jnp.ptp(db_profit))
    spectrum = 2 * menu.spectrum_tolerance  # for the reported mean, and for the items
    profits = [
        figure(reported.db_profit, db_profit, money),
        figure(reported.wsd_profit, found.wsd_profit, money),
        figure(reported.network_profit, found.network_profit, money),
    ]
    figures = {
        "earnings": jnp.stack(profits).max(),
        "mean_reservation": figure(reported.mean_reservation, found.mean_reservation, spectrum),
    }
    return figures, jnp.ptp(db_profit) + money


def profit_tolerance(checked: CheckedMarket, network: Array, width: Number = 0.0) -> Array:
    """How far a right profit may lie outside a range of this width that was found for it.

    The profit has a tolerance of its own, and the items may add theirs. They seldom come near it,
    so that part gives way where it would let an error of `USUAL_ALLOWANCE` pass, as in float32.
    """
    room = _USABLE_SHARE * USUAL_ALLOWANCE * network - width - checked.money_tolerance
    # Where no allowance could be the usual one, nothing is gained by being strict.
    for_items = jnp.where(room > 0, room, jnp.inf).clip(max=checked.item_tolerance())
    return checked.money_tolerance + for_items


def exact_totals(checked: CheckedMarket, used: Usage) -> Totals:
    """Of a policy without fees, from its expected usage."""
    totals = network_profit(checked.market, used), checked.value(used), used.reserved
    return Totals(*(jnp.full(2, total) for total in totals))


def fixed_margin_totals(menu: CheckedMenu) -> Totals:
    """Where every type has the same margin, usage is linear in the type."""
    types = panels(menu.market.scheduled)
    margin = (menu.reservation - menu.xi).mean()
    return exact_totals(menu, menu.usage(types.expect(types.xi), margin))


def contract_totals(menu: CheckedMenu, entry: Entry) -> Totals:
    """Margins rise with the type, and the device's profit is convex in it."""
    market, types = menu.market, slices(menu.market.scheduled)

    # The rungs follow the menu's own margins, and reach one tolerance beyond them at each end.
    stored = menu.reservation - menu.xi
    cell, fraction = _place_in_menu(menu, types.edges)
    between = stored[cell] + fraction * (stored[cell + 1] - stored[cell])
    tilt = menu.spectrum_tolerance * jnp.linspace(-1, 1, SLICES + 3, dtype=stored.dtype)
    rungs = ladder(menu, entry, jnp.hstack([stored[0], between, stored[-1]]) + tilt)

    # A slice's least margin is at its lower edge, and its greatest at its upper edge.
    log_mills = market.scheduled.log_mills(types.edges)
    below = rungs.rung_below(log_mills)
    rung = jnp.stack([below[:-1], below[1:] + 1])
    has_margin = (
        jnp.stack([log_mills[:-1] + entry.doubt, log_mills[1:] - entry.doubt]) < entry.log_mills
    )
    mean_margin, mean_benefit = (
        types.expect(jnp.where(has_margin, each[rung], 0))
        for each in (rungs.point.margin, benefit(menu, rungs.point))
    )
    mean_type = types.expect(types.mean)
    steepest = market.r - market.s + menu.usage_margin() * rungs.point.cdf[-1]
    return Totals(
        network_profit=(market.r - market.c) * mean_type + mean_benefit,
        wsd_profit=_convex_device_profit(menu, types, steepest),
        mean_reservation=mean_type + mean_margin,
    )


def _convex_device_profit(menu: CheckedMenu, types: Slices, steepest: Array) -> Array:
    """A convex function lies below its chord in each cell, and above the neighbouring chords.

    Beyond the first and last cells, its slope is known to lie between 0 and `steepest`.
    """
    kept = menu.value(menu.usage(menu.xi, menu.reservation - menu.xi)) - menu.fee
    spacing = (menu.xi[-1] - menu.xi[0]) / (len(menu.xi) - 1)
    rises = jnp.hstack([jnp.zeros_like(spacing), jnp.diff(kept), steepest * spacing])
    cell, fraction = _place_in_menu(menu, types.mean)
    chord = kept[cell] + fraction * rises[cell + 1]
    from_left = kept[cell] + fraction * rises[cell]
    from_right = kept[cell + 1] - (1 - fraction) * rises[cell + 2]
    least = jnp.minimum(jnp.maximum(from_left, from_right), chord)
    return types.expect(jnp.stack([least, chord]))


def price_list_totals(menu: CheckedMenu, items: Array) -> Totals:
    """For a list of at most so many `items`, of which the menu shows each type's favourite.

    Where the menu shows them all, a type between two of its types takes the better of their two
    items. Otherwise it may have an item that no type of the menu takes, of any size between theirs.
    """
    market, types = menu.market, slices(menu.market.scheduled)
    hides_items = 1 + jnp.count_nonzero(jnp.diff(menu.reservation)) < items

    def kept(place: Array, xi: Array) -> Array:
        """What the types `xi` keep of the items at these places in the menu."""
        return menu.value(menu.usage(xi, menu.reservation[place] - xi)) - menu.fee[place]

    def both_items(cell: Array) -> Array:
        return jnp.stack([cell, cell + 1])

    cell, _ = _place_in_menu(menu, types.edges)
    with_smaller, with_larger = kept(both_items(cell), types.edges[None])
    gain = with_larger - with_smaller
    scale = menu.money_scale() + jnp.abs(market.min_profit)
    slack = _FEE_ROUNDING * menu.rounding * scale
    # The types above an item's K are tied between it and the one before, and take the larger.
    surely_larger = (gain > slack) | (types.edges >= menu.reservation[cell + 1])
    least = (cell + (surely_larger & ~hides_items))[:-1]
    most = (cell + ((gain >= -slack) | hides_items))[1:]

    xi, places = types.mean, jnp.stack([least, most])
    sizes = menu.reservation[places]
    best_size = (xi + menu.top_margin).clip(*sizes)
    used = menu.usage(xi[None], jnp.vstack([sizes, best_size]) - xi[None])
    network = network_profit(market, used)
    with_either = menu.value(used)[:2] - menu.fee[places]

    # A hidden item tempts neither of the cell's own types, which limits what it can leave others.
    cells = jnp.arange(len(menu.xi) - 1)
    at_lower, at_upper = kept(both_items(cells)[None], menu.xi[both_items(cells)][:, None])
    regrets = jnp.stack([at_upper[1] - at_upper[0], at_lower[0] - at_lower[1]])
    with_hidden = (with_either + regrets[:, least.clip(max=cells[-1])]).min(axis=0)
    favourite = with_either.max(axis=0)
    most_kept = jnp.where(hides_items, jnp.maximum(with_hidden, favourite), favourite)
    return Totals(
        network_profit=types.expect(jnp.stack([network[:2].min(axis=0), network[2]])),
        wsd_profit=types.expect(jnp.stack([favourite, most_kept])),
        mean_reservation=types.expect(sizes),
    )


def _place_in_menu(menu: CheckedMenu, xi: Array) -> tuple[Array, Array]:
    """The menu's cell that holds each type, and how far across that cell the type lies."""
    cells = len(menu.xi) - 1
    position = (xi - menu.xi[0]) / (menu.xi[-1] - menu.xi[0]) * cells
    cell = position.astype(jnp.int32).clip(0, cells - 1)
    return cell, position - cell
