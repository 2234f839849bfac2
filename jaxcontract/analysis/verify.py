"""Check a solution against the model's own conditions, without the solver."""

from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.analysis.checks.incentives import incentives, rising_reservations
from jaxcontract.analysis.checks.menu import CheckedMenu, Figures
from jaxcontract.analysis.checks.no_sharing import single_reservation_optimality
from jaxcontract.analysis.checks.optimality import contract_optimality, margin_optimality
from jaxcontract.analysis.checks.report import CHECKS, describe
from jaxcontract.analysis.finite.steps import Terms
from jaxcontract.demand.bursty import Bursty, Law
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.model.grid import even_types
from jaxcontract.model.market import Market, checked
from jaxcontract.model.policies.rule import newsvendor
from jaxcontract.model.solution import Solution
from jaxcontract.model.terms import CONTRACTS, FINITE_MENU, TOLERANCES, Status
from jaxcontract.numerics.pytree import PyTree, Tree, is_concrete, pytree
from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    from jaxcontract.analysis.finite_menu import FiniteMenu

_LEFT_OUT: PyTree = None
"""In place of a demand that a stage does not need, so that all families share its compiled code."""


@pytree
class Verification:
    """What `verify` found. A figure is a violation as a share of what the tolerances allow.

    It is true if no row failed, and prints as a table of each check's worst figure.

    Example:
        >>> market = jc.Market(w=[0.4, 0.9])
        >>> found = jc.verify(market, jc.solve(market))
        >>> print(found.checked, found.skipped, found.worst["first_order"] <= 1)
        1 1 True
    """

    figures: Figures
    """For each check that applies to the policy, every row's figure. Skipped rows have 0."""
    is_checked: Array
    """Which rows were checked: those whose status is `ok`."""
    spectrum_tolerance: Array
    """Each row's tolerance for reservations."""
    money_tolerance: Array
    """And for fees and profits."""

    @property
    def worst(self) -> Figures:
        """Each check's worst figure. It passes up to 1."""
        return {name: self.figures[name].max(initial=0) for name in CHECKS if name in self.figures}

    @property
    def failed(self) -> Array:
        """Which rows fail a check."""
        return reduce(jnp.maximum, self.figures.values()) > 1

    @property
    def checked(self) -> Array:
        """The number of rows checked."""
        return self.is_checked.sum()

    @property
    def skipped(self) -> Array:
        """The number of rows skipped because their status is not `ok`."""
        return (~self.is_checked).sum()

    @property
    def ok(self) -> Array:
        """Whether no row failed. `checked` says how many could have."""
        return ~self.failed.any()

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __repr__(self) -> str:
        if not is_concrete(self.is_checked):
            return f"Verification(figures={self.figures}, is_checked={self.is_checked})"
        worst = {name: float(figure) for name, figure in self.worst.items()}
        return describe(worst, int(self.checked), int(self.skipped), int(self.failed.sum()))


def verify(market: Market, solution: "Solution | FiniteMenu") -> Verification:
    """Check every `ok` row of a solution, at the tolerances of its precision.

    A contract must meet its first- and second-order conditions, take the better branch where K
    jumps, and be incentive compatible over all pairs of types, individually rational and
    monotone. Another policy must meet its own first-order condition and charge no fee. A
    `FiniteMenu` must be incentive compatible for every type, earn what it says, and be within 0.1%
    of the best list on a finer grid.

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
    if not isinstance(solution, Solution):
        from jaxcontract.analysis.finite_menu import FiniteMenu

        if not isinstance(solution, FiniteMenu):
            raise InputError(
                f"Expected what solve or finite_menu returns, not a {type(solution).__name__}. A "
                "sweep's folder is checked by `jaxcontract verify DIR`, and a list from a log by "
                "replay."
            )
    market, shape = checked(market), jnp.shape(solution.status)
    if market.shape != shape:
        raise InputError(
            f"The market has shape {market.shape}, but the solution is for shape {shape}. "
            "Pass the market that was solved."
        )
    precision = jnp.result_type(solution.reservation).name
    if not isinstance(solution, Solution):
        terms = Terms(db_bears_risk=solution.risk == "db", may_decline=solution.may_decline)
        return _verify_lists(
            market, replace(solution, risk="", may_decline=False), terms, precision
        )
    # Each stage is compiled apart, so that rows of other kinds can share it.
    market, rows, is_sound = _flatten(market, replace(solution, risk="", policy=""))
    law, top_margin = _top_margin(market.bursty, market.s, market.c)
    db_bears_risk = solution.risk == "db"
    menu, figures = _frame(
        replace(market, bursty=_LEFT_OUT), rows, top_margin, db_bears_risk, precision
    )
    menu = menu._replace(market=replace(market, scheduled=_LEFT_OUT, bursty=_LEFT_OUT), law=law)

    if solution.policy in CONTRACTS:
        figures |= _check_contracts(menu, solution.policy == "cutoff_contract")
    elif solution.policy == FINITE_MENU:
        figures |= _check_choices(menu)
    elif solution.policy == "no_sharing" and db_bears_risk:
        figures |= _check_single_reservations(menu, market.scheduled)
    else:
        figures |= _check_margins(menu, solution.policy == "centralized")
    tolerances = menu.spectrum_tolerance, menu.money_tolerance
    return _collect(figures, is_sound, solution.status, *tolerances)


@jax.jit
def _flatten(market: Market, solution: Solution) -> tuple[Market, Solution, Array]:
    """`_in_rows`, where a row counts as valid only if its answers are finite."""
    market, rows, is_valid = _in_rows(market, solution)
    items = rows.xi + rows.reservation + rows.fee
    totals = rows.db_profit + rows.wsd_profit + rows.network_profit + rows.mean_reservation
    return market, rows, is_valid & jnp.isfinite(items).all(-1) & jnp.isfinite(totals)


def _in_rows(market: Market, solution: Tree) -> tuple[Market, Tree, Array]:
    """Both with one axis of rows, in the widest precision, and which rows are valid."""
    market, solution = lax.stop_gradient((market, solution))
    market, status = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), market).prepared()
    rows = jax.tree.map(
        lambda leaf: leaf.reshape(status.size, *leaf.shape[status.ndim :]).astype(float), solution
    )
    return jax.tree.map(jnp.ravel, market), rows, status.ravel() == Status.OK


@jax.jit
def _top_margin(bursty: Bursty, s: Array, c: Array) -> tuple[Law, Array]:
    """Bursty demand's law, and the centralized margin."""
    return bursty.law(), newsvendor(bursty.law(), s, c).margin


