"""The three stages of solving, as kernels for chunks of rows.

They are apart so that each is compiled once: every family that turns into another shares the
last two, and every policy the first two.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcontract.batch.block import MENUS, OUTPUTS
from jaxcontract.batch.compiler import Kernel, Tier
from jaxcontract.batch.markets import with_default_bounds
from jaxcontract.model.policies.rule import Effort, Setting
from jaxcontract.model.solve import apply_rule
from jaxcontract.model.terms import Status
from jaxcontract.numerics.control import map_first_blocks
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.pytree import columns, pytree, static


@pytree
class Packed:
    """A record of equally long arrays as the lines of one, which is far cheaper to pass around."""

    lines: Any
    structure: Any = static()

    @classmethod
    def of(cls, record: Any, dtype: Any) -> Self:
        leaves, structure = jax.tree.flatten(record)
        lines = jnp.stack([leaf.ravel().astype(dtype) for leaf in leaves])
        return cls(lines=lines, structure=structure)

    def unpacked(self) -> Any:
        return self.structure.unflatten(list(self.lines))


class Facts(NamedTuple):
    """What preparing tells of each row."""

    status: Any
    scheduled_low: Any
    scheduled_high: Any
    power: Any
    """That of bursty demand's `Origin`."""


class Chunk(NamedTuple):
    """The shape for which a kernel is compiled."""

    block_rows: int
    blocks: int
    """On each device. A kernel works through them in turn, and skips those that are all padding."""
    devices: Sequence[Any]
    tier: Tier

    def shape(self, lines: int) -> tuple[int, int, int]:
        return self.blocks * len(self.devices), lines, self.block_rows


def preparing(market: Any, scheduled_family: str, chunk: Chunk) -> Kernel:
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


def setting(market: Any, dtype: str, chunk: Chunk) -> Kernel:
    """From prepared markets to their `Setting`, and whether `dtype` can hold each."""

    def set_up(prepared: Packed) -> tuple[Packed, Packed]:
        market = jax.tree.map(lambda leaf: leaf.astype(dtype), prepared.unpacked())
        status = jnp.zeros_like(market.r)
        if market.r.dtype != prepared.lines.dtype:
            market, status = market.prepared()
        found = together(Setting.of(columns(market)))
        return Packed.of(found, dtype), Packed.of(status == Status.OK, dtype)

    return _kernel(f"setting {dtype}", set_up, [(market, "float64")], chunk)


def solving(setting: Any, rule: Any, types: int | None, dtype: str, chunk: Chunk) -> Kernel:
    """From settings, rules and an effort to the status, `OUTPUTS` and any `MENUS`."""
    is_cpu = chunk.devices[0].platform == "cpu"

    def solve(setting: Packed, rule: Packed, attempts: Array, refines_fees: Array) -> Any:
        flags = jax.tree.map(lambda flag: flag[:, None] > 0, rule.unpacked())
        effort = Effort(attempts, refines_fees, is_cpu)
        answers = apply_rule(columns(setting.unpacked()), flags, types, effort)
        totals = Packed.of([answers[name] for name in ("status", *OUTPUTS)], dtype)
        return totals, *(answers[name] for name in MENUS if types)

    inputs = [(setting, dtype), (rule, dtype)]
    return _kernel(f"solve {types}", solve, inputs, chunk, np.int32(0), np.False_)


def _kernel(
    name: str,
    function: Callable[..., Any],
    inputs: list[tuple[Any, str]],
    chunk: Chunk,
    *scalars: Any,
) -> Kernel:
    """A kernel that takes a count of blocks, a `Packed` for each input, and the scalars.

    Inputs are given by their structure and type. Every array gains a first axis of blocks.
    """

    def in_blocks(count: Array, records: list[Packed], *scalars: Array) -> Any:
        return map_first_blocks(lambda block: function(*block, *scalars), records, count)

    def lower(program_name: str) -> Any:
        mesh, whole, dealt = Mesh(np.array(chunk.devices), "x"), PartitionSpec(), PartitionSpec("x")
        places = whole, dealt, *[whole] * len(scalars)
        program: Any = in_blocks
        if len(chunk.devices) > 1:
            program = jax.shard_map(
                in_blocks, mesh=mesh, in_specs=places, out_specs=dealt, check_vma=False
            )
        program.__name__ = program_name
        records = [
            Packed(lines=jax.ShapeDtypeStruct(chunk.shape(tree.num_leaves), dtype), structure=tree)
            for tree, dtype in inputs
        ]
        jitted = jax.jit(program, in_shardings=[NamedSharding(mesh, place) for place in places])
        return jitted.lower(np.int32(0), records, *scalars)

    key = f"{name} {inputs} {chunk.block_rows} {chunk.blocks}"
    return Kernel.get(key, lower, chunk.devices, chunk.tier)
