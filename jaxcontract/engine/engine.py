"""The engine, which solves a block of settings on all cores or devices.

A *row* is one market with its policy and risk. A *block* is a stretch of a sweep's rows, whose
results are stored as one *part*. A *chunk* is some of a block's rows that need the same solvers. A
*rule* is a policy in the form that one solver takes. A *pass* is one try with one rule at the rows
of a chunk that are still unsolved. A *stage* is a JAX function of many rows, and a *kernel* is a
stage compiled for a fixed number of rows.

The path of a chunk
-------------------

1. **Plan.** `Engine.solve` allocates the output arrays and calls `plan.plan`, which cuts the block
   into chunks and gives each its list of passes. Sweeps take those from `passes.quickest`, and
   plain float64 calls of `solve` from `passes.smooth`.
2. **Hand out.** `calls.Caller.map` gives each chunk to a thread. That thread runs
   `Engine._solve_chunk`, which is steps 3 to 6, and never waits for another chunk.
3. **Prepare and pose.** `Engine._solver_input` wraps the whole block's columns as `stages.Packed`,
   from which each call gathers its own rows. On a CPU, `Engine._prepare_and_pose` then runs two
   stages. `stages.prepare` fills in default bounds and finds the invalid rows. `stages.pose` rounds
   to the sweep's precision, finds the rows that it cannot hold, and works out the constants that
   every policy needs, as a `Problem`. Rows that either stage finds get their status and drop out.
4. **Solve.** `Engine._run_passes` runs `stages.solve` for the first pass. On a GPU it runs
   `stages.all_stages`, which is steps 3 and 4 in one kernel, so that nothing is copied in between.
   Demand of one's own takes both steps in one stage, `stages.solve_own_demand`.
5. **Write.** `_write_answers` copies the answers into the output arrays, and returns the rows that
   are still unsolved.
6. **Repeat.** The unsolved rows go back to step 4 with the next pass, until no row or no pass is
   left. A row that no pass solves keeps the status from its last pass, such as `inaccurate`. Under
   `smooth`, an `ok` row with too large an error is tried again, and stays `ok` if that fails.

How a stage is run, in steps 3 and 4
------------------------------------

a. The back end (`backend.CpuBackend` or `backend.GpuBackend`) chooses a `KernelShape`. With the
   stage and its arguments, that makes a `kernels.Work`.
b. `calls.Caller` cuts the rows into calls of that shape, pads the last call, and halves the shape
   if a device runs out of memory. In step 4, threads without a chunk take over some of the calls.
c. `kernels.kernel_for` wraps the stage in a loop over *tiles* of rows, on each device.
d. `compiler.Kernel` loads that program through `kernel_cache.load`, or else compiles and stores it.

Two modules stand beside this path. `devices` finds the devices for a back end, and `markets`
converts between a block's columns and a `Market`.
"""

from copy import copy
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import jax
import numpy as np

from jaxcontract.engine import stages
from jaxcontract.engine.backend import Backend, KernelShape, choose_backend
from jaxcontract.engine.calls import Caller, as_index
from jaxcontract.engine.kernels import Work, kernel_for
from jaxcontract.engine.markets import RowNumbers
from jaxcontract.engine.passes import Pass, PassSchedule, quickest
from jaxcontract.engine.plan import Chunk, plan
from jaxcontract.engine.stages import Found, Packed, Stage
from jaxcontract.lists.own.answers import Lookups
from jaxcontract.model.market import has_own_demand
from jaxcontract.model.terms import Status
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.settings.block import Block, Outputs, allocate
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS

_OK = np.int8(Status.OK)
"""The status `ok` in the type of a status array, so that a comparison converts nothing."""


class _SolverInput(NamedTuple):
    """What every pass of one chunk starts from."""

    stage: Stage
    """The stage that each pass runs."""
    record: Packed
    """The stage's input: posed problems, or else the markets of the whole block."""
    positions: RowNumbers
    """The rows of `record` that are to be solved."""
    block_rows: RowNumbers | None = None
    """For each row of `record`, its row in the block. None if the two are numbered alike."""
    lookups: Lookups | None = None
    """The tables of the user's own demand, or None if both demands are built in."""


