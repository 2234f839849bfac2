"""The compiled stages of `verify`, which checks a solution against the model's own conditions.

`verify` tests the solvers' optimisation and integration, and not their model: an error in code that
both use would pass. For every kind of row it takes the status as given, and checks only `ok` rows.

**A `Solution` with built-in families** shares with the solvers

- the preparation of the market, and the even grid of types;
- the distributions: G, g and L, and the types' density, bulk and m;
- the formulas for usage, Π and V in `model.profits`;
- the centralized margin, which scales the tolerances and bounds the checks' searches.

It uses none of the solvers' equations or integrals. First- and second-order conditions come from
`jax.grad` of the objective, rival margins and the cutoff from grid searches, incentives from all
pairs of types, and the profits and mean reservation from the checks' own quadrature.

**A `FiniteMenu` with built-in families** shares all of the above. Also, the rival that it must
nearly match is proposed by the search's own dynamic programme, on a finer grid. The rival's fees,
both lists' shares and profits, the incentives and the upper bound are worked out anew, but a
reported `rounding_loss` is not. A price list that a sweep stored as a menu has no rival, and is
checked for its incentives and totals.

**Demand of one's own** is checked by `checks.own` in place of these stages. It shares only the
tabulated survival functions, and the public distribution functions of a built-in family beside
them. Its profit formulas and its rival's dynamic programme are separate code. It does not check a
cutoff, and asks of an upper bound only that the profit is not above it.

A `Solution` goes through `flatten`, `law_and_top_margin`, `frame`, `check_each_row` and `collect`,
in that order. Each stage is compiled apart, so that other families and policies can share it. A
`FiniteMenu` has the one stage `verify_lists`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcontract.analysis.checks.margins import cutoff_figure, find_threshold
from jaxcontract.analysis.checks.menu import (
    CheckedMarket,
    CheckedMenu,
    FiguresByCheck,
    incentive_figures,
    monotonicity_figure,
)
from jaxcontract.analysis.checks.optimality import (
    contract_optimality,
    fixed_margin_optimality,
    fixed_reservation_optimality,
)
from jaxcontract.analysis.checks.price_list import price_list_figures
from jaxcontract.analysis.checks.report import CHECKS, USUAL_ALLOWANCE, describe
from jaxcontract.analysis.checks.totals import (
    TotalBounds,
    compare_totals,
    contract_totals,
    exact_totals,
    fixed_margin_totals,
    price_list_totals,
    profit_tolerance,
)
from jaxcontract.demand.bursty import Bursty, Law
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.lists.results import FiniteMenu
from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.grid import even_types
from jaxcontract.model.market import Market
from jaxcontract.model.policies.rule import newsvendor
from jaxcontract.model.solution import Solution
from jaxcontract.model.terms import TOLERANCES, Status
from jaxcontract.numerics.pytree import Flag, Number, PyTree, Tree, is_concrete, pytree

LEFT_OUT: PyTree = None
"""Stands for a demand that a stage does not need, so that all families share its compiled code."""

_PolicyCheck = Callable[[CheckedMenu, Array, Array], tuple[FiguresByCheck, TotalBounds]]
"""Checks one row of one kind of policy. It takes the menu, the reported cutoff and an option of the
policy, and returns the figures and bounds on the totals."""


@pytree
class Verification:
    """What `verify` found, for one market or a batch.

    Each check gives each row a *figure*: its worst violation as a share of what the tolerances
    allow. A figure of at most 1 passes. A `Verification` is true if no row failed, and prints as a
    table of each check's worst figure.

    Example:
        >>> market = jc.Market(w=[0.4, 0.9])
        >>> found = jc.verify(market, jc.solve(market))
        >>> print(found.checked, found.skipped, found.worst["first_order"] <= 1)
        1 1 True
    """

    figures: dict[str, Array]
    """For each check that applies to the policy, every row's figure, in the market's shape. A
    skipped row has 0, and a figure that could not be computed is infinite."""
    is_checked: Array
    """Whether each row was checked. Only the rows whose status is `ok` are."""
    spectrum_tolerance: Array
    """The error that each row's reservations may have, in units of spectrum."""
    money_tolerance: Array
    """The error that each row's fees and profits may have, in units of money."""
    profit_allowance: Number = 0.0
    """For each row, the greatest error in a profit that may pass, as a share of the network's
    profit. Few types or float32 can widen it beyond 0.001, and the report then says so."""

    @property
    def worst(self) -> dict[str, Array]:
        """Each check's greatest figure over all rows. The check passed if that is at most 1."""
        return {name: self.figures[name].max(initial=0) for name in CHECKS if name in self.figures}

    @property
    def failed(self) -> Array:
        """Whether each row failed any check, in the market's shape."""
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
        """Whether no row failed. That is also true if no row was checked, so see `checked` too."""
        return ~self.failed.any()

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __repr__(self) -> str:
        if not is_concrete(self.is_checked):
            return f"Verification(figures={self.figures}, is_checked={self.is_checked})"
        allowance = np.asarray(self.profit_allowance)
        return describe(
            worst={name: float(figure) for name, figure in self.worst.items()},
            checked=int(self.checked),
            skipped=int(self.skipped),
            failed=int(self.failed.sum()),
            widened=int((allowance > USUAL_ALLOWANCE).sum()),
            widest=allowance.max(initial=0),
        )


