"""A price list must be what it says, and no other may earn noticeably more."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.analysis.checks.incentives import largest_fall
from jaxcontract.analysis.checks.margins import benefit, find_entry, ladder
from jaxcontract.analysis.checks.menu import CheckedMarket, Figures
from jaxcontract.analysis.checks.quadrature import SLICES, breaks_below, panels, slices
from jaxcontract.analysis.checks.totals import profit_tolerance
from jaxcontract.lists.results import FiniteMenu
from jaxcontract.lists.search import plan_on_grid
from jaxcontract.lists.sketch import Sketch
from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import network_profit
from jaxcontract.model.terms import PRICES, SEARCH_TOLERANCE
from jaxcontract.numerics.pytree import Flag, columns

_CUTS = 300
"""More than the search itself takes, and at other places."""
_BOUND_ERROR = 2e-5
"""The share of the cutoff contract's surplus by which `_best_surplus` may be off."""


class _Takings(NamedTuple):
    """What a list's items come to before any fee is paid."""

    share: Array
    """For each item, the probability of its types."""
    network_profit: Array
    device_value: Array
    at_ends: Array
    """V of each item for its lowest and for its highest type: shape (2, items)."""


def price_list_figures(checked: CheckedMarket, menu: FiniteMenu, may_decline: Flag) -> Figures:
    """For one market."""
    market, items = checked.market, len(menu.fee)
    spectrum, money = checked.spectrum_tolerance, checked.money_tolerance
    low, high = market.scheduled.low, market.scheduled.high
    scale = checked.money_scale()

    # A larger item gains on a smaller one as the type rises. So if the two ends of an item's
    # types prefer it, all between them do.
    ends = jnp.concatenate([menu.lowest_type, menu.highest_type])[:, None]
    kept = checked.value(checked.usage(ends, menu.reservation[None] - ends)) - menu.fee[None]
    own = kept[jnp.arange(2 * items), jnp.arange(2 * items) % items]
    surplus = own - market.min_profit
    # Rounded fees can leave an item without types, and the lowest type up to a step for each item.
    has_types = jnp.tile(menu.highest_type > menu.lowest_type, 2)
    spare = jnp.where(has_types, surplus, 0)[has_types.argmax()]
    overpaid = jnp.maximum(
        spare - (menu.fee_step or 0) * items, -jnp.where(has_types, surplus, 0).min()
    )

    cuts = jnp.append(menu.lowest_type, high)
    gaps = jnp.abs(menu.highest_type - cuts[1:]).max()
    unserved = jnp.where(may_decline, low - cuts[0], jnp.abs(low - cuts[0]))

    # As one batch, this list and its rival share their compiled code.
    lists = zip((cuts, menu.reservation), _rival(checked, may_decline, items), strict=True)
    both = jax.vmap(lambda *each: _takings(checked, *each))(*map(jnp.stack, lists))
    taken, rival = (_Takings(*(each[which] for each in both)) for which in (0, 1))
    db_profit = _db_profit(taken, menu.fee)
    rival_profit = _db_profit(rival, _highest_fees(rival, market.min_profit))
    errors = [
        menu.db_profit - db_profit,
        menu.wsd_profit - (taken.network_profit - db_profit),
        menu.network_profit - taken.network_profit,
    ]
    share_error = jnp.abs(menu.share - taken.share).max() * scale / money

    best_surplus = _best_surplus(checked)
    owed = jnp.where(may_decline, market.min_profit.clip(max=0), market.min_profit)
    bound_error = jnp.abs(menu.upper_bound - (best_surplus - owed))
    ratio_error = jnp.abs(menu.share_of_bound * menu.upper_bound - menu.db_profit)

    allowed, for_profits = checked.item_tolerance(), profit_tolerance(checked, taken.network_profit)
    # A rounded list is judged with what its rounding cost, which must not lift it above the best.
    lost = 0 if menu.fee_step is None or menu.rounding_loss is None else menu.rounding_loss
    unrounded = jnp.maximum(db_profit, rival_profit)
    excess = (db_profit + lost - unrounded) / (2 * SEARCH_TOLERANCE * jnp.abs(unrounded) + money)
    figures = {
        "types": jnp.maximum(jnp.maximum(gaps, unserved), largest_fall(cuts)) / spectrum,
        "accounting": jnp.abs(menu.db_profit + menu.wsd_profit - menu.network_profit) / (3 * money),
        "earnings": jnp.maximum(jnp.abs(jnp.stack(errors)).max() / for_profits, share_error),
        "upper_bound": jnp.maximum(
            bound_error / (_BOUND_ERROR * best_surplus + 2 * money), ratio_error / money
        ),
        "prices": _price_error(checked, menu, scale) / money,
        "near_best": jnp.maximum(
            excess,
            (rival_profit - db_profit - lost) / (SEARCH_TOLERANCE * jnp.abs(rival_profit) + money),
        ),
        "incentive_compatibility": jnp.where(has_types, kept.max(axis=1) - own, 0).max()
        / (2 * allowed),
        "individual_rationality": overpaid / allowed,
        "monotonicity": largest_fall(menu.reservation) / (2 * spectrum),
    }
    return {name: figure.clip(min=0) for name, figure in figures.items()}


