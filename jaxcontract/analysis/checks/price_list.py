"""A price list must be what it says, and no other may earn noticeably more."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.analysis.checks.incentives import largest_fall
from jaxcontract.analysis.checks.menu import Figures
from jaxcontract.analysis.finite.price_list import earnings
from jaxcontract.analysis.finite.search import plan_on_grid
from jaxcontract.analysis.finite.steps import Terms
from jaxcontract.analysis.finite_menu import FiniteMenu
from jaxcontract.model.market import Market
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import device_value, usage
from jaxcontract.model.terms import SEARCH_TOLERANCE, Tolerance
from jaxcontract.numerics.pytree import columns

_CUTS = 300
"""More than the search itself takes, and at other places."""


def price_list_figures(
    market: Market, menu: FiniteMenu, terms: Terms, tolerance: Tolerance
) -> tuple[Figures, Array, Array]:
    """For one prepared market. Also returns its tolerances for spectrum and for money."""
    problem, menu = (
        Problem.of(columns(market)),
        jax.tree.map(lambda leaf: leaf.reshape(1, -1), menu),
    )
    market, items = problem.market, menu.fee.shape[1]
    low, high = market.scheduled.low, market.scheduled.high
    spectrum = tolerance.reservation * problem.top_reservation
    money = tolerance.money * market.r * problem.top_reservation
    allowed = money + market.s * spectrum

    # A larger item gains on a smaller one as the type rises. So if the two ends of an item's
    # types prefer it, all between them do.
    ends = jnp.concatenate([menu.lowest_type, menu.highest_type], axis=1).T
    used = usage(problem.law, ends, menu.reservation - ends)
    kept = device_value(market, terms.db_bears_risk, used) - menu.fee
    own = kept[jnp.arange(2 * items), jnp.arange(2 * items) % items]
    surplus = own - market.min_profit[0]
    surplus = jnp.where(menu.share.any(), surplus, surplus.clip(min=0))  # all may decline

    cuts = jnp.concatenate([menu.lowest_type, high], axis=1)
    gaps = jnp.abs(menu.highest_type - cuts[:, 1:]).max()
    unserved = jnp.where(terms.may_decline, low - cuts[:, :1], jnp.abs(low - cuts[:, :1]))
    earned = earnings(problem, terms.db_bears_risk, cuts, menu.reservation)
    db_profit = earned.db_profit + (earned.share * (menu.fee - earned.fee)).sum()
    errors = menu.db_profit - db_profit, menu.network_profit - earned.network_profit
    share_error = jnp.abs(menu.share - earned.share).max() / tolerance.money

    rival, _ = plan_on_grid(problem, terms, items, items, _CUTS)
    other = earnings(problem, terms.db_bears_risk, *rival.unfold(problem)).db_profit
    figures = {
        "types": jnp.maximum(jnp.maximum(gaps, unserved), largest_fall(cuts[0])) / spectrum,
        "accounting": jnp.abs(menu.db_profit + menu.wsd_profit - menu.network_profit) / (3 * money),
        "earnings": jnp.maximum(jnp.abs(jnp.stack(errors)).max() / (2 * money), share_error),
        "near_best": (other - db_profit) / (SEARCH_TOLERANCE * jnp.abs(other) + money),
        "incentive_compatibility": (kept.max(axis=1) - own).max() / (2 * allowed),
        "individual_rationality": jnp.maximum(-surplus.min(), jnp.abs(surplus[0])) / allowed,
        "monotonicity": largest_fall(menu.reservation[0]) / (2 * spectrum),
    }
    figures = {name: figure.reshape(()).clip(min=0) for name, figure in figures.items()}
    return figures, spectrum[0, 0], money[0, 0]
