"""`verify`: the checks of `analysis` that suit a solution, its policy and its market's demand."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxcontract.analysis import verify as stages
from jaxcontract.analysis.checks.own import OwnCheck
from jaxcontract.analysis.verify import Verification
from jaxcontract.api.plain import accepted, call
from jaxcontract.engine.compiler import own_settings
from jaxcontract.lists.results import FiniteMenu
from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.market import Market, has_own_demand
from jaxcontract.model.solution import Solution
from jaxcontract.model.terms import CONTRACTS, FINITE_MENU, MOST_ITEMS, Status
from jaxcontract.system.errors import InputError


def verify(market: Market, solution: Solution | FiniteMenu) -> Verification:
    """Check every `ok` row of a solution, at the tolerances of its precision.

    A contract must meet its first- and second-order conditions, take the better branch where K
    jumps, and be incentive compatible over all pairs of types, individually rational and
    monotone. Another policy must meet its own first-order condition and charge no fee. A
    `FiniteMenu` must be incentive compatible for every type, earn what it says, and be within 0.1%
    of a rival list, which the search's own dynamic programme proposes on a finer grid.

    The checks do not use the solvers' equations or integrals. They do share the demand
    distributions and the profit formulas with the solvers, so they cannot find an error in those.
    Rows with any other status than `ok` are not checked.

    The reported profits, mean reservation and cutoff are worked out again from the menu. Where no
    cell between two of its types holds over 2% of the demand, a profit that is off by 0.1% of the
    network's fails, unless that is within the tolerance itself. `profit_allowance` tells how close
    the check of each row was.

    With demand of one's own, a menu must be truthful among its types, have profits that its items
    allow, and earn no less than a rival on a grid. That check shares the solver's tabulated
    demand, and cannot be traced.

    Time grows with the square of the number of types, and memory only with the solution's size.

    Args:
        market: The market that was solved.
        solution: What `solve` or `finite_menu` returned for it.

    Returns:
        A `Verification`, whose figures have the market's shape.

    Raises:
        InputError: The two have different shapes, or `solution` is something else.

    Example:
        >>> market = jc.Market(w=[0.4, 0.5])
        >>> bool(jc.verify(market, jc.solve(market)))
        True
    """
    if not isinstance(solution, Solution | FiniteMenu):
        raise InputError(
            f"Expected what solve or finite_menu returns, not a {type(solution).__name__}. A "
            "sweep's folder is checked by `jaxcontract verify DIR`, and a list from a log by "
            "replay."
        )
    market, shape = accepted(market), jnp.shape(solution.status)
    if market.shape != shape:
        raise InputError(
            f"The market has shape {market.shape}, but the solution is for shape {shape}. "
            "Pass the market that was solved."
        )
    return verify_menus(market, solution, np.full(shape, MOST_ITEMS))


def verify_menus(market: Market, solution: Any, items: np.ndarray) -> Verification:
    """`verify` without its checks of the arguments.

    A sweep stores a price list as a `Solution`, which holds each type's choice. `items` is the most
    items that each row's list may then have.
    """
    if has_own_demand(market):
        return _verify_own(market, solution, items)
    if isinstance(solution, FiniteMenu):
        options = ListOptions(solution.risk == "db", solution.may_decline)
        # With its static fields blanked, one compiled check serves every risk and option.
        menu = replace(solution, risk="", may_decline=False)
        return call(stages.verify_lists, market, menu, options, precision=_precision(solution))

    # Each stage is compiled apart, so that other policies and demand families can share it.
    db_bears_risk, precision = solution.risk == "db", _precision(solution)
    market, rows, is_sound = call(stages.flatten, market, replace(solution, risk="", policy=""))
    law, top_margin = call(stages.law_and_top_margin, market.bursty, market.s, market.c)
    market = replace(market, bursty=stages.LEFT_OUT)
    menus, bookkeeping = call(
        stages.frame, market, rows, top_margin, db_bears_risk, precision=precision
    )
    check_rows = partial(call, stages.check_each_row, replace(menus, law=law), rows)

    if solution.policy in CONTRACTS:
        found = check_rows(solution.policy == "cutoff_contract", check=stages.check_contract)
    elif solution.policy == FINITE_MENU:
        found = check_rows(items.ravel(), check=stages.check_choices)
    elif solution.policy == "no_sharing" and db_bears_risk:
        found = check_rows(False, check=stages.check_no_sharing)
    else:
        found = check_rows(solution.policy == "centralized", check=stages.check_fixed_margin)
    figures, allowance = found
    limits = menus.spectrum_tolerance, menus.money_tolerance, allowance
    return call(stages.collect, figures | bookkeeping, is_sound, solution.status, *limits)


def _verify_own(market: Market, solution: Any, items: np.ndarray) -> Verification:
    """The checks for demand of one's own, which run in NumPy on one market after another."""
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((market, solution))):
        raise InputError(
            "Demand of your own is verified in NumPy. Call verify outside jit or vmap."
        )
    shape, precision, solution = market.shape, _precision(solution), jax.device_get(solution)
    is_checked = np.asarray(solution.status) == Status.OK
    figures, limits = {"finite": np.zeros(shape)}, np.zeros((3, *shape))
    for place in map(tuple, np.argwhere(is_checked)):
        row = vars(jax.tree.map(lambda leaf, at=place: leaf[at], solution))
        one = jax.tree.map(
            lambda leaf, at=place: np.broadcast_to(leaf, shape)[at].astype(float), market
        )
        with own_settings(), np.errstate(all="ignore"):
            check = OwnCheck(one, solution.risk, precision)
            if isinstance(solution, FiniteMenu):
                found, *own_limits = check.price_list(row)
            else:
                most = int(items[place]) if solution.policy == FINITE_MENU else None
                found, *own_limits = check.menu(row, solution.policy, most)
        limits[:, *place] = own_limits
        for name, figure in found.items():
            figures.setdefault(name, np.zeros(shape))[place] = figure
    names = "spectrum_tolerance", "money_tolerance", "profit_allowance"
    fields = dict(zip(names, limits, strict=True), figures=figures, is_checked=is_checked)
    return Verification(**jax.device_put(fields))


def _precision(solution: Solution | FiniteMenu) -> str:
    return jnp.result_type(solution.reservation).name
