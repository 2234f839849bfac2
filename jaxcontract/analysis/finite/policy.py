"""A price list as a policy of sweeps."""

import jax.numpy as jnp
from jax import Array

from jaxcontract.analysis.finite.steps import Terms
from jaxcontract.model.policies.rule import Effort, Outcome, Problem
from jaxcontract.numerics.pytree import Flag, Number, pytree, static


@pytree
class PriceList:
    db_bears_risk: Flag
    items: Number
    room: int = static()
    """The most items that its compiled code can serve."""

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        # Here, since other sweeps should not wait for Optax to load.
        from jaxcontract.analysis.finite.search import best_list

        terms = Terms(db_bears_risk=self.db_bears_risk, may_decline=False)
        cuts, reservation, earned = best_list(problem, terms, self.items, self.room)
        outcome = Outcome(
            usage=earned.usage,
            device_profit=earned.network_profit - earned.db_profit,
            spectrum_error=jnp.zeros_like(earned.error),
            money_error=earned.error * problem.money_tolerance
            + problem.market.r * problem.top_reservation * problem.blur,
        )
        if xi is None:
            return outcome
        taken = (xi[..., None] >= cuts[:, None, 1:-1]).sum(axis=-1)
        reservation, fee = (
            jnp.take_along_axis(each, taken, 1) for each in (reservation, earned.fee)
        )
        return outcome._replace(reservation=reservation, fee=fee)