class Engine:
    """Solves blocks of settings. Several threads may use one engine at once.

    Args:
        options: Whether to compute menus, for how many types, and in which precision.
        backend: The devices to solve on. By default these are JAX's own default devices.
        passes: The function that chooses the passes of each chunk.
    """

    def __init__(
        self, options: Options, backend: Backend | None = None, passes: PassSchedule = quickest
    ) -> None:
        self._options = options
        self._schedule = passes
        self._backend = backend or choose_backend(options)
        self._caller = Caller(self._backend)
        self._menu_types = options.types if options.menus else None
        self._pose_stage = Stage(stages.pose, "float64", (options.dtype,))
        in_blocks = True  # only a CPU runs this stage by itself
        self._solve_stage = Stage(stages.solve, options.dtype, (self._menu_types, in_blocks))
        # Once it has freed this much at once, glibc reuses a chunk's memory for the next chunk,
        # and stops handing it back to be faulted in again.
        np.empty(31 << 20, np.uint8)

    def afresh(self) -> "Engine":
        """Return an engine for another sweep, which shares this one's threads.

        The new engine does not remember which kernel shapes ran out of memory.
        """
        engine = copy(self)
        engine._caller = self._caller.afresh()
        return engine

    @property
    def has_gpus(self) -> bool:
        """Whether GPUs do the solving, which leaves the host's cores free for other work."""
        return self._backend.memory is not None

    def describe(self) -> str:
        """Name the devices and the precision, as in "1 cpu device (8 threads) in float64"."""
        return f"{self._backend.describe()} in {self._options.dtype}"

    def solve(self, block: Block, into: Outputs | None = None) -> Outputs:
        """Solve every row of a block, and return the output arrays by name.

        The answers are written `into` the given arrays, or else into new ones from `allocate`.
        """
        outputs = allocate(block.rows, self._options) if into is None else into
        chunks = plan(block, self._backend, self._schedule, menus=self._options.menus)
        self._caller.map(partial(self._solve_chunk, outputs), chunks)
        return outputs

    def _solve_chunk(self, outputs: Outputs, chunk: Chunk) -> None:
        """Write the answers of a chunk's rows. Chunks share no row, so they need no lock."""
        outputs["status"][as_index(chunk.rows)] = Status.NOT_CONVERGED
        self._run_passes(chunk, self._solver_input(chunk, outputs), outputs)

    def _solver_input(self, chunk: Chunk, outputs: Outputs) -> _SolverInput:
        """Choose the stage that solves a chunk, and bring the chunk's markets into its form."""
        market, lookups = Lookups.taken_from(chunk.block_market)
        markets = Packed.of_arrays(market)
        dtype, types = self._options.dtype, self._menu_types
        if has_own_demand(chunk.block_market):
            family = None if market.scheduled is None else chunk.scheduled_family
            stage = Stage(stages.solve_own_demand, "float64", (family, types, self.has_gpus))
            return _SolverInput(stage, markets, chunk.rows, lookups=lookups)

        shape = self._backend.market_shape(chunk.full_size)
        if shape is None:
            stage = Stage(stages.all_stages, "float64", (chunk.scheduled_family, dtype, types))
            return _SolverInput(stage, markets, chunk.rows)

        problems, block_rows = self._prepare_and_pose(chunk, markets, shape, outputs)
        return _SolverInput(self._solve_stage, problems, np.arange(len(block_rows)), block_rows)

    def _prepare_and_pose(
        self, chunk: Chunk, markets: Packed, shape: KernelShape, outputs: Outputs
    ) -> tuple[Packed, RowNumbers]:
        """Return the problems of a chunk that can be solved, and their rows in the block.

        Every row's bounds are written to `outputs`. So is the status of a row that is invalid, or
        that the sweep's precision cannot represent.
        """
        prepare_stage = Stage(stages.prepare, "float64", (chunk.scheduled_family,))
        columns, prepared = self._caller.apply(Work(prepare_stage, shape, markets), chunk.rows)
        assert prepared is not None
        index = as_index(chunk.rows)
        for name in BOUNDS:
            outputs[name][index] = columns[name]
        is_valid = columns["status"] == _OK
        _refuse(outputs, chunk.rows[~is_valid], columns["status"][~is_valid])
        if not is_valid.any():
            return prepared, chunk.rows[:0]

        posing = Work(self._pose_stage, shape, prepared)
        self._start_compiling(chunk, posing)
        valid = np.flatnonzero(is_valid)
        columns, problems = self._caller.apply(posing, valid)
        assert problems is not None
        rows = chunk.rows[valid]
        is_representable = columns["is_representable"]
        if is_representable.all():
            return problems, rows
        _refuse(outputs, rows[~is_representable], np.int8(Status.INACCURATE))
        kept = np.flatnonzero(is_representable)
        return replace(problems, lines=problems.lines[:, kept]), rows[kept]

    def _start_compiling(self, chunk: Chunk, posing: Work) -> None:
        """Request the kernels for posing and for the first pass, so that they compile together."""
        devices = self._backend.devices
        structure = kernel_for(posing, devices).output_structure
        # A kernel depends on its record's packing alone, which is known before there are arrays.
        problems = structure.unflatten([None] * structure.num_leaves).record
        if chunk.passes:
            first = chunk.passes[0]
            shape = self._backend.solver_shape(first.rule, chunk.expected_rows)
            kernel_for(Work(self._solve_stage, shape, problems, _shared_args(first)), devices)

    def _run_passes(self, chunk: Chunk, source: _SolverInput, outputs: Outputs) -> None:
        """Run a chunk's passes in order, each on the rows that earlier passes left unsolved."""
        unsolved = source.positions
        expected_rows = chunk.expected_rows
        # Consecutive passes of one solver keep one shape, so that they share a kernel.
        for _, passes in groupby(chunk.passes, lambda current: type(current.rule)):
            for current in passes:
                if not len(unsolved):
                    return
                shape = self._backend.solver_shape(current.rule, expected_rows)
                shared = _shared_args(current, source.lookups)
                work = Work(source.stage, shape, source.record, shared)
                write = partial(_write_answers, outputs, source.block_rows, current.most_error)
                unsolved = np.concatenate(self._caller.spread(work, unsolved, write))
            # The next solver's kernel is sized as if every chunk left over as many rows.
            expected_rows = chunk.expected_rows * len(unsolved) // chunk.full_size


