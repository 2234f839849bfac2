"""The result fields, by name, for a batch of markets that have demand of one's own.

The user's demands are first taken out of the market as `Lookups`, so that they reach compiled code
as arrays. Each row then becomes an `OwnProblem`, a policy finds its `Outcome`, and `_status`
compares the estimated errors with the tolerances. Contracts and price lists have their own files.
The policies that assign each type its reservation are at the end of this one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.curve import FEW_TYPES
from jaxcontract.demand.own import OwnDemand
from jaxcontract.lists.own import lookup, price_lists
from jaxcontract.lists.own.contract import SearchSize, contract_outcome
from jaxcontract.lists.own.lookup import Lookup, OwnProblem
from jaxcontract.lists.policy import BestList
from jaxcontract.model.market import DEMANDS, Market
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.rule import Outcome, Rule
from jaxcontract.model.policies.screening import Screening
from jaxcontract.model.profits import Usage, network_profit
from jaxcontract.model.solve import Answers, blank_unless_ok, profits_of
from jaxcontract.model.terms import OWN_TOLERANCE, TOLERANCES, Status
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.pytree import Number, PyTree, pytree, static

_SIZES = SearchSize(224, 4, False), SearchSize(1024, 6, False)
"""The sizes of a contract's search in the first pass and in the second."""
_DISCRETE_SIZES = SearchSize(FEW_TYPES, 10, True), SearchSize(1024, 6, True)
"""The sizes of searches that give each discrete type a cell. The first that fits is taken."""


class Lookups(NamedTuple):
    """A market's demands that are the user's own. A built-in family has None in its place."""

    scheduled: Lookup | None
    bursty: Lookup | None

    @classmethod
    def taken_from(cls, market: Market) -> tuple[Market, Self]:
        """The market with None for each demand of one's own, and the lookups of those demands.

        Such a demand is static in a `Market`, so leaving it there would compile a kernel for each.
        """
        own = [kind for kind in DEMANDS if isinstance(getattr(market, kind), OwnDemand)]
        found = {kind: lookup.lookup_of(getattr(market, kind).curve(kind)) for kind in own}
        blanks: dict[str, Any] = dict.fromkeys(own)
        return replace(market, **blanks), cls(*map(found.get, DEMANDS))


@pytree
class OwnRule:
    """A policy, with what the solver for demand of one's own needs in order to apply it."""

    rule: Rule
    size: SearchSize | None = static()
    """The size of the search if the policy is a contract, or else None."""
    is_at_types: Any = False
    """Whether a menu is wanted at the discrete types themselves, and not at evenly spaced types."""
    rounding: Any = 0.0
    """How far rounding may have moved a ratio of prices before the prices reached the solver."""

    @classmethod
    def tries(
        cls, rule: Rule, market: Market, *, is_at_types: bool = False, rounding: float = 0.0
    ) -> list[Self]:
        """The rule for each pass over the market's rows, with rising effort."""
        sizes: list[SearchSize | None] = [*_SIZES] if isinstance(rule, Screening) else [None]
        if isinstance(rule, Screening) and (values := discrete_types(market)) is not None:
            fitting = (size for size in _DISCRETE_SIZES if len(values) <= size.cells)
            sizes = [next(fitting, _SIZES[-1])]
        with_size = partial(cls, rule=rule, is_at_types=is_at_types, rounding=rounding)
        return [with_size(size=size) for size in sizes]


def discrete_types(market: Market) -> np.ndarray | None:
    """The values of scheduled demand if it is discrete, or else None."""
    scheduled: object = market.scheduled
    if isinstance(scheduled, OwnDemand) and (curve := scheduled.curve("scheduled")).is_discrete:
        return curve.values
    return None


def solve_rows(
    market: Market, lookups: Lookups, own: OwnRule, types: int | Array | None, at_once: bool = False
) -> Answers:
    """The fields of a `Solution` and the bounds of scheduled demand, for markets with one axis.

    `types` is a number of types, or each row's own types, or None for no menu. The rows are solved
    one after another, which suits a CPU, unless they are to go `at_once`.
    """

    def solve(problem: OwnProblem, xi: Array | None) -> Answers:
        low, high = problem.types.low, problem.types.high
        if isinstance(types, int):
            xi = _menu_types(problem.types, types, own.is_at_types)
        inside = None if xi is None else problem.types.type_at(xi.clip(low, high))
        outcome, db_error = _apply(problem, own, inside)
        found: dict[str, Any] = profits_of(problem.prices, outcome)
        status, error = _status(problem, found["network_profit"], db_error, outcome.money_error)
        found |= {"status": status, "error_estimate": error, **(outcome.items or {})}
        found["mean_reservation"] = outcome.usage.reserved
        found["cutoff"] = outcome.cutoff + 0 * found["network_profit"]
        if xi is not None:
            found |= {"xi": xi, "reservation": outcome.reservation, "fee": outcome.fee}
        return found | {"scheduled_low": low, "scheduled_high": high}

    given = None if isinstance(types, int) else types
    return _for_each_row(solve, market, lookups, own.rule.db_bears_risk, given, at_once)