@jax.jit
def flatten(market: Market, solution: Solution) -> tuple[Market, Solution, Array]:
    """Give a market and its solution one axis of rows, in the widest floats that JAX allows.

    Returns:
        The prepared market, the solution, and whether each row is *sound*: its setting is valid
        and its answers are finite.
    """
    market, rows, is_valid = _in_rows(market, solution)
    items = rows.xi + rows.reservation + rows.fee
    totals = rows.db_profit + rows.wsd_profit + rows.network_profit + rows.mean_reservation
    return market, rows, is_valid & jnp.isfinite(items).all(-1) & jnp.isfinite(totals)


@jax.jit
def law_and_top_margin(bursty: Bursty, s: Array, c: Array) -> tuple[Law, Array]:
    """The law of bursty demand, and the centralized margin G⁻¹(1 − c/s)."""
    law = bursty.law()
    return law, newsvendor(law, s, c).margin


@partial(jax.jit, static_argnames="precision")
def frame(
    market: Market, rows: Solution, top_margin: Array, db_bears_risk: Array, precision: str
) -> tuple[CheckedMenu, FiguresByCheck]:
    """Put each row's menu on types worked out afresh, with the tolerances of its `precision`.

    Returns:
        The menus, whose `law` is `LEFT_OUT` for the caller to fill in, and the figures of the
        checks `types` and `accounting`.
    """
    scheduled = market.scheduled
    # The later stages then compile once for all families that equal a member of one.
    market = replace(market, scheduled=scheduled.canonical())
    markets = _with_tolerances(market, LEFT_OUT, top_margin, db_bears_risk, precision)
    xi = even_types(scheduled.low[:, None], scheduled.high[:, None], rows.xi.shape[-1])

    def log_mills_around(scheduled: Scheduled, xi: Array, tolerance: Array) -> Array:
        """log m of one row, with the axes (rounding error or tolerance, below or above, type)."""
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
    menus: CheckedMenu, rows: Solution, option: ArrayLike, check: _PolicyCheck
) -> tuple[FiguresByCheck, Array]:
    """Apply a policy's check to one row after another, and compare each row's reported totals.

    Args:
        menus: What `frame` returned, with the law filled in.
        rows: The solution, from `flatten`.
        option: The last argument of `check`, for all rows or for each.
        check: `check_contract`, `check_choices`, `check_fixed_margin` or `check_no_sharing`.

    Returns:
        The figures of each row, and its `Verification.profit_allowance`.
    """

    def check_row(row: tuple[CheckedMenu, Solution, Array]) -> tuple[FiguresByCheck, Array]:
        menu, reported, option = row
        figures, bounds = check(menu, reported.cutoff, option)
        total_figures, allowance = compare_totals(menu, bounds, reported)
        return figures | total_figures, _as_share(allowance, bounds.network_profit.mean())

    return lax.map(check_row, (menus, rows, jnp.broadcast_to(option, rows.cutoff.shape)))


def check_contract(
    menu: CheckedMenu, cutoff: Array, is_cutoff_contract: Array
) -> tuple[FiguresByCheck, TotalBounds]:
    """Check one row of `contract` or `cutoff_contract`."""
    threshold = find_threshold(menu, is_cutoff_contract)
    figures = contract_optimality(menu, is_cutoff_contract) | incentive_figures(menu)
    figures["cutoff"] = cutoff_figure(menu, threshold, cutoff)
    return figures, contract_totals(menu, threshold)


def check_choices(
    menu: CheckedMenu, cutoff: Array, items: Array
) -> tuple[FiguresByCheck, TotalBounds]:
    """Check one row that shows each type's choice from a price list of at most so many `items`."""
    figures = incentive_figures(menu) | {"cutoff": _no_cutoff_figure(cutoff)}
    return figures, price_list_totals(menu, items)


def check_fixed_margin(
    menu: CheckedMenu, cutoff: Array, is_centralized: Array
) -> tuple[FiguresByCheck, TotalBounds]:
    """Check one row of `centralized` or `symmetric`, or of `no_sharing` with the risk `wsd`."""
    first_order = fixed_margin_optimality(menu, is_centralized)
    return _assignment_figures(menu, cutoff, first_order), fixed_margin_totals(menu)


