"""The contracts: menus from which each type picks the item that is meant for it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.model.policies.cutoff import find_threshold, find_type
from jaxcontract.model.policies.margins import Margins, MarginSolver, Type, last_step
from jaxcontract.model.policies.rents import Rents
from jaxcontract.model.policies.rule import Effort, Outcome, Problem, input_noise, odds_noise
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.control import branch
from jaxcontract.numerics.elementary import clamp, eps, fast_exp, row_sum
from jaxcontract.numerics.pytree import Flag, pytree
from jaxcontract.numerics.quadrature import NODES, cumulative_trapezoid, integrate

_CROWDING = 0.6
"""The share by which nodes at a jump are closer than even ones."""


class _Schedule(NamedTuple):
    """A contract in outline. The types from `start` on have a margin."""

    problem: Problem
    rents: Rents
    start: Array
    solver: Margins

    def types(self, xi: Array) -> Type:
        scheduled = self.problem.market.scheduled
        return Type.at(scheduled, clamp(xi, scheduled.low, scheduled.high))


@pytree
class Screening:
    """The paper's contract, or with `cuts_off` the optimal one, which pays no rent for K = ξ."""

    db_bears_risk: Flag
    cuts_off: Flag

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        market, top = problem.market, problem.top
        schedule, cutoff, cutoff_error = self._outline(problem)
        (margin, served, rent), error = effort.map(
            lambda block: _expectations(block, effort), schedule, NODES
        )
        mean = problem.mean_demand
        rent += schedule.rents.base * (mean - market.scheduled.low)
        root_error = odds_noise(market.s, market.c) * top.spread
        root_error += last_step(mean) ** 3 / 4 * jnp.minimum(top.spread, top.margin)
        outcome = Outcome(
            usage=Usage(mean, served, mean + margin),
            device_profit=market.min_profit + rent,
            cutoff=cutoff,
            spectrum_error=cutoff_error + root_error + problem.blur * margin,
            money_error=error,
        )
        if xi is None:
            return outcome
        risk = jnp.broadcast_to(self.db_bears_risk, mean.shape)
        reservation, fee, doubt, fee_error = effort.map(
            lambda block: _menu(*block, effort=effort), (schedule, risk, xi), xi.shape[1]
        )
        return outcome._replace(
            reservation=reservation,
            fee=fee,
            spectrum_error=outcome.spectrum_error + doubt,
            money_error=jnp.maximum(error, fee_error),
        )

    def margin_solver(
        self, problem: Problem, b: Array, lower: Array, log_weight: Array, noise: Array
    ) -> Margins:
        """For margins whose u is above `lower`, and for weights up to exp(log_weight)."""
        return MarginSolver.tabulate(problem, b, lower, log_weight, noise)

    def _outline(self, problem: Problem) -> tuple[_Schedule, Array, Array]:
        """The schedule, the cutoff to report, and its error."""
        rents = Rents.of(problem, self.db_bears_risk, self.cuts_off)
        market, scheduled, b = problem.market, problem.market.scheduled, rents.b
        threshold = find_threshold(problem, rents.entry / b, rents.jumps)

        log_weight_per_mills, lowest = jnp.log(b / market.s), scheduled.log_mills(scheduled.low)
        lowest_log_weight = lowest + log_weight_per_mills
        is_inside = rents.is_open & ~(lowest_log_weight <= threshold.log_weight)
        first = jnp.where(is_inside, threshold.log_weight - log_weight_per_mills, lowest)
        start, sensitivity = find_type(scheduled, first, is_inside)
        start = jnp.where(rents.is_open, start, scheduled.high)

        noise = odds_noise(market.s, market.c) + input_noise(market.s, b)
        most = lax.stop_gradient(jnp.minimum(lowest_log_weight, threshold.log_weight))
        solver = self.margin_solver(problem, b, threshold.u, most, noise)

        # Where margins only fade, they are negligible below `start`.
        noise += 4 * eps(b) * jnp.abs(most)
        noise += jnp.where(rents.has_entry_cost, input_noise(market.r, b * threshold.rent), 0)
        error = jnp.where(rents.fades, 0, sensitivity * noise)
        cutoff = jnp.where(rents.fades, scheduled.low, start)
        return _Schedule(problem, rents, start, solver), cutoff, error


