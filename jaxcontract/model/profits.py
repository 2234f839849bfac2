"""Who earns what. Profits are linear in usage, so the same formulas give their expectations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.bursty import Law, served_by
from jaxcontract.model.market import Market
from jaxcontract.numerics.control import choose
from jaxcontract.numerics.pytree import Flag, Number


class Usage(NamedTuple):
    """How much capacity is reserved, and how much of it each kind of demand uses."""

    scheduled: Number
    """Scheduled demand served, min(K, ξ)."""
    bursty: Number
    """Bursty demand served, L(K − ξ)."""
    reserved: Number
    """The reservation K."""


def usage(law: Law, xi: Array, margin: Array) -> Usage:
    """Return what the type `xi` is expected to use of the reservation K = xi + margin.

    The argument is the margin rather than K, because a tiny margin would be lost in K to rounding.
    """
    return Usage(xi + jnp.where(margin < 0, margin, 0), served_by(law, margin), xi + margin)


def network_profit(market: Market, used: Usage) -> Array:
    """Return Π, the profit that the database and the device earn together."""
    return market.r * used.scheduled + market.s * used.bursty - market.c * used.reserved


def device_value(market: Market, db_bears_risk: Flag, used: Usage) -> Array:
    """Return V, the device's profit before its fee.

    The device pays w for the units it uses if the database bears the risk, or else for all of K.
    """
    billed = choose(db_bears_risk, used.scheduled + used.bursty, used.reserved)
    return market.r * used.scheduled + market.s * used.bursty - market.w * billed


def bursty_unit_value(market: Market, db_bears_risk: Flag) -> Array:
    """Return b, what one more unit of bursty demand served adds to the device's value V."""
    return device_value(market, db_bears_risk, Usage(0.0, 1.0, 0.0))
