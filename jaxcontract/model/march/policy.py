"""The march: a predictor–corrector method that follows a contract's margin down the types.

The symbols are listed in the docstring of `model`. With γ = c/s and the weight A = m·b/s, the
margin z of a type ξ is a root of the first-order condition

    1 − γ − G(z) = A(ξ)·g(z).                                                                  (1)

At the highest type A = 0, so the root is the centralized margin, which is known. The march follows
that root downwards over *nodes*, which cut the types into *cells* of one width h. The *depth* t
counts cells from the top, so ξ = high − h·t, and a prime is a derivative in t. The unknown is the
coordinate u in which the bursty law is smooth, such as log z, and a subscript u is a derivative in
u. Differentiating (1) in t removes G:

    u′·(z_u + A·(log g)_u) = −A′,        A′ = h·b/s − A·(log f)′.                              (2)

For normal scheduled demand (log f)′ is linear in t, and for the bursty laws that march, z_u and
(log g)_u are linear in z. So (2) gives each Taylor coefficient of A and u from the lower ones.

Lower types get smaller margins. These may *fade*, which is to stay positive down to the lowest
type, or end at a *cutoff*, where K jumps or has a kink. `Rents` says which to expect. It also has
the slope of the device's profit U in ξ, which is `base` at every type, plus `entry` + b·G(z) at a
type with a margin. The march returns the expectations

    E z = ∫ f·z dξ,     E L = ∫ f·L(z) dξ,     E rent = ∫ (1 − F)·(entry + b·G(z)) dξ          (3)

over the types with a margin, where *rent* means only the part of U that margins cause. All expected
profits follow from these three.

One step of the loop, `_visit_node`, starts at a node with a guess of its root:

1. Evaluate f and g there. Get 1 − F and G by adding the integrals of f and g over the last cell,
   so that no distribution function is ever called.
2. Correct the guess by solving (1), so that errors of prediction do not add up.
3. Expand the root, and with it z, L and the slope of the rent, in Taylor series in t by (2).
4. Choose the step to the next node, and predict the root there by summing the series of u. The step
   is one cell, until the march reaches the lowest type or passes the cutoff at which margins end.
   Halley's steps then close in on that cutoff.
5. Accumulate the integrals (3) over the last cell.
6. Leave the node: begin the integrals of f and g over the next cell, and fill in the menu's types
   in the last one.

All that lies between two nodes comes from Hermite's polynomial through the series at both, which
gives integrals of tenth order or more. The march also estimates its errors. A row whose error is
too large, or that the march cannot follow and makes NaN, is handed on by the engine to a finer
march or to the general solver.

Inside the loop an array has the shape (rows,), or is a scalar that all rows share.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.model.march import node
from jaxcontract.model.march.menu import MenuGrid, MenuSeries, MenuTables, whole_menu
from jaxcontract.model.march.node import MarchConstants, NodeGuess, NodeRoot, NodeSeries, Prediction
from jaxcontract.model.policies.rule import Effort, Outcome, Problem
from jaxcontract.model.profits import Usage
from jaxcontract.numerics import taylor
from jaxcontract.numerics.control import anywhere, together
from jaxcontract.numerics.elementary import eps, polynomial
from jaxcontract.numerics.hermite import HermiteIntegral
from jaxcontract.numerics.pytree import Flag, columns, pytree, static
from jaxcontract.numerics.taylor import Series

_SPARE_STEPS = 5
"""The steps allowed beyond one for each cell, to close in on a cutoff in the last cell."""
_MARGIN_ERROR_FACTOR = 4
"""The safety factor on the estimated error of E z. Where cells are too long for the series to
converge, Hermite's rule errs by as much as the rule of one order less, to which it is compared."""


