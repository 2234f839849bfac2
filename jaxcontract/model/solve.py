"""The general solver for a batch of markets, in pure JAX and with derivatives.

The functions build on each other:

- `apply_rule` applies a policy's rule to valid markets, and judges the outcome by the tolerances.
  Sweeps call it directly, with the march as one more rule.
- `answer` takes any markets along one axis, and gives NaN and a status to the invalid ones.
- `solve_batch` and `items_in_rows` add derivatives. They serve traced calls of `solve` and `item`.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.scheduled import depth
from jaxcontract.model.grid import even_types
from jaxcontract.model.market import Market, validity
from jaxcontract.model.policies.rule import Effort, Outcome, Problem, Rule
from jaxcontract.model.profits import network_profit
from jaxcontract.model.solution import Item
from jaxcontract.model.terms import DEFAULT_TYPES, MENU_FIELDS, Status
from jaxcontract.numerics.control import map_blocks, together
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.pytree import PyTree, aligned, columns
from jaxcontract.numerics.rowwise import rowwise
from jaxcontract.numerics.undefined import nan_unless

Answers = dict[str, Array]
"""The fields of a result by name, such as `db_profit` and `status`."""
Shape = tuple[int, ...]

ATTEMPTS = 64
"""The most panels that an integral may try when the solver makes its full effort."""
_LEAST_POINTS = 32
"""The shortest length to which `to_rows` pads a row of types."""
_CPU_CHUNK_POINTS = 512 * DEFAULT_TYPES
"""A CPU solves a large batch in chunks of about this many types, as a sweep does."""


def answer(market: Market, rule: Rule, types: int | Array | None, effort: Effort) -> Answers:
    """Return the fields of a `Solution` for a market with one axis. Invalid rows get NaN.

    `types` is a number of even types, an array of each row's own types, or None for no menu.
    """
    market, status = market.prepared()
    answers = apply_rule(Problem.of(together(columns(market))), rule, types, effort)
    return blank_unless_ok(status, answers)


def blank_unless_ok(status: Array, answers: Answers) -> Answers:
    """Give each row whose `status` before solving was not `ok` that status, and NaN for answers."""
    is_ok, numbers = status == Status.OK, dict(answers)
    verdict = numbers.pop("status")
    # Transposed, a menu has its rows on the last axis, where `is_ok` broadcasts against them.
    numbers = {name: jnp.where(is_ok, values.T, jnp.nan).T for name, values in numbers.items()}
    return numbers | {"status": jnp.where(is_ok, verdict, status)}


def profits_of(market: Market, outcome: Outcome) -> Answers:
    """Return the three expected profits of an outcome, by name."""
    network, device = network_profit(market, outcome.usage), outcome.device_profit
    return {"db_profit": network - device, "wsd_profit": device, "network_profit": network}


def apply_rule(problem: Problem, rule: Rule, types: int | Array | None, effort: Effort) -> Answers:
    """Return the fields of a `Solution` for valid markets, with a status that judges the errors.

    `types` is a number of even types, an array of each row's own types, or None for no menu. A row
    is `ok` if its profit is finite and its estimated errors are within the tolerances. Otherwise it
    is `not_converged` if the estimate is NaN, as after a root that was not found, or `inaccurate`.
    """
    market, scheduled = problem.market, problem.market.scheduled
    if isinstance(types, int):
        xi = even_types(scheduled.low, scheduled.high, types)
    elif types is not None:
        # A type within rounding of a bound moves onto it. Any other outside becomes the highest.
        excess = lax.stop_gradient(types - jnp.clip(types, scheduled.low, scheduled.high))
        is_inside = jnp.abs(excess) <= _bounds_slack(scheduled.high)
        xi = jnp.where(is_inside, types - excess, scheduled.high)
    else:
        xi = None
    outcome = rule.apply(problem, xi, effort)

    scale = market.r * problem.top_reservation
    # Besides rounding, expectations leave out the types beyond the bulk.
    floor = 4 * eps(scale) * (scale + jnp.abs(market.min_profit)) + math.exp(-depth(scale)) * scale
    error = lax.stop_gradient(outcome.money_error + market.s * outcome.spectrum_error + floor)
    totals = profits_of(market, outcome) | {
        "mean_reservation": jnp.asarray(outcome.usage.reserved),
        "cutoff": outcome.cutoff + jnp.zeros_like(scale),
        "error_estimate": error / lax.stop_gradient(scale),
    }
    is_accurate = (error < problem.money_tolerance) & jnp.isfinite(totals["db_profit"])
    is_accurate &= outcome.spectrum_error < problem.spectrum_tolerance
    verdict = jnp.where(jnp.isnan(error), Status.NOT_CONVERGED, Status.INACCURATE)
    totals["status"] = jnp.where(is_accurate, Status.OK, verdict).astype(np.int8)
    menus = {"xi": xi, "reservation": outcome.reservation, "fee": outcome.fee}
    menu = {name: values for name, values in menus.items() if values is not None}
    return {name: total[:, 0] for name, total in totals.items()} | menu | (outcome.items or {})


def answer_at(rows: Market, rule: Rule, xi: Array) -> Answers:
    """Return what `answer` does for the types `xi` of shape (rows, points), with derivatives.

    The types may lie anywhere and in any order, so the fees always come from adaptive panels.
    """

    def solve_rows(given: tuple[tuple[Market, Array], Rule], in_blocks: bool) -> Answers:
        (market, xi), rule = given
        return answer(market, rule, xi, Effort(ATTEMPTS, refines_fees=True, in_blocks=in_blocks))

    return _solve_rowwise(solve_rows, (rows, xi), rule, xi.shape[1])


@partial(jax.jit, static_argnames="types")
def solve_batch(market: Market, rule: Rule, types: int | None) -> Answers:
    """Return the fields of a `Solution` in the market's shape, with no menu if `types` is None."""

    def solve_rows(given: tuple[Market, Rule], in_blocks: bool) -> Answers:
        return answer(*given, types, Effort(ATTEMPTS, refines_fees=False, in_blocks=in_blocks))

    rows, shape = market.rows(), market.shape
    answers = _solve_rowwise(solve_rows, rows, rule, types or 0)
    status = answers.pop("status")
    return in_shape(nan_unless(_is_valid(rows), answers, rows) | {"status": status}, shape)