def _shared_args(current: Pass, lookups: Lookups | None = None) -> PyTree:
    """Return the arguments of a pass's stage that are the same for all rows, as NumPy values."""
    rule = jax.tree.map(np.asarray, current.rule)
    if lookups is not None:
        return rule, lookups
    return rule, np.int32(current.attempts), np.bool_(current.refines_fees)


def _refuse(outputs: Outputs, rows: RowNumbers, status: np.ndarray | np.int8) -> None:
    """Give rows that cannot be solved their status, and NaN for every answer but the bounds."""
    outputs["status"][rows] = status
    for name in outputs.keys() - {"status", *BOUNDS}:
        outputs[name][rows] = np.nan


def _write_answers(
    outputs: Outputs,
    block_rows: RowNumbers | None,
    most_error: float,
    positions: RowNumbers,
    result: Found,
) -> RowNumbers:
    """Write a pass's answers for some rows of its record, and return those that are unsolved.

    Args:
        outputs: The output arrays of the block.
        block_rows: For each row of the record, its row in the block. None if the two agree.
        most_error: The largest `error_estimate` with which an `ok` row counts as solved.
        positions: The rows of the record that `result` is for.
        result: What the pass's stage returned for `positions`.
    """
    answers = result.columns
    rows = positions if block_rows is None else block_rows[positions]
    is_ok = answers["status"] == _OK
    is_solved = is_ok & (answers["error_estimate"] <= most_error)
    is_finished = is_solved | answers.pop("is_refused", False)

    # A pass that fails leaves alone what an earlier one found `ok`.
    index = as_index(rows)
    is_worse = ~is_ok & (outputs["status"][index] == _OK)
    if is_worse.any():
        index = rows[~is_worse]
        answers = {name: values[~is_worse] for name, values in answers.items()}
    for name in answers.keys() & outputs.keys():  # a sweep keeps no items of price lists
        outputs[name][index] = answers[name]
    return positions[~is_finished]
