"""A contract's margin at any type above the cutoff, from the first-order condition.

The condition is s·(1 − G) − c = m·b·g. With γ = c/s and the weight A = m·b/s, it is solved as

    ψ(u) = log (γ·G + A·g) / ((1 − γ)·(1 − G)) = 0.

To get there, divide by s and write γ·(1 − G) + γ·G for γ. The *cost* γ·G + A·g and the *benefit*
(1 − γ)·(1 − G) then hold no negative term, so nothing cancels in either tail. The logarithm makes
the condition nearly linear when A is large.

`MarginSolver` finds the root for any bursty demand, and `ExponentialMargins` has a closed form.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.bursty import Law
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.model.policies.rule import Problem, critical_ratios
from jaxcontract.numerics.control import has_few_rows, once, together
from jaxcontract.numerics.elementary import (
    clamp,
    eps,
    fast_exp,
    fast_log,
    is_double,
    nan_with,
    tiny,
)
from jaxcontract.numerics.hermite import hermite_pieces, interpolate
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.pytree import Number

_KNOTS = 16
"""The number of knots in each market's table of starting points."""


def last_step(like: Array) -> float:
    """Return the longest step that may end a search, in the floating type that `like` has.

    The step is relative to the distance in u over which the law changes. Halley's method leaves an
    error of about its cube.
    """
    return 2.5e-3 if is_double(like) else 1.5e-2


class Types(NamedTuple):
    """Some types in each market, with what the first-order condition needs to know of them."""

    xi: Array
    """The types ξ."""
    exponent: Number
    """The exponent in the Mills ratio m = exp(exponent)·factor, which itself may overflow."""
    factor: Array
    """The factor in the Mills ratio m = exp(exponent)·factor."""
    score: Array
    """f′/f, the derivative of the log density of the types."""

    @classmethod
    def at(cls, scheduled: Scheduled, xi: Array) -> "Types":
        """Evaluate scheduled demand at types that lie within its bounds."""
        return cls(xi, *scheduled.mills(xi), scheduled.score(xi))


class Margin(NamedTuple):
    """The root of the first-order condition for each type."""

    size: Array
    """The margin z, or NaN if it was not found."""
    cdf: Array
    """G(z), the probability that bursty demand is at most the margin."""
    served: Array
    """L(z), the bursty demand that the margin serves."""
    cdf_slope: Number = 0.0
    """The derivative of G(z) with respect to the type. It is worked out only `for_menu`."""
    error: Number = 0.0
    """How far rounding may have moved z. It is worked out only `for_menu`."""


class _Condition(NamedTuple):
    """The constants of the first-order condition in each market.

    Weights are measured against a reference A₀, about the weight at which the margin begins to
    fall well below the centralized one. A/A₀ and A₀·g do not depend on the unit of demand.
    """

    law: Law
    """The distribution of bursty demand."""
    gamma: Array
    """The cost ratio γ = c/s."""
    critical_ratio: Array
    """1 − γ, with all its digits."""
    weight_per_mills: Array
    """b/s, which turns m into the weight A."""
    relative_weight_per_mills: Array
    """b/(s·A₀), which turns m into A/A₀."""
    log_reference: Array
    """log A₀, the log of the reference weight."""
    noise: Array
    """The part of the rounding error of ψ that does not depend on the type."""


