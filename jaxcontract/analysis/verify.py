"""The stages that check a solution against the model's own conditions, without the solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcontract.analysis.checks.incentives import incentives, rising_reservations
from jaxcontract.analysis.checks.margins import cutoff_figure, find_entry
from jaxcontract.analysis.checks.menu import CheckedMarket, CheckedMenu, Figures
from jaxcontract.analysis.checks.no_sharing import check_single_reservation
from jaxcontract.analysis.checks.optimality import contract_optimality, margin_optimality
from jaxcontract.analysis.checks.report import CHECKS, USUAL_ALLOWANCE, describe
from jaxcontract.analysis.checks.totals import (
    Totals,
    compare_totals,
    contract_totals,
    fixed_margin_totals,
    price_list_totals,
    profit_tolerance,
)
from jaxcontract.demand.bursty import Bursty, Law
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.grid import even_types
from jaxcontract.model.market import Market
from jaxcontract.model.policies.rule import newsvendor
from jaxcontract.model.solution import Solution
from jaxcontract.model.terms import TOLERANCES, Status
from jaxcontract.numerics.pytree import Flag, Number, PyTree, Tree, is_concrete, pytree

if TYPE_CHECKING:
    from jaxcontract.lists.results import FiniteMenu

LEFT_OUT: PyTree = None
"""In place of a demand that a stage does not need, so that all families share its compiled code."""

_RowCheck = Callable[[CheckedMenu, Array, Array], tuple[Figures, Totals]]
"""From a menu, its reported cutoff and an option of its policy, to its figures and its totals."""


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
    """Each row's tolerance for fees and profits."""
    profit_allowance: Number = 0.0
    """For each row, the greatest error in a profit that may pass, as a share of the network's
    profit. Few types or float32 can widen it beyond 0.001, and the report then says so."""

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
        allowance = np.asarray(self.profit_allowance)
        counts = self.checked, self.skipped, self.failed.sum(), (allowance > USUAL_ALLOWANCE).sum()
        checked, skipped, failed, widened = map(int, counts)
        return describe(worst, checked, skipped, failed, widened, allowance.max(initial=0))


@jax.jit
def flatten(market: Market, solution: Solution) -> tuple[Market, Solution, Array]:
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
def law_and_top_margin(bursty: Bursty, s: Array, c: Array) -> tuple[Law, Array]:
    """Bursty demand's law, and the centralized margin."""
    return bursty.law(), newsvendor(bursty.law(), s, c).margin


def _with_tolerances(
    market: Market, law: Law, top_margin: Array, db_bears_risk: Flag, precision: str
) -> CheckedMarket:
    top_reservation = market.scheduled.high + top_margin
    return CheckedMarket(
        market=market,
        law=law,
        top_margin=top_margin,
        spectrum_tolerance=TOLERANCES[precision].reservation * top_reservation,
        money_tolerance=TOLERANCES[precision].money * top_reservation * market.r,
        rounding=jnp.full_like(top_margin, jnp.finfo(precision).eps),
        db_bears_risk=jnp.full(top_margin.shape, db_bears_risk),
    )


@partial(jax.jit, static_argnames="precision")
def frame(
    market: Market, rows: Solution, top_margin: Array, db_bears_risk: Array, precision: str
) -> tuple[CheckedMenu, Figures]:
    """Each row's menu on types worked out afresh, and the checks of its bookkeeping."""
    scheduled = market.scheduled
    # The later stages then compile once for all families that equal a member of one.
    market = replace(market, scheduled=scheduled.canonical())
    markets = _with_tolerances(market, LEFT_OUT, top_margin, db_bears_risk, precision)
    xi = even_types(scheduled.low[:, None], scheduled.high[:, None], rows.xi.shape[-1])

    def log_mills_around(scheduled: Scheduled, xi: Array, tolerance: Array) -> Array:
        distance = jnp.stack([4 * jnp.finfo(precision).eps * xi, jnp.full_like(xi, tolerance)])
        types = jnp.stack([xi[None] - distance, xi[None] + distance], axis=1)
        return scheduled.log_mills(types.clip(scheduled.low, scheduled.high))

    log_mills = jax.vmap(log_mills_around)(scheduled, xi, markets.spectrum_tolerance)
    menus = CheckedMenu(
        **vars(markets),
        xi=xi,
        reservation=rows.reservation,
        fee=rows.fee,
        log_mills=log_mills[:, 0],
        log_mills_nearby=log_mills[:, 1],
    )
    imbalance = rows.db_profit + rows.wsd_profit - rows.network_profit
    return menus, {
        "types": jnp.abs(rows.xi - xi).max(-1) / menus.spectrum_tolerance,
        "accounting": jnp.abs(imbalance) / (3 * menus.money_tolerance),
    }


