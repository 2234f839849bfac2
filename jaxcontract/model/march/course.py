"""What stays the same along a march.

Depth counts cells down from the highest type, so the grid's types have whole depths.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.model.policies.rents import Rents
from jaxcontract.model.policies.rule import Problem, input_noise, odds_noise
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.elementary import eps, tiny
from jaxcontract.numerics.hermite import rule_error
from jaxcontract.numerics.pytree import Flag, Number
from jaxcontract.numerics.taylor import Series

SHAPE_ORDER = 5
"""That of the rule for integrating f."""
_MOST_NOISE = 0.01
"""Errors are carried along to first order, which says nothing of large ones."""


class Shape(NamedTuple):
    """log f of a normal density, less its highest value: a parabola in depth."""

    mode: Array
    slope: Array
    """At the mode."""
    bend: Array

    def log_value(self, depth: Array) -> Array:
        gap = depth - self.mode
        return gap * (self.slope + gap * self.bend / 2)

    def log_slope(self, depth: Number) -> Series:
        return [self.slope + (depth - self.mode) * self.bend, self.bend]

    def integral_error(self) -> Array:
        """A bound on the relative error of the integral from depth 0 to any other.

        Derivative n of f is at most (slope² + n·|bend|)^(n/2) times f. Away from the top, the slope
        grows only where f fades, which adds less than another n·|bend|.
        """
        slope, half_order = jnp.abs(self.log_slope(0.0)[0]), SHAPE_ORDER + 1
        growth = (slope * slope - 4 * half_order * self.bend) ** half_order
        return rule_error(SHAPE_ORDER) * growth * (1 + slope)


class Noise(NamedTuple):
    """Errors that are known before the march begins."""

    weight: Array
    """Of A, relative."""
    level: Array
    """Of G at the highest type."""
    entry: Number
    """Of the entry rent, over b."""


class Course(NamedTuple):
    problem: Problem
    rents: Rents
    cells: Array
    cell: Array
    """The distance between two types of the grid."""
    shape: Shape
    shortage: Array
    """γ."""
    level: Array
    """G at the highest type."""
    weight_per_depth: Array
    """A′ there, which is b/s times a cell."""
    price_per_margin: Array
    """What the device pays for a unit that it may never use."""
    per_b: Array
    per_width: Array
    """How fast the law changes in u at the highest type."""
    served_per_cdf: Array
    """The most that an error of 1 in G can change L."""
    noise: Noise

    @classmethod
    def of(
        cls, problem: Problem, rents: Rents, db_bears_risk: Flag, cells: int | Array
    ) -> "Course":
        market, law, top = problem.market, problem.law, problem.top
        scheduled = market.scheduled
        assert isinstance(scheduled, TruncatedNormal)
        cells = jnp.asarray(cells, scheduled.high.dtype)
        cell, mode = (scheduled.high - scheduled.low) / cells, scheduled.mode()
        shape = Shape(
            mode=(scheduled.high - mode) / cell,
            slope=-cell * scheduled.score(mode),
            bend=-((cell / scheduled.std) ** 2),
        )
        shortage = market.c / market.s
        level = jnp.maximum((market.s - market.c) / market.s, law.origin().cdf)
        steepest = jnp.abs(shape.slope) - cells * shape.bend
        rounding = eps(cell) * (8 + steepest * scheduled.high / cell) + law.density_noise()
        weight_noise = shape.integral_error() + rounding + input_noise(market.s, rents.b)
        # A is a ratio of two values of f, so it is lost if the series of f underflows at the top.
        is_in_range = shape.log_value(jnp.zeros_like(cell)) > math.log(tiny(cell) / eps(cell))
        noise = Noise(
            weight=jnp.where(is_in_range & (weight_noise < _MOST_NOISE), weight_noise, jnp.nan),
            level=(odds_noise(market.s, market.c) * shortage + law.density_noise()) * level,
            entry=jnp.where(rents.has_entry_cost, input_noise(market.r, rents.b), 0),
        )
        return cls(
            problem,
            rents,
            cells,
            cell,
            shape,
            shortage,
            level,
            weight_per_depth=rents.b / market.s * cell,
            price_per_margin=-device_value(market, db_bears_risk, Usage(0.0, 0.0, 1.0)),
            per_b=1 / rents.b,
            per_width=1 / top.width,
            served_per_cdf=jnp.abs(law.mean_below(1, 0) - law.mean_below(0, 0)) + top.margin,
            noise=noise,
        )