@pytree
class March:
    """The rule that solves either contract by the march.

    It gives the answer of `Screening`, but only for evenly spaced types, and for families that set
    `MARCHES`. Uniform and exponential types arrive here as limits of the normal. It has no
    derivatives.
    """

    db_bears_risk: Flag
    """Whether the device pays w only for what it uses, and not for all of K."""
    is_cutoff_contract: Flag
    """Whether the policy is `cutoff_contract` rather than `contract`."""
    seeks_cutoff: bool = static()
    """Whether to look for a type below which margins are 0, which either contract can have. Without
    that search all rows keep in step, which spares a third of the work, but only rows whose
    margins fade get an answer."""

    def apply(self, problem: Problem, xi: Array | None, effort: Effort) -> Outcome:
        """March down the types, and return the expectations and their errors.

        With `xi`, the evenly spaced types of shape (rows, types), the outcome has a menu too.
        """
        cells = effort.attempts  # a march tries harder by having more cells
        constants = MarchConstants.of(problem, self.db_bears_risk, self.is_cutoff_contract, cells)
        # Without the axis of length 1, rows lie side by side in the processor's vector lanes.
        flat = jax.tree.map(lambda leaf: leaf[:, 0] if jnp.ndim(leaf) else leaf, constants)
        last = _march(flat, self.seeks_cutoff, types=None if xi is None else xi.shape[1])
        history, depth = columns((last.history, last.prediction.depth))
        outcome, cutoff = _expectations(constants, history, depth)
        if xi is None:
            return outcome

        assert history.menu and last.tables
        reservation, fee = whole_menu(
            constants, self.db_bears_risk, xi, cutoff, last.tables, history.menu.rent.value
        )
        span = problem.market.scheduled.high - cutoff
        rent_error = history.menu.rent.error + constants.rents.b * span * history.cdf_error
        return outcome._replace(
            reservation=reservation,
            fee=fee,
            spectrum_error=outcome.spectrum_error + history.menu.margin_error,
            money_error=outcome.money_error + (history.menu.fee_error + rent_error),
        )


class _CutoffSearch(NamedTuple):
    """The state of the search for the cutoff, the lowest type that gets a margin."""

    has_passed: Array
    """Whether the row has been beyond its cutoff, and so has left the even nodes."""
    depth_error: Array
    """The estimated distance in depth from the latest node to the cutoff."""
    largest_tail: Array
    """The largest `NodeGuess.scaled_tail` so far, whose error stays when the march turns back."""


class _History(NamedTuple):
    """What the march has gathered from its nodes, up to and including the latest."""

    step: Array
    """The step in depth from the latest node to the next, which is the width of the open cell."""
    search: _CutoffSearch | None
    """The search for the cutoff, or None if the march does not look for one."""
    margin: HermiteIntegral
    """∫ f·z dt, which gives E z."""
    served: HermiteIntegral
    """∫ f·L dt, which gives E L."""
    rent: HermiteIntegral
    """∫ (1 − F)·(entry + b·G) dt, which gives the part of E U that margins cause."""
    margin_error: Array
    """The largest estimated error of z at any node."""
    cdf_error: Array
    """The largest estimated error of G at any node."""
    menu: MenuSeries | None
    """The series of the latest node's item, or None if no menu is wanted."""


class _MarchState(NamedTuple):
    """The state of the loop, between one node and the next."""

    nodes: Array
    """The number of nodes visited."""
    prediction: Prediction
    """The next node, with the guess of its root."""
    history: _History
    """What the visited nodes have contributed."""
    tables: MenuTables | None
    """The menu down to the latest node, or None if no menu is wanted."""


def _march(constants: MarchConstants, seeks_cutoff: bool, types: int | None) -> _MarchState:
    """Run the loop from the highest type until every row stands still, and return its last state.

    `types` is the number of types in a menu, or None for no menu.
    """
    zero = jnp.zeros_like(constants.cell_width)
    # Rows that seek no cutoff keep in step, so a single depth serves them all.
    depth = zero if seeks_cutoff else jnp.zeros_like(constants.cells)
    grid = MenuGrid.of(types, constants.cells) if types else None
    history = _History(
        step=depth,
        search=_CutoffSearch(zero > 0, zero, zero) if seeks_cutoff else None,
        # The error of E z counts towards that of money too, so it alone gets the stricter estimate.
        margin=HermiteIntegral(zero, zero, zero, odd_part=zero),
        served=HermiteIntegral(zero, zero, zero),
        rent=HermiteIntegral(zero, zero, zero),
        margin_error=zero,
        cdf_error=zero,
        menu=MenuSeries.blank(zero) if grid else None,
    )
    # The first node is the highest type. Its root is the centralized margin, and its cell is empty.
    cdf_change = HermiteIntegral(zero, error=constants.top_cdf_noise, even_part=zero)
    top_u = constants.problem.top.u
    top = Prediction(depth, top_u, step=depth, u_step=zero, scaled_tail=zero, cdf_change=cdf_change)
    first = _MarchState(jnp.int32(0), top, history, grid.blank_tables(zero) if grid else None)

    def is_unfinished(state: _MarchState) -> Array:
        is_moving = (state.nodes == 0) | anywhere(state.prediction.step != 0)
        return is_moving & (state.nodes <= constants.cells + _SPARE_STEPS)

    return lax.while_loop(is_unfinished, partial(_visit_node, constants, grid), first)


