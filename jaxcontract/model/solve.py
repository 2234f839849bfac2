"""The general solver for a batch of markets, in pure JAX and with derivatives."""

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
from jaxcontract.model.policies.rule import Effort, Problem, Rule
from jaxcontract.model.profits import network_profit
from jaxcontract.model.solution import Item
from jaxcontract.model.terms import DEFAULT_TYPES, MENUS, Status
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.pytree import PyTree, aligned, columns
from jaxcontract.numerics.rowwise import rowwise
from jaxcontract.numerics.undefined import nan_unless

Answers = dict[str, Array]
Shape = tuple[int, ...]

ATTEMPTS = 64
"""The most panels that an integral may try."""
_LEAST_POINTS = 32
_CPU_CHUNK_POINTS = 512 * DEFAULT_TYPES
"""A CPU solves a large batch in chunks of about this many types, as a sweep does."""


def answer(market: Market, rule: Rule, types: int | Array | None, effort: Effort) -> Answers:
    """The fields of a solution, for a market with one axis.

    `types` is a number of even types, each row's own types, or None for no menu.
    """
    market, status = market.prepared()
    answers = apply_rule(Problem.of(together(columns(market))), rule, types, effort)
    is_valid, verdict = status == Status.OK, answers.pop("status")
    return {
        **{name: jnp.where(is_valid, values.T, jnp.nan).T for name, values in answers.items()},
        "status": jnp.where(is_valid, verdict, status),
    }


def apply_rule(problem: Problem, rule: Rule, types: int | Array | None, effort: Effort) -> Answers:
    """`answer` for valid markets. All solving passes through here, and is judged here."""
    market, scheduled = problem.market, problem.market.scheduled
    if isinstance(types, int):
        xi = even_types(scheduled.low, scheduled.high, types)
    elif types is not None:
        miss = lax.stop_gradient(types - jnp.clip(types, scheduled.low, scheduled.high))
        xi = jnp.where(jnp.abs(miss) <= _bounds_slack(scheduled.high), types - miss, scheduled.high)
    else:
        xi = None
    outcome = rule.apply(problem, xi, effort)

    network = network_profit(market, outcome.usage)
    scale = market.r * problem.top_reservation
    # Besides rounding, expectations leave out the types beyond the bulk.
    floor = 4 * eps(scale) * (scale + jnp.abs(market.min_profit)) + math.exp(-depth(scale)) * scale
    error = lax.stop_gradient(outcome.money_error + market.s * outcome.spectrum_error + floor)
    totals = {
        "db_profit": network - outcome.device_profit,
        "wsd_profit": outcome.device_profit,
        "network_profit": network,
        "mean_reservation": jnp.asarray(outcome.usage.reserved),
        "cutoff": outcome.cutoff + jnp.zeros_like(network),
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
    """`answer` for each row's own types, in a form that has derivatives."""

    def solve_rows(given: tuple[tuple[Market, Array], Rule], is_cpu: bool) -> Answers:
        (market, xi), rule = given
        return answer(market, rule, xi, Effort(ATTEMPTS, True, is_cpu))

    return _by_platform(solve_rows, (rows, xi), rule, xi.shape[1])


@partial(jax.jit, static_argnames="types")
def solve_batch(market: Market, rule: Rule, types: int | None) -> Answers:
    """The fields of a solution, in the market's shape. With no `types` there is no menu."""

    def solve_rows(given: tuple[Market, Rule], is_cpu: bool) -> Answers:
        return answer(*given, types, Effort(ATTEMPTS, False, is_cpu))

    rows, shape = market.rows(), market.shape
    answers = _by_platform(solve_rows, rows, rule, types or 0)
    status = answers.pop("status")
    answers = nan_unless(_is_valid(rows), answers, rows) | {"status": status}
    return {name: leaf.reshape(shape + leaf.shape[1:]) for name, leaf in answers.items()}


@partial(jax.jit, static_argnames=("shape", "order"))
def to_rows(market: Market, xi: Array, shape: Shape, order: Shape) -> tuple[Market, Array]:
    """A row for each market, with all its types. `order` puts the market's own axes first.

    Types are padded to one of a few lengths, since each length is compiled anew.
    """
    market, xi = aligned((market, xi))
    rows = math.prod(market.shape)
    points = math.prod(shape) // max(rows, 1)
    types = jnp.broadcast_to(xi, shape).transpose(order).reshape(rows, points)
    padded = max(_LEAST_POINTS, 1 << (points - 1).bit_length())
    return market.rows(), jnp.pad(types, ((0, 0), (0, padded - points)))


@jax.jit
def items_in_rows(rows: Market, types: Array, rule: Rule) -> Item:
    """The items of each row's types."""
    answers = answer_at(rows, rule, types)
    status, high = answers["status"][:, None], rows.prepared()[0].scheduled.high[:, None]
    # The solver has moved each type that is beyond the bounds to the highest.
    is_inside = jnp.abs(types - answers["xi"]) <= 2 * _bounds_slack(high)
    is_kept = is_inside | (status == Status.INVALID_PRICES)
    found = {name: answers[name] for name in MENUS}
    found = nan_unless(_is_valid(rows)[:, None] & is_inside, found, (columns(rows), types))
    return Item(**found, status=jnp.where(is_kept, status, np.int8(Status.INVALID_DEMAND)))


def _bounds_slack(high: Array) -> Array:
    """How far a type may lie beyond a bound and still count as on it.

    A default bound may have rounded differently in the program, or precision, that made the types.
    """
    return 2 * eps(high) * high


def _is_valid(rows: Market) -> Array:
    """A solution's status says so too, but only after every answer, wanted or not."""
    return validity(rows) == Status.OK


@partial(jax.jit, static_argnames=("shape", "order"))
def from_rows(found: Item, shape: Shape, order: Shape) -> Item:
    """The items in the shape from which `to_rows` took their types."""
    points, moved = math.prod(shape) // max(len(found.fee), 1), [shape[axis] for axis in order]
    return jax.tree.map(
        lambda leaf: leaf[:, :points].reshape(moved).transpose(np.argsort(order)), found
    )


def _by_platform(
    function: Callable[[PyTree, bool], Answers], rows: PyTree, rule: Rule, points: int
) -> Answers:
    most = max(1, _CPU_CHUNK_POINTS // max(points, DEFAULT_TYPES))

    @rowwise
    def in_chunks(given: tuple[PyTree, Rule]) -> Answers:
        if len(jax.tree.leaves(given)[0]) <= most:
            return function(given, False)
        return lax.platform_dependent(
            given,
            cpu=lambda given: map_blocks(lambda block: function(block, True), given, most),
            default=lambda given: function(given, False),
        )

    count = len(jax.tree.leaves(rows)[0])
    return in_chunks((rows, jax.tree.map(lambda flag: jnp.full((count, 1), flag), rule)))
