"""The arithmetic of the march at one node. The docstring of `policy` tells the whole algorithm.

Each stage makes a record for the next:

    Prediction ─evaluate→ NodeGuess ─correct→ NodeRoot ─expand→ NodeSeries,

and `leave` makes the `Prediction` of the next node. `MarchConstants` holds what no stage changes.
A prime is a derivative in depth here, although in `demand` it is one in u.

The *surplus* is the left side of the first-order condition, 1 − γ − G = A·g. The law's `growth` is
z_uu/z_u, which is 0 where u is linear in z, and 1 where u is log z. A constant whose name ends in
`noise` is an error that is known before the march begins.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcontract.demand.bursty import Density
from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.model.policies.cutoff import Rents
from jaxcontract.model.policies.rule import Problem, input_noise, odds_noise
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics import taylor
from jaxcontract.numerics.control import together
from jaxcontract.numerics.elementary import eps, fast_exp, polynomial, tiny
from jaxcontract.numerics.hermite import HermiteIntegral, end_share, rule_error
from jaxcontract.numerics.pytree import Flag, Number
from jaxcontract.numerics.taylor import Series

ORDER = 5
"""The order of the series of f, A, u and z. Money has a looser tolerance, so the series of L and
of the rent have one term less."""
_LARGEST_WEIGHT_NOISE = 0.01
"""The relative error of A from which a row gets no answer. Errors are carried along to first
order, which says nothing of large ones."""
_LONGEST_CORRECTION = 0.2
"""The length from which the corrector's step has no error estimate, in units of the distance over
which the first-order condition bends."""


class LogParabola(NamedTuple):
    """log f of normal scheduled demand, less its highest value, as a parabola in depth."""

    mode: Array
    """The depth of the type at which f is highest."""
    slope: Array
    """(log f)′ at the mode. It is 0 unless the mode lies on a bound."""
    curvature: Array
    """(log f)″ = −(h/std)²."""

    def value(self, depth: Array) -> Array:
        """Return the log of f over its highest value."""
        distance = depth - self.mode
        return distance * (self.slope + distance * self.curvature / 2)

    def derivative(self, depth: Number) -> Series:
        """Return the Taylor series of (log f)′ about a depth, which has two terms."""
        return [self.slope + (depth - self.mode) * self.curvature, self.curvature]

    def integral_error(self) -> Array:
        """Bound the relative error of Hermite's rule for ∫ f dt, from depth 0 to any other.

        The rule's error is a multiple of derivative n = 2·ORDER + 2 of f, which is at most
        (slope² + n·|curvature|)^(n/2) times f. The slope is taken at depth 0. Further down it grows
        only where f fades, which adds less than another n·|curvature|.
        """
        n = 2 * ORDER + 2
        slope = jnp.abs(self.derivative(0.0)[0])
        derivative_bound = (slope * slope - 2 * n * self.curvature) ** (n // 2)
        return rule_error(ORDER) * derivative_bound * (1 + slope)


class MarchConstants(NamedTuple):
    """What stays the same from node to node, worked out once for each row."""

    problem: Problem
    """The markets, with their bursty law, and with their centralized margin as `top`."""
    rents: Rents
    """The rates at which the device's profit U rises with its type."""
    cells: Array
    """The number of cells from the highest type to the lowest, as a float for all rows."""
    cell_width: Array
    """h, the distance in ξ between neighbouring nodes."""
    log_scaled_pdf: LogParabola
    """log f as a function of depth."""
    gamma: Array
    """γ = c/s."""
    top_cdf: Array
    """G at the centralized margin. That is 1 − γ, unless an atom at 0 holds more."""
    weight_source: Array
    """h·b/s, the constant term of A′."""
    unused_price: Array
    """What the device pays for a reserved unit that it does not use: w or 0."""
    inverse_b: Array
    """1/b."""
    inverse_width: Array
    """The rate in u at which the log odds of G change, at the centralized margin."""
    served_per_cdf: Array
    """The most by which an error of 1 in G can change L."""
    weight_noise: Array
    """The relative error of A at any node, or NaN if the row cannot march on these cells."""
    top_cdf_noise: Array
    """The rounding error of G at the centralized margin."""
    entry_noise: Array
    """The rounding error of entry/b, where `entry` is the rent that any margin at all brings."""

    @classmethod
    def of(
        cls, problem: Problem, db_bears_risk: Flag, is_cutoff_contract: Flag, cells: int | Array
    ) -> Self:
        """Work out the constants of a march over this many cells."""
        market, law, top = problem.market, problem.law, problem.top
        scheduled = market.scheduled
        assert isinstance(scheduled, TruncatedNormal)
        rents = Rents.of(problem, db_bears_risk, is_cutoff_contract)
        cells = jnp.asarray(cells, scheduled.high.dtype)
        h = (scheduled.high - scheduled.low) / cells
        mode = scheduled.mode()
        log_f = LogParabola(
            mode=(scheduled.high - mode) / h,
            slope=-h * scheduled.score(mode),
            curvature=-((h / scheduled.std) ** 2),
        )
        gamma = market.c / market.s
        top_cdf = jnp.maximum((market.s - market.c) / market.s, law.origin().cdf)

        steepest_slope = jnp.abs(log_f.slope) - cells * log_f.curvature
        rounding = eps(h) * (8 + steepest_slope * scheduled.high / h) + law.density_noise()
        weight_noise = log_f.integral_error() + rounding + input_noise(market.s, rents.b)
        # A is a ratio of two values of f, so it is lost if the series of f underflows at the top.
        is_in_range = log_f.value(jnp.zeros_like(h)) > math.log(tiny(h) / eps(h))
        can_march = is_in_range & (weight_noise < _LARGEST_WEIGHT_NOISE)
        return cls(
            problem=problem,
            rents=rents,
            cells=cells,
            cell_width=h,
            log_scaled_pdf=log_f,
            gamma=gamma,
            top_cdf=top_cdf,
            weight_source=rents.b / market.s * h,
            unused_price=-device_value(market, db_bears_risk, Usage(0.0, 0.0, 1.0)),
            inverse_b=1 / rents.b,
            inverse_width=1 / top.width,
            served_per_cdf=jnp.abs(law.mean_below(1, 0) - law.mean_below(0, 0)) + top.margin,
            weight_noise=jnp.where(can_march, weight_noise, jnp.nan),
            top_cdf_noise=(odds_noise(market.s, market.c) * gamma + law.density_noise()) * top_cdf,
            entry_noise=jnp.where(rents.has_entry_cost, input_noise(market.r, rents.b), 0),
        )


