"""What a policy is given, and what it must return. Every array has a row for each market."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Law, Quantile
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage
from jaxcontract.model.terms import TOLERANCES
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.elementary import eps, is_double, tiny
from jaxcontract.numerics.pytree import Flag, Number, PyTree

Value = TypeVar("Value")


_CPU_BLOCK_POINTS = 11_200
"""Arrays of this length stay in a cache. A power of two would make them evict each other."""


class Effort(NamedTuple):
    """How hard to try, and how to cut up the work. With the counts and `refines_fees`
    traced, one compiled kernel serves every pass of a sweep."""

    attempts: int | Array
    """The most panels that an integral may try, or the cells of a march."""
    refines_fees: bool | Array
    """Whether fees come from adaptive panels rather than from the menu's own types."""
    is_cpu: bool
    """Whether to work in blocks that fit a processor's cache."""

    def map(self, function: Callable[[PyTree], Value], batch: PyTree, points: int) -> Value:
        """Apply a function that works on this many points a row."""
        if not self.is_cpu:
            return function(batch)
        return map_blocks(function, batch, max(1, _CPU_BLOCK_POINTS // points))


class Problem(NamedTuple):
    """Prepared markets as columns, with what every policy needs to know of them."""

    market: Market
    law: Law
    total: Array
    """The normaliser of scheduled demand."""
    mean_demand: Array
    """E ξ."""
    top: Quantile
    """The centralized margin."""
    top_reservation: Array
    """K°."""

    @classmethod
    def of(cls, market: Market) -> "Problem":
        law = market.bursty.law()
        top = newsvendor(law, market.s, market.c)
        highest = lax.stop_gradient(market.scheduled.high + top.margin)
        return cls(market, law, *market.scheduled.total_and_mean(), top, highest)

    @property
    def spectrum_tolerance(self) -> Array:
        return TOLERANCES[self.total.dtype.name].reservation * self.top_reservation

    @property
    def money_tolerance(self) -> Array:
        share = TOLERANCES[self.total.dtype.name].money
        return share * lax.stop_gradient(self.market.r) * self.top_reservation

    @property
    def blur(self) -> Array:
        """The relative error of an expectation, from the rounding of its types."""
        low, high = self.market.scheduled.bulk()
        return 2 * eps(high) * high / (high - low)


class Outcome(NamedTuple):
    """A policy's answer. Whatever depends on a root that was not found is NaN."""

    usage: Usage
    """In expectation over ξ, like the next."""
    device_profit: Array
    spectrum_error: Array
    money_error: Number = 0.0
    """The estimated error of fees and profits, beyond what follows from `spectrum_error`."""
    cutoff: Number = math.nan
    reservation: Array | None = None
    fee: Array | None = None
    items: dict[str, Array] | None = None
    """A price list's `ITEM_COLUMNS`, each with an axis of items."""


class Rule(Protocol):
    @property
    def db_bears_risk(self) -> Flag: ...

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        """The expectations, and the items of the types `xi` if any are given."""


def newsvendor(law: Law, price: Array, cost: Array) -> Quantile:
    """The best margin for one who pays `cost` for each unit, and earns `price` if it is used."""
    return law.inverse((price - cost) / price, cost / price)


def odds_noise(price: Array, cost: Array) -> Array:
    """The rounding error in the log odds at which `newsvendor` stops."""
    shortage = cost / price
    # Down to about 0.01, an upper tail may be the complement of a lower one.
    rounding = eps(price) * (8 + 8 / jnp.maximum(shortage, 0.01)) + tiny(price) / shortage
    return rounding + input_noise(price, price - cost)


def input_noise(size: Array, difference: Array) -> Number:
    """The relative error of a difference of prices, which float32 holds only approximately."""
    return 0.0 if is_double(size) else eps(size) * size / difference
