"""A `FiniteMenu` must be what it says, and no other price list may earn noticeably more.

The list is valued again by the checks' own quadrature. So is a *rival* list, which the search's
dynamic programme proposes on a finer grid than the search itself uses. No other check in this
folder runs a solver's optimisation.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.analysis.checks.margins import find_threshold, margin_benefit, margin_grid
from jaxcontract.analysis.checks.menu import (
    CheckedMarket,
    FiguresByCheck,
    largest_fall,
    monotonicity_figure,
)
from jaxcontract.analysis.checks.quadrature import (
    SLICES,
    gauss_over_types,
    slice_types,
    usage_breaks,
)
from jaxcontract.analysis.checks.totals import profit_tolerance
from jaxcontract.lists.results import FiniteMenu
from jaxcontract.lists.search import best_on_grid
from jaxcontract.lists.slopes import InterpolatedBursts
from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import network_profit
from jaxcontract.model.terms import PRICES, SEARCH_TOLERANCE
from jaxcontract.numerics.pytree import Flag, columns

_RIVAL_CUTS = 300
"""The candidate cuts for the rival: more than the search itself takes, and at other places."""
_BOUND_ERROR = 2e-5
"""The share by which `_cutoff_contract_profit` may be off."""


class _Valuation(NamedTuple):
    """What a list's items come to before any fee is paid."""

    share: Array
    """For each item, the probability of its types."""
    network_profit: Array
    """E Π, in which a type that declines counts as 0."""
    device_value: Array
    """E V, in which a type that declines counts as 0."""
    value_at_ends: Array
    """V of each item to its lowest and to its highest type: shape (2, items)."""

    def db_profit(self, fee: Array) -> Array:
        """The database's expected profit with these fees."""
        return self.network_profit - self.device_value + (self.share * fee).sum()

    def highest_fees(self, min_profit: Array) -> Array:
        """Fees that leave the first type `min_profit`, and each later cut's type indifferent."""
        at_lowest, at_highest = self.value_at_ends
        from_item_below = jnp.append(min_profit, at_highest[:-1])
        return jnp.cumsum(at_lowest - from_item_below)


def price_list_figures(
    checked: CheckedMarket, menu: FiniteMenu, may_decline: Flag
) -> FiguresByCheck:
    """Check the price list of one market."""
    market, money = checked.market, checked.money_tolerance
    cuts = jnp.append(menu.lowest_type, market.scheduled.high)

    # As one batch, this list and its rival share their compiled code.
    rival_cuts, rival_reservation = _rival_list(checked, may_decline, len(menu.fee))
    valuations = jax.vmap(_value_list, in_axes=(None, 0, 0))(
        checked, jnp.stack([cuts, rival_cuts]), jnp.stack([menu.reservation, rival_reservation])
    )
    valuation = jax.tree.map(itemgetter(0), valuations)
    rival = jax.tree.map(itemgetter(1), valuations)
    db_profit = valuation.db_profit(menu.fee)
    rival_profit = rival.db_profit(rival.highest_fees(market.min_profit))

    figures = _incentive_figures(checked, menu) | {
        "types": _cuts_figure(checked, menu, cuts, may_decline),
        "accounting": jnp.abs(menu.db_profit + menu.wsd_profit - menu.network_profit) / (3 * money),
        "earnings": _earnings_figure(checked, menu, valuation, db_profit),
        "upper_bound": _upper_bound_figure(checked, menu, may_decline),
        "prices": _prices_figure(checked, menu),
        "near_best": _near_best_figure(checked, menu, db_profit, rival_profit),
        "monotonicity": monotonicity_figure(checked, menu.reservation),
    }
    return {name: figure.clip(min=0) for name, figure in figures.items()}


def _incentive_figures(checked: CheckedMarket, menu: FiniteMenu) -> FiguresByCheck:
    """Check that each item's types prefer it, and that the lowest served keeps just `min_profit`.

    A larger item gains on a smaller one as the type rises. So if the two ends of an item's types
    prefer it, all between them do.
    """
    items, allowed = len(menu.fee), checked.item_tolerance()
    ends = jnp.concatenate([menu.lowest_type, menu.highest_type])[:, None]
    profits = checked.item_value(ends, menu.reservation[None]) - menu.fee[None]
    truthful = profits[jnp.arange(2 * items), jnp.arange(2 * items) % items]

    # Rounded fees can leave an item without types, and the lowest type up to a step for each item.
    has_types = jnp.tile(menu.highest_type > menu.lowest_type, 2)
    temptation = jnp.where(has_types, profits.max(axis=1) - truthful, 0)
    surplus = jnp.where(has_types, truthful - checked.market.min_profit, 0)
    needless_surplus = surplus[has_types.argmax()] - (menu.fee_step or 0) * items
    return {
        "incentive_compatibility": temptation.max() / (2 * allowed),
        "individual_rationality": jnp.maximum(needless_surplus, -surplus.min()) / allowed,
    }


def _cuts_figure(checked: CheckedMarket, menu: FiniteMenu, cuts: Array, may_decline: Flag) -> Array:
    """Check that the items share out the types in order, but for those that may decline."""
    low = checked.market.scheduled.low
    gaps = jnp.abs(menu.highest_type - cuts[1:]).max()
    wrong_start = jnp.where(may_decline, low - cuts[0], jnp.abs(low - cuts[0]))
    worst = jnp.maximum(jnp.maximum(gaps, wrong_start), largest_fall(cuts))
    return worst / checked.spectrum_tolerance


