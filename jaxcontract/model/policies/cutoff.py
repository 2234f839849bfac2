"""The rent that a contract pays for a margin, and the type at which margins begin to be worth it.

In units of s, with γ = c/s and the weight A = m·b/s, the *net gain* of a margin z over none is

    L(z) − γ·z − A·(e + G(z)),

where b·e is `Rents.entry`. The weight falls as the type rises, so the cutoff takes two roots:

1. `find_threshold` finds the least margin that any type gets, and the weight that belongs to it.
2. `find_type` finds the type that has this weight.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.bursty import Law
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.model.policies.rule import Problem, critical_ratios
from jaxcontract.model.profits import bursty_unit_value
from jaxcontract.numerics.elementary import eps, fast_log, nan_with, tiny
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.pytree import Flag


class Rents(NamedTuple):
    """How fast the device's profit U grows with its type, and how margins begin as a result.

    dU/dξ is `base` at a type without a margin, and base + entry + b·G(z) at a type with the margin
    z. Under both contracts, the second comes to r − s + b·G(z).
    """

    b: Array
    """What one more unit of bursty demand served adds to the device's value V."""
    base: Array
    """dU/dξ without a margin: r − s + b·G(0) under the paper's contract, and 0 with a cutoff."""
    entry: Array
    """The constant that a margin adds to dU/dξ: −b·G(0) under the paper's contract, else r − s."""
    is_open: Array
    """Whether any type gets a margin. None does if bursty demand is too often 0."""
    has_entry_cost: Array
    """Whether even the smallest margin raises dU/dξ by a positive amount."""
    jumps: Array
    """Whether the margin jumps from 0 to a positive size at the cutoff."""
    fades: Array
    """Whether every type has a margin, however tiny, since there is no jump and g(0) = 0."""

    @classmethod
    def of(cls, problem: Problem, db_bears_risk: Flag, is_cutoff_contract: Flag) -> "Rents":
        """Work out the rents of `policy="cutoff_contract"`, or else of the paper's "contract"."""
        market, origin = problem.market, problem.law.origin()
        b, premium = bursty_unit_value(market, db_bears_risk), market.r - market.s
        is_open = problem.top.u > problem.law.floor(problem.top.u)
        has_entry_cost = is_cutoff_contract & ((premium > 0) | origin.has_atom)
        jumps = is_open & (has_entry_cost | (origin.pdf == jnp.inf))
        return cls(
            b=b,
            base=jnp.where(is_cutoff_contract, 0, premium + b * origin.cdf),
            entry=jnp.where(is_cutoff_contract, premium, -b * origin.cdf),
            is_open=is_open,
            has_entry_cost=has_entry_cost,
            jumps=jumps,
            fades=~jumps & (origin.power > 0),
        )

    def slope(self, cdf: Array) -> Array:
        """Return what a margin z with G(z) = `cdf` adds to dU/dξ, beyond `base`."""
        return self.entry + self.b * cdf


class Threshold(NamedTuple):
    """The least positive margin that a contract gives to any type."""

    u: Array
    """The coordinate of the margin."""
    log_weight: Array
    """log A for the type that gets this margin. Types with a greater weight get none."""
    rent: Array
    """e + G(z), which is what the margin adds to dU/dξ, in units of b."""


def find_threshold(problem: Problem, e: Array, jumps: Array) -> Threshold:
    """Find the margin that meets the first-order condition and has a net gain of 0.

    `e` is `Rents.entry` divided by b. Where the margin does not jump, the result is the law's
    `floor`, below which margins are negligible.
    """
    market, law, top = problem.market, problem.law, problem.top
    floor = law.floor(top.u)
    root = find_root(
        _gain_equation,
        (law, *critical_ratios(market.s, market.c), e, jumps, top.width),
        start=jnp.where(jumps, jnp.maximum(top.u - top.width, (floor + top.u) / 2), floor),
        lower=floor,
        upper=top.u,
    )
    by_condition, by_gain, rent = root.outputs
    # The weight that makes the gain zero is stationary at the root, and so the more exact.
    log_weight = jnp.where(root.is_on_bound & (root.x <= floor), by_condition, by_gain)
    return Threshold(root.x, nan_with(log_weight, root.x), rent)


