"""The interface of a policy: a `Rule` is given a `Problem`, and returns an `Outcome`.

Every array has a row for each market. A number for each market has the shape (rows, 1), so that it
broadcasts against a menu of the shape (rows, types).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Law, Quantile
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage
from jaxcontract.model.terms import TOLERANCES
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.elementary import eps, is_double, tiny
from jaxcontract.numerics.pytree import Flag, Number, PyTree, Tree

_CPU_BLOCK_POINTS = 11_200
"""The number of points that a CPU works on at once, so that its arrays stay in the cache. With a
power of two, the arrays would evict each other."""


class Effort(NamedTuple):
    """How hard a rule tries, and how it divides its work.

    `attempts` and `refines_fees` may be traced, so that one kernel serves many passes of a sweep.
    """

    attempts: int | Array
    """The most panels that an integral may try. For the march, it is the number of cells."""
    refines_fees: bool | Array
    """Whether the rent in the fees is integrated in adaptive panels, not over the menu's types."""
    in_blocks: bool
    """Whether to work in blocks of rows that fit a processor's cache."""

    def map(self, function: Callable[[PyTree], Tree], batch: PyTree, points: int) -> Tree:
        """Return `function(batch)`, in blocks on a CPU. It works on `points` points in each row."""
        if not self.in_blocks:
            return function(batch)
        return map_blocks(function, batch, max(1, _CPU_BLOCK_POINTS // points))


class Problem(NamedTuple):
    """A batch of valid markets, with the quantities that every policy needs."""

    market: Market
    """The markets as `Market.prepared` returns them, with fields of the shape (rows, 1)."""
    law: Law
    """The distribution of bursty demand."""
    total: Array
    """The constant by which exp(`log_shape`) of scheduled demand is divided to give its density."""
    mean_demand: Array
    """The mean scheduled demand E ξ."""
    top: Quantile
    """The centralized margin G⁻¹(1 − c/s), which is the largest that a contract gives."""
    top_reservation: Array
    """K°, the centralized reservation of the highest type. It scales tolerances and grids."""

    @classmethod
    def of(cls, market: Market) -> "Problem":
        """Work out the problem of prepared markets whose fields have the shape (rows, 1)."""
        law = market.bursty.law()
        top = newsvendor(law, market.s, market.c)
        top_reservation = lax.stop_gradient(market.scheduled.high + top.margin)
        return cls(market, law, *market.scheduled.total_and_mean(), top, top_reservation)

    @property
    def spectrum_tolerance(self) -> Array:
        """The largest absolute error that a reservation of an `ok` row may have."""
        return TOLERANCES[self.total.dtype.name].reservation * self.top_reservation

    @property
    def money_tolerance(self) -> Array:
        """The largest absolute error that a fee or a profit of an `ok` row may have."""
        share = TOLERANCES[self.total.dtype.name].money
        return share * lax.stop_gradient(self.market.r) * self.top_reservation

    @property
    def blur(self) -> Array:
        """The relative error of an expectation over ξ that comes from rounding the types."""
        low, high = self.market.scheduled.bulk()
        return 2 * eps(high) * high / (high - low)


class Outcome(NamedTuple):
    """What a rule finds. Whatever depends on a root that was not found is NaN."""

    usage: Usage
    """The capacity that is used and reserved, in expectation over ξ."""
    device_profit: Array
    """The device's profit after its fee, in expectation over ξ."""
    spectrum_error: Array
    """The estimated absolute error of the reservations and of the cutoff."""
    money_error: Number = 0.0
    """The estimated error of fees and profits, beyond what follows from `spectrum_error`."""
    cutoff: Number = math.nan
    """The type at which a contract's margins begin, or NaN for any other policy."""
    reservation: Array | None = None
    """K(ξ) for each of the types that were given, or None if none were."""
    fee: Array | None = None
    """P(ξ) for each of the types that were given, or None if none were."""
    items: dict[str, Array] | None = None
    """A price list's `ITEM_COLUMNS`, each with an axis of items, or None for any other policy."""


class Rule(Protocol):
    """A policy under one risk, as a pytree that can be passed to compiled code."""

    @property
    def db_bears_risk(self) -> Flag:
        """Whether the database pays for capacity that goes unused. Otherwise the device does."""

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        """Return the expectations over ξ, and the items of the types `xi` unless that is None."""


def critical_ratios(price: Array, cost: Array) -> tuple[Array, Array]:
    """Return 1 − cost/price and cost/price, each with all its digits.

    These are the probabilities of demand below and above a newsvendor's best stock. For the prices
    s and c, they are 1 − γ and γ.
    """
    return (price - cost) / price, cost / price


def newsvendor(law: Law, price: Array, cost: Array) -> Quantile:
    """Return the best margin for one who pays `cost` a unit, and earns `price` if it is used."""
    return law.inverse(*critical_ratios(price, cost))


def odds_noise(price: Array, cost: Array) -> Array:
    """Return the rounding error of log(G/(1 − G)) at the margin that `newsvendor` finds."""
    upper_tail = cost / price
    # Down to about 0.01, an upper tail may be the complement of a lower one.
    rounding = eps(price) * (8 + 8 / jnp.maximum(upper_tail, 0.01)) + tiny(price) / upper_tail
    return rounding + input_noise(price, price - cost)


def input_noise(size: Array, difference: Array) -> Number:
    """Return the relative error of a difference of prices of this size, from rounding to float32.

    In float64 the error is 0, since the prices are then exactly as the user gave them.
    """
    return 0.0 if is_double(size) else eps(size) * size / difference