def _earnings_figure(
    checked: CheckedMarket, menu: FiniteMenu, valuation: _Valuation, db_profit: Array
) -> Array:
    """Check the reported profits and shares against those worked out here."""
    errors = [
        menu.db_profit - db_profit,
        menu.wsd_profit - (valuation.network_profit - db_profit),
        menu.network_profit - valuation.network_profit,
    ]
    tolerance = profit_tolerance(checked, valuation.network_profit)
    share_error = jnp.abs(menu.share - valuation.share).max() * checked.money_scale()
    return jnp.maximum(
        jnp.abs(jnp.stack(errors)).max() / tolerance, share_error / checked.money_tolerance
    )


def _upper_bound_figure(checked: CheckedMarket, menu: FiniteMenu, may_decline: Flag) -> Array:
    """Check `upper_bound` against the cutoff contract's profit, and `share_of_bound` against it."""
    money, min_profit = checked.money_tolerance, checked.market.min_profit
    best = _cutoff_contract_profit(checked)
    owed = jnp.where(may_decline, min_profit.clip(max=0), min_profit)
    bound_error = jnp.abs(menu.upper_bound - (best - owed))
    ratio_error = jnp.abs(menu.share_of_bound * menu.upper_bound - menu.db_profit)
    return jnp.maximum(bound_error / (_BOUND_ERROR * best + 2 * money), ratio_error / money)


def _prices_figure(checked: CheckedMarket, menu: FiniteMenu) -> Array:
    """Check that the prices that the list carries, if any, are the market's."""
    top_reservation = checked.money_scale() / checked.market.r
    errors = [jnp.zeros_like(top_reservation)]
    for name in PRICES:
        carried = getattr(menu, name)
        if carried is not None:
            # `min_profit` is an amount of money, and the others are prices for a unit of spectrum.
            units = 1 if name == "min_profit" else top_reservation
            errors.append(jnp.abs(carried - getattr(checked.market, name)) * units)
    return jnp.stack(errors).max() / checked.money_tolerance


def _near_best_figure(
    checked: CheckedMarket, menu: FiniteMenu, db_profit: Array, rival_profit: Array
) -> Array:
    """Check that the rival earns at most `SEARCH_TOLERANCE` more than the list.

    A list with rounded fees is credited with its reported `rounding_loss`, which in turn must not
    lift it far above the better of the two.
    """
    money = checked.money_tolerance
    loss = 0 if menu.fee_step is None or menu.rounding_loss is None else menu.rounding_loss
    best = jnp.maximum(db_profit, rival_profit)
    excess = (db_profit + loss - best) / (2 * SEARCH_TOLERANCE * jnp.abs(best) + money)
    shortfall = rival_profit - db_profit - loss
    return jnp.maximum(excess, shortfall / (SEARCH_TOLERANCE * jnp.abs(rival_profit) + money))


def _value_list(checked: CheckedMarket, cuts: Array, reservation: Array) -> _Valuation:
    """Value a list whose item j goes to the types between cuts j and j + 1.

    The types below the first cut decline.
    """
    types = gauss_over_types(checked.market.scheduled, cuts, usage_breaks(checked.law, reservation))
    # No panel reaches across a cut, so its middle node tells its item. Those that decline get −1.
    middle = types.xi[:, types.xi.shape[1] // 2]
    item = (middle[:, None] >= cuts[None, :-1]).sum(axis=1) - 1
    accepting = types._replace(probability=jnp.where(item[:, None] >= 0, types.probability, 0))
    used = checked.usage(types.xi, reservation[item][:, None] - types.xi)
    used = jax.tree.map(accepting.expect, used)

    takes_item = item[:, None] == jnp.arange(len(reservation))[None]
    share = jnp.where(takes_item, types.probability.sum(axis=1, keepdims=True), 0).sum(axis=0)
    return _Valuation(
        share=share,
        network_profit=network_profit(checked.market, used),
        device_value=checked.value(used),
        value_at_ends=checked.item_value(jnp.stack([cuts[:-1], cuts[1:]]), reservation[None]),
    )


def _rival_list(checked: CheckedMarket, may_decline: Flag, items: int) -> tuple[Array, Array]:
    """The cuts and reservations of the best list of so many items on a grid, by the search."""
    problem = Problem.of(columns(checked.market))
    options = ListOptions(db_bears_risk=checked.db_bears_risk, may_decline=may_decline)
    plan, _ = best_on_grid(
        problem, InterpolatedBursts.of(problem), options, items, items, _RIVAL_CUTS
    )
    cuts, reservation = plan.cuts_and_reservations(problem)
    return cuts[0], reservation[0]


def _cutoff_contract_profit(checked: CheckedMarket) -> Array:
    """The database's profit under the cutoff contract, before it pays `min_profit`.

    With the benefit h and the rent ρ of `checks.margins`, that is the expectation of
    (r − c)·ξ + max(0, h(z) − m·ρ(z)) at each type's best margin z.
    """
    market, types = checked.market, slice_types(checked.market.scheduled)
    threshold = find_threshold(checked, is_cutoff_contract=True)
    shares = jnp.linspace(0, 1, SLICES, dtype=types.mean.dtype) ** 2
    margins = threshold.least_margin + (checked.top_margin - threshold.least_margin) * shares
    grid = margin_grid(checked, threshold, margins)
    benefit = margin_benefit(checked, grid.bursts)
    rent = market.r - market.s + checked.b * grid.bursts.cdf

    log_mills = market.scheduled.log_mills(types.mean)
    below = grid.index_below(log_mills)
    nearest = jnp.stack([below, below + 1])
    gains = benefit[nearest] - jnp.exp(log_mills)[None] * rent[nearest]
    return types.expect((market.r - market.c) * types.mean + gains.max(axis=0).clip(min=0))
