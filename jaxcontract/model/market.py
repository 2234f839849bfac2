"""Prices and demand."""

from dataclasses import field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.bursty import Bursty
from jaxcontract.demand.chi_square import ChiSquare
from jaxcontract.demand.family import all_finite
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.errors import InputError
from jaxcontract.model.terms import PRICES, Status
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.pytree import Real, aligned, as_arrays, common_shape, pytree


@pytree
class Market:
    """One market, or a batch of them: all array fields broadcast together.

    Valid prices have r ≥ s > w > c > 0.
    """

    r: Real = PRICES["r"]
    """What the device earns for each unit of scheduled demand."""
    s: Real = PRICES["s"]
    """What it earns for each unit of bursty demand."""
    w: Real = PRICES["w"]
    """The wholesale price that it pays the database."""
    c: Real = PRICES["c"]
    """The database's cost for each unit reserved."""
    min_profit: Real = PRICES["min_profit"]
    """The least profit at which a device accepts a contract."""
    scheduled: Scheduled = field(default_factory=TruncatedNormal)
    bursty: Bursty = field(default_factory=ChiSquare)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return common_shape(self)

    def rows(self) -> Self:
        """The batch along one axis."""
        shape = self.shape
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), aligned(self))

    def prepared(self) -> tuple[Self, Array]:
        """This market as the solver needs it, and each row's status so far.

        Every field has the batch's shape, both bounds are set, and bursty demand is that at the
        price s. An invalid row gets ordinary values before anything is computed from it, so no NaN
        reaches the gradient of a parameter that it shares with other rows.
        """
        shape = self.shape
        market = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), aligned(self))
        status = lax.stop_gradient(market)._status()
        keep = together(status == Status.OK)
        prices = {name: jnp.where(keep, getattr(market, name), PRICES[name]) for name in PRICES}
        return replace(
            market,
            **prices,
            scheduled=market.scheduled.where(keep).bounded(),
            bursty=market.bursty.where(keep).at_price(prices["s"]),
        ), status

    def _status(self) -> Array:
        has_prices = all_finite([getattr(self, name) for name in PRICES])
        has_prices &= (self.r >= self.s) & (self.s > self.w) & (self.w > self.c) & (self.c > 0)
        has_demand = self.scheduled.is_valid() & self.bursty.is_valid()
        has_demand &= self.bursty.at_price(self.s).is_valid()
        status = jnp.where(has_demand, np.int8(Status.OK), np.int8(Status.INVALID_DEMAND))
        return jnp.where(has_prices, status, np.int8(Status.INVALID_PRICES))


def checked(market: Market) -> Market:
    """A user's market, ready to be passed to a compiled function."""
    if not isinstance(market, Market):
        raise InputError(f"Expected a jaxcontract.Market, not {type(market).__name__}.")
    for name, kind, example in (
        ("scheduled", Scheduled, "TruncatedNormal"),
        ("bursty", Bursty, "ChiSquare"),
    ):
        if not isinstance(demand := getattr(market, name), kind):
            raise InputError(
                f"Market.{name} must be a {name} demand such as {example}(), not {demand!r}."
            )
        for key, value in vars(demand).items():
            if value is None and key not in ("low", "high"):
                raise InputError(f"{type(demand).__name__}.{key} must be a number, not None.")
    for name in PRICES:
        if getattr(market, name) is None:
            raise InputError(f"Market.{name} must be a number, not None.")
    return as_arrays(market)