class MarginSolver(NamedTuple):
    """The solver of the first-order condition for a batch of markets.

    A root depends on the type only through A, and the A that belongs to a given root is explicit.
    So a short table, interpolated, starts each type so close to its root that one Halley step
    finishes nearly all of them. The table only gives starts, so it is kept in float32.
    """

    condition: _Condition
    """The constants of the condition."""
    lower: Array
    """The coordinate of the least margin that any type gets."""
    upper: Array
    """The coordinate of the centralized margin, which the highest type gets."""
    table: tuple[Array, ...] | None
    """The cubic pieces of u − upper as a function of log(1 + A/A₀). A small batch has None, since
    a table would take longer to compile than it saves."""

    @classmethod
    def of(
        cls, problem: Problem, b: Array, lower: Array, log_weight: Array, noise: Array
    ) -> "MarginSolver":
        """Make a solver for roots above the coordinate `lower`, and weights up to exp(log_weight).

        `noise` is the relative rounding error that γ and A inherit from the prices.
        """
        market = problem.market
        critical_ratio, gamma = critical_ratios(market.s, market.c)
        b_per_s = b / market.s
        top, lower, log_weight, noise = lax.stop_gradient((problem.top, lower, log_weight, noise))
        reference = 1.7 * top.spread
        noise += 2 * eps(reference) * jnp.abs(jnp.log(reference))
        noise += _least_rent(reference) / lax.stop_gradient(gamma)
        scaling = b_per_s / reference, jnp.log(reference)
        condition = _Condition(problem.law, gamma, critical_ratio, b_per_s, *scaling, noise)
        if has_few_rows(b):
            return cls(condition, lower, top.u, None)
        fixed = lax.stop_gradient(condition)

        # The table reaches down to the root of the greatest weight, at which A·g is nearly 1 − γ.
        # Its knots follow a sinh: even through the bulk of bursty demand, and wider in its tail.
        log_pdf = jnp.log(fixed.critical_ratio / 2) - jnp.maximum(
            log_weight, fixed.log_reference + 1
        )
        least_u, scale = jnp.maximum(fixed.law.lower_tail_at(log_pdf), lower), 3 * top.width
        shares = np.linspace(0, 1, _KNOTS, dtype=least_u.dtype)[None]
        stretch = jnp.exp(shares * jnp.arcsinh(jnp.maximum((top.u - least_u) / scale, 0.01)))
        offsets = scale / 2 * (1 / stretch - stretch)

        # At a root A·g = 1 − γ − G, so 1 + A/A₀ = (A·g + A₀·g)/(A₀·g).
        point = fixed.law.at(top.u + offsets)
        rent = jnp.maximum(fixed.critical_ratio * point.sf - fixed.gamma * point.cdf, 0)
        reference_rent = reference * point.dcdf_du / point.dz_du
        weight_fall = point.dcdf_du + point.dlogpdf_du * rent  # −g·dA/du
        knots = rent + reference_rent, point.log_pdf + fixed.log_reference, weight_fall, offsets
        numerator, log_denominator, weight_fall, offsets = (
            each.astype(np.float32) for each in together(knots)
        )
        table = hermite_pieces(
            jnp.log(numerator) - log_denominator, offsets, -numerator / weight_fall
        )
        return cls(condition, lower, top.u, table)

    def at(self, types: Types, *, for_menu: bool = False) -> Margin:
        """Return the margins of types above the cutoff. `for_menu` adds their slope and error."""
        return find_root(
            partial(_margin_equation, for_menu=for_menu),
            (self.condition, types),
            start=self._start(lax.stop_gradient(types)),
            lower=self.lower,
            upper=self.upper,
        ).outputs

    def _start(self, types: Types) -> Array:
        """Return the coordinate at which the search for each type's margin starts."""
        if self.table is None:
            return self.upper + jnp.zeros_like(types.xi)
        factor = types.factor * lax.stop_gradient(self.condition.relative_weight_per_mills)
        exponent, factor = jnp.asarray(types.exponent, np.float32), jnp.asarray(factor, np.float32)
        position = once(exponent + jnp.log(jnp.exp(-exponent) + factor))  # log(1 + A/A₀)
        return self.upper + jnp.fmin(interpolate(self.table, position), 0).astype(types.xi.dtype)


def _least_rent(like: Array) -> float:
    """Return the least A·g that ψ uses. Its inverse is the most, so that no product overflows."""
    return tiny(like) ** (1 / 3)