def check_no_sharing(
    menu: CheckedMenu, cutoff: Array, _: Array
) -> tuple[FiguresByCheck, TotalBounds]:
    """Check one row of `no_sharing` with the risk `db`, where all types have the same K."""
    first_order, used = fixed_reservation_optimality(menu)
    return _assignment_figures(menu, cutoff, first_order), exact_totals(menu, used)


@partial(jax.jit, static_argnames="precision")
def verify_lists(
    market: Market, menu: FiniteMenu, options: ListOptions, precision: str
) -> Verification:
    """Check a `FiniteMenu` for built-in families, at the tolerances of its `precision`."""
    market, rows, is_valid = _in_rows(market, menu)
    law, top_margin = law_and_top_margin(market.bursty, market.s, market.c)
    markets = _with_tolerances(market, law, top_margin, options.db_bears_risk, precision)
    check_list = partial(price_list_figures, may_decline=options.may_decline)
    figures = lax.map(lambda row: check_list(*row), (markets, rows))
    spectrum, money = markets.spectrum_tolerance, markets.money_tolerance
    allowance = _as_share(profit_tolerance(markets, rows.network_profit), rows.network_profit)
    return collect(figures, is_valid, menu.status, spectrum, money, allowance)


@jax.jit
def collect(
    figures: FiguresByCheck,
    is_sound: Array,
    status: Array,
    spectrum_tolerance: Array,
    money_tolerance: Array,
    allowance: Array,
) -> Verification:
    """Gather arrays with one axis of rows into a `Verification` of the shape of `status`.

    A row fails the check `finite` unless it `is_sound`, and any check whose figure is NaN.
    """
    is_checked = status == Status.OK
    figures = figures | {"finite": jnp.where(is_sound, 0, jnp.inf)}

    def in_batch_shape(figure: Array) -> Array:
        figure = jnp.where(jnp.isnan(figure), jnp.inf, figure).reshape(status.shape)
        return jnp.where(is_checked, figure, 0)

    return Verification(
        figures=jax.tree.map(in_batch_shape, figures),
        is_checked=is_checked,
        spectrum_tolerance=spectrum_tolerance.reshape(status.shape),
        money_tolerance=money_tolerance.reshape(status.shape),
        profit_allowance=in_batch_shape(jnp.where(jnp.isnan(allowance), 0, allowance)),
    )


def _in_rows(market: Market, solution: Tree) -> tuple[Market, Tree, Array]:
    """The prepared market and its solution with one axis of rows, and which settings are valid."""
    market, solution = lax.stop_gradient((market, solution))
    market, status = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), market).prepared()
    rows = jax.tree.map(
        lambda leaf: leaf.reshape(status.size, *leaf.shape[status.ndim :]).astype(float), solution
    )
    return jax.tree.map(jnp.ravel, market), rows, status.ravel() == Status.OK


def _with_tolerances(
    market: Market, law: Law, top_margin: Array, db_bears_risk: Flag, precision: str
) -> CheckedMarket:
    """Rows of markets, with the tolerances of a solution that was found in this `precision`."""
    top_reservation = market.scheduled.high + top_margin
    return CheckedMarket(
        market=market,
        law=law,
        top_margin=top_margin,
        spectrum_tolerance=TOLERANCES[precision].reservation * top_reservation,
        money_tolerance=TOLERANCES[precision].money * top_reservation * market.r,
        solution_eps=jnp.full_like(top_margin, jnp.finfo(precision).eps),
        db_bears_risk=jnp.full(top_margin.shape, db_bears_risk),
    )


def _assignment_figures(menu: CheckedMenu, cutoff: Array, first_order: Array) -> FiguresByCheck:
    """The figures of a policy that assigns each device its K, and so has no fee and no cutoff."""
    return {
        "cutoff": _no_cutoff_figure(cutoff),
        "first_order": first_order,
        "monotonicity": monotonicity_figure(menu, menu.reservation),
        "no_fee": jnp.abs(menu.fee).max() / menu.money_tolerance,
    }


def _no_cutoff_figure(cutoff: Array) -> Array:
    """Check that a policy without a cutoff reports NaN for it."""
    return jnp.where(jnp.isnan(cutoff), 0, jnp.full_like(cutoff, jnp.inf))


def _as_share(amount: Array, network_profit: Array) -> Array:
    """An amount of money as a share of the network's profit.

    A list that all types decline earns exactly 0 and leaves no doubt, so its share is 0.
    """
    return jnp.where(network_profit == 0, 0, amount / jnp.abs(network_profit))
