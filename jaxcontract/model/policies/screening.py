"""The general solver of both contracts, whose menus make each type pick the item meant for it.

1. The cutoff is located (`cutoff`). Types below it get K = ξ, and every integral starts there, so
   that no kink or jump in K is smeared over a cell.
2. Each type above the cutoff gets K = ξ + z, with z from the first-order condition (`margins`).
3. The device's profit is its least profit plus the rent, which is the integral of `Rents`:

       U(ξ) = min_profit + base·(ξ − low) + ∫ from the cutoff to ξ of [entry + b·G(z(x))] dx.

4. The fee is P = V(K, ξ) − U(ξ).

The expected profits have an integral of their own, so they do not depend on the menu's types.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.model.policies.cutoff import Rents, find_threshold, find_type
from jaxcontract.model.policies.margins import ExponentialMargins, MarginSolver, Types, last_step
from jaxcontract.model.policies.rule import Effort, Outcome, Problem, input_noise, odds_noise
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.control import branch
from jaxcontract.numerics.elementary import clamp, eps, fast_exp, row_sum
from jaxcontract.numerics.pytree import Flag, pytree
from jaxcontract.numerics.quadrature import NODES, cumulative_trapezoid, integrate

_CROWDING = 0.6
"""The share by which the nodes of an expectation lie closer together at a jump than elsewhere."""


class _Contract(NamedTuple):
    """A contract whose cutoff is known, so that the margin of any type can be looked up."""

    problem: Problem
    """The markets."""
    rents: Rents
    """How fast the device's profit grows with its type."""
    start: Array
    """The lowest type whose margin is not negligible."""
    margins: MarginSolver | ExponentialMargins
    """The solver for the margins of the types from `start` on."""

    def types(self, xi: Array) -> Types:
        """Evaluate scheduled demand at nodes that rounding may have moved beyond its bounds."""
        scheduled = self.problem.market.scheduled
        return Types.at(scheduled, clamp(xi, scheduled.low, scheduled.high))


@pytree
class Screening:
    """The `Rule` of the paper's contract and of the cutoff contract."""

    db_bears_risk: Flag
    """Whether the database pays for capacity that goes unused. Otherwise the device does."""
    is_cutoff_contract: Flag
    """Whether types without a margin cause no rent, as under the cutoff contract."""

    MARGINS: ClassVar[type[MarginSolver | ExponentialMargins]] = MarginSolver
    """The class that solves the first-order condition."""

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        market, top, mean = problem.market, problem.top, problem.mean_demand
        contract, cutoff, cutoff_error = self._locate_cutoff(problem)
        (margin, served, rent), profit_error = effort.map(
            lambda block: _expectations(block, effort), contract, NODES
        )
        rent += contract.rents.base * (mean - market.scheduled.low)
        root_error = odds_noise(market.s, market.c) * top.spread
        root_error += last_step(mean) ** 3 / 4 * jnp.minimum(top.spread, top.margin)
        outcome = Outcome(
            usage=Usage(mean, served, mean + margin),
            device_profit=market.min_profit + rent,
            cutoff=cutoff,
            spectrum_error=cutoff_error + root_error + problem.blur * margin,
            money_error=profit_error,
        )
        if xi is None:
            return outcome
        db_bears_risk = jnp.broadcast_to(self.db_bears_risk, mean.shape)
        reservation, fee, margin_error, fee_error = effort.map(
            lambda block: _menu(*block, effort=effort), (contract, db_bears_risk, xi), xi.shape[1]
        )
        return outcome._replace(
            reservation=reservation,
            fee=fee,
            spectrum_error=outcome.spectrum_error + margin_error,
            money_error=jnp.maximum(profit_error, fee_error),
        )

    def _locate_cutoff(self, problem: Problem) -> tuple[_Contract, Array, Array]:
        """Return the contract, the cutoff to report, and the estimated error of that cutoff."""
        rents = Rents.of(problem, self.db_bears_risk, self.is_cutoff_contract)
        market, scheduled, b = problem.market, problem.market.scheduled, rents.b
        threshold = find_threshold(problem, rents.entry / b, rents.jumps)

        # The lowest type has the greatest weight. If even that is within the threshold, all types
        # get a margin. The comparison is negated so that a threshold of NaN spoils the row.
        log_weight_per_mills = jnp.log(b / market.s)
        log_mills_at_low = scheduled.log_mills(scheduled.low)
        log_weight_at_low = log_mills_at_low + log_weight_per_mills
        is_inside = rents.is_open & ~(log_weight_at_low <= threshold.log_weight)
        log_mills = jnp.where(
            is_inside, threshold.log_weight - log_weight_per_mills, log_mills_at_low
        )
        start, start_per_log_mills = find_type(scheduled, log_mills, is_inside)
        start = jnp.where(rents.is_open, start, scheduled.high)

        noise = odds_noise(market.s, market.c) + input_noise(market.s, b)
        log_weight = lax.stop_gradient(jnp.minimum(log_weight_at_low, threshold.log_weight))
        margins = self.MARGINS.of(problem, b, threshold.u, log_weight, noise)

        noise += 4 * eps(b) * jnp.abs(log_weight)
        noise += jnp.where(rents.has_entry_cost, input_noise(market.r, b * threshold.rent), 0)
        # Where margins only fade, every type has one, though below `start` it is negligible.
        error = jnp.where(rents.fades, 0, start_per_log_mills * noise)
        cutoff = jnp.where(rents.fades, scheduled.low, start)
        return _Contract(problem, rents, start, margins), cutoff, error


