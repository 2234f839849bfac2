"""A contract by the march, in the form that every policy has."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.model.march.course import Course
from jaxcontract.model.march.descent import Trail, descend
from jaxcontract.model.march.ending import AtCutoff, AtLowestType, Ending
from jaxcontract.model.march.menu import by_type
from jaxcontract.model.policies.rents import Rents
from jaxcontract.model.policies.rule import Effort, Outcome, Problem
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.pytree import Flag, columns, pytree, static

_CAUTION = 4
"""Where cells are too long for the series to converge, a rule errs by as much as the one below."""


@pytree
class March:
    """`Screening` for normal scheduled demand and even types, without derivatives.

    Its effort is the number of cells. Unless it `seeks_cutoff`, it serves only margins that fade.
    """

    db_bears_risk: Flag
    cuts_off: Flag
    seeks_cutoff: bool = static()

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        rents = Rents.of(problem, self.db_bears_risk, self.cuts_off)
        course = Course.of(problem, rents, self.db_bears_risk, effort.attempts)
        kind: type[Ending] = AtCutoff if self.seeks_cutoff else AtLowestType
        types = None if xi is None else xi.shape[1]
        # Flat, so that rows lie side by side in the processor's vector lanes.
        flat = jax.tree.map(lambda leaf: leaf[:, 0] if jnp.ndim(leaf) else leaf, course)
        descent = descend(flat, kind, types)
        trail, depth = columns((descent.trail, descent.leg.depth))
        outcome, start = _expectations(course, trail, depth)
        if xi is None or trail.item is None:
            return outcome

        market, rent = problem.market, trail.item.rent
        margin, fee = (by_type(table, xi.shape[1]) for table in descent.tables)
        margin_error, fee_error = trail.item.errors
        fee_error += rent.error + rents.b * (market.scheduled.high - start) * trail.cdf_error
        has_margin = (xi >= start) & rents.is_open
        plain_fee = device_value(market, self.db_bears_risk, Usage(xi, 0.0, xi))
        plain_fee -= market.min_profit + rents.base * (xi - market.scheduled.low)
        return outcome._replace(
            reservation=xi + jnp.where(has_margin, jnp.maximum(margin, 0), 0),
            # The march counts rent from the highest type, but it is the lowest that keeps none.
            fee=plain_fee + jnp.where(has_margin, fee - rent.value, 0),
            spectrum_error=outcome.spectrum_error + margin_error,
            money_error=outcome.money_error + fee_error,
        )


def _expectations(course: Course, trail: Trail, depth: Array) -> tuple[Outcome, Array]:
    """All but the menu, and the lowest type with a margin."""
    problem, rents, cell = course.problem, course.rents, course.cell
    market, scheduled, mean = problem.market, problem.market.scheduled, problem.mean_demand
    (margin, served, rent), share = trail.integrals, cell / problem.total
    ended_early, stray = trail.ending.found(course)
    reached = jnp.maximum(scheduled.high - cell * depth, scheduled.low)
    start, gap = jnp.where(ended_early, reached, scheduled.low), mean - scheduled.low

    # A cutoff that is out of place moves a jump of at most the centralized margin.
    stray = jnp.where(rents.fades, 0, stray)
    jump_error = jnp.where(rents.jumps, problem.top.margin * stray, 0)
    spectrum_error = share * (_CAUTION * margin.error + problem.blur * margin.value + jump_error)
    spectrum_error += trail.margin_error + cell * stray
    cdf_error = trail.cdf_error + 4 * eps(mean) * course.level
    money_error = share * (market.s * served.error + cell * rent.error) + market.r * cell * stray
    money_error += (market.s * course.served_per_cdf + rents.b * gap) * cdf_error
    outcome = Outcome(
        usage=Usage(mean, share * served.value, mean + share * margin.value),
        device_profit=market.min_profit + rents.base * gap + share * cell * rent.value,
        cutoff=jnp.where(rents.fades, scheduled.low, start),
        spectrum_error=spectrum_error,
        money_error=money_error,
    )
    return outcome, start