def _menu(
    schedule: _Schedule, db_bears_risk: Array, xi: Array, *, effort: Effort
) -> tuple[Array, ...]:
    """K, P, and the errors of both."""
    market, rents = schedule.problem.market, schedule.rents
    has_margin = xi >= schedule.start
    types = jnp.where(has_margin, xi, schedule.start)
    margin = schedule.solver.at(Type.at(market.scheduled, types), in_full=True)
    rent, error = branch(
        effort.refines_fees,
        lambda: _rent_by_panels(schedule, types, effort),
        lambda: cumulative_trapezoid(
            types, rents.slope(margin.cdf), rents.b * margin.cdf_slope, may_bend=rents.fades
        ),
    )
    kept = market.min_profit + rents.base * (xi - market.scheduled.low) + rent
    size, served = (jnp.where(has_margin, each, 0) for each in (margin.size, margin.served))
    fee = device_value(market, db_bears_risk, Usage(xi, served, xi + size)) - kept
    # The sum of the large doubts is far cheaper than the largest, and it keeps a NaN.
    is_sure = ~has_margin | (margin.doubt < schedule.problem.spectrum_tolerance / 2)
    return xi + size, fee, row_sum(jnp.where(is_sure, 0, margin.doubt)), error


def _expectations(schedule: _Schedule, effort: Effort) -> tuple[tuple[Array, ...], Array]:
    """E z, E L, and the part of E U that margins cause; and the error of profits.

    No type is paid more rent than its margin earns, so types outside the bulk add nothing.
    """
    problem = schedule.problem
    scheduled, money = problem.market.scheduled, problem.money_tolerance

    low, high = scheduled.bulk()
    start = clamp(schedule.start, low, high)
    # Just below a jump, the root of the condition turns back. Nodes crowd towards that singularity.
    crowding = jnp.where(schedule.rents.jumps, _CROWDING, jnp.zeros_like(start))

    def integrands(t: Array) -> tuple[Array, ...]:
        types = schedule.types(start + (high - start) * t * (1 - crowding * (1 - t)))
        weight = (high - start) / problem.total * (1 - crowding * (1 - 2 * t))
        log_shape, margin = scheduled.log_shape(types.xi), schedule.solver.at(types)
        density = fast_exp(log_shape) * weight
        sf = fast_exp(log_shape + types.exponent) * types.factor * weight
        return density * margin.size, density * margin.served, sf * schedule.rents.slope(margin.cdf)

    zero = jnp.zeros_like(start)
    integral = integrate(
        integrands,
        zero,
        zero + 1,
        allowed=(problem.spectrum_tolerance, money / problem.market.s, money),
        attempts=effort.attempts,
        # Nearly every batch has a row that needs two panels, and a batch waits for its slowest.
        first_width=zero + 0.5,
    )
    return integral.totals, integral.error * money


def _rent_by_panels(schedule: _Schedule, xi: Array, effort: Effort) -> tuple[Array, Array]:
    """The part of U that margins cause at any types, and its error."""
    problem = schedule.problem
    scheduled, money = problem.market.scheduled, problem.money_tolerance

    def slope(xi: Array) -> tuple[Array]:
        return (schedule.rents.slope(schedule.solver.at(schedule.types(xi)).cdf),)

    low, high = scheduled.bulk()
    integral = integrate(
        slope,
        clamp(schedule.start, low, scheduled.high),
        scheduled.high,
        allowed=(money,),
        attempts=effort.attempts,
        first_width=high - low,  # or a narrow bulk could hide before the first node
        points=xi,
    )
    assert integral.running is not None
    return integral.running, integral.error * money
