"""The answers for a batch of markets that have demand of one's own."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.curve import FEW_TYPES
from jaxcontract.demand.own import OwnDemand
from jaxcontract.lists.own import contract, sales
from jaxcontract.lists.own.contract import Size
from jaxcontract.lists.own.lookup import Lookup, lookup_of, of_bursty, of_scheduled
from jaxcontract.lists.own.pieces import Setting
from jaxcontract.lists.policy import BestList
from jaxcontract.model.market import DEMANDS, Market
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.rule import Outcome, Rule
from jaxcontract.model.policies.screening import Screening
from jaxcontract.model.profits import Usage, network_profit
from jaxcontract.model.solve import Answers
from jaxcontract.model.terms import OWN_TOLERANCE, TOLERANCES, Status
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.pytree import Number, PyTree, pytree, static

_SIZES = Size(224, 4, False), Size(1024, 6, False)
"""Of a first and a second try."""
_DISCRETE_SIZES = Size(FEW_TYPES, 10, True), Size(1024, 6, True)


class Lookups(NamedTuple):
    """The demands that are the user's own. A built-in family has None."""

    scheduled: Lookup | None
    bursty: Lookup | None

    @classmethod
    def taken_from(cls, market: Market) -> tuple[Market, Self]:
        """A market with None for each such demand, so that one kernel serves all, and those."""
        own = {
            kind: each for kind in DEMANDS if isinstance(each := getattr(market, kind), OwnDemand)
        }
        found = (lookup_of(own[kind].curve(kind)) if kind in own else None for kind in DEMANDS)
        blanks: dict[str, Any] = dict.fromkeys(own)
        return replace(market, **blanks), cls(*found)


@pytree
class OwnRule:
    """A policy for demand of one's own."""

    rule: Rule
    size: Size | None = static()
    """That of a contract's search."""
    is_at_types: Any = False
    """Whether a menu is wanted at the discrete types themselves, and not at even ones."""
    rounding: Any = 0.0
    """How far a ratio of prices may have been moved before they reached the solver."""

    @classmethod
    def tries(
        cls, rule: Rule, market: Market, *, is_at_types: bool = False, rounding: float = 0.0
    ) -> list[Self]:
        """One for each pass, with rising effort."""
        sizes: Sequence[Size | None] = _SIZES
        if not isinstance(rule, Screening):
            sizes = [None]
        elif (values := discrete_types(market)) is not None:
            sizes = [
                next((each for each in _DISCRETE_SIZES if len(values) <= each.cells), _SIZES[-1])
            ]
        return [
            cls(rule=rule, size=size, is_at_types=is_at_types, rounding=rounding) for size in sizes
        ]


def discrete_types(market: Market) -> np.ndarray | None:
    """The values of scheduled demand, if it is discrete."""
    scheduled: object = market.scheduled
    if isinstance(scheduled, OwnDemand) and (curve := scheduled.curve("scheduled")).is_discrete:
        return curve.values
    return None


def solve_rows(
    market: Market,
    lookups: Lookups,
    own: OwnRule,
    types: int | Array | None,
    *,
    at_once: bool = False,
) -> Answers:
    """The fields of a solution and the bounds, for markets with one axis.

    `types` is a number of types, each row's own types, or None for no menu. Rows go one after
    another, which suits a CPU, unless they are to go `at_once`.
    """

    def solve(setting: Setting, given: Array | None) -> Answers:
        xi = (
            given
            if not isinstance(types, int)
            else _menu_types(setting.types, types, own.is_at_types)
        )
        inside = (
            None
            if xi is None
            else setting.types.type_at(xi.clip(setting.types.low, setting.types.high))
        )
        outcome, db_error = _apply(setting, own, inside)
        network = network_profit(setting.prices, outcome.usage)
        found: dict[str, Any] = {
            "db_profit": network - outcome.device_profit,
            "wsd_profit": outcome.device_profit,
            "network_profit": network,
            "mean_reservation": outcome.usage.reserved,
            "cutoff": outcome.cutoff + 0 * network,
            **_verdict(setting, network, db_error, outcome.money_error),
            **(outcome.items or {}),
        }
        if xi is not None:
            found |= {"xi": xi, "reservation": outcome.reservation, "fee": outcome.fee}
        return found | {"scheduled_low": setting.types.low, "scheduled_high": setting.types.high}

    given = None if isinstance(types, int) else types
    return _for_each_row(solve, market, lookups, own.rule.db_bears_risk, given, at_once)