class Prediction(NamedTuple):
    """The next node and the guess of its root, as seen from the node before.

    Hermite's rule takes a share of a cell's integral from each end. The two integrals here have the
    share of the node before, and `evaluate` adds the share of the next node.
    """

    depth: Array
    """The depth of the next node."""
    u: Array
    """The predicted root at the next node."""
    step: Array
    """The step in depth that leads to the next node."""
    u_step: Array
    """The step in u from the previous guess to this one."""
    scaled_tail: Array
    """The unfinished integral of f from the highest type, which becomes `NodeGuess.scaled_tail`."""
    cdf_change: HermiteIntegral
    """The unfinished integral of G_u from the first root, which becomes `NodeGuess.cdf_change`."""


class NodeGuess(NamedTuple):
    """Scheduled demand at a node, and bursty demand at the guess of that node's root."""

    depth: Array
    """The depth of the node."""
    u: Array
    """The guess of the root."""
    scaled_pdf: Array
    """f over its highest value."""
    density: Density
    """z, g and their derivatives in u, at the guess."""
    scaled_tail: Array
    """The integral of `scaled_pdf` over depth from the highest type: a multiple of 1 − F."""
    cdf_change: HermiteIntegral
    """G at the guess less G at the centralized margin, as ∫ G_u du. It is minus the surplus."""


class NodeRoot(NamedTuple):
    """The root of the first-order condition at a node, with estimates of its errors."""

    u: Array
    """The root, or NaN if the corrector cannot vouch for it."""
    density: Density
    """z, g and their derivatives in u, at the root."""
    surplus: Array
    """1 − γ − G at the root."""
    weight: Array
    """A at the node."""
    u_error: Array
    """The estimated error of u."""
    cdf_error: Array
    """The estimated error of G, and so of the surplus."""
    weight_error: Array
    """The estimated error of A."""


class NodeSeries(NamedTuple):
    """The Taylor series about a node, in powers of the step in depth."""

    u: Series
    """The root of the first-order condition."""
    margin: Series
    """The margin z."""
    served: Series
    """L(z), the bursty demand served."""
    rent_slope: Series
    """entry + b·G(z), the part of dU/dξ that a margin causes."""
    weight: Series
    """The weight A."""
    scaled_pdf: Series
    """f over its highest value."""
    scaled_tail: Series
    """The integral of `scaled_pdf` over depth from the highest type: a multiple of 1 − F."""


def evaluate(constants: MarchConstants, prediction: Prediction) -> NodeGuess:
    """Evaluate f and g at a predicted point, and finish their integrals over the cell before it."""
    law = constants.problem.law
    scaled_pdf = fast_exp(constants.log_scaled_pdf.value(prediction.depth))
    density = law.density(prediction.u)
    scaled_pdf_series = _scaled_pdf_series(constants, prediction.depth, scaled_pdf)
    cdf_slope = _cdf_slope_series(density, law.growth, ORDER)
    return NodeGuess(
        depth=prediction.depth,
        u=prediction.u,
        scaled_pdf=scaled_pdf,
        density=density,
        scaled_tail=prediction.scaled_tail - end_share(scaled_pdf_series, -prediction.step),
        cdf_change=prediction.cdf_change.close_cell(cdf_slope, prediction.u_step),
    )