def _takings(checked: CheckedMarket, cuts: Array, reservation: Array) -> _Takings:
    """Item j goes to the types between cuts j and j + 1, and those below the first cut decline."""
    types = panels(checked.market.scheduled, cuts, breaks_below(checked.law, reservation))
    middle = types.xi[:, types.xi.shape[1] // 2]
    item = (middle[:, None] >= cuts[None, :-1]).sum(axis=1) - 1
    accepting = types._replace(probability=jnp.where(item[:, None] >= 0, types.probability, 0))
    used = checked.usage(types.xi, reservation[item][:, None] - types.xi)
    used = jax.tree.map(accepting.expect, used)

    is_own = item[:, None] == jnp.arange(len(reservation))[None]
    share = jnp.where(is_own, types.probability.sum(axis=1, keepdims=True), 0).sum(axis=0)
    ends = jnp.stack([cuts[:-1], cuts[1:]])
    at_ends = checked.value(checked.usage(ends, reservation[None] - ends))
    return _Takings(share, network_profit(checked.market, used), checked.value(used), at_ends)


def _db_profit(taken: _Takings, fee: Array) -> Array:
    return taken.network_profit - taken.device_value + (taken.share * fee).sum()


def _highest_fees(taken: _Takings, min_profit: Array) -> Array:
    """They leave the first type `min_profit`, and each later item's lowest type indifferent."""
    at_lowest, at_highest = taken.at_ends
    before = jnp.append(min_profit, at_highest[:-1])
    return jnp.cumsum(at_lowest - before)


def _rival(checked: CheckedMarket, may_decline: Flag, items: int) -> tuple[Array, Array]:
    """The cuts and reservations of another list. The search proposes it, but does not value it."""
    problem = Problem.of(columns(checked.market))
    terms = ListOptions(db_bears_risk=checked.db_bears_risk, may_decline=may_decline)
    cuts, reservation = plan_on_grid(problem, Sketch.of(problem), terms, items, items, _CUTS)[
        0
    ].unfold(problem)
    return cuts[0], reservation[0]


def _best_surplus(checked: CheckedMarket) -> Array:
    """The database's profit under the cutoff contract, before it pays `min_profit`.

    That is the expectation of (r − c)·ξ + h(z) − m·ρ(z), at each type's best margin or at none.
    """
    market, types = checked.market, slices(checked.market.scheduled)
    entry = find_entry(checked, has_cutoff=True)
    shares = jnp.linspace(0, 1, SLICES, dtype=types.mean.dtype) ** 2
    margins = entry.least_margin + (checked.top_margin - entry.least_margin) * shares
    rungs = ladder(checked, entry, margins)

    log_mills = market.scheduled.log_mills(types.mean)
    below = rungs.rung_below(log_mills)
    nearest = jnp.stack([below, below + 1])
    rent = market.r - market.s + checked.usage_margin() * rungs.point.cdf
    gains = benefit(checked, rungs.point)[nearest] - jnp.exp(log_mills)[None] * rent[nearest]
    return types.expect((market.r - market.c) * types.mean + gains.max(axis=0).clip(min=0))


def _price_error(checked: CheckedMarket, menu: FiniteMenu, scale: Array) -> Array:
    """How much money the prices that the list carries, if any, are from the market's."""
    errors = [jnp.zeros_like(scale)]
    for name in PRICES:
        if (carried := getattr(menu, name)) is not None:
            units = 1 if name == "min_profit" else scale / checked.market.r
            errors.append(jnp.abs(carried - getattr(checked.market, name)) * units)
    return jnp.stack(errors).max()