def evaluate_rows(
    market: Market,
    reservation: Array,
    fee: Array,
    db_bears_risk: Array,
    tie: Array,
    lookups: Lookups,
) -> Answers:
    """The fields of an `Evaluation`. Each row's items are in the order of an `Offer`."""

    def evaluate(setting: Setting, items: tuple[Array, Array]) -> Answers:
        outcome = _sold(setting, sales.offer_in(setting, *items, tie), None)
        network, by_item = network_profit(setting.prices, outcome.usage), outcome.items or {}
        declined = (1 - by_item["share"].sum()).clip(0, 1)
        return {
            **{name: by_item[name] for name in ("lowest_type", "highest_type", "share")},
            "declined": jnp.where(declined > 1000 * eps(declined), declined, 0),
            "db_profit": network - outcome.device_profit,
            "wsd_profit": outcome.device_profit,
            "network_profit": network,
            "status": _verdict(setting, network, outcome.money_error, outcome.money_error)[
                "status"
            ],
        }

    # A list with a blank item is refused as a blank price is.
    is_sound = (jnp.isfinite(reservation + fee) & (reservation >= 0)).all(axis=1)
    market = replace(market, w=jnp.where(is_sound, market.w, jnp.nan))
    return _for_each_row(evaluate, market, lookups, db_bears_risk, (reservation, fee), False)


def setting_of(market: Market, lookups: Lookups, db_bears_risk: Any) -> Setting:
    """For one market that `with_stand_ins` has prepared."""
    dtype = market.r.dtype
    types, bursts = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None),
        lookups,
    )
    types, bursts = (
        types or of_scheduled(market.scheduled),
        bursts or of_bursty(market.bursty.law()),
    )
    top_margin = bursts.quantile(lax.stop_gradient(1 - market.c / market.s))[0]
    return Setting(market, db_bears_risk, types, bursts, lax.stop_gradient(top_margin))


def with_stand_ins(market: Market) -> tuple[Market, Array]:
    """`Market.prepared`, where the default demand stands in for one that was taken out."""
    usual = {kind: getattr(Market(), kind) for kind in DEMANDS if getattr(market, kind) is None}
    return replace(market, **jax.tree.map(partial(jnp.full_like, market.r), usual)).prepared()


def _for_each_row(
    function: Callable[[Setting, PyTree], Answers],
    market: Market,
    lookups: Lookups,
    db_bears_risk: Any,
    by_row: PyTree,
    at_once: bool,
) -> Answers:
    prepared, status = with_stand_ins(market)

    def one(row: tuple[Market, PyTree]) -> Answers:
        return function(setting_of(row[0], lookups, db_bears_risk), row[1])

    found = (jax.vmap(one) if at_once else partial(lax.map, one))((prepared, by_row))
    is_valid, verdict = status == Status.OK, found.pop("status")
    found = {name: jnp.where(is_valid, each.T, jnp.nan).T for name, each in found.items()}
    return found | {"status": jnp.where(is_valid, verdict, status)}


def _menu_types(types: Lookup, count: int, is_at_types: Array) -> Array:
    shares = jnp.linspace(0, 1, count, dtype=types.low.dtype)
    even = (types.low + (types.high - types.low) * shares).at[-1].set(types.high)
    return jnp.where(
        is_at_types, types.values[np.arange(count).clip(max=len(types.values) - 1)], even
    )


def _verdict(setting: Setting, network: Array, db_error: Number, error: Number) -> Answers:
    """The status and `error_estimate`, with the errors of the two curves counted in."""
    types, prices = setting.types, setting.prices
    scale = prices.r * setting.top_reservation
    of_bursts = setting.bursts.error_up_to(setting.top_reservation - types.low)
    floor = prices.r * (2 * types.error[-1] + 3 * of_bursts) + 16 * eps(scale) * (
        scale + jnp.abs(prices.min_profit)
    )
    is_few = types.is_discrete & (types.size <= FEW_TYPES)
    db_tolerance = jnp.where(is_few, TOLERANCES[scale.dtype.name].money, OWN_TOLERANCE)
    is_accurate = (db_error + floor <= db_tolerance * scale) & (
        error + floor <= OWN_TOLERANCE * scale
    )
    verdict = jnp.where(jnp.isfinite(network + error), Status.INACCURATE, Status.NOT_CONVERGED)
    status = jnp.where(is_accurate & jnp.isfinite(network), Status.OK, verdict).astype(np.int8)
    estimate = lax.stop_gradient((error + floor) / jnp.where(scale > 0, scale, 1))
    return {"error_estimate": estimate, "status": status}


