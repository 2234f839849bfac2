"""The three stages of solving, and the kernels that apply a stage to many rows.

On a CPU the stages are apart, so that each is compiled once: every family that turns into another
shares the last two, and every policy the first two. On a GPU they are one kernel, so that nothing
is copied between them.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax
from jax.sharding import PartitionSpec
from jax.stages import Lowered
from numpy.typing import DTypeLike

from jaxcontract.engine.backend import Shape
from jaxcontract.engine.compiler import Kernel
from jaxcontract.engine.markets import with_default_bounds
from jaxcontract.engine.transfers import BY_COLUMN, BY_ROW, on_each_device
from jaxcontract.lists.evaluate import evaluate_rows
from jaxcontract.lists.own.answers import Lookups, OwnRule, solve_rows
from jaxcontract.model.market import Market, is_valid_status
from jaxcontract.model.policies.rule import Effort, Problem, Rule
from jaxcontract.model.solve import apply_rule
from jaxcontract.model.terms import Status
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.pytree import PyTree, Structure, columns, pytree, static


class Packing(NamedTuple):
    """How a record lies in the lines of one array, which has a column for each of its rows."""

    structure: Structure
    widths: tuple[int, ...]
    """How many lines each of the record's arrays takes. One line is a number for each row."""

    def unpack(self, lines: Array) -> PyTree:
        ends = np.cumsum(self.widths)
        return self.structure.unflatten(
            lines[end - 1] if width == 1 else lines[end - width : end].T
            for end, width in zip(ends, self.widths, strict=True)
        )


@pytree
class Packed:
    """A record of equally long arrays as the lines of one, which is far cheaper to pass around."""

    lines: Any
    packing: Packing = static()

    @classmethod
    def of(cls, record: PyTree, dtype: DTypeLike) -> Self:
        """From a record whose arrays have one number for each row."""
        leaves, structure = jax.tree.flatten(record)
        lines = jnp.stack([leaf.ravel().astype(dtype) for leaf in leaves])
        return cls(lines=lines, packing=Packing(structure, (1,) * len(leaves)))

    @classmethod
    def of_rows(cls, rows: Sequence[PyTree]) -> Self:
        """From a record for each row, of numbers and of NumPy's arrays with one axis."""
        leaves, structure = jax.tree.flatten(rows[0])
        lines = np.column_stack([np.hstack(jax.tree.leaves(row)) for row in rows])
        return cls(lines=lines, packing=Packing(structure, tuple(map(np.size, leaves))))

    @classmethod
    def of_arrays(cls, record: PyTree) -> Self:
        """From NumPy's arrays of one or two axes, with rows along the first. Nothing is copied."""
        leaves, structure = jax.tree.flatten(record)
        lines = [np.atleast_2d(leaf.T) for leaf in leaves]
        return cls(lines=list(chain(*lines)), packing=Packing(structure, tuple(map(len, lines))))

    def unpacked(self) -> PyTree:
        return self.packing.unpack(self.lines)


class Found(NamedTuple):
    """What a stage finds for its rows."""

    columns: dict[str, Any]
    """Results by their names, with the rows along the first axis."""
    record: Packed | None = None
    """The input of the next stage, if there is one."""


class Stage(NamedTuple):
    """A function of a record and of further arguments that all rows share."""

    function: Callable[..., Found]
    dtype: str
    """The precision of the record."""
    fixed: tuple[object, ...]
    """The function's first arguments, for which it is compiled."""


def prepare(scheduled_family: str, given: Market) -> Found:
    """From markets as they were given to those that the solver takes. Validity is judged here."""
    bounded = with_default_bounds(given, scheduled_family)
    market, status = bounded.prepared()
    market = replace(market, scheduled=market.scheduled.canonical())
    bounds = {"scheduled_low": bounded.scheduled.low, "scheduled_high": bounded.scheduled.high}
    return Found({"status": status, **bounds}, Packed.of(market, float))


def pose(dtype: str, prepared: Market) -> Found:
    """From prepared markets to their `Problem` in this precision, if that can hold them."""
    market = jax.tree.map(lambda leaf: leaf.astype(dtype), prepared)
    is_held = jnp.ones(market.r.shape, bool)
    if market.r.dtype != prepared.r.dtype:  # float32 can round a row into an invalid one
        market, status = market.prepared()
        is_held = status == Status.OK
    return Found({"is_held": is_held}, Packed.of(together(Problem.of(columns(market))), dtype))


def solve(
    types: int | None,
    is_cpu: bool,
    problem: Problem,
    rule: Rule,
    attempts: Array,
    refines_fees: Array,
) -> Found:
    """From problems to their status, `OUTPUTS` and any `MENUS`."""
    problem = columns(problem)
    rule = jax.tree.map(lambda field: jnp.full(problem.total.shape, field), rule)
    answers = apply_rule(problem, rule, types, Effort(attempts, refines_fees, is_cpu))
    answers.pop("xi", None)  # it follows from the bounds
    return Found(answers)


