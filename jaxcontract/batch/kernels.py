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
from jaxcontract.batch.compiler import Kernel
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
    density_starts_from_zero: Any


class Chunk(NamedTuple):
    """The shape for which a kernel is compiled."""

    block_rows: int
    blocks: int
    """On each device. A kernel works through them in turn, and skips those that are all padding."""
    devices: Sequence[Any]
    is_light: bool

    @property
    def rows(self) -> int:
        return self.block_rows * self.blocks * len(self.devices)


def preparing(market: Any, scheduled_family: str, chunk: Chunk) -> Kernel:
    """From markets as they were given to those that the solver takes, and their `Facts`.

    Validity is judged here, in float64, and invalid rows go no further.
    """

    def prepare(given: Packed) -> tuple[Packed, Packed]:
        bounded = with_default_bounds(given.unpacked(), scheduled_family)
        market, status = bounded.prepared()
        scheduled, origin = bounded.scheduled, market.bursty.law().origin()
        facts = Facts(status, scheduled.low, scheduled.high, origin.starts_from_zero)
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
    """From settings, rules and an effort to `OUTPUTS` and the status, and any `MENUS`."""
    is_cpu = chunk.devices[0].platform == "cpu"

    def solve(setting: Packed, rule: Packed, attempts: Array, refines_fees: Array) -> Any:
        flags = jax.tree.map(lambda flag: flag[:, None] > 0, rule.unpacked())
        effort = Effort(attempts, refines_fees, is_cpu)
        answers = apply_rule(columns(setting.unpacked()), flags, types, effort)
        totals = Packed.of([answers[name] for name in (*OUTPUTS, "status")], dtype)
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
    """A kernel that takes the rows that matter, a `Packed` for each input, and the scalars.

    Inputs are given by their structure and type.
    """

    def in_blocks(rows: Array, records: list[Packed], *scalars: Array) -> Any:
        if chunk.blocks == 1:
            return function(*records, *scalars)
        return _by_rows(
            map_first_blocks(
                lambda block: _by_rows(function(*_by_rows(block), *scalars)),
                _by_rows(records),
                chunk.block_rows,
                rows,
            )
        )

    def lower(program_name: str) -> Any:
        mesh, whole = Mesh(np.array(chunk.devices), "rows"), PartitionSpec()
        places = whole, PartitionSpec(None, "rows"), *[whole] * len(scalars)
        records = [
            Packed(lines=jax.ShapeDtypeStruct((tree.num_leaves, chunk.rows), dtype), structure=tree)
            for tree, dtype in inputs
        ]
        arguments = np.int32(0), records, *scalars

        def program(*arguments: Any) -> Any:
            if len(chunk.devices) == 1:
                return in_blocks(*arguments)
            spread = jax.shard_map(
                lambda *each: _by_rows(in_blocks(*each)),
                mesh=mesh,
                in_specs=places,
                out_specs=PartitionSpec("rows"),
                check_vma=False,
            )
            return _by_rows(spread(*arguments))

        program.__name__ = program_name
        shardings = [NamedSharding(mesh, place) for place in places]
        return jax.jit(program, in_shardings=shardings).lower(*arguments)

    key = f"{name} {inputs} {chunk.block_rows} {chunk.blocks}"
    return Kernel.get(key, lower, chunk.devices, is_light=chunk.is_light)


def _by_rows(tree: Any) -> Any:
    """Turn each `Packed`, so that its rows come first like those of a menu, or turn it back."""

    def turn(node: Any) -> Any:
        return replace(node, lines=node.lines.T) if isinstance(node, Packed) else node

    return jax.tree.map(turn, tree, is_leaf=lambda node: isinstance(node, Packed))