def _apply(setting: Setting, own: OwnRule, xi: Array | None) -> tuple[Outcome, Array]:
    """A policy's outcome, and the error of the database's profit. Derivatives skip any search."""
    rule, fixed = own.rule, lax.stop_gradient(setting)
    if isinstance(rule, Screening):
        assert own.size is not None
        menu, db_error, error = contract.best_contract(
            fixed, jnp.logical_not(rule.cuts_off), own.size
        )
        used, rents = menu.usage()
        reservation, fee = (None, None) if xi is None else contract.items(fixed, menu, xi)
        device = setting.value(rents) + setting.prices.min_profit
        return Outcome(
            used, device, error, error, contract.cutoff(fixed, menu), reservation, fee
        ), db_error
    if isinstance(rule, BestList):
        offer = sales.best_list(
            setting, jnp.asarray(rule.may_decline), jnp.asarray(rule.items), rule.room
        )
        outcome = _sold(setting, offer, xi)
    elif isinstance(rule, FixedMargin):
        return _with_fixed_margin(setting, rule, xi, own.rounding)
    else:
        outcome = _with_fixed_reservation(setting, xi, own.rounding)
    return outcome, jnp.asarray(outcome.money_error)


def _sold(setting: Setting, offer: sales.Offer, xi: Array | None) -> Outcome:
    """Every type chooses freely."""
    refusing = sales.refusing_types(*lax.stop_gradient((setting, offer)))
    share, used, error = sales.takings(setting, refusing, offer.reservation)
    lowest, highest = sales.ranges(setting.types, refusing)
    items = {"item_reservation": offer.reservation, "item_fee": offer.fee, "share": share}
    items |= {"lowest_type": lowest, "highest_type": highest}
    device, error = offer.earnings(share, used).wsd_profit[0], setting.prices.r * error
    outcome = Outcome(used, device, error, error, items=items)
    if xi is None:
        return outcome
    taken = (jnp.searchsorted(refusing, xi) - 1).clip(0)
    return outcome._replace(reservation=offer.reservation[taken], fee=offer.fee[taken])


def _with_fixed_margin(
    setting: Setting, rule: FixedMargin, xi: Array | None, rounding: Array
) -> tuple[Outcome, Array]:
    """The outcome, and the error of the database's profit, which may hardly feel the margin's."""
    price, cost = rule.price_and_cost(setting.prices)
    margin, error = setting.bursts.quantile(1 - cost / price, rounding)

    def usage(margin: Array) -> Usage:
        mean = setting.types.mean
        return Usage(mean, setting.bursts.served(margin), mean + margin)

    def db_profit(margin: Array) -> Array:
        return network_profit(setting.prices, usage(margin)) - setting.value(usage(margin))

    db_error = jnp.maximum(
        *(jnp.abs(db_profit(margin + each) - db_profit(margin)) for each in (error, -error))
    )
    reservation = None if xi is None else xi + margin
    return _assigned(setting, usage(margin), setting.prices.s * error, reservation), db_error


def _with_fixed_reservation(setting: Setting, xi: Array | None, rounding: Array) -> Outcome:
    """One K for all types: the least with Prob(ξ + ε > K) at c/w or below, by bisection."""
    types, bursts, odds = setting.types, setting.bursts, setting.prices.c / setting.prices.w
    atoms, target = types.at_least - types.above, lax.stop_gradient(odds)

    def shortage(reserved: Array) -> Array:
        margin = reserved - types.values
        served, _, above = bursts.at(margin.clip(min=0))
        # Over a cell, the integral of Prob(ε > K − ξ) is the fall of E min(ε, K − ξ).
        cells = types.density[:-1] @ -jnp.diff(served + margin.clip(max=0))
        return atoms @ jnp.where(margin < 0, 1, above) + cells

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_enough = shortage(middle) <= target + 64 * eps(middle) + rounding
        return jnp.where(is_enough, ends[0], middle), jnp.where(is_enough, middle, ends[1])

    top = setting.top_reservation
    below, reserved = lax.fori_loop(
        0, min(40, jnp.finfo(top.dtype).nmant), halve, (types.low - top / 64, top)
    )
    # Where the shortage falls smoothly, K moves with the prices. On an atom it stays.
    reach = top * eps(top) ** 0.4
    slope = (shortage(reserved + 2 * reach) - shortage(reserved + reach)) / reach
    is_smooth = (slope < 0) & (shortage(below) - shortage(reserved) <= -slope * reach)
    reserved += jnp.where(is_smooth, (odds - target) / jnp.where(is_smooth, slope, 1), 0)
    _, used, error = sales.takings(setting, types.low[None] - top - 1, reserved[None])
    error += lax.stop_gradient(reserved) - below
    reservation = None if xi is None else jnp.full_like(xi, reserved)
    return _assigned(setting, used, setting.prices.r * error, reservation)


def _assigned(setting: Setting, used: Usage, error: Array, reservation: Array | None) -> Outcome:
    fee = None if reservation is None else jnp.zeros_like(reservation)
    return Outcome(used, setting.value(used), error, error, reservation=reservation, fee=fee)
