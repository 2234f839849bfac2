"""What any price list earns in any market, in pure JAX."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.lists.intervals import lowest_types
from jaxcontract.lists.offer import Earnings, Offer
from jaxcontract.lists.record import tie_in
from jaxcontract.lists.takings import takings
from jaxcontract.model.market import Market
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import Usage
from jaxcontract.model.solve import Answers
from jaxcontract.model.terms import Status
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.pytree import Flag, Number, Tree, columns
from jaxcontract.numerics.undefined import nan_unless


class Sales(NamedTuple):
    """How a list sells in each market. Markets lie along the first axis, and totals are columns."""

    cuts: Array
    """Item j is taken by the types between cuts j and j + 1."""
    fee: Array
    share: Array
    usage: Usage
    earnings: Earnings
    money_error: Array

    def by_item(self) -> Answers:
        return {
            "lowest_type": self.cuts[:, :-1],
            "highest_type": self.cuts[:, 1:],
            "share": self.share,
        }


def offer_in(
    problem: Problem, db_bears_risk: Flag, reservation: Array, fee: Array, tie: Number = 0.0
) -> Offer:
    """From arrays with a row for each market to an offer with a column for each."""
    flag, least_tie = jnp.broadcast_to(db_bears_risk, problem.total.shape), tie_in(fee.dtype)
    tie = jnp.full_like(problem.total, least_tie).clip(min=jnp.asarray(tie, fee.dtype))
    return transposed(Offer(reservation, fee, tie, problem.market, flag))


def sales_of(problem: Problem, offer: Offer, planned: Array | None = None) -> Sales:
    """Every type chooses freely.

    Where the fees were made for some `planned` lowest types, derivatives follow those.
    """
    law, total = transposed((problem.law, problem.total))
    if planned is None:
        lowest, doubt = lowest_types(offer, law)
    else:
        chosen, doubt = lowest_types(*lax.stop_gradient((offer, law, planned)))
        lowest = chosen + (planned - lax.stop_gradient(planned))
    scheduled = offer.prices.scheduled
    cuts = jnp.concatenate([lowest, scheduled.high])
    share, used, error = takings(scheduled, total, law, cuts, offer.reservation)
    # An item far above K° has rounding errors of its own size.
    money = (share * (offer.prices.r * offer.reservation + jnp.abs(offer.fee))).sum(
        0, keepdims=True
    )
    # Types that may have taken the item below would have paid that much less.
    more_fee, more_spectrum = (
        jnp.diff(each, axis=0, prepend=0) for each in (offer.fee, offer.reservation)
    )
    at_stake = jnp.abs(more_fee) + offer.prices.w * more_spectrum
    in_doubt = jnp.exp(scheduled.log_shape(lowest)) / total * doubt * at_stake
    error = offer.prices.s * error + 4 * eps(money) * money + in_doubt.sum(0, keepdims=True)
    sales = transposed(Sales(cuts, offer.fee, share, used, offer.earnings(share, used), error))
    blur = problem.market.r * problem.top_reservation * problem.blur
    return sales._replace(money_error=lax.stop_gradient(sales.money_error + blur))


def evaluate_rows(
    market: Market, reservation: Array, fee: Array, db_bears_risk: Array, tie: Array
) -> Answers:
    """The fields of an `Evaluation`, for markets with one axis and a row of items for each.

    The items are in the order of an `Offer`.
    """
    prepared, status = market.prepared()
    is_sound = (jnp.isfinite(reservation + fee) & (reservation >= 0)).all(axis=1, keepdims=True)
    reservations, fees = (jnp.where(is_sound, each, 0) for each in (reservation, fee))
    status = jnp.where(is_sound[:, 0] | (status > 0), status, np.int8(Status.INVALID_PRICES))

    problem = _problem_of(columns(prepared))
    sales = sales_of(problem, offer_in(problem, db_bears_risk, reservations, fees, tie))
    serves_all = sales.cuts[:, :1] <= problem.market.scheduled.low
    declined = jnp.where(serves_all, 0, (1 - sales.share.sum(1, keepdims=True)).clip(0, 1))
    totals = {**sales.earnings._asdict(), "declined": declined}
    found = {name: each[:, 0] for name, each in totals.items()} | sales.by_item()

    is_accurate = (sales.money_error < problem.money_tolerance)[:, 0]
    verdict = jnp.where(jnp.isnan(found["db_profit"]), Status.NOT_CONVERGED, Status.INACCURATE)
    verdict = jnp.where(is_accurate, Status.OK, verdict).astype(np.int8)
    is_valid = status == Status.OK
    inputs = market, (reservation + fee).sum(axis=1)
    return nan_unless(is_valid, found, inputs) | {"status": jnp.where(is_valid, verdict, status)}


def _problem_of(market: Market) -> Problem:
    """K° only sets the tolerance here, so a lower bound spares the search for it."""
    law, unused = market.bursty.law(), cast(Any, None)
    margin = law.bulk(-jnp.log1p(-market.c / market.s))[0]
    least_top = lax.stop_gradient(market.scheduled.high + margin)
    return Problem(market, law, market.scheduled.total(), unused, unused, least_top)


def transposed(tree: Tree) -> Tree:
    return jax.tree.map(jnp.transpose, tree)