@partial(jax.jit, static_argnames="check")
def check_each_row(
    menus: CheckedMenu, rows: Solution, option: ArrayLike, check: _RowCheck
) -> tuple[Figures, Array]:
    """All figures of one kind of policy, and the allowance for profits. Rows go one at a time.

    The `option` is passed on to the `check`, whose last argument says what it means there.
    """

    def one(row: tuple[CheckedMenu, Solution, Array]) -> tuple[Figures, Array]:
        menu, reported, option = row
        figures, totals = check(menu, reported.cutoff, option)
        of_totals, allowance = compare_totals(menu, totals, reported)
        return figures | of_totals, _share_of(totals.network_profit.mean(), allowance)

    return lax.map(one, (menus, rows, jnp.broadcast_to(option, rows.cutoff.shape)))


def check_contract(menu: CheckedMenu, cutoff: Array, has_cutoff: Array) -> tuple[Figures, Totals]:
    entry = find_entry(menu, has_cutoff)
    figures = contract_optimality(menu, has_cutoff) | incentives(menu)
    return figures | {"cutoff": cutoff_figure(menu, entry, cutoff)}, contract_totals(menu, entry)


def check_choices(menu: CheckedMenu, cutoff: Array, items: Array) -> tuple[Figures, Totals]:
    return incentives(menu) | _no_cutoff(cutoff), price_list_totals(menu, items)


def check_fixed_margin(
    menu: CheckedMenu, cutoff: Array, centralized: Array
) -> tuple[Figures, Totals]:
    return _assigned(menu, cutoff, margin_optimality(menu, centralized)), fixed_margin_totals(menu)


def check_no_sharing(menu: CheckedMenu, cutoff: Array, _: Array) -> tuple[Figures, Totals]:
    first_order, totals = check_single_reservation(menu)
    return _assigned(menu, cutoff, first_order), totals


def _assigned(menu: CheckedMenu, cutoff: Array, first_order: Array) -> Figures:
    """The figures of a policy under which devices have no choice."""
    return _no_cutoff(cutoff) | {
        "first_order": first_order,
        "monotonicity": rising_reservations(menu),
        "no_fee": jnp.abs(menu.fee).max() / menu.money_tolerance,
    }


def _no_cutoff(cutoff: Array) -> Figures:
    return {"cutoff": jnp.where(jnp.isnan(cutoff), 0, jnp.full_like(cutoff, jnp.inf))}


@partial(jax.jit, static_argnames="precision")
def verify_lists(
    market: Market, menu: "FiniteMenu", terms: ListOptions, precision: str
) -> Verification:
    # Here, since other checks should not wait for Optax to load.
    from jaxcontract.analysis.checks.price_list import price_list_figures

    market, rows, is_valid = _in_rows(market, menu)
    law, top_margin = law_and_top_margin(market.bursty, market.s, market.c)
    markets = _with_tolerances(market, law, top_margin, terms.db_bears_risk, precision)
    check = partial(price_list_figures, may_decline=terms.may_decline)
    figures = lax.map(lambda row: check(*row), (markets, rows))
    tolerances = markets.spectrum_tolerance, markets.money_tolerance
    allowance = _share_of(rows.network_profit, profit_tolerance(markets, rows.network_profit))
    return collect(figures, is_valid, menu.status, *tolerances, allowance)


def _share_of(network_profit: Array, amount: Array) -> Array:
    """A list that all types decline earns exactly 0, and leaves no doubt."""
    return jnp.where(network_profit == 0, 0, amount / jnp.abs(network_profit))


@jax.jit
def collect(
    figures: Figures,
    is_sound: Array,
    status: Array,
    spectrum: Array,
    money: Array,
    allowance: Array,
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
        profit_allowance=tidy(jnp.where(jnp.isnan(allowance), 0, allowance)),
    )
