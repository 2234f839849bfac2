"""What stays the same along a march.

Depth counts cells down from the highest type, so the grid's types have whole depths.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.model.policies.rents import Rents
from jaxcontract.model.policies.rule import Setting, input_noise, odds_noise
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.taylor import Series


class Shape(NamedTuple):
    """log f of a normal density, less its highest value: a parabola in depth."""

    mode: Array
    slope: Array
    """At the mode."""
    bend: Array

    def log_value(self, depth: Array) -> Array:
        gap = depth - self.mode
        return gap * (self.slope + gap * self.bend / 2)

    def log_slope(self, depth: Array) -> Series:
        return [self.slope + (depth - self.mode) * self.bend, self.bend]


class Rounding(NamedTuple):
    """Errors that no finer grid removes."""

    weight: Array
    """Of A, relative."""
    level: Array
    """Of G at the highest type."""
    entry: Any
    """Of the entry rent, over b."""


class Course(NamedTuple):
    setting: Setting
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
    per_b: Array
    per_width: Array
    """How fast the law changes in u at the highest type."""
    served_per_cdf: Array
    """The most that an error of 1 in G can change L."""
    rounding: Rounding

    @classmethod
    def of(cls, setting: Setting, rents: Rents, cells: int | Array) -> "Course":
        market, law, top = setting.market, setting.law, setting.top
        scheduled: Any = market.scheduled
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
        rounding = Rounding(
            weight=eps(cell) * (8 + steepest * scheduled.high / cell)
            + input_noise(market.s, rents.b),
            level=odds_noise(market.s, market.c) * shortage * level,
            entry=jnp.where(rents.has_entry_cost, input_noise(market.r, rents.b), 0),
        )
        return cls(
            setting,
            rents,
            cells,
            cell,
            shape,
            shortage,
            level,
            weight_per_depth=rents.b / market.s * cell,
            per_b=1 / rents.b,
            per_width=1 / top.width,
            served_per_cdf=jnp.abs(law.mean_below(1, 0) - law.mean_below(0, 0)) + top.margin,
            rounding=rounding,
        )
