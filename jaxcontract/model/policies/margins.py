"""A contract's margin at any type, from its first-order condition.

With γ = c/s and the weight A = m·b/s, ∂φ/∂K = 0 reads

    ψ(u) = log (γ·G + A·g) / ((1 − γ)·(1 − G)) = 0.

That is the textbook s·(1 − G) − c = m·b·g, divided by s and with γ·(1 − G) + γ·G written for γ, so
that each side is a sum of positive terms. Nothing then cancels in either tail, and the logarithm
makes it nearly linear when A is large.
"""

import math
from functools import partial
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.bursty import Law
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.model.policies.rule import Problem
from jaxcontract.numerics.control import has_few_rows
from jaxcontract.numerics.elementary import clamp, eps, is_double, nan_with, tiny
from jaxcontract.numerics.fusion import once, together
from jaxcontract.numerics.hermite import hermite_pieces, interpolate
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.pytree import Number

_KNOTS = 16


def last_step(like: Array) -> float:
    """The longest last step, in units of the condition's own scale. Its error is the cube."""
    return 2.5e-3 if is_double(like) else 1.5e-2


class Margin(NamedTuple):
    """A root of the condition."""

    size: Array
    """z, or NaN if it was not found."""
    cdf: Array
    served: Array
    cdf_slope: Number = 0.0
    """dG/dξ. This and the next are worked out only on request."""
    doubt: Number = 0.0
    """How far rounding may have moved z."""


class _Terms(NamedTuple):
    law: Law
    shortage: Array
    cover: Array
    """1 − γ."""
    weight_per_mills: Array
    """b/s."""
    per_unit: Array
    """b/s over the weight at which margins begin to feel it."""
    log_unit: Array
    noise: Array
    """The rounding error of ψ that does not depend on the type."""


class Type(NamedTuple):
    """What the condition needs to know of a type. Its m is exp(exponent)·factor."""

    xi: Array
    exponent: Number
    factor: Array
    score: Array
    """f'/f."""

    @classmethod
    def at(cls, scheduled: Scheduled, xi: Array) -> "Type":
        return cls(xi, *scheduled.mills(xi), scheduled.score(xi))


class Margins(Protocol):
    def at(self, types: Type, *, in_full: bool = False) -> Margin:
        """The margins of types above the cutoff."""


class MarginSolver(NamedTuple):
    """The solver of the condition for a batch of markets.

    A root depends on the type only through A, and the A that belongs to a given root is explicit.
    So a short table, interpolated, starts each type so close to its root that one Halley step
    finishes nearly all of them. The table only gives starts, so it is kept in float32.
    """

    terms: _Terms
    lower: Array
    upper: Array
    table: tuple[Array, ...] | None
    """u − upper against log(1 + A/unit)."""

    @classmethod
    def tabulate(
        cls, problem: Problem, b: Array, lower: Array, log_weight: Array, noise: Array
    ) -> "MarginSolver":
        """A solver for roots above `lower`, and weights up to exp(log_weight)."""
        market = problem.market
        shortage, cover, ratio = market.c / market.s, (market.s - market.c) / market.s, b / market.s
        top, lower, log_weight, noise = lax.stop_gradient((problem.top, lower, log_weight, noise))
        unit = 1.7 * top.spread
        noise += 2 * eps(unit) * jnp.abs(jnp.log(unit))
        noise += _least_rent(unit) / lax.stop_gradient(shortage)
        terms = _Terms(problem.law, shortage, cover, ratio, ratio / unit, jnp.log(unit), noise)
        if has_few_rows(b):
            return cls(terms, lower, top.u, None)
        fixed = lax.stop_gradient(terms)

        # Where A is large, A·g is nearly 1 − γ. Knots are even through the bulk of bursty demand,
        # and spread out in its lower tail.
        log_pdf = jnp.log(fixed.cover / 2) - jnp.maximum(log_weight, fixed.log_unit + 1)
        least, scale = jnp.maximum(fixed.law.fading_point(log_pdf), lower), 3 * top.width
        shares = np.linspace(0, 1, _KNOTS, dtype=least.dtype)[None]
        growth = jnp.exp(shares * jnp.arcsinh(jnp.maximum((top.u - least) / scale, 0.01)))
        offsets = scale / 2 * (1 / growth - growth)
        point = fixed.law.at(top.u + offsets)
        surplus = jnp.maximum(fixed.cover * point.sf - fixed.shortage * point.cdf, 0)
        density = unit * point.dcdf_du / point.dz_du
        fall = point.dcdf_du + point.dlogpdf_du * surplus
        knots = surplus + density, point.log_pdf + fixed.log_unit, fall
        padded, log_density, fall, offsets = (
            each.astype(np.float32) for each in together((*knots, offsets))
        )
        table = hermite_pieces(jnp.log(padded) - log_density, offsets, -padded / fall)
        return cls(terms, lower, top.u, table)

    def at(self, types: Type, *, in_full: bool = False) -> Margin:
        return find_root(
            partial(_condition, in_full=in_full),
            (self.terms, types),
            start=self._start(lax.stop_gradient(types)),
            lower=self.lower,
            upper=self.upper,
        ).outputs

    def _start(self, types: Type) -> Array:
        if self.table is None:
            return self.upper + jnp.zeros_like(types.xi)
        exponent, factor = (
            jnp.asarray(each, np.float32)
            for each in (types.exponent, types.factor * lax.stop_gradient(self.terms.per_unit))
        )
        offset = interpolate(self.table, once(exponent + jnp.log(jnp.exp(-exponent) + factor)))
        return self.upper + jnp.fmin(offset, 0).astype(types.xi.dtype)


