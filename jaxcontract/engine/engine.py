"""Blocks of settings through the solver: in chunks, on all cores or devices, until accurate."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcontract.engine import kernels, passes
from jaxcontract.engine.chunks import Chunks
from jaxcontract.engine.compiler import Kernel, is_out_of_memory
from jaxcontract.engine.kernels import Chunk, Facts, Packed
from jaxcontract.engine.markets import RowNumbers, Selection, groups, market_of
from jaxcontract.engine.passes import Method, Onset
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.terms import MENUS, OUTPUTS, Status
from jaxcontract.numerics.pytree import PyTree, Structure
from jaxcontract.settings.block import BLOCK_ROWS, Block, Outputs, allocate
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS
from jaxcontract.system.machine import usable_cores


class _Stage(NamedTuple):
    """One of the kernels' stages, ready for any rows of a block."""

    chunk: Callable[[], Chunk]
    kernel: Callable[[Chunk], Kernel]

    def start(self) -> PyTree:
        """Set the compiler going. Returns the results' structure, without their values."""
        results = self.kernel(self.chunk()).results
        return results.unflatten([None] * results.num_leaves)


class _Kind(NamedTuple):
    """The valid rows of a block whose prepared markets have the same families."""

    markets: Packed
    """With room for every row of the block, like the next two."""
    is_member: NDArray[np.bool_]
    power: NDArray[np.float64]


class _Cohort(NamedTuple):
    """Rows that go through the same kernels."""

    rows: RowNumbers
    methods: Sequence[Method]


class _Backlog:
    """The rows of one kind that are still to be solved, by their next kernel."""

    def __init__(self, rows: int, dtype: str) -> None:
        self.waiting: dict[Structure, _Cohort] = {}
        self._flags = np.empty((0, rows), dtype)

    def add(self, rows: RowNumbers, methods: Sequence[Method]) -> None:
        if len(rows) and methods:
            kernel = jax.tree.structure(methods[0].rule)
            if kernel in self.waiting:  # rows that share a kernel share all later methods too
                rows = np.concatenate([self.waiting[kernel].rows, rows])
            self.waiting[kernel] = _Cohort(rows, methods)

    def set_rule(self, rows: RowNumbers, rule: Rule) -> None:
        flags = jax.tree.leaves(rule)
        if (missing := len(flags) - len(self._flags)) > 0:
            self._flags = np.pad(self._flags, ((0, missing), (0, 0)))
        self._flags[: len(flags), _as_place(rows)] = np.array(flags)[:, None]

    def rules(self, method: Method) -> Packed:
        structure: Structure = jax.tree.structure(method.rule)
        return Packed(lines=self._flags[: structure.num_leaves], structure=structure)

    def pop(self) -> _Cohort:
        """A cohort that no other can add rows to."""
        return self.waiting.pop(max(self.waiting, key=lambda key: len(self.waiting[key].methods)))


