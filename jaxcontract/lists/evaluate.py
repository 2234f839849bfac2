"""The profits of any price list in markets with built-in demand families, in pure JAX.

Every type chooses freely. `lowest_types` finds the interval of types that takes each item, and
`shares_and_usage` integrates over the intervals. Both want a column for each market, while the
solver has a row for each, so arrays are transposed on the way in and on the way out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.lists.intervals import lowest_types
from jaxcontract.lists.offer import Offer, Profits
from jaxcontract.lists.record import tie_in
from jaxcontract.lists.usage import shares_and_usage
from jaxcontract.model.market import Market
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import Usage
from jaxcontract.model.solve import Answers
from jaxcontract.model.terms import Status
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.pytree import Flag, Number, Tree, columns
from jaxcontract.numerics.undefined import nan_unless


class Sales(NamedTuple):
    """Which types take each item of an offer, and what follows. Each market has a row."""

    cuts: Array
    """Item j is taken by the types between cuts j and j + 1."""
    share: Array
    """The probability that a device takes each item."""
    usage: Usage
    """The expected usage over all types."""
    profits: Profits
    money_error: Array
    """An estimate of the error in the profits."""

    def by_item(self) -> Answers:
        """The fields of an `Evaluation` that tell who takes each item."""
        lowest, highest = self.cuts[:, :-1], self.cuts[:, 1:]
        return {"lowest_type": lowest, "highest_type": highest, "share": self.share}


def offer_in(
    problem: Problem, db_bears_risk: Flag, reservation: Array, fee: Array, tie: Number = 0.0
) -> Offer:
    """An offer with a column for each market, from items with a row for each market."""
    flag, least_tie = jnp.broadcast_to(db_bears_risk, problem.total.shape), tie_in(fee.dtype)
    tie = jnp.full_like(problem.total, least_tie).clip(min=jnp.asarray(tie, fee.dtype))
    return transposed(Offer(reservation, fee, tie, problem.market, flag))


def sales_of(problem: Problem, offer: Offer, planned: Array | None = None) -> Sales:
    """The sales of an offer when every type chooses freely.

    `planned` holds the lowest types for which the fees were set, if they are known. The search for
    the cuts then starts at those types, and the cuts take their derivatives from them.
    """
    law, total = transposed((problem.law, problem.total))
    if planned is None:
        lowest, cut_error = lowest_types(offer, law)
    else:
        chosen, cut_error = lowest_types(*lax.stop_gradient((offer, law, planned)))
        lowest = chosen + (planned - lax.stop_gradient(planned))
    prices, scheduled = offer.prices, offer.prices.scheduled
    cuts = jnp.concatenate([lowest, scheduled.high])
    share, used, usage_error = shares_and_usage(scheduled, total, law, cuts, offer.reservation)

    # An item far above K° has rounding errors of its own size.
    money = (share * (prices.r * offer.reservation + jnp.abs(offer.fee))).sum(0, keepdims=True)
    # Types within the error of a cut may have taken the item below, and paid less.
    more_fee = jnp.diff(offer.fee, axis=0, prepend=0)
    more_spectrum = jnp.diff(offer.reservation, axis=0, prepend=0)
    doubtful_share = jnp.exp(scheduled.log_shape(lowest)) / total * cut_error
    choice_error = doubtful_share * (jnp.abs(more_fee) + prices.w * more_spectrum)
    error = prices.s * usage_error + 4 * eps(money) * money + choice_error.sum(0, keepdims=True)
    sales = transposed(Sales(cuts, share, used, offer.profits(share, used), error))
    type_rounding = problem.market.r * problem.top_reservation * problem.blur
    return sales._replace(money_error=lax.stop_gradient(sales.money_error + type_rounding))


def evaluate_rows(
    market: Market, reservation: Array, fee: Array, db_bears_risk: Array, tie: Array
) -> Answers:
    """The computed fields of an `Evaluation`, for markets with one axis and a list for each.

    Each row of `reservation` and `fee` is one list, with its items in the order of an `Offer`.
    """
    prepared, status = market.prepared()
    is_sound = (jnp.isfinite(reservation + fee) & (reservation >= 0)).all(axis=1, keepdims=True)
    reservations, fees = (jnp.where(is_sound, each, 0) for each in (reservation, fee))
    status = jnp.where(is_sound[:, 0] | (status > 0), status, np.int8(Status.INVALID_PRICES))

    problem = _problem_of(columns(prepared))
    sales = sales_of(problem, offer_in(problem, db_bears_risk, reservations, fees, tie))
    serves_all = sales.cuts[:, :1] <= problem.market.scheduled.low
    declined = jnp.where(serves_all, 0, (1 - sales.share.sum(1, keepdims=True)).clip(0, 1))
    totals = {**sales.profits._asdict(), "declined": declined}
    found = {name: each[:, 0] for name, each in totals.items()} | sales.by_item()

    is_accurate = (sales.money_error < problem.money_tolerance)[:, 0]
    verdict = jnp.where(jnp.isnan(found["db_profit"]), Status.NOT_CONVERGED, Status.INACCURATE)
    verdict = jnp.where(is_accurate, Status.OK, verdict).astype(np.int8)
    is_valid = status == Status.OK
    inputs = market, (reservation + fee).sum(axis=1)
    return nan_unless(is_valid, found, inputs) | {"status": jnp.where(is_valid, verdict, status)}


def _problem_of(market: Market) -> Problem:
    """The parts of a `Problem` that an evaluation needs.

    K° only sets the tolerance here, so a lower bound stands in for it and spares a root search.
    """
    unused: Any = None
    law = market.bursty.law()
    least_top_margin = law.bulk(-jnp.log1p(-market.c / market.s))[0]
    least_top = lax.stop_gradient(market.scheduled.high + least_top_margin)
    return Problem(market, law, market.scheduled.total(), unused, unused, least_top)


def transposed(tree: Tree) -> Tree:
    """A tree of arrays with the rows and columns of each array exchanged."""
    return jax.tree.map(jnp.transpose, tree)
