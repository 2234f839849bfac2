"""The policies under which the party that chooses K knows ξ.

That party faces a newsvendor's problem in bursty demand alone, so it adds the same margin to every
type. There are no fees.
"""

import jax.numpy as jnp
from jax import Array

from jaxcontract.model.market import Market
from jaxcontract.model.policies.rule import Effort, Outcome, Problem, newsvendor, odds_noise
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.pytree import Flag, pytree


@pytree
class FixedMargin:
    """The `Rule` that reserves K = ξ + G⁻¹(1 − cost/price) for every type."""

    db_bears_risk: Flag
    """Whether the database pays for capacity that goes unused. Otherwise the device does."""
    is_centralized: Flag
    """Whether the margin is the best for the network, not for the party that bears the risk."""

    def price_and_cost(self, market: Market) -> tuple[Array, Array]:
        """Return what a unit of margin earns if it is used, and what it costs, for its chooser."""
        price_at_risk = jnp.where(self.db_bears_risk, market.w, market.s)
        price = jnp.where(self.is_centralized, market.s, price_at_risk)
        cost = jnp.where(self.db_bears_risk | self.is_centralized, market.c, market.w)
        return price, cost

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