class Engine:
    """Solves blocks of settings. Several threads may use one engine at once."""

    def __init__(
        self,
        options: Options,
        *,
        threads: int | None = None,
        methods: Callable[..., Sequence[Method]] = passes.methods,
    ) -> None:
        self._options, self._methods, self._devices = options, methods, jax.local_devices()
        self._types = options.types if options.menus else None
        self._answers = (*OUTPUTS, *(MENUS if options.menus else ()))
        self._is_cpu = self._devices[0].platform == "cpu"
        # Two threads keep a GPU busy while results are copied back.
        self._threads = (threads or usable_cores()) if self._is_cpu else 2
        self._pool = ThreadPoolExecutor(self._threads, thread_name_prefix="jaxcontract-chunk")
        self.chunks = Chunks(options, self._devices, self._threads)
        # Once it has freed this much at once, glibc reuses a chunk's memory for the next chunk,
        # and stops handing it back to be faulted in again.
        np.empty(31 << 20, np.uint8)

    def describe(self) -> str:
        count, kind = len(self._devices), self._devices[0].device_kind
        threads = f" ({self._threads} thread{'s' * (self._threads > 1)})" * self._is_cpu
        return f"{count} {kind} device{'s' * (count > 1)}{threads} in {self._options.dtype}"

    def solve(self, block: Block, into: Outputs | None = None) -> Outputs:
        outputs = allocate(block.rows, self._options) if into is None else into
        for kind in self._prepare(block, outputs):
            rows, backlog = np.flatnonzero(kind.is_member), self._backlog(block, kind)
            stage = _Stage(
                partial(self.chunks.for_markets, _load(block, rows)),
                partial(kernels.posing, kind.markets.structure, self._options.dtype),
            )
            problems = _room(stage.start()[0].structure, block.rows, self._options.dtype)
            for cohort in backlog.waiting.values():  # so that their kernels compile side by side
                self._solving(problems, cohort.methods[0], _load(block, cohort.rows)).start()
            is_held = np.zeros(block.rows, bool)  # float32 can round a row into an invalid one
            self._run(stage, rows, [kind.markets], (), [*problems.lines, is_held])
            self._give_up(np.flatnonzero(kind.is_member & ~is_held), Status.INACCURATE, outputs)
            while backlog.waiting:
                rows, (method, *others) = backlog.pop()
                rows = rows if is_held.all() else rows[is_held[rows]]
                if method.branches:
                    rows = _by_regime(rows, kind.markets)
                records = [problems, backlog.rules(method)]
                backlog.add(self._attempt(block, rows, method, records, outputs), others)
        return outputs

    def _prepare(self, block: Block, outputs: Outputs) -> list[_Kind]:
        """Invalid rows get their answers here."""
        kinds: dict[Structure, _Kind] = {}

        for group in groups(block, ("scheduled_family", "bursty_family")):
            fields, given = jax.tree.flatten(market_of(block, slice(None), group.words))
            stage = _Stage(
                partial(self.chunks.for_markets, _load(block, group.rows)),
                partial(kernels.preparing, given, group.words["scheduled_family"]),
            )
            structure = stage.start()[0].structure
            if structure not in kinds:
                blanks = np.zeros(block.rows, bool), np.zeros(block.rows)
                kinds[structure] = _Kind(_room(structure, block.rows, "float64"), *blanks)
            kind, place = kinds[structure], _as_place(group.rows)
            low, high = (outputs[name] for name in BOUNDS)
            facts = Facts(outputs["status"], low, high, kind.power)
            markets = Packed(lines=fields, structure=given)
            self._run(stage, group.rows, [markets], (), [*kind.markets.lines, *facts])
            kind.is_member[place] = facts.status[place] == Status.OK.value
        self._give_up(np.flatnonzero(outputs["status"]), None, outputs)
        return [kind for kind in kinds.values() if kind.is_member.any()]

    def _backlog(self, block: Block, kind: _Kind) -> _Backlog:
        backlog, market = _Backlog(block.rows, self._options.dtype), kind.markets.unpacked()
        onsets = np.where(kind.is_member, Onset.of(kind.power), -1)
        for rows, rule in passes.rules(block):
            own = onsets[_as_place(rows)]
            backlog.set_rule(rows, rule)
            for onset in Onset:
                methods = self._methods(rule, market, onset, menus=self._options.menus)
                backlog.add(rows[own == onset.value], methods)
        return backlog

    def _attempt(
        self,
        block: Block,
        rows: RowNumbers,
        method: Method,
        records: list[Packed],
        outputs: Outputs,
    ) -> RowNumbers:
        """Make a method's passes. Returns the rows that are still not `ok`."""
        into = [outputs[name] for name in ("status", *self._answers)]
        stage = self._solving(records[0], method, _load(block, rows))
        for attempts, refines_fees in method.efforts:
            if len(rows):
                self._run(stage, rows, records, (np.int32(attempts), np.bool_(refines_fees)), into)
                rows = rows[outputs["status"][_as_place(rows)] != Status.OK.value]
        return rows

    def _solving(self, problems: Packed, method: Method, rows: int) -> _Stage:
        rule, dtype = jax.tree.structure(method.rule), self._options.dtype
        return _Stage(
            partial(self.chunks.for_solving, rows, method.rule),
            partial(kernels.solving, problems.structure, rule, self._types, dtype),
        )

    def _give_up(self, rows: RowNumbers, status: Status | None, outputs: Outputs) -> None:
        for name in self._answers:
            outputs[name][rows] = np.nan
        if status is not None:
            outputs["status"][rows] = status

    def _run(
        self,
        stage: _Stage,
        rows: RowNumbers,
        records: list[Packed],
        scalars: tuple[np.generic, ...],
        into: list[np.ndarray],
    ) -> None:
        """Put some rows of the records through a kernel, and its results `into` these arrays."""

        def run_chunk(chunk: Chunk, kernel: Kernel, rows: RowNumbers) -> None:
            place, tiles = _as_place(rows), -(-len(rows) // chunk.tile_rows)
            inputs = [_in_tiles(record, place, len(rows), chunk) for record in records]
            results = kernel(np.int32(tiles), inputs, *scalars)
            for array, values in zip(into, _lines(results, tiles), strict=True):
                array[place] = values[: len(rows)]

        while len(rows):
            chunk = stage.chunk()
            size = self.chunks.rows_for_each(chunk, len(rows))
            pieces = (rows[at : at + size] for at in range(0, len(rows), size))
            try:
                list(self._pool.map(partial(run_chunk, chunk, stage.kernel(chunk)), pieces))
                return
            # After its first call, a kernel's failures come as ValueError.
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
                self.chunks.shrink(chunk, error)


def _load(block: Block, rows: RowNumbers) -> int:
    """How many such rows `BLOCK_ROWS` of the sweep would have, so that its parts share kernels."""
    return len(rows) * max(block.rows, min(block.sweep_rows, BLOCK_ROWS)) // block.rows


def _room(structure: Structure, rows: int, dtype: str) -> Packed:
    """Rows that stay unused take no memory."""
    return Packed(lines=np.empty((structure.num_leaves, rows), dtype), structure=structure)


def _in_tiles(record: Packed, place: Selection, rows: int, chunk: Chunk) -> Packed:
    """Some rows as a kernel takes them. Copies of the last fill its tile, and hold up no loop."""
    tiles = _aligned(chunk.shape(len(record.lines)), record.lines[0].dtype)
    full, rest = divmod(rows, chunk.tile_rows)
    # With several devices, each works on its own tiles whatever the count.
    padded = slice(full, full + bool(rest) if len(chunk.devices) == 1 else None)
    for line, room in zip(record.lines, tiles.swapaxes(0, 1), strict=True):
        values = line[place]
        room[:full] = values[: rows - rest].reshape(full, chunk.tile_rows)
        room[padded] = values[-1]
        room[full : full + 1, :rest] = values[rows - rest :]
    return Packed(lines=tiles, structure=record.structure)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that a CPU kernel can use without copying it."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _lines(results: Sequence[Packed | np.ndarray], tiles: int) -> Iterator[np.ndarray]:
    """Each array of a kernel's results, with its first tiles joined."""
    for result in results:
        if isinstance(result, Packed):
            yield from (line.ravel() for line in result.lines[:tiles].swapaxes(0, 1))
        else:
            yield result.reshape(-1, result.shape[-1])


def _by_regime(rows: RowNumbers, markets: Packed) -> RowNumbers:
    """Alike rows side by side, since a tile takes every path that any of its rows needs."""
    with np.errstate(all="ignore"):
        regime = markets.unpacked().bursty.regime()[rows].astype(np.float32)
    # The leading bits of a float sort it closely enough, and ten times as fast.
    return rows[np.argsort((regime.view(np.int32) >> 16).astype(np.int16), kind="stable")]


def _as_place(rows: RowNumbers) -> Selection:
    """Consecutive rows are copied much faster as a slice."""
    is_run = rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if is_run else rows