def _gain_equation(params: tuple[Law, Array, Array, Array, Array, Array], u: Array) -> Local:
    """Evaluate the difference of two values of log A that belong to the margin at u.

    The margin has no net gain if A = (L − γ·z)/(e + G), and it meets the first-order condition if
    A = (1 − γ − G)/g. The outputs are the second log A, the first, and e + G. Without a jump the
    value is a positive constant, which stops the search on its lower bound.
    """
    law, critical_ratio, gamma, e, jumps, width = params
    point, least = law.at(u), math.sqrt(tiny(u))
    marginal_profit = jnp.maximum(critical_ratio * point.sf - gamma * point.cdf, least * gamma)
    profit = jnp.maximum(point.served - gamma * point.margin, least * point.dz_du)
    rent = e + point.cdf
    log_rent = jnp.where(rent > least, fast_log(jnp.maximum(rent, least)), point.log_cdf)
    by_condition = fast_log(marginal_profit) - point.log_pdf
    by_gain = fast_log(profit) - log_rent
    dlogrent_du = point.dz_du * jnp.exp(point.log_pdf - log_rent)
    condition_fall = point.dlogpdf_du + point.dcdf_du / marginal_profit
    slope = condition_fall + marginal_profit * point.dz_du / profit - dlogrent_du
    return Local(
        value=jnp.where(jumps, by_gain - by_condition, 1),
        slope=jnp.where(jumps, slope, 0),
        is_short=lambda size: size * (slope * width + 1) <= eps(u) ** 0.4 * width,
        noise=8 * eps(u),
        outputs=lambda step: (by_condition, by_gain, rent),
    )


def find_type(scheduled: Scheduled, log_mills: Array, is_inside: Array) -> tuple[Array, Array]:
    """Find the type ξ at which log m equals `log_mills`, and return it with |dξ/d(log m)|.

    `is_inside` says whether that type lies above the lowest. Where it is false, `log_mills` must be
    the lowest type's log m. For a type on a bound, the derivative is given as 0.
    """
    low, high = scheduled.low, scheduled.high
    root = find_root(
        _type_equation,
        (scheduled, log_mills, scheduled.reach(1)),
        start=jnp.where(is_inside, high, low),
        lower=low,
        upper=high,
    )
    is_interior = is_inside & ~root.is_on_bound & (root.x < high) & (root.x > low)
    xi = jnp.where(is_interior, root.x, jnp.where(is_inside & (root.x > low), high, low))
    return nan_with(xi, root.x), jnp.where(is_interior, 0.5 / jnp.abs(root.outputs), 0)


def _type_equation(params: tuple[Scheduled, Array, Array], xi: Array) -> Local:
    """Evaluate log(2/(1 + m/m*)), where m* is the Mills ratio sought. The output is the slope.

    Unlike m or log m, this is nearly linear both where m vanishes and where it explodes.
    """
    scheduled, log_target, reach = params
    log_ratio = scheduled.log_mills(xi) - log_target
    shift = jnp.where(log_ratio > 0, log_ratio, 0)  # keeps the exponential from overflowing
    log_sum = shift + fast_log(1 + jnp.exp(log_ratio - 2 * shift))  # log(1 + m/m*)
    # The slope is −m′/(m* + m), with m′ = −1 − m·f′/f.
    slope = jnp.exp(-log_target - log_sum) + jnp.exp(log_ratio - log_sum) * scheduled.score(xi)
    return Local(
        value=math.log(2) - log_sum,
        slope=slope,
        is_short=lambda size: (size - eps(xi) * xi) * (slope * reach + 1) <= eps(xi) ** 0.5 * reach,
        noise=4 * eps(xi) * (1 + jnp.abs(log_target)),
        outputs=lambda step: slope,
    )