def _visit_node(
    constants: MarchConstants, grid: MenuGrid | None, state: _MarchState
) -> _MarchState:
    """Take one step of the march, in the six stages that the module's docstring lists.

    `together` changes no value. Each call makes XLA compute its arrays in one loop over the rows.
    """
    # 1. Evaluate.
    guess = together(node.evaluate(constants, state.prediction))

    # 2. Correct. Passing the history through `together` copies it in the same loop. The new history
    # can then overwrite the state, where XLA would otherwise copy each array in a task of its own.
    root, past = together((node.correct(constants, guess), state.history))

    # 3. Expand.
    series = node.expand(constants, guess, root, has_menu=grid is not None)

    # 4. Choose the step, and with it the predicted root.
    if past.search is None:
        search = None
        step = (guess.depth < constants.cells).astype(root.u.dtype)
        next_u = polynomial(series.u, step)
    else:
        search, step = _step_towards_cutoff(constants, past.search, guess, root, series)
        # A row that has arrived keeps its guess, so that waiting for other rows changes nothing.
        next_u = jnp.where(step == 0, guess.u, polynomial(series.u, step))

    # 5. Accumulate.
    margin_integrand = taylor.product(series.scaled_pdf, series.margin)
    served_integrand = taylor.product(series.scaled_pdf, series.served)
    rent_integrand = taylor.product(series.scaled_tail, series.rent_slope)
    menu = None
    if past.menu:
        is_on_grid = True if past.search is None else ~past.search.has_passed
        menu = past.menu.at_next_node(constants, series, past.step, step, is_on_grid)
    history = _History(
        step=step,
        search=search,
        margin=past.margin.pass_node(margin_integrand, past.step, step),
        served=past.served.pass_node(served_integrand, past.step, step),
        rent=past.rent.pass_node(rent_integrand, past.step, step),
        margin_error=jnp.maximum(past.margin_error, root.density.dz_du * root.u_error),
        cdf_error=jnp.maximum(past.cdf_error, root.cdf_error),
        menu=menu,
    )

    # 6. Leave the node.
    prediction, history = together((node.leave(constants, guess, step, next_u), history))

    tables = state.tables
    if grid and tables and past.menu and history.menu:
        tables = grid.fill_cell(tables, state.nodes, past.menu, history.menu)
    return _MarchState(state.nodes + 1, prediction, history, tables)


def _step_towards_cutoff(
    constants: MarchConstants,
    search: _CutoffSearch,
    guess: NodeGuess,
    root: NodeRoot,
    series: NodeSeries,
) -> tuple[_CutoffSearch, Array]:
    """Return the updated search, and the step in depth from this node.

    A row goes down by whole cells while `_cutoff_test` is positive. From then on it takes Halley's
    steps towards that function's zero. A step back up is a cell of negative width, so all integrals
    end exactly at the cutoff. The step is 0 once a row has arrived, or has turned NaN.
    """
    largest_tail = jnp.maximum(search.largest_tail, guess.scaled_tail)
    # A row that overshoots integrates f down and back up. The two values cancel, but their errors
    # add up, so that stretch counts twice. Only the estimates of error use this.
    retraced_weight = (
        2 * constants.weight_source * (largest_tail - guess.scaled_tail) / guess.scaled_pdf
    )
    (value, slope, quadratic), error = _cutoff_test(constants, root, series, retraced_weight)
    has_passed = search.has_passed | (value <= 0)

    # Halley's step is kept within a factor of 2 of Newton's, within a cell, and below the top.
    square = slope * slope
    inverse_slope = slope / jnp.clip(square - value * quadratic, square / 2, 2 * square)
    halley = jnp.clip(-value * inverse_slope, jnp.maximum(-1, -guess.depth), 1)
    is_far = jnp.abs(halley) * constants.cell_width > constants.problem.spectrum_tolerance / 100
    goes_down = (guess.depth < constants.cells) & ~jnp.isnan(value)
    step = jnp.where(has_passed, jnp.where(is_far, halley, 0), goes_down)
    depth_error = jnp.abs(halley) + error * jnp.abs(inverse_slope)
    return _CutoffSearch(has_passed, depth_error, largest_tail), step