def evaluate_rows(
    market: Market, items: tuple[Array, Array], db_bears_risk: Array, tie: Array, lookups: Lookups
) -> Answers:
    """The computed fields of an `Evaluation`, for markets with one axis and a list for each.

    `items` holds the reservations and the fees, with each row in the order of an `Offer`.
    """

    def evaluate(problem: OwnProblem, items: tuple[Array, Array]) -> Answers:
        outcome = price_lists.list_outcome(problem, price_lists.offer_in(problem, *items, tie))
        found = profits_of(problem.prices, outcome)
        by_item, error = outcome.items or {}, outcome.money_error
        found |= {name: by_item[name] for name in ("lowest_type", "highest_type", "share")}
        declined = (1 - found["share"].sum()).clip(0, 1)
        found["declined"] = jnp.where(declined > 1000 * eps(declined), declined, 0)
        found["status"], _ = _status(problem, found["network_profit"], error, error)
        return found

    # A price of NaN gives a list with a malformed item the status `invalid_prices`.
    reservation, fee = items
    is_sound = (jnp.isfinite(reservation + fee) & (reservation >= 0)).all(axis=1)
    market = replace(market, w=jnp.where(is_sound, market.w, jnp.nan))
    return _for_each_row(evaluate, market, lookups, db_bears_risk, items, False)


def with_stand_ins(market: Market) -> tuple[Market, Array]:
    """`Market.prepared`, with the default demand standing in for each one that was taken out."""
    usual = {kind: getattr(Market(), kind) for kind in DEMANDS if getattr(market, kind) is None}
    return replace(market, **jax.tree.map(partial(jnp.full_like, market.r), usual)).prepared()


def own_problem(market: Market, lookups: Lookups, db_bears_risk: Any) -> OwnProblem:
    """The problem of one market, which is one row of what `with_stand_ins` returns."""

    def in_precision(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, market.r.dtype if is_float else None)

    types, bursts = jax.tree.map(in_precision, lookups)
    types = types or lookup.lookup_of_scheduled(market.scheduled)
    bursts = bursts or lookup.lookup_of_bursty(market.bursty.law())
    top_margin, _ = bursts.quantile(lax.stop_gradient(1 - market.c / market.s))
    return OwnProblem(market, db_bears_risk, types, bursts, lax.stop_gradient(top_margin))


def _for_each_row(
    function: Callable[[OwnProblem, PyTree], Answers],
    market: Market,
    lookups: Lookups,
    db_bears_risk: Any,
    by_row: PyTree,
    at_once: bool,
) -> Answers:
    """`function` of each row's problem and its part of `by_row`. An invalid row gets NaN."""
    prepared, status = with_stand_ins(market)

    def one(row: tuple[Market, PyTree]) -> Answers:
        return function(own_problem(row[0], lookups, db_bears_risk), row[1])

    found = (jax.vmap(one) if at_once else partial(lax.map, one))((prepared, by_row))
    return blank_unless_ok(status, found)


def _menu_types(types: Lookup, count: int, is_at_types: Array) -> Array:
    """`count` evenly spaced types, or the first `count` knots if the menu `is_at_types`."""
    shares = jnp.linspace(0, 1, count, dtype=types.low.dtype)
    even = (types.low + (types.high - types.low) * shares).at[-1].set(types.high)
    knots = types.values[np.arange(count).clip(max=len(types.values) - 1)]
    return jnp.where(is_at_types, knots, even)


def _status(
    problem: OwnProblem, network: Array, db_error: Number, error: Number
) -> tuple[Array, Array]:
    """The status and the `error_estimate`, with the errors of the two curves counted in.

    `db_error` is the policy's error in the database's profit, and `error` in the other profits.
    """
    types, prices = problem.types, problem.prices
    scale = prices.r * problem.top_reservation
    bursts_error = problem.bursts.error_up_to(problem.top_reservation - types.low)
    rounding = 16 * eps(scale) * (scale + jnp.abs(prices.min_profit))
    floor = prices.r * (2 * types.error[-1] + 3 * bursts_error) + rounding
    is_few = types.is_discrete & (types.size <= FEW_TYPES)
    db_tolerance = jnp.where(is_few, TOLERANCES[scale.dtype.name].money, OWN_TOLERANCE)
    is_accurate = db_error + floor <= db_tolerance * scale
    is_accurate &= error + floor <= OWN_TOLERANCE * scale
    failure = jnp.where(jnp.isfinite(network + error), Status.INACCURATE, Status.NOT_CONVERGED)
    status = jnp.where(is_accurate & jnp.isfinite(network), Status.OK, failure).astype(np.int8)
    return status, lax.stop_gradient((error + floor) / jnp.where(scale > 0, scale, 1))