def _least_rent(like: Array) -> float:
    """Far from a root, A·g is kept between this and its inverse, so that no product overflows."""
    return tiny(like) ** (1 / 3)


def _condition(params: tuple[_Terms, Type], u: Array, *, in_full: bool) -> Local:
    terms, types = params
    point, least = terms.law.at(u), _least_rent(u)
    exponent = types.exponent + (point.log_pdf + terms.log_unit)
    rent = types.factor * terms.per_unit * jnp.exp(jnp.minimum(exponent, -math.log(least)))
    rent, sf = clamp(rent, least, 1 / least), point.sf + least * terms.shortage
    cost, benefit = terms.shortage * point.cdf + rent, terms.cover * sf

    # One division serves all three quotients. 2·tanh(ψ/2) stands for ψ, and spares a logarithm:
    # near the root the two agree to the order of Halley's step.
    per_all = 1 / (cost * sf * (cost + benefit))
    per_cost, per_sf = (per_all * (cost + benefit) * other for other in (sf, cost))
    value = 2 * (cost - benefit) * (per_all * cost * sf)

    share, mass = rent * per_cost, terms.shortage * point.dcdf_du * per_cost
    hazard = point.dcdf_du * per_sf
    tilt, cost_slope = point.dlogpdf_du + point.growth, mass + share * point.dlogpdf_du
    slope = cost_slope + hazard
    bend = (mass + hazard) * tilt + share * (point.dlogpdf_du**2 + point.d2logpdf_du2)
    bend += hazard**2 - cost_slope**2
    inverse = 1 / jnp.where(slope > 0, slope, jnp.inf)
    noise = eps(u) * (8 + share * 2 * jnp.abs(types.exponent))

    def is_short(size: Array) -> Array:
        return size**2 * (tilt**2 + point.growth - point.d2logpdf_du2) <= last_step(u) ** 2

    def outputs(step: Array) -> Margin:
        if not in_full:
            return Margin(*point.advance(step))
        # −∂ψ/∂ξ, since m' = −1 − m·f'/f.
        pull = terms.weight_per_mills * point.dcdf_du / point.dz_du * per_cost + share * types.score
        blur = nan_with(noise + terms.noise + jnp.abs(pull) * eps(u) * types.xi, step)
        drift = (tilt + point.dlogpdf_du - cost_slope - bend * inverse) * step
        cdf_slope = point.dcdf_du * pull * inverse * (1 + drift)
        return Margin(*point.advance(step), cdf_slope, point.dz_du * blur * inverse)

    return Local(value, slope, is_short, outputs, bend * inverse, noise)