def correct(constants: MarchConstants, guess: NodeGuess) -> NodeRoot:
    """Move from the guess to the root of the residual A·g − surplus.

    About the guess, g and the surplus are taken as cubics in u. So the corrector needs no iteration
    and no second evaluation of the law.
    """
    growth, density = constants.problem.law.growth, guess.density
    weight = constants.weight_source * guess.scaled_tail / guess.scaled_pdf
    pdf = taylor.solve_linear_ode(density.pdf, _log_pdf_slope_series(density, growth, 3), 3)
    surplus_slope = [-term for term in _cdf_slope_series(density, growth, 2)]
    surplus = taylor.antiderivative(-guess.cdf_change.value, surplus_slope)
    residual = [weight * g - left_side for g, left_side in zip(pdf, surplus, strict=True)]
    correction, correction_error, inverse_slope = _root_of_cubic(residual, constants.inverse_width)

    # z_u and (log g)_u are linear in z, so both follow from the move (z − z₀)/z_u.
    move = correction * polynomial([1, growth / 2, growth**2 / 6], correction)
    root_density = Density(
        margin=density.margin + density.dz_du * move,
        pdf=polynomial(pdf, correction),
        dz_du=density.dz_du * (1 + growth * move),
        dlogpdf_du=density.dlogpdf_du + density.d2logpdf_du2 * move,
        d2logpdf_du2=density.d2logpdf_du2 * (1 + growth * move),
    )
    root_surplus = polynomial(surplus, correction)

    # The errors of G and A move the root, and the root's error in turn changes G.
    rounding = eps(guess.u)
    weight_error = jnp.abs(weight) * constants.weight_noise
    cdf_error = guess.cdf_change.error + 16 * rounding * jnp.abs(root_surplus)
    u_error = (cdf_error + density.pdf * weight_error) * inverse_slope + correction_error
    u_error += 2 * rounding * (1 + jnp.abs(guess.u))
    cdf_error += density.pdf * root_density.dz_du * u_error
    u = guess.u + correction
    return NodeRoot(u, root_density, root_surplus, weight, u_error, cdf_error, weight_error)


def _root_of_cubic(residual: Series, inverse_width: Array) -> tuple[Array, Array, Array]:
    """Return a cubic's root near 0, the error of that root, and 1 over the cubic's slope at 0.

    The root comes from reversing the series, and has an error of fourth order. It is NaN if it lies
    too far out, or if the slope is not positive, so that it is no maximum of profit.
    `inverse_width` is the rate at which the law changes, and stands for the terms beyond the cubic.
    """
    inverse_slope = 1 / residual[1]
    newton = -residual[0] * inverse_slope
    second, third = (term * inverse_slope for term in residual[2:])
    correction = newton * (1 - newton * (second - newton * (2 * second * second - third)))

    # The error is the next term of the reversed series, were nothing in that term to cancel.
    relative_length = jnp.abs(newton) * (3 * jnp.abs(second) + inverse_width)
    cubic_bound = 2 * second * second + jnp.abs(third) + inverse_width**2 / 8
    error = jnp.abs(newton) ** 3 * cubic_bound * relative_length
    is_sound = (residual[1] > 0) & (relative_length < _LONGEST_CORRECTION)
    return jnp.where(is_sound, correction, jnp.nan), error, inverse_slope


def expand(
    constants: MarchConstants, guess: NodeGuess, root: NodeRoot, *, has_menu: bool
) -> NodeSeries:
    """Expand a node's root, and all that depends on it, in powers of the step in depth."""
    law, rents, density = constants.problem.law, constants.rents, root.density

    # A′ = h·b/s − A·(log f)′.
    rate = [-term for term in constants.log_scaled_pdf.derivative(guess.depth)]
    weight = taylor.solve_linear_ode(root.weight, rate, ORDER, source=constants.weight_source)
    u, margin, cdf = _root_series(root, law.growth, constants.top_cdf - root.surplus, weight)
    if has_menu:
        # The menu uses these series too, and XLA would otherwise compute them a second time.
        u, margin, cdf = together((u, margin, cdf))

    # L = E(ε; ε ≤ z) + z·(1 − G), and L′ = (1 − G)·z′.
    sf = [1 - constants.top_cdf + root.surplus, *(-term for term in cdf[1:-1])]
    served = law.mean_below(cdf[0], density.pdf * density.dz_du) + density.margin * sf[0]
    served_slope = taylor.product(sf, taylor.derivative(margin))
    scaled_pdf = _scaled_pdf_series(constants, guess.depth, guess.scaled_pdf)
    return NodeSeries(
        u=u,
        margin=margin,
        served=taylor.antiderivative(served, served_slope),
        rent_slope=[rents.slope(cdf[0]), *(rents.b * term for term in cdf[1:])],
        weight=weight,
        scaled_pdf=scaled_pdf,
        scaled_tail=taylor.antiderivative(guess.scaled_tail, scaled_pdf),
    )


