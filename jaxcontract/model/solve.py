"""The solver's front door."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.scheduled import depth
from jaxcontract.model.grid import even_types
from jaxcontract.model.market import Market, checked
from jaxcontract.model.policies.catalog import rule_for
from jaxcontract.model.policies.rule import Effort, Problem, Rule
from jaxcontract.model.profits import network_profit
from jaxcontract.model.solution import Item, Solution
from jaxcontract.model.terms import DEFAULT_TYPES, MENUS, MOST_TYPES, Status
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.elementary import eps
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.pytree import PyTree, Real, aligned, as_arrays, columns, common_shape
from jaxcontract.numerics.rowwise import rowwise
from jaxcontract.numerics.undefined import nan_unless
from jaxcontract.system.errors import check_count

Answers = dict[str, Array]
Shape = tuple[int, ...]

ATTEMPTS = 64
"""The most panels that an integral may try."""
_LEAST_POINTS = 32
_CPU_CHUNK_POINTS = 512 * DEFAULT_TYPES
"""A CPU solves a large batch in chunks of about this many types, as a sweep does."""


def solve(
    market: Market, *, risk: str = "db", policy: str = "contract", types: int = DEFAULT_TYPES
) -> Solution:
    """Each market's menu at evenly spaced types, and its expected profits.

    Works under `jit`, `vmap` and `grad`, in the precision of the market's arrays.

    Args:
        market: One market, or a batch of any shape.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        policy: `contract`, `cutoff_contract`, `centralized`, `symmetric` or `no_sharing`.
        types: The length of a menu. A row whose fees need more is marked `inaccurate`.

    Returns:
        A `Solution` with profits of the market's shape, and menus of that shape plus `(types,)`.
        A market outside the model gets NaN and a status, and raises nothing.

    Raises:
        InputError: An option is unknown, or the market's fields are not numbers that broadcast.

    Example:
        >>> solution = jc.solve(jc.Market(w=[0.4, 0.5]))
        >>> print(solution.fee.shape, f"{solution.db_profit[1]:.2f}")
        (2, 257) 31.43
    """
    rule = rule_for(policy, risk)
    answers = _solve(checked(market), rule, check_count("types", types, 2, MOST_TYPES))
    return Solution(**answers, risk=risk, policy=policy)


def expectations(market: Market, *, risk: str, policy: str) -> Answers:
    """The fields of `solve` without a menu."""
    return _solve(checked(market), rule_for(policy, risk), None)


def item(market: Market, xi: Real, *, risk: str = "db", policy: str = "contract") -> Item:
    """The reservation and fee of given types. Its fees do not depend on a grid.

    Args:
        market: One market, or a batch of any shape.
        xi: Types, which broadcast with the market's fields.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        policy: As in `solve`.

    Returns:
        An `Item` whose fields have the shape to which the market and `xi` broadcast.

    Raises:
        InputError: An option is unknown, or the shapes do not broadcast.

    Example:
        >>> found = jc.item(jc.Market(), 31.0)
        >>> print(f"{found.reservation:.2f} for {found.fee:.2f}")
        61.94 for 16.00
    """
    rule, market, xi = rule_for(policy, risk), checked(market), as_arrays(xi)
    # Axes along which only the type changes become each row's points, so a market is solved once.
    shape = common_shape({"market": market, "xi": xi})
    own_shape = (1,) * (len(shape) - len(market.shape)) + market.shape
    order = tuple(sorted(range(len(shape)), key=lambda axis: own_shape[axis] == 1))
    rows, types = _to_rows(market, xi, shape, order)
    return _from_rows(_items(rows, types, rule), shape, order)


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
        xi = jnp.where((types >= scheduled.low) & (types <= scheduled.high), types, scheduled.high)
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
    return {name: total[:, 0] for name, total in totals.items()} | menu


def answer_at(rows: Market, rule: Rule, xi: Array) -> Answers:
    """`answer` for each row's own types, in a form that has derivatives."""

    def solve_rows(given: tuple[tuple[Market, Array], Rule], is_cpu: bool) -> Answers:
        (market, xi), rule = given
        return answer(market, rule, xi, Effort(ATTEMPTS, True, is_cpu))

    return _by_platform(solve_rows, (rows, xi), rule, xi.shape[1])


@partial(jax.jit, static_argnames="types")
def _solve(market: Market, rule: Rule, types: int | None) -> Answers:
    def solve_rows(given: tuple[Market, Rule], is_cpu: bool) -> Answers:
        return answer(*given, types, Effort(ATTEMPTS, False, is_cpu))

    rows, shape = market.rows(), market.shape
    answers = _by_platform(solve_rows, rows, rule, types or 0)
    status = answers.pop("status")
    answers = nan_unless(_is_valid(rows), answers, rows) | {"status": status}
    return {name: leaf.reshape(shape + leaf.shape[1:]) for name, leaf in answers.items()}


@partial(jax.jit, static_argnames=("shape", "order"))
def _to_rows(market: Market, xi: Array, shape: Shape, order: Shape) -> tuple[Market, Array]:
    """Points are padded to one of a few lengths, since each length is compiled anew."""
    market, xi = aligned((market, xi))
    rows = math.prod(market.shape)
    points = math.prod(shape) // max(rows, 1)
    types = jnp.broadcast_to(xi, shape).transpose(order).reshape(rows, points)
    padded = max(_LEAST_POINTS, 1 << (points - 1).bit_length())
    return market.rows(), jnp.pad(types, ((0, 0), (0, padded - points)))


@jax.jit
def _items(rows: Market, types: Array, rule: Rule) -> Item:
    answers = answer_at(rows, rule, types)
    status, is_inside = answers["status"][:, None], answers["xi"] == types
    is_kept = is_inside | (status == Status.INVALID_PRICES)
    found = {name: answers[name] for name in MENUS}
    found = nan_unless(_is_valid(rows)[:, None] & is_inside, found, (columns(rows), types))
    return Item(**found, status=jnp.where(is_kept, status, np.int8(Status.INVALID_DEMAND)))


def _is_valid(rows: Market) -> Array:
    """A solution's status says so too, but only after every answer, wanted or not."""
    return rows.prepared()[1] == Status.OK


@partial(jax.jit, static_argnames=("shape", "order"))
def _from_rows(found: Item, shape: Shape, order: Shape) -> Item:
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