def _cutoff_test(
    constants: MarchConstants, root: NodeRoot, series: NodeSeries, retraced_weight: Array
) -> tuple[Series, Array]:
    """Return the test function that falls to 0 at the cutoff, to second order, and its error.

    Where K jumps, the function is the gain of the margin over no margin, divided by s:

        L − γ·z − A·(entry/b + G).

    The margin maximises that gain, so the gain changes only through A. Where K has a kink instead,
    the function is the height of u above the law's floor, at which the margin vanishes.

    `retraced_weight` is how much of A was added on the way down and taken off on the way back up.
    """
    problem, weight = constants.problem, series.weight
    # The bracket entry/b + G of the gain, and its derivative in depth.
    rent, rent_derivative = (term * constants.inverse_b for term in series.rent_slope[:2])
    gain = [
        series.served[0] - constants.gamma * series.margin[0] - weight[0] * rent,
        -weight[1] * rent,
        -weight[2] * rent - weight[1] * rent_derivative / 2,
    ]
    cdf_error = root.cdf_error + 4 * eps(rent) * constants.top_cdf
    gain_error = (jnp.abs(weight[0]) + constants.served_per_cdf) * cdf_error
    gain_error += (root.weight_error + retraced_weight * constants.weight_noise) * rent
    gain_error += jnp.abs(weight[0]) * constants.entry_noise

    retraced_share = jnp.where(retraced_weight > 0, retraced_weight / jnp.abs(weight[0]), 0)
    height_error = root.u_error * (1 + retraced_share)
    height = [series.u[0] - problem.law.floor(problem.top.u), *series.u[1:3]]
    return jax.tree.map(
        partial(jnp.where, constants.rents.jumps), (gain, gain_error), (height, height_error)
    )


def _expectations(
    constants: MarchConstants, history: _History, depth: Array
) -> tuple[Outcome, Array]:
    """Turn a march that ended at `depth` into an outcome without a menu.

    The second result is the lowest type with a margin. Arrays have the shape (rows, 1).
    """
    problem, rents, h = constants.problem, constants.rents, constants.cell_width
    market, scheduled, mean = problem.market, problem.market.scheduled, problem.mean_demand
    margin, served, rent = history.margin, history.served, history.rent
    normaliser = h / problem.total  # turns `scaled_pdf`·dt into a probability

    if history.search is None:
        has_cutoff = jnp.zeros_like(rents.fades)
        # A row that may have a cutoff gets no answer from a march that did not look for it.
        depth_error = jnp.where(rents.fades, 0, jnp.nan)
    else:
        has_cutoff = history.search.has_passed
        depth_error = jnp.where(has_cutoff, history.search.depth_error, 0)
    depth_error = jnp.where(rents.fades, 0, depth_error)
    last_type = jnp.maximum(scheduled.high - h * depth, scheduled.low)
    cutoff = jnp.where(has_cutoff, last_type, scheduled.low)
    mean_above_low = mean - scheduled.low

    # A cutoff that is out of place moves a jump of at most the centralized margin.
    jump_error = jnp.where(rents.jumps, problem.top.margin * depth_error, 0)
    integral_error = _MARGIN_ERROR_FACTOR * margin.error + problem.blur * margin.value + jump_error
    spectrum_error = normaliser * integral_error + (history.margin_error + h * depth_error)
    cdf_error = history.cdf_error + 4 * eps(mean) * constants.top_cdf
    money_error = normaliser * (market.s * served.error + h * rent.error)
    money_error += market.r * h * depth_error
    money_error += (market.s * constants.served_per_cdf + rents.b * mean_above_low) * cdf_error
    outcome = Outcome(
        usage=Usage(mean, normaliser * served.value, mean + normaliser * margin.value),
        device_profit=market.min_profit + rents.base * mean_above_low + normaliser * h * rent.value,
        cutoff=jnp.where(rents.fades, scheduled.low, cutoff),
        spectrum_error=spectrum_error,
        money_error=money_error,
    )
    return outcome, cutoff