@partial(jax.jit, static_argnames="precision")
def _frame(
    market: Market, rows: Solution, top_margin: Array, db_bears_risk: Array, precision: str
) -> tuple[CheckedMenu, Figures]:
    """Each row's menu on types worked out afresh, and the checks of its bookkeeping."""
    low, high = market.scheduled.low, market.scheduled.high
    spectrum = TOLERANCES[precision].reservation * (high + top_margin)
    money = TOLERANCES[precision].money * (high + top_margin) * market.r
    xi = even_types(low[:, None], high[:, None], rows.xi.shape[-1])

    def log_mills_around(scheduled: Scheduled, xi: Array, tolerance: Array) -> Array:
        distance = jnp.stack([4 * jnp.finfo(precision).eps * xi, jnp.full_like(xi, tolerance)])
        types = jnp.stack([xi[None] - distance, xi[None] + distance], axis=1)
        return scheduled.log_mills(types.clip(scheduled.low, scheduled.high))

    log_mills = jax.vmap(log_mills_around)(market.scheduled, xi, spectrum)
    menu = CheckedMenu(
        market=market,
        law=_LEFT_OUT,
        xi=xi,
        reservation=rows.reservation,
        fee=rows.fee,
        log_mills=log_mills[:, 0],
        log_mills_nearby=log_mills[:, 1],
        top_margin=top_margin,
        spectrum_tolerance=spectrum,
        money_tolerance=money,
        db_bears_risk=jnp.full(len(xi), db_bears_risk),
    )
    imbalance = rows.db_profit + rows.wsd_profit - rows.network_profit
    return menu, {
        "types": jnp.abs(rows.xi - xi).max(-1) / spectrum,
        "accounting": jnp.abs(imbalance) / (3 * money),
    }


@jax.jit
def _check_contracts(menus: CheckedMenu, has_cutoff: Array) -> Figures:
    return lax.map(lambda menu: contract_optimality(menu, has_cutoff) | incentives(menu), menus)


@jax.jit
def _check_choices(menus: CheckedMenu) -> Figures:
    return lax.map(incentives, menus)


@partial(jax.jit, static_argnames="precision")
def _verify_lists(market: Market, menu: "FiniteMenu", terms: Terms, precision: str) -> Verification:
    # Here, since other checks should not wait for Optax to load.
    from jaxcontract.analysis.checks.price_list import price_list_figures

    market, rows, is_valid = _in_rows(market, menu)
    check = partial(price_list_figures, terms=terms, tolerance=TOLERANCES[precision])
    figures, *tolerances = lax.map(lambda row: check(*row), (market, rows))
    return _collect(figures, is_valid, menu.status, *tolerances)


@jax.jit
def _check_margins(menus: CheckedMenu, centralized: Array) -> Figures:
    return lax.map(lambda menu: _assigned(menu, margin_optimality(menu, centralized)), menus)


@jax.jit
def _check_single_reservations(menus: CheckedMenu, scheduled: Scheduled) -> Figures:
    rows = menus, scheduled
    return lax.map(lambda row: _assigned(row[0], single_reservation_optimality(*row)), rows)


def _assigned(menu: CheckedMenu, first_order: Array) -> Figures:
    """All figures of a policy under which devices have no choice."""
    fees = jnp.abs(menu.fee).max() / menu.money_tolerance
    return {"first_order": first_order, "monotonicity": rising_reservations(menu), "no_fee": fees}


@jax.jit
def _collect(
    figures: Figures, is_sound: Array, status: Array, spectrum: Array, money: Array
) -> Verification:
    """Back in the batch's shape. A figure that could not be computed is a failure."""
    is_checked = status == Status.OK
    figures = figures | {"finite": jnp.where(is_sound, 0, jnp.inf)}

    def tidy(figure: Array) -> Array:
        figure = jnp.where(jnp.isnan(figure), jnp.inf, figure).reshape(status.shape)
        return jnp.where(is_checked, figure, 0)

    return Verification(
        figures=jax.tree.map(tidy, figures),
        is_checked=is_checked,
        spectrum_tolerance=spectrum.reshape(status.shape),
        money_tolerance=money.reshape(status.shape),
    )
