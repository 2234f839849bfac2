"""The three stages of solving, as kernels for chunks of rows.

They are apart so that each is compiled once: every family that turns into another shares the
last two, and every policy the first two.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Lowered
from jax.tree_util import KeyPath
from numpy.typing import DTypeLike

from jaxcontract.engine.compiler import Kernel, Tier
from jaxcontract.engine.markets import with_default_bounds
from jaxcontract.model.policies.rule import Effort, Problem
from jaxcontract.model.solve import apply_rule
from jaxcontract.model.terms import ITEMS, MENUS, OUTPUTS, Status
from jaxcontract.numerics.control import map_first_blocks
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


Line = TypeVar("Line", Array, np.ndarray)


class Facts(NamedTuple, Generic[Line]):
    """What preparing tells of each row."""

    status: Line
    scheduled_low: Line
    scheduled_high: Line
    power: Line
    """That of bursty demand's `Origin`."""


class Chunk(NamedTuple):
    """The shape for which a kernel is compiled."""

    tile_rows: int
    tiles: int
    """On each device. A kernel works through them in turn, and skips those that are all padding."""
    devices: Sequence[Device]
    tier: Tier

    def shape(self, lines: int) -> tuple[int, int, int]:
        return self.tiles * len(self.devices), lines, self.tile_rows


def preparing(market: Structure, scheduled_family: str, chunk: Chunk) -> Kernel:
    """From markets as they were given to those that the solver takes, and their `Facts`.

    Validity is judged here, in float64, and invalid rows go no further.
    """

    def prepare(given: Packed) -> tuple[Packed, Packed]:
        bounded = with_default_bounds(given.unpacked(), scheduled_family)
        market, status = bounded.prepared()
        scheduled, origin = bounded.scheduled, market.bursty.law().origin()
        facts = Facts(status, scheduled.low, scheduled.high, origin.power)
        market = replace(market, scheduled=market.scheduled.canonical())
        return Packed.of(market, float), Packed.of(facts, float)

    return _kernel("prepare", prepare, [(market, "float64")], chunk)


def posing(market: Structure, dtype: str, chunk: Chunk) -> Kernel:
    """From prepared markets to their `Problem`, and whether `dtype` can hold each."""

    def pose(prepared: Packed) -> tuple[Packed, Packed]:
        market = jax.tree.map(lambda leaf: leaf.astype(dtype), prepared.unpacked())
        status = jnp.zeros_like(market.r)
        if market.r.dtype != prepared.lines.dtype:
            market, status = market.prepared()
        found = together(Problem.of(columns(market)))
        return Packed.of(found, dtype), Packed.of(status == Status.OK, dtype)

    return _kernel(f"pose {dtype}", pose, [(market, "float64")], chunk)


def solving(
    problem: Structure, rule: Structure, types: int | None, dtype: str, chunk: Chunk
) -> Kernel:
    """From problems, rules and an effort to the status, `OUTPUTS` and any `MENUS`."""
    is_cpu = chunk.devices[0].platform == "cpu"

    def solve(
        problem: Packed, rule: Packed, attempts: Array, refines_fees: Array
    ) -> tuple[Packed | Array, ...]:
        flags = jax.tree.map_with_path(_as_field, columns(rule.unpacked()))
        effort = Effort(attempts, refines_fees, is_cpu)
        answers = apply_rule(columns(problem.unpacked()), flags, types, effort)
        totals = Packed.of([answers[name] for name in ("status", *OUTPUTS)], dtype)
        return totals, *(answers[name] for name in MENUS if types)

    inputs = [(problem, dtype), (rule, dtype)]
    return _kernel(f"solve {types}", solve, inputs, chunk, np.int32(0), np.False_)


def _as_field(path: KeyPath, line: Array) -> Array:
    """A rule's fields travel as floats. All but its number of items are flags."""
    return line if path[-1].name == ITEMS else line > 0


def _kernel(
    name: str,
    function: Callable[..., PyTree],
    inputs: list[tuple[Structure, str]],
    chunk: Chunk,
    *scalars: np.generic,
) -> Kernel:
    """A kernel that takes a count of tiles, a `Packed` for each input, and the scalars.

    Inputs are given by their structure and type. Every array gains a first axis of tiles.
    """

    def in_tiles(count: Array, records: list[Packed], *scalars: Array) -> PyTree:
        return map_first_blocks(lambda tile: function(*tile, *scalars), records, count)

    def lower(program_name: str) -> Lowered:
        mesh, whole, dealt = Mesh(np.array(chunk.devices), "x"), PartitionSpec(), PartitionSpec("x")
        places = whole, dealt, *[whole] * len(scalars)
        program: Callable[..., PyTree] = in_tiles
        if len(chunk.devices) > 1:
            program = jax.shard_map(
                in_tiles, mesh=mesh, in_specs=places, out_specs=dealt, check_vma=False
            )
        program.__name__ = program_name
        records = [
            Packed(lines=jax.ShapeDtypeStruct(chunk.shape(tree.num_leaves), dtype), structure=tree)
            for tree, dtype in inputs
        ]
        jitted = jax.jit(program, in_shardings=[NamedSharding(mesh, place) for place in places])
        return jitted.lower(np.int32(0), records, *scalars)

    key = f"{name} {inputs} {chunk.tile_rows} {chunk.tiles}"
    return Kernel.get(key, lower, chunk.devices, chunk.tier)