def evaluate_lists(lists: tuple[Market, Array, Array], db_bears_risk: Array, tie: Array) -> Found:
    """From markets as they were given, each with its price list, to what that earns."""
    return Found(evaluate_rows(*lists, db_bears_risk, tie))


def solve_own(
    scheduled_family: str | None,
    types: int | None,
    at_once: bool,
    given: Market,
    own: OwnRule,
    lookups: Lookups,
) -> Found:
    """`all_stages` for markets with demand of one's own, which is in the `lookups`."""
    market = given if scheduled_family is None else with_default_bounds(given, scheduled_family)
    answers = solve_rows(market, lookups, own, types, at_once=at_once)
    answers.pop("xi", None)
    # An invalid row records its bounds too.
    bounds = market.scheduled if lookups.scheduled is None else lookups.scheduled
    for name, bound in (("scheduled_low", bounds.low), ("scheduled_high", bounds.high)):
        answers[name] = jnp.broadcast_to(bound, given.r.shape)
    return Found(answers | {"is_refused": ~is_valid_status(answers["status"])})


def all_stages(
    scheduled_family: str, dtype: str, types: int | None, given: Market, *effort: Any
) -> Found:
    """From markets as they were given to their answers. `effort` is as for `solve`.

    A row that `is_refused` is invalid, or beyond this precision, so no further pass can help it.
    """
    facts, markets = prepare(scheduled_family, given)
    assert markets is not None
    posed, problems = pose(dtype, markets.unpacked())
    assert problems is not None
    answers = solve(types, False, problems.unpacked(), *effort).columns

    is_valid = facts["status"] == Status.OK
    is_refused = ~(is_valid & posed["is_held"])
    status = jnp.where(is_refused, np.int8(Status.INACCURATE), answers.pop("status"))
    answers = {name: jnp.where(is_refused, jnp.nan, each.T).T for name, each in answers.items()}
    status = jnp.where(is_valid, status, facts["status"])
    return Found(answers | facts | {"status": status, "is_refused": is_refused})


def kernel_for(
    stage: Stage, packing: Packing, shared: PyTree, shape: Shape, devices: Sequence[Device]
) -> Kernel:
    """Its arguments are a count of tiles, the lines of a record, and a tuple like `shared`."""

    def lower(name: str) -> Lowered:
        lines = jax.ShapeDtypeStruct((sum(packing.widths), shape.rows * len(devices)), stage.dtype)
        program = on_each_device(
            partial(_in_tiles, stage, packing, shape),
            name,
            devices,
            arguments=(PartitionSpec(), BY_COLUMN, PartitionSpec()),
            results=Found(BY_ROW, BY_COLUMN),  # type: ignore[arg-type]
        )
        return program.lower(np.int32(0), lines, shared)

    key = _key(stage, packing, form_of(shared), shape)
    return Kernel.get(key, lower, devices, shape.tier)


def form_of(shared: PyTree) -> Hashable:
    """All that a kernel is compiled for, of the arguments that its rows share."""
    leaves, structure = jax.tree.flatten(shared)
    return structure, tuple(leaf.shape for leaf in leaves)


@cache
def _key(stage: Stage, packing: Packing, shared: Hashable, shape: Shape) -> str:
    sizes = shape.tile_rows, shape.tiles
    return f"{stage.function.__name__} {stage.fixed} {stage.dtype} {packing} {shared} {sizes}"


def _in_tiles(
    stage: Stage, packing: Packing, shape: Shape, count: Array, lines: Array, shared: PyTree
) -> Found:
    """The stage for the first `count` tiles of these lines, and zeros for the others."""

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array) -> Found:
        tile = lax.dynamic_slice_in_dim(lines, index * shape.tile_rows, shape.tile_rows, axis=1)
        return stage.function(*stage.fixed, packing.unpack(tile), *shared)

    if shape.tiles == 1:
        return one(0)

    def along_rows(function: Callable[..., Array], *results: Found) -> Found:
        named, records = zip(*results, strict=True)
        return Found(
            jax.tree.map(partial(function, axis=0), *named),
            jax.tree.map(partial(function, axis=1), *records),
        )

    def blank(tile: Array, axis: int) -> Array:
        sizes = (size * shape.tiles if at == axis else size for at, size in enumerate(tile.shape))
        return jnp.zeros(tuple(sizes), tile.dtype)

    def add(index: Array, results: Found) -> Found:
        place = partial(lax.dynamic_update_slice_in_dim, start_index=index * shape.tile_rows)
        return along_rows(place, results, one(index))

    start = along_rows(blank, jax.eval_shape(one, count))
    return lax.fori_loop(jnp.zeros_like(count), count, add, start)