def in_shape(answers: PyTree, shape: Shape) -> Answers:
    """Return named arrays, of NumPy or JAX, with this shape in the place of their axis of rows."""
    return {name: leaf.reshape(shape + leaf.shape[1:]) for name, leaf in answers.items()}


def padded_length(length: int, least: int) -> int:
    """Round a length up to a power of two from `least` on, since each length is compiled anew."""
    return max(2 ** (length - 1).bit_length(), least)


@partial(jax.jit, static_argnames=("shape", "order"))
def to_rows(market: Market, xi: Array, shape: Shape, order: Shape) -> tuple[Market, Array]:
    """Return the markets along one axis, and a row with all the types that each is asked about.

    `shape` is the shape to which the market and `xi` broadcast, and `order` is the permutation of
    its axes that puts the market's own axes first. The rows of types are padded to a power of two.
    """
    market, xi = aligned((market, xi))
    rows = math.prod(market.shape)
    points = math.prod(shape) // max(rows, 1)
    types = jnp.broadcast_to(xi, shape).transpose(order).reshape(rows, points)
    padded = padded_length(points, _LEAST_POINTS)
    return market.rows(), jnp.pad(types, ((0, 0), (0, padded - points)))


@jax.jit
def items_in_rows(rows: Market, types: Array, rule: Rule) -> Item:
    """Return the item of each type in each market, for the two arrays that `to_rows` makes."""
    answers = answer_at(rows, rule, types)
    status, high = answers["status"][:, None], rows.prepared()[0].scheduled.high[:, None]
    # The solver has moved each type that is beyond the bounds to the highest.
    is_inside = jnp.abs(types - answers["xi"]) <= 2 * _bounds_slack(high)
    keeps_status = is_inside | (status == Status.INVALID_PRICES)
    found = {name: answers[name] for name in MENU_FIELDS}
    found = nan_unless(_is_valid(rows)[:, None] & is_inside, found, (columns(rows), types))
    return Item(**found, status=jnp.where(keeps_status, status, np.int8(Status.INVALID_DEMAND)))


def _bounds_slack(high: Array) -> Array:
    """Return how far a type may lie beyond a bound and still count as on it.

    A default bound may have rounded differently in the program, or precision, that made the types.
    """
    return 2 * eps(high) * high


def _is_valid(rows: Market) -> Array:
    """Return where the markets are valid.

    A solution's status tells that too, but it depends on the errors of the menu. Using it would
    keep the compiler from dropping a menu that the caller does not want.
    """
    return validity(rows) == Status.OK


@partial(jax.jit, static_argnames=("shape", "order"))
def from_rows(found: Item, shape: Shape, order: Shape) -> Item:
    """Undo `to_rows` for the items that were found: drop the padding, and restore `shape`."""
    points = math.prod(shape) // max(len(found.fee), 1)
    permuted = [shape[axis] for axis in order]
    return jax.tree.map(
        lambda leaf: leaf[:, :points].reshape(permuted).transpose(np.argsort(order)), found
    )


def _solve_rowwise(
    solve_rows: Callable[[PyTree, bool], Answers], rows: PyTree, rule: Rule, points: int
) -> Answers:
    """Call `solve_rows((rows, rule), in_blocks)` so that it has derivatives and can be vmapped.

    On a CPU, a large batch is solved in chunks, whose size depends on the `points` in each row.
    """
    chunk_rows = max(1, _CPU_CHUNK_POINTS // max(points, DEFAULT_TYPES))

    @rowwise
    def in_chunks(given: tuple[PyTree, Rule]) -> Answers:
        if len(jax.tree.leaves(given)[0]) <= chunk_rows:
            return solve_rows(given, False)  # few rows fit the cache as they are
        return lax.platform_dependent(
            given,
            cpu=lambda given: map_blocks(lambda block: solve_rows(block, True), given, chunk_rows),
            default=lambda given: solve_rows(given, False),
        )

    # `rowwise` needs every argument to have rows, so each of the rule's flags becomes a column.
    count = len(jax.tree.leaves(rows)[0])
    return in_chunks((rows, jax.tree.map(lambda flag: jnp.full((count, 1), flag), rule)))
