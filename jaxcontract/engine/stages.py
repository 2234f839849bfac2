"""The three stages of solving, and the kernels that apply a stage to many rows.

The stages are apart so that each is compiled once: every family that turns into another shares
the last two, and every policy the first two.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Lowered
from numpy.typing import DTypeLike

from jaxcontract.engine.backend import Shape
from jaxcontract.engine.compiler import Kernel
from jaxcontract.engine.markets import with_default_bounds
from jaxcontract.model.market import Market
from jaxcontract.model.policies.rule import Effort, Problem, Rule
from jaxcontract.model.solve import apply_rule
from jaxcontract.model.terms import Status
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.pytree import PyTree, Structure, columns, pytree, static


@pytree
class Packed:
    """A record of equally long arrays as the lines of one, which is far cheaper to pass around."""

    lines: Any
    structure: Structure = static()

    @classmethod
    def of(cls, record: PyTree, dtype: DTypeLike) -> Self:
        leaves, structure = jax.tree.flatten(record)
        lines = jnp.stack([leaf.ravel().astype(dtype) for leaf in leaves])
        return cls(lines=lines, structure=structure)

    def unpacked(self) -> PyTree:
        return self.structure.unflatten(list(self.lines))


class Found(NamedTuple):
    """What a stage finds for its rows."""

    record: Packed
    """The input of the next stage. After the last stage it is empty."""
    columns: dict[str, Any]
    """Results by their names, with the rows along the first axis."""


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
    return Found(Packed.of(market, float), {"status": status, **bounds})


def pose(dtype: str, prepared: Market) -> Found:
    """From prepared markets to their `Problem` in this precision, if that can hold them."""
    market = jax.tree.map(lambda leaf: leaf.astype(dtype), prepared)
    is_held = jnp.ones(market.r.shape, bool)
    if market.r.dtype != prepared.r.dtype:  # float32 can round a row into an invalid one
        market, status = market.prepared()
        is_held = status == Status.OK
    return Found(Packed.of(together(Problem.of(columns(market))), dtype), {"is_held": is_held})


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
    return Found(Packed(lines=None, structure=None), answers)


def kernel_for(
    stage: Stage, record: Structure, shared: PyTree, shape: Shape, devices: Sequence[Device]
) -> Kernel:
    """Its arguments are a count of tiles, the lines of a `record`, and a tuple like `shared`."""

    def lower(name: str) -> Lowered:
        program = partial(_in_tiles, stage, record, shape)
        mesh, whole = Mesh(np.array(devices), "x"), PartitionSpec()
        places = whole, PartitionSpec(None, "x"), whole
        if len(devices) > 1:
            dealt = Found(places[1], PartitionSpec("x"))  # type: ignore[arg-type]
            program = partial(
                jax.shard_map(program, mesh=mesh, in_specs=places, out_specs=dealt, check_vma=False)
            )
        program.__name__ = name  # type: ignore[attr-defined]
        rows = shape.rows * len(devices)
        lines = jax.ShapeDtypeStruct((record.num_leaves, rows), stage.dtype)
        jitted = jax.jit(program, in_shardings=[NamedSharding(mesh, place) for place in places])
        return jitted.lower(np.int32(0), lines, shared)

    key = _key(stage, record, jax.tree.structure(shared), shape)
    return Kernel.get(key, lower, devices, shape.tier)


@cache
def _key(stage: Stage, record: Structure, shared: Structure, shape: Shape) -> str:
    sizes = shape.tile_rows, shape.tiles
    return f"{stage.function.__name__} {stage.fixed} {stage.dtype} {record} {shared} {sizes}"


def _in_tiles(
    stage: Stage, record: Structure, shape: Shape, count: Array, lines: Array, shared: PyTree
) -> Found:
    """The stage for the first `count` tiles of these lines, and zeros for the others."""

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array) -> Found:
        tile = lax.dynamic_slice_in_dim(lines, index * shape.tile_rows, shape.tile_rows, axis=1)
        return stage.function(*stage.fixed, record.unflatten(list(tile)), *shared)

    if shape.tiles == 1:
        return one(0)

    def along_rows(function: Callable[..., Array], *results: Found) -> Found:
        records, named = zip(*results, strict=True)
        return Found(
            jax.tree.map(partial(function, axis=1), *records),
            jax.tree.map(partial(function, axis=0), *named),
        )

    def blank(tile: Array, axis: int) -> Array:
        sizes = (size * shape.tiles if at == axis else size for at, size in enumerate(tile.shape))
        return jnp.zeros(tuple(sizes), tile.dtype)

    def add(index: Array, results: Found) -> Found:
        place = partial(lax.dynamic_update_slice_in_dim, start_index=index * shape.tile_rows)
        return along_rows(place, results, one(index))

    start = along_rows(blank, jax.eval_shape(one, count))
    return lax.fori_loop(jnp.zeros_like(count), count, add, start)
