"""A contract by the march, in the form that every policy has."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.model.march.course import Course
from jaxcontract.model.march.descent import Trail, descend
from jaxcontract.model.march.ending import AtCutoff, AtLowestType
from jaxcontract.model.march.menu import Menu
from jaxcontract.model.policies.rents import Rents
from jaxcontract.model.policies.rule import Effort, Outcome, Setting
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.pytree import pytree, static


@pytree
class March:
    """`Screening` for normal scheduled demand and even types, without derivatives.

    Its effort is the number of cells. Unless it `seeks_cutoff`, it serves only margins that fade.
    """

    db_bears_risk: Any
    cuts_off: Any
    seeks_cutoff: bool = static()

    def apply(self, setting: Setting, xi: Array | None, effort: Effort) -> Outcome:
        rents = Rents.of(setting, self.db_bears_risk, self.cuts_off)
        # Rows lie side by side in the processor's vector lanes.
        setting, rents, risk = jax.tree.map(jnp.ravel, (setting, rents, self.db_bears_risk))
        course = Course.of(setting, rents, effort.attempts)
        blank = None if xi is None else Menu.blank(xi.shape[1], risk, course.cell)
        trail, menu = descend(course, AtCutoff if self.seeks_cutoff else AtLowestType, blank)
        course, trail = jax.tree.map(_column, (course, trail))
        outcome, start = _expectations(course, trail)
        if menu is None or xi is None:
            return outcome

        market, rents, rent = course.setting.market, course.rents, _column(menu.rent.value)
        has_margin = (xi >= start) & rents.is_open
        plain_fee = device_value(market, self.db_bears_risk, Usage(xi, 0.0, xi))
        plain_fee -= market.min_profit + rents.base * (xi - market.scheduled.low)
        fee_error = _column(menu.fee.error + menu.rent.error)
        fee_error += rents.b * (market.scheduled.high - start) * trail.cdf_error
        return outcome._replace(
            reservation=xi + jnp.where(has_margin, jnp.maximum(menu.by_type(menu.margin), 0), 0),
            # The march counts rent from the highest type, but it is the lowest that keeps none.
            fee=plain_fee + jnp.where(has_margin, menu.by_type(menu.fee) - rent, 0),
            spectrum_error=outcome.spectrum_error + _column(menu.margin.error),
            money_error=outcome.money_error + fee_error,
        )


def _column(values: Array) -> Array:
    return values.reshape(-1, 1)


def _expectations(course: Course, trail: Trail) -> tuple[Outcome, Array]:
    """All but the menu, and the lowest type with a margin."""
    setting, rents, cell = course.setting, course.rents, course.cell
    market, scheduled, mean = setting.market, setting.market.scheduled, setting.mean_demand
    (margin, served, rent), share = trail.integrals, cell / setting.total
    ended_early, stray = trail.ending.found(course)
    reached = jnp.maximum(scheduled.high - cell * trail.leg.depth, scheduled.low)
    start, gap = jnp.where(ended_early, reached, scheduled.low), mean - scheduled.low

    # A cutoff that is out of place moves a jump of at most the centralized margin.
    stray = jnp.where(rents.fades, 0, stray)
    jump_error = jnp.where(rents.jumps, setting.top.margin * stray, 0)
    spectrum_error = share * (margin.error + setting.blur * margin.value + jump_error)
    spectrum_error += trail.margin_error + cell * stray
    cdf_error = trail.cdf_error + 4 * eps(mean) * course.level
    money_error = share * (market.s * served.error + cell * rent.error) + market.r * cell * stray
    money_error += (market.s * course.served_per_cdf + rents.b * gap) * cdf_error
    outcome = Outcome(
        reservation=None,
        fee=None,
        usage=Usage(mean, share * served.value, mean + share * margin.value),
        device_profit=market.min_profit + rents.base * gap + share * cell * rent.value,
        cutoff=jnp.where(rents.fades, scheduled.low, start),
        spectrum_error=spectrum_error,
        money_error=money_error,
    )
    return outcome, start