def _apply(problem: OwnProblem, own: OwnRule, xi: Array | None) -> tuple[Outcome, Number]:
    """A policy's outcome, and the error of the database's profit. Derivatives skip any search."""
    rule = own.rule
    if isinstance(rule, Screening):
        assert own.size is not None
        return contract_outcome(problem, jnp.logical_not(rule.is_cutoff_contract), own.size, xi)
    if isinstance(rule, FixedMargin):
        return _with_fixed_margin(problem, rule, xi, own.rounding)
    if isinstance(rule, BestList):
        outcome = price_lists.list_outcome(problem, price_lists.best_offer(problem, rule), xi)
    else:
        outcome = _with_fixed_reservation(problem, xi, own.rounding)
    return outcome, outcome.money_error


def _with_fixed_margin(
    problem: OwnProblem, rule: FixedMargin, xi: Array | None, rounding: Array
) -> tuple[Outcome, Array]:
    """The outcome of one margin for all types, and the error of the database's profit.

    That error is worked out apart, since the database's profit may hardly move with the margin.
    """
    price, cost = rule.price_and_cost(problem.prices)
    margin, error = problem.bursts.quantile(1 - cost / price, rounding)

    def usage(margin: Array) -> Usage:
        mean = problem.types.mean
        return Usage(mean, problem.bursts.served(margin), mean + margin)

    def db_profit(margin: Array) -> Array:
        return network_profit(problem.prices, usage(margin)) - problem.value(usage(margin))

    up, down = (jnp.abs(db_profit(margin + each) - db_profit(margin)) for each in (error, -error))
    reservation = None if xi is None else xi + margin
    outcome = _without_fees(problem, usage(margin), problem.prices.s * error, reservation)
    return outcome, jnp.maximum(up, down)


def _with_fixed_reservation(problem: OwnProblem, xi: Array | None, rounding: Array) -> Outcome:
    """The outcome of one K for all types: the least K with Prob(ξ + ε > K) at c/w or below."""
    types, bursts, ratio = problem.types, problem.bursts, problem.prices.c / problem.prices.w
    atoms, target = types.at_least - types.above, lax.stop_gradient(ratio)

    def overflow(reserved: Array) -> Array:
        """Prob(ξ + ε > K)."""
        margin = reserved - types.values
        served, _, above = bursts.at(margin.clip(min=0))
        # Between two knots, the integral of Prob(ε > K − ξ) is the fall of E min(ε, K − ξ).
        between = types.density[:-1] @ -jnp.diff(served + margin.clip(max=0))
        return atoms @ jnp.where(margin < 0, 1, above) + between

    def is_enough(reserved: Array) -> Array:
        return overflow(reserved) <= target + 64 * eps(reserved) + rounding

    top = problem.top_reservation
    steps = min(40, jnp.finfo(top.dtype).nmant)
    below, reserved = price_lists.bisect(is_enough, types.low - top / 64, top, steps)
    # Where the overflow falls smoothly, K moves with c/w, and this step of size 0 gives it that
    # derivative. On an atom, K stays where it is.
    reach = top * eps(top) ** 0.4
    slope = (overflow(reserved + 2 * reach) - overflow(reserved + reach)) / reach
    is_smooth = (slope < 0) & (overflow(below) - overflow(reserved) <= -slope * reach)
    reserved += jnp.where(is_smooth, (ratio - target) / jnp.where(is_smooth, slope, 1), 0)
    # One K for all types is a list of one item, whose threshold is below every type.
    threshold = types.low[None] - top - 1
    _, used, error = price_lists.shares_and_usage(problem, threshold, reserved[None])
    error += lax.stop_gradient(reserved) - below
    reservation = None if xi is None else jnp.full_like(xi, reserved)
    return _without_fees(problem, used, problem.prices.r * error, reservation)


def _without_fees(problem: OwnProblem, used: Usage, error: Array, sizes: Array | None) -> Outcome:
    """The outcome of a policy that assigns the reservations `sizes`, and charges no fee."""
    fee = None if sizes is None else jnp.zeros_like(sizes)
    return Outcome(used, problem.value(used), error, error, reservation=sizes, fee=fee)