def _margin_equation(params: tuple[_Condition, Types], u: Array, *, for_menu: bool) -> Local:
    """Evaluate ψ with two derivatives at the coordinate u. The output is a `Margin`."""
    condition, types = params
    point, least = condition.law.at(u), _least_rent(u)
    # The marginal rent A·g is formed as (A/A₀)·(A₀·g), with both exponents in one exponential.
    exponent = types.exponent + (point.log_pdf + condition.log_reference)
    rent = types.factor * condition.relative_weight_per_mills
    rent = clamp(rent * jnp.exp(jnp.minimum(exponent, -math.log(least))), least, 1 / least)
    sf = point.sf + least * condition.gamma
    cost, benefit = condition.gamma * point.cdf + rent, condition.critical_ratio * sf

    # One division serves all three quotients. 2·tanh(ψ/2) stands for ψ, and spares a logarithm:
    # near the root the two agree to the order of Halley's step.
    per_all = 1 / (cost * sf * (cost + benefit))
    per_cost, per_sf = per_all * (cost + benefit) * sf, per_all * (cost + benefit) * cost
    value = 2 * (cost - benefit) * (per_all * cost * sf)

    # With a prime for d/du, ψ′ = (γ·G′ + A·g′)/cost + G′/(1 − G).
    rent_share, cdf_term = rent * per_cost, condition.gamma * point.dcdf_du * per_cost
    hazard = point.dcdf_du * per_sf
    cdf_curvature = point.dlogpdf_du + point.growth  # G″/G′
    dlogcost_du = cdf_term + rent_share * point.dlogpdf_du
    slope = dlogcost_du + hazard
    second_derivative = (cdf_term + hazard) * cdf_curvature
    second_derivative += rent_share * (point.dlogpdf_du**2 + point.d2logpdf_du2)
    second_derivative += hazard**2 - dlogcost_du**2
    per_slope = 1 / jnp.where(slope > 0, slope, jnp.inf)
    noise = eps(u) * (8 + rent_share * 2 * jnp.abs(types.exponent))

    def is_short(size: Array) -> Array:
        return size**2 * (cdf_curvature**2 + point.growth - point.d2logpdf_du2) <= last_step(u) ** 2

    def outputs(step: Array) -> Margin:
        if not for_menu:
            return Margin(*point.advance(step))
        # The root moves by du/dξ = psi_fall/ψ′, where psi_fall = −∂ψ/∂ξ and m′ = −1 − m·f′/f.
        psi_fall = condition.weight_per_mills * point.dcdf_du / point.dz_du * per_cost
        psi_fall += rent_share * types.score
        psi_error = nan_with(noise + condition.noise + jnp.abs(psi_fall) * eps(u) * types.xi, step)
        # dG/dξ is known at u, and this derivative of its log carries it over the last step.
        log_slope = cdf_curvature + point.dlogpdf_du - dlogcost_du - second_derivative * per_slope
        cdf_slope = point.dcdf_du * psi_fall * per_slope * (1 + log_slope * step)
        return Margin(*point.advance(step), cdf_slope, point.dz_du * psi_error * per_slope)

    return Local(value, slope, is_short, outputs, second_derivative * per_slope, noise)


class ExponentialMargins(NamedTuple):
    """The margins for exponential bursts (df = 2), which need no search.

    With the mean θ, 1 − G = θ·g. So the first-order condition 1 − γ − G = A·g gives

        1 − G = γ/(1 − A/θ),      z = −θ·log(1 − G),      L = θ·G.
    """

    mean: Array
    """The mean bursty demand θ."""
    gamma: Array
    """The cost ratio γ = c/s."""
    critical_ratio: Array
    """1 − γ, with all its digits."""
    relative_weight_per_mills: Array
    """b/(s·θ), which turns m into A/θ."""
    noise: Array
    """The relative rounding error that γ and A inherit from the prices."""

    @classmethod
    def of(
        cls, problem: Problem, b: Array, lower: Array, log_weight: Array, noise: Array
    ) -> "ExponentialMargins":
        """Take the arguments of `MarginSolver.of`. A closed form has no use for the two limits."""
        market, mean = problem.market, problem.law.expected()
        critical_ratio, gamma = critical_ratios(market.s, market.c)
        return cls(mean, gamma, critical_ratio, b / market.s / mean, noise)

    def at(self, types: Types, *, for_menu: bool = False) -> Margin:
        """Return the margins of types above the cutoff. `for_menu` adds their slope and error."""
        exponent = jnp.zeros_like(types.xi) + types.exponent
        weight = self.relative_weight_per_mills * types.factor * fast_exp(exponent)  # A/θ
        # G and 1 − G are in the ratio of 1 − γ − A/θ to γ, unless that leaves no margin.
        cdf_part = jnp.maximum(self.critical_ratio - weight, 0)
        per_sum = 1 / (self.gamma + cdf_part)
        weight, cdf, sf = together((weight, cdf_part * per_sum, self.gamma * per_sum))
        margin = Margin(size=-self.mean * fast_log(sf), cdf=cdf, served=self.mean * cdf)
        if not for_menu:
            return margin
        # This is −d(A/θ)/dξ, since m′ = −1 − m·f′/f.
        weight_fall = self.relative_weight_per_mills + weight * types.score
        weight_error = weight * (self.noise + eps(sf) * (8 + 2 * jnp.abs(exponent)))
        weight_error += eps(sf) * jnp.abs(weight_fall) * types.xi
        per_sum = sf * (1 / self.gamma)
        error = self.mean * (weight_error * per_sum + self.noise)
        return margin._replace(cdf_slope=weight_fall * sf * per_sum, error=error)