def _root_series(
    root: NodeRoot, growth: float, cdf: Array, weight: Series
) -> tuple[Series, Series, Series]:
    """Return the series in depth of u, z and G, given G at the root and the series of A.

    The differentiated condition is u′·D = −A′, with the denominator D = z_u + A·(log g)_u. So

        u′ₖ = −(A′ₖ + D₁·u′ₖ₋₁ + … + Dₖ·u′₀) / D₀,

    where an index names a Taylor coefficient. Both z_u and (log g)_u are linear in the move
    y = (z − z₀)/z_u, which obeys y′ = u′·(1 + growth·y). So Dₖ needs only coefficients of u′ below
    k. The series of G has one term less than the others.
    """
    density = root.density
    weight_slope = taylor.derivative(weight)
    factor = -1 / (density.dz_du + weight[0] * density.dlogpdf_du)  # −1/D₀
    log_pdf_slope = [density.dlogpdf_du]  # (log g)_u
    u_slope: Series = []  # u′₀, u′₁, …
    move: Series = []  # y₁, y₂, …
    denominator: Series = []  # D₁, D₂, …
    for k in range(len(weight_slope)):
        if k:
            dz_du_term = density.dz_du * growth * move[-1]
            log_pdf_slope.append(density.d2logpdf_du2 * move[-1])
            denominator.append(dz_du_term + taylor.product_term(weight, log_pdf_slope, k))
        lower_terms = taylor.product_term(denominator, u_slope, k - 1) if k else 0
        u_slope.append((weight_slope[k] + lower_terms) * factor)
        growth_term = growth * taylor.product_term(move, u_slope, k - 1) if k and growth else 0
        move.append((u_slope[k] + growth_term) * (1 / (k + 1)))

    # G′ = G_u·u′, where (log G_u)′ = ((log g)_u + growth)·u′.
    rate = taylor.product([log_pdf_slope[0] + growth, *log_pdf_slope[1:]], u_slope)
    cdf_slope = taylor.solve_linear_ode(density.pdf * density.dz_du, rate, len(u_slope) - 2)
    return (
        taylor.antiderivative(root.u, u_slope),
        [density.margin, *(density.dz_du * term for term in move)],
        taylor.antiderivative(cdf, taylor.product(cdf_slope, u_slope)),
    )


def leave(constants: MarchConstants, guess: NodeGuess, step: Array, next_u: Array) -> Prediction:
    """Leave a node by `step` for the guess `next_u`, and begin to integrate f and G_u on the way.

    G is integrated from guess to guess, not from root to root, since the law was evaluated there.
    """
    cdf_slope = _cdf_slope_series(guess.density, constants.problem.law.growth, ORDER)
    scaled_pdf = _scaled_pdf_series(constants, guess.depth, guess.scaled_pdf)
    u_step = next_u - guess.u
    return Prediction(
        depth=guess.depth + step,
        u=next_u,
        step=step,
        u_step=u_step,
        scaled_tail=guess.scaled_tail + end_share(scaled_pdf, step),
        cdf_change=guess.cdf_change.open_cell(cdf_slope, u_step),
    )


def _scaled_pdf_series(constants: MarchConstants, depth: Array, scaled_pdf: Array) -> Series:
    """Return the series in depth of f, from its value at a node."""
    return taylor.solve_linear_ode(scaled_pdf, constants.log_scaled_pdf.derivative(depth), ORDER)


def _cdf_slope_series(density: Density, growth: float, order: int) -> Series:
    """Return the series in u of G_u = g·z_u, whose logarithm has the slope (log g)_u + growth."""
    rate = _log_pdf_slope_series(density, growth, order, shift=growth)
    return taylor.solve_linear_ode(density.pdf * density.dz_du, rate, order)


def _log_pdf_slope_series(density: Density, growth: float, terms: int, shift: float = 0) -> Series:
    """Return the series in u of (log g)_u + shift, up to this many terms, without trailing zeros.

    (log g)_u is linear in z, so each derivative after its first is `growth` times the one before.
    """
    series = [density.dlogpdf_du + shift, density.d2logpdf_du2]
    if growth:
        for k in range(2, terms):
            series.append(density.d2logpdf_du2 * (growth ** (k - 1) / math.factorial(k)))
    return series
