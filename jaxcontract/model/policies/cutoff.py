"""Where a contract's margins begin.

In units of s, with γ = c/s and the weight A = m·b/s, a margin z beats none by
L(z) − γ·z − A·(entry + G(z)), where `entry`·b is the rent that any margin at all brings.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.bursty import Law
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.model.policies.rule import Problem
from jaxcontract.numerics.elementary import eps, fast_log, nan_with, tiny
from jaxcontract.numerics.newton import Local, find_root


class Threshold(NamedTuple):
    """The least margin that any type gets."""

    u: Array
    log_weight: Array
    """log A of the type that gets it."""
    rent: Array
    """entry + G there."""


class _Gain(NamedTuple):
    """What a margin's gain over none depends on."""

    law: Law
    shortage: Array
    """γ."""
    cover: Array
    """1 − γ."""
    entry: Array
    jumps: Array
    width: Array


def find_threshold(problem: Problem, entry: Array, jumps: Array) -> Threshold:
    """Where the first-order condition's margin just beats none, or the floor if K has no jump."""
    market, law, top = problem.market, problem.law, problem.top
    floor, odds = law.floor(top.u), (market.c / market.s, (market.s - market.c) / market.s)
    root = find_root(
        _gain_equation,
        _Gain(law, *odds, entry, jumps, top.width),
        start=jnp.where(jumps, jnp.maximum(top.u - top.width, (floor + top.u) / 2), floor),
        lower=floor,
        upper=top.u,
    )
    by_slope, by_gain, rent = root.outputs
    # The weight that makes the gain zero is stationary at the root, and so the more exact.
    log_weight = jnp.where(root.is_on_bound & (root.x <= floor), by_slope, by_gain)
    return Threshold(root.x, nan_with(log_weight, root.x), rent)


def _gain_equation(gain: _Gain, u: Array) -> Local:
    law, shortage, cover, entry, jumps, width = gain
    point, least = law.at(u), math.sqrt(tiny(u))
    surplus = jnp.maximum(cover * point.sf - shortage * point.cdf, least * shortage)
    benefit = jnp.maximum(point.served - shortage * point.margin, least * point.dz_du)
    rent = entry + point.cdf
    log_rent = jnp.where(rent > least, fast_log(jnp.maximum(rent, least)), point.log_cdf)
    by_slope, by_gain = fast_log(surplus) - point.log_pdf, fast_log(benefit) - log_rent
    rent_slope = point.dz_du * jnp.exp(point.log_pdf - log_rent)
    slope = (
        point.dlogpdf_du + point.dcdf_du / surplus + surplus * point.dz_du / benefit - rent_slope
    )
    return Local(
        value=jnp.where(jumps, by_gain - by_slope, 1),
        slope=jnp.where(jumps, slope, 0),
        is_short=lambda size: size * (slope * width + 1) <= eps(u) ** 0.4 * width,
        noise=8 * eps(u),
        outputs=lambda step: (by_slope, by_gain, rent),
    )


def find_type(scheduled: Scheduled, log_mills: Array, is_inside: Array) -> tuple[Array, Array]:
    """The type with the given log m, and how far an error of 1 in that would move it.

    Unless it `is_inside`, that must be the log m of the lowest type.
    """
    low, high = scheduled.low, scheduled.high
    root = find_root(
        _type_equation,
        (scheduled, log_mills, scheduled.reach(1)),
        start=jnp.where(is_inside, high, low),
        lower=low,
        upper=high,
    )
    is_inner = is_inside & ~root.is_on_bound & (root.x < high) & (root.x > low)
    xi = jnp.where(is_inner, root.x, jnp.where(is_inside & (root.x > low), high, low))
    return nan_with(xi, root.x), jnp.where(is_inner, 0.5 / jnp.abs(root.outputs), 0)


def _type_equation(params: tuple[Scheduled, Array, Array], xi: Array) -> Local:
    """log(2/(1 + m/m*)) is nearly linear both where m vanishes and where it explodes."""
    scheduled, target, reach = params
    excess = scheduled.log_mills(xi) - target
    larger = jnp.where(excess > 0, excess, 0)
    softened = larger + fast_log(1 + jnp.exp(excess - 2 * larger))  # log(1 + m/m*)
    slope = jnp.exp(-target - softened) + jnp.exp(excess - softened) * scheduled.score(xi)
    return Local(
        value=math.log(2) - softened,
        slope=slope,
        is_short=lambda size: (size - eps(xi) * xi) * (slope * reach + 1) <= eps(xi) ** 0.5 * reach,
        noise=4 * eps(xi) * (1 + jnp.abs(target)),
        outputs=lambda step: slope,
    )
