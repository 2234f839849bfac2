"""Policies under which whoever chooses K knows ξ, and adds the same margin to every type."""

import jax.numpy as jnp
from jax import Array

from jaxcontract.model.market import Market
from jaxcontract.model.policies.rule import Effort, Outcome, Problem, newsvendor, odds_noise
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.pytree import Flag, pytree


@pytree
class FixedMargin:
    """The network sets the margin if `is_centralized`, and otherwise the party at risk does."""

    db_bears_risk: Flag
    is_centralized: Flag

    def price_and_cost(self, market: Market) -> tuple[Array, Array]:
        """What a unit of margin earns if it is used, and what it costs, for whoever sets it."""
        earned = jnp.where(self.db_bears_risk, market.w, market.s)
        price = jnp.where(self.is_centralized, market.s, earned)
        return price, jnp.where(self.db_bears_risk | self.is_centralized, market.c, market.w)

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        market, mean = problem.market, problem.mean_demand
        price, cost = self.price_and_cost(market)
        best = newsvendor(problem.law, price, cost)
        usage = Usage(mean, best.served, mean + best.margin)
        return Outcome(
            reservation=None if xi is None else xi + best.margin,
            fee=None if xi is None else jnp.zeros_like(xi),
            usage=usage,
            device_profit=device_value(market, self.db_bears_risk, usage),
            spectrum_error=odds_noise(price, cost) * best.spread,
        )
