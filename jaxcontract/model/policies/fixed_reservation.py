"""The policy of a database that bears the risk without knowing ξ.

The database is a newsvendor for the *total demand* ξ + ε, so it reserves one K for all types, with

    Prob(ξ + ε > K) = c/w.

That probability is an integral over the types. Halley's steps solve for the log of the smaller tail
of total demand, starting from a nearly normal guess.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Point
from jaxcontract.demand.scheduled import depth
from jaxcontract.model.policies.rule import Effort, Outcome, Problem, critical_ratios, odds_noise
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.elementary import clamp, eps, tiny
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.normal import SQRT_TAU, rough_quantile
from jaxcontract.numerics.pytree import Flag, pytree
from jaxcontract.numerics.quadrature import integrate_below


class _Target(NamedTuple):
    """The parameters of the equation for K: the probability that one tail must have there."""

    problem: Problem
    """The markets."""
    is_upper: Array
    """Whether the smaller tail of total demand is the one above K."""
    tail: Array
    """The probability that the smaller tail must have."""
    std: Array
    """A rough standard deviation of total demand."""


@pytree
class FixedReservation:
    """The `Rule` that reserves the 1 − c/w quantile of total demand for every type."""

    db_bears_risk: Flag
    """Whether the database pays for capacity that goes unused, which under this rule it does."""

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        market, law, scheduled = problem.market, problem.law, problem.market.scheduled
        mean = problem.mean_demand + law.expected()
        below, above = critical_ratios(market.w, market.c)
        is_upper = above < below
        std, offset = _rough_quantile(lax.stop_gradient(problem), jnp.log(below / above))
        root = find_root(
            partial(_tail_equation, attempts=effort.attempts),
            _Target(problem, is_upper, jnp.where(is_upper, above, below), std),
            start=mean + offset,
            lower=scheduled.low,
            upper=scheduled.high + law.bulk(1 - jnp.log(above))[1],
        )
        reserved = jnp.where(root.is_on_bound, jnp.nan, root.x)
        unserved, spread, (root_error, money_error) = root.outputs
        scheduled_served = problem.mean_demand - scheduled.excess(reserved, problem.total)
        usage = Usage(scheduled_served, mean - unserved - scheduled_served, reserved)
        return Outcome(
            reservation=None if xi is None else jnp.broadcast_to(reserved, xi.shape),
            fee=None if xi is None else jnp.zeros_like(xi),
            usage=usage,
            device_profit=device_value(market, self.db_bears_risk, usage),
            spectrum_error=root_error + spread * (odds_noise(market.w, market.c) + problem.blur),
            money_error=money_error + market.s * law.expected() * problem.blur,
        )


def _rough_quantile(problem: Problem, log_odds: Array) -> tuple[Array, Array]:
    """Return roughly the standard deviation of total demand, and its quantile minus its mean.

    The quantile is Cornish and Fisher's. The moments of bursty demand come from the curvature of
    log g at its mean, which is exact for a gamma variable and for an uncensored normal one.
    """
    law, scheduled = problem.law, problem.market.scheduled
    at_mean = law.density(law.coordinate(law.expected()))
    bursty_std = at_mean.dz_du / jnp.sqrt(-at_mean.d2logpdf_du2)
    scheduled_std = SQRT_TAU * scheduled.excess(problem.mean_demand, problem.total)  # if normal
    std = jnp.hypot(scheduled_std, bursty_std)
    skew = jnp.minimum(
        2 * law.growth * (bursty_std / std) ** 3 / jnp.sqrt(-at_mean.d2logpdf_du2), 1
    )
    t = rough_quantile(log_odds)
    return std, std * (t + skew * (t * t - 1) / 6)


def _tail_equation(target: _Target, reserved: Array, *, attempts: int | Array) -> Local:
    """Evaluate ±log(tail/target.tail) at K = `reserved`, with the sign that makes it rise with K.

    The outputs are the demand that goes unserved, E max(ξ + ε − K, 0); the tail divided by the
    density of total demand; and the errors of K and of the profits.
    """
    problem, is_upper = target.problem, target.is_upper
    scheduled, law, total = problem.market.scheduled, problem.law, problem.total

    # Total demand almost never exceeds K for types below `first`, and almost always for types above
    # `last`. So only the window between those two needs the distribution of bursty demand.
    tail_depth = lax.stop_gradient(-jnp.log(target.tail))
    low, high = scheduled.bulk(tail_depth)
    least_burst, most_burst = law.bulk(tail_depth + depth(tail_depth))
    first, last = clamp(reserved - most_burst, low, high), clamp(reserved - least_burst, low, high)
    end_margins = jnp.concatenate([reserved - last, reserved - first], axis=1)

    def type_pdf(xi: Array) -> Array:
        return jnp.exp(scheduled.log_shape(xi)) / total

    def bursty_at(margin: Array) -> Point:
        least_margin = eps(margin) ** 2 * most_burst + tiny(margin)
        return law.at(law.coordinate(clamp(margin, least_margin, jnp.inf)))

    # The density of total demand is ∫ f·g, and g may be unbounded near z = 0. If the window comes
    # close to that, f(last) is taken out of the integral, and its part is a difference of G. Far
    # from z = 0, that difference would cancel.
    constant_pdf = jnp.where(reserved - last <= last - first, type_pdf(last), 0)

    def integrands(xi: Array, margin: Array) -> tuple[Array, ...]:
        point, f = bursty_at(margin), type_pdf(xi)
        return (
            f * jnp.where(is_upper, point.sf, point.cdf),
            f * (law.expected() - point.served),
            (f - constant_pdf) * (point.dcdf_du / point.dz_du),
        )

    tail_tolerance = target.tail * problem.spectrum_tolerance / target.std
    allowed = tail_tolerance, problem.money_tolerance / problem.market.s, jnp.inf
    window = integrate_below(integrands, reserved, first, last, allowed=allowed, attempts=attempts)
    window_tail, unserved, window_pdf = window.totals
    ends = bursty_at(end_margins)
    between_ends = jnp.where(is_upper, -jnp.diff(ends.sf), jnp.diff(ends.cdf))
    pdf = window_pdf + constant_pdf * jnp.where(last < high, ends.cdf[:, 1:], between_ends)
    outside = jnp.where(is_upper, last, low), jnp.where(is_upper, high, first)
    tail = window_tail + scheduled.expect(lambda xi: 1, *outside, total) + tiny(total)
    unserved += scheduled.expect(lambda xi: xi - reserved + law.expected(), last, high, total)

    # A Newton step errs by its square over the distance in which the slope changes. That
    # distance is short beside a bound, where the slope may have a cusp.
    spread = lax.stop_gradient(tail / pdf)
    distance = jnp.minimum(jnp.abs(reserved - scheduled.high), reserved - scheduled.low)
    distance = jnp.minimum(distance, jnp.minimum(spread, scheduled.reach(1)))
    step_error = problem.spectrum_tolerance / 100
    root_error = window.error * tail_tolerance / pdf + step_error
    errors = root_error, window.error * problem.money_tolerance
    log_ratio = jnp.log(tail / target.tail)
    # The derivative of the log density, as if total demand were normal. It only speeds the steps
    # up, so it need not be exact.
    score = (problem.mean_demand + law.expected() - reserved) / target.std**2

    def is_short(size: Array) -> Array:
        is_small = (size <= step_error) | (size * (size / step_error) <= distance)
        # Where the tail vanishes, its log is so steep that a tiny step proves nothing.
        return is_small & (jnp.abs(log_ratio) < 0.1)

    def outputs(step: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        upper_tail = jnp.where(is_upper, tail, 1 - tail)
        return unserved - upper_tail * step, spread, lax.stop_gradient(errors)

    return Local(
        value=jnp.where(is_upper, -log_ratio, log_ratio),
        slope=pdf / tail,
        is_short=is_short,
        curvature=jnp.clip(score + jnp.where(is_upper, pdf, -pdf) / tail, -1 / spread, 1 / spread),
        noise=4 * eps(tail),
        outputs=outputs,
    )
