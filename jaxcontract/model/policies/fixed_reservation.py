"""A database that bears the risk without knowing ξ reserves one K, with Prob(ξ + ε > K) = c/w."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Point
from jaxcontract.demand.scheduled import depth
from jaxcontract.model.policies.rule import Effort, Outcome, Problem, odds_noise
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.elementary import clamp, eps, tiny
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.normal import SQRT_TAU, rough_quantile
from jaxcontract.numerics.pytree import Flag, pytree
from jaxcontract.numerics.quadrature import integrate_below


class _Target(NamedTuple):
    """The smaller tail of total demand at K."""

    problem: Problem
    is_upper: Array
    tail: Array
    std: Array
    """Roughly that of total demand."""


@pytree
class FixedReservation:
    db_bears_risk: Flag

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        market, law, total = problem.market, problem.law, problem.total
        scheduled, mean = market.scheduled, problem.mean_demand + law.expected()
        above, below = market.c / market.w, (market.w - market.c) / market.w
        is_upper = above < below
        std, start = _normal_guess(lax.stop_gradient(problem), jnp.log(below / above))
        target = _Target(problem, is_upper, jnp.where(is_upper, above, below), std)
        root = find_root(
            partial(_tail_equation, attempts=effort.attempts),
            target,
            start=mean + start,
            lower=scheduled.low,
            upper=scheduled.high + law.bulk(1 - jnp.log(above))[1],
        )
        reserved = jnp.where(root.is_on_bound, jnp.nan, root.x)
        unserved, spread, error = root.outputs
        subscribers = problem.mean_demand - scheduled.excess(reserved, total)
        usage = Usage(subscribers, mean - unserved - subscribers, reserved)
        return Outcome(
            reservation=None if xi is None else jnp.broadcast_to(reserved, xi.shape),
            fee=None if xi is None else jnp.zeros_like(xi),
            usage=usage,
            device_profit=device_value(market, self.db_bears_risk, usage),
            spectrum_error=error[0] + spread * (odds_noise(market.w, market.c) + problem.blur),
            money_error=error[1] + market.s * law.expected() * problem.blur,
        )


def _normal_guess(problem: Problem, log_odds: Array) -> tuple[Array, Array]:
    """Roughly the standard deviation of total demand, and its quantile less its mean.

    The quantile is Cornish and Fisher's, with the moments of a gamma or uncensored normal law.
    """
    law, scheduled = problem.law, problem.market.scheduled
    middle = law.density(law.coordinate(law.expected()))
    burst = middle.dz_du / jnp.sqrt(-middle.d2logpdf_du2)
    std = jnp.hypot(SQRT_TAU * scheduled.excess(problem.mean_demand, problem.total), burst)
    skew = jnp.minimum(2 * law.growth * (burst / std) ** 3 / jnp.sqrt(-middle.d2logpdf_du2), 1)
    t = rough_quantile(log_odds)
    return std, std * (t + skew * (t * t - 1) / 6)


def _tail_equation(target: _Target, reserved: Array, *, attempts: int | Array) -> Local:
    """The log of that tail over its target. Its outputs include E max(ξ + ε − K, 0)."""
    problem, is_upper = target.problem, target.is_upper
    scheduled, law, total = problem.market.scheduled, problem.law, problem.total

    # Types below `first` are all but never short, and those above `last` all but always.
    rarity = lax.stop_gradient(-jnp.log(target.tail))
    low, high = scheduled.bulk(rarity)
    least, most = law.bulk(rarity + depth(rarity))
    first, last = clamp(reserved - most, low, high), clamp(reserved - least, low, high)
    margins = jnp.concatenate([reserved - last, reserved - first], axis=1)

    def density(xi: Array) -> Array:
        return jnp.exp(scheduled.log_shape(xi)) / total

    def bursty_at(margin: Array) -> Point:
        least = eps(margin) ** 2 * most + tiny(margin)
        return law.at(law.coordinate(clamp(margin, least, jnp.inf)))

    # Near z = 0, where g may be unbounded, the density of ξ + ε takes the part with a constant f
    # from G. Far from it, that difference of G would cancel.
    constant = jnp.where(reserved - last <= last - first, density(last), 0)

    def integrands(xi: Array, margin: Array) -> tuple[Array, ...]:
        point, f = bursty_at(margin), density(xi)
        return (
            f * jnp.where(is_upper, point.sf, point.cdf),
            f * (law.expected() - point.served),
            (f - constant) * (point.dcdf_du / point.dz_du),
        )

    allowed = target.tail * problem.spectrum_tolerance / target.std
    window = integrate_below(
        integrands,
        reserved,
        first,
        last,
        allowed=(allowed, problem.money_tolerance / problem.market.s, jnp.inf),
        attempts=attempts,
    )
    ends = bursty_at(margins)
    between = jnp.where(is_upper, -jnp.diff(ends.sf), jnp.diff(ends.cdf))
    pdf = window.totals[2] + constant * jnp.where(last < high, ends.cdf[:, 1:], between)
    outside = jnp.where(is_upper, last, low), jnp.where(is_upper, high, first)
    tail = window.totals[0] + scheduled.expect(lambda xi: 1, *outside, total) + tiny(total)
    unserved = window.totals[1]
    unserved += scheduled.expect(lambda xi: xi - reserved + law.expected(), last, high, total)

    # A Newton step errs by its square over the distance in which the slope changes. That
    # distance is short beside a bound, where the slope may have a cusp.
    spread = lax.stop_gradient(tail / pdf)
    distance = jnp.minimum(jnp.abs(reserved - scheduled.high), reserved - scheduled.low)
    distance = jnp.minimum(distance, jnp.minimum(spread, scheduled.reach(1)))
    share = problem.spectrum_tolerance / 100
    errors = window.error * allowed / pdf + share, window.error * problem.money_tolerance
    miss = jnp.log(tail / target.tail)
    # That of a normal total demand. It only speeds the steps up, so it need not be exact.
    score = (problem.mean_demand + law.expected() - reserved) / target.std**2

    def is_short(size: Array) -> Array:
        # Where the tail vanishes, its log is so steep that a tiny step proves nothing.
        return ((size <= share) | (size * (size / share) <= distance)) & (jnp.abs(miss) < 0.1)

    return Local(
        value=jnp.where(is_upper, -miss, miss),
        slope=pdf / tail,
        is_short=is_short,
        curvature=jnp.clip(score + jnp.where(is_upper, pdf, -pdf) / tail, -1 / spread, 1 / spread),
        noise=4 * eps(tail),
        outputs=lambda step: (
            unserved - jnp.where(is_upper, tail, 1 - tail) * step,
            spread,
            lax.stop_gradient(errors),
        ),
    )
