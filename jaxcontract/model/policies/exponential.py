"""The contracts for exponential bursts (df = 2), whose margin has a closed form.

With the mean θ, 1 − G = θ·g. So the first-order condition 1 − γ − G = A·g gives

    1 − G = γ/(1 − A/θ),      z = −θ·log(1 − G),      L = θ·G.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.model.policies.margins import Margin, Type
from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.policies.screening import Screening
from jaxcontract.numerics.elementary import eps, fast_exp, fast_log
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.pytree import pytree


class _ClosedForm(NamedTuple):
    """Takes the place of a `MarginSolver`."""

    mean: Array
    """θ."""
    shortage: Array
    """γ."""
    cover: Array
    """1 − γ."""
    weight_per_mills: Array
    """A/θ over m."""
    noise: Array
    """The relative error of A and γ that does not depend on the type."""

    def at(self, types: Type, *, in_full: bool = False) -> Margin:
        exponent = jnp.zeros_like(types.xi) + types.exponent
        weight = self.weight_per_mills * types.factor * fast_exp(exponent)
        room = jnp.maximum(self.cover - weight, 0)  # what is left of 1 − γ
        per_rest = 1 / (self.shortage + room)
        weight, cdf, sf = together((weight, room * per_rest, self.shortage * per_rest))
        margin = Margin(size=-self.mean * fast_log(sf), cdf=cdf, served=self.mean * cdf)
        if not in_full:
            return margin
        fall = self.weight_per_mills + weight * types.score  # −A′/θ, since m′ = −1 − m·f′/f
        weight_error = weight * (self.noise + eps(sf) * (8 + 2 * jnp.abs(exponent)))
        weight_error += eps(sf) * jnp.abs(fall) * types.xi
        per_rest = sf * (1 / self.shortage)
        doubt = self.mean * (weight_error * per_rest + self.noise)
        return margin._replace(cdf_slope=fall * sf * per_rest, doubt=doubt)


@pytree
class ExponentialScreening(Screening):
    """`Screening` with no root to find at each type. It serves only exponential bursts."""

    def margin_solver(
        self, problem: Problem, b: Array, lower: Array, log_weight: Array, noise: Array
    ) -> _ClosedForm:
        s, c, mean = problem.market.s, problem.market.c, problem.law.expected()
        return _ClosedForm(mean, c / s, (s - c) / s, b / s / mean, noise)