@pytree
class ExponentialScreening(Screening):
    """The `Rule` of both contracts for exponential bursts only, with margins in closed form."""

    MARGINS: ClassVar = ExponentialMargins


def _menu(
    contract: _Contract, db_bears_risk: Array, xi: Array, *, effort: Effort
) -> tuple[Array, ...]:
    """Return K and P at the types `xi`, and each row's estimated errors of K and of P."""
    market, rents = contract.problem.market, contract.rents
    has_margin = xi >= contract.start
    # Types without a margin are moved up to `start`, where they add nothing to the integral.
    raised = jnp.where(has_margin, xi, contract.start)
    margin = contract.margins.at(Types.at(market.scheduled, raised), for_menu=True)
    rent, fee_error = branch(
        effort.refines_fees,
        lambda: _rent_by_panels(contract, raised, effort),
        lambda: cumulative_trapezoid(
            raised, rents.slope(margin.cdf), rents.b * margin.cdf_slope, may_bend=rents.fades
        ),
    )
    device_profit = market.min_profit + rents.base * (xi - market.scheduled.low) + rent
    z, served = jnp.where(has_margin, margin.size, 0), jnp.where(has_margin, margin.served, 0)
    fee = device_value(market, db_bears_risk, Usage(xi, served, xi + z)) - device_profit
    # The sum of the large errors is far cheaper than the largest error, and it keeps a NaN.
    is_small = ~has_margin | (margin.error < contract.problem.spectrum_tolerance / 2)
    return xi + z, fee, row_sum(jnp.where(is_small, 0, margin.error)), fee_error


def _expectations(contract: _Contract, effort: Effort) -> tuple[tuple[Array, ...], Array]:
    """Return E z, E L and the expected rent that margins cause, and then the error of profits.

    By parts, that rent is ∫ (1 − F)·`Rents.slope`. No margin causes more rent than it earns, so the
    types outside the bulk add nothing to any of the three integrals.
    """
    problem = contract.problem
    scheduled, tolerance = problem.market.scheduled, problem.money_tolerance

    low, high = scheduled.bulk()
    start = clamp(contract.start, low, high)
    # Just below a jump, the root of the condition turns back. Nodes crowd towards that singularity.
    crowding = jnp.where(contract.rents.jumps, _CROWDING, jnp.zeros_like(start))

    def integrands(t: Array) -> tuple[Array, ...]:
        """Evaluate the three integrands at t, which runs from 0 at `start` to 1 at `high`."""
        types = contract.types(start + (high - start) * t * (1 - crowding * (1 - t)))
        jacobian = (high - start) / problem.total * (1 - crowding * (1 - 2 * t))  # (dξ/dt)/total
        log_shape, margin = scheduled.log_shape(types.xi), contract.margins.at(types)
        pdf = fast_exp(log_shape) * jacobian
        sf = fast_exp(log_shape + types.exponent) * types.factor * jacobian  # as 1 − F = f·m
        return pdf * margin.size, pdf * margin.served, sf * contract.rents.slope(margin.cdf)

    zero = jnp.zeros_like(start)
    integral = integrate(
        integrands,
        zero,
        zero + 1,
        allowed=(problem.spectrum_tolerance, tolerance / problem.market.s, tolerance),
        attempts=effort.attempts,
        # Nearly every batch has a row that needs two panels, and a batch waits for its slowest.
        first_width=zero + 0.5,
    )
    return integral.totals, integral.error * tolerance


def _rent_by_panels(contract: _Contract, xi: Array, effort: Effort) -> tuple[Array, Array]:
    """Integrate the rent that margins cause up to each `xi` by panels. Also return the error."""
    scheduled, tolerance = contract.problem.market.scheduled, contract.problem.money_tolerance

    def rent_slope(x: Array) -> tuple[Array]:
        margin = contract.margins.at(contract.types(x))
        return (contract.rents.slope(margin.cdf),)

    low, high = scheduled.bulk()
    integral = integrate(
        rent_slope,
        clamp(contract.start, low, scheduled.high),
        scheduled.high,
        allowed=(tolerance,),
        attempts=effort.attempts,
        first_width=high - low,  # or a narrow bulk could hide before the first node
        points=xi,
    )
    assert integral.running is not None
    return integral.running, integral.error * tolerance
