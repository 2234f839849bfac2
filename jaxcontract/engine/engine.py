"""Blocks of settings through the solver, on all cores or devices.

A plan cuts a block into chunks. Each thread takes a chunk from its settings to its answers, through
as many passes as its rows need, and never waits for another chunk. A thread that has no chunk helps
with the calls of the others.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import groupby

import jax
import numpy as np

from jaxcontract.engine import stages
from jaxcontract.engine.backend import Backend, Shape, choose_backend
from jaxcontract.engine.calls import Caller, Work, as_place
from jaxcontract.engine.markets import RowNumbers
from jaxcontract.engine.passes import Pass, Passes, quickest
from jaxcontract.engine.plan import Chunk, plan
from jaxcontract.engine.stages import Found, Packed, Packing, Stage
from jaxcontract.lists.own.answers import Lookups
from jaxcontract.model.market import has_own_demand
from jaxcontract.model.terms import Status
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.settings.block import Block, Outputs, allocate
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS

_OK = np.int8(Status.OK)


class Engine:
    """Solves blocks of settings. Several threads may use one engine at once."""

    def __init__(
        self, options: Options, backend: Backend | None = None, passes: Passes = quickest
    ) -> None:
        self._options, self._passes = options, passes
        self._backend = backend or choose_backend(options)
        self._caller = Caller(self._backend)
        self._types = options.types if options.menus else None
        self._posing = Stage(stages.pose, "float64", (options.dtype,))
        self._solving = Stage(stages.solve, options.dtype, (self._types, True))
        # Once it has freed this much at once, glibc reuses a chunk's memory for the next chunk,
        # and stops handing it back to be faulted in again.
        np.empty(31 << 20, np.uint8)

    def afresh(self) -> "Engine":
        """For another sweep. It has the same threads, but has never run out of memory."""
        engine = copy(self)
        engine._caller = self._caller.afresh()
        return engine

    @property
    def has_gpus(self) -> bool:
        """Whether the host's cores are free of solving."""
        return self._backend.memory is not None

    def describe(self) -> str:
        return f"{self._backend.describe()} in {self._options.dtype}"

    def solve(self, block: Block, into: Outputs | None = None) -> Outputs:
        outputs = allocate(block.rows, self._options) if into is None else into
        chunks = plan(block, self._backend, self._passes, menus=self._options.menus)
        self._caller.map(partial(self._solve_chunk, outputs), chunks)
        return outputs

    def _solve_chunk(self, outputs: Outputs, chunk: Chunk) -> None:
        """Write the answers of a chunk's rows. Chunks share no row, so they need no lock."""
        market, lookups = Lookups.taken_from(chunk.market)
        record = Packed.of_arrays(market)
        shared: Callable[[Pass], PyTree] = _shared
        outputs["status"][as_place(chunk.rows)] = Status.NOT_CONVERGED
        # `waiting` has places in the record, and `rows` the block's row for each of those places.
        if has_own_demand(chunk.market):
            family = None if market.scheduled is None else chunk.scheduled_family
            stage = Stage(stages.solve_own, "float64", (family, self._types, self.has_gpus))
            rows, waiting, shared = None, chunk.rows, partial(_shared_with, lookups)
        elif (shape := self._backend.market_shape(chunk.full_size)) is None:
            fixed = chunk.scheduled_family, self._options.dtype, self._types
            stage, rows, waiting = Stage(stages.all_stages, "float64", fixed), None, chunk.rows
        else:
            record, rows = self._pose(chunk, record, shape, outputs)
            stage, waiting = self._solving, np.arange(len(rows))

        # Passes whose rules are of one kind keep to one kernel.
        for number, (_, alike) in enumerate(groupby(chunk.passes, lambda each: type(each.rule))):
            load = chunk.load * len(waiting) // chunk.full_size if number else chunk.load
            for each in alike:
                if len(waiting):
                    work = Work(
                        stage, self._backend.solver_shape(each.rule, load), record, shared(each)
                    )
                    write = partial(_write, outputs, rows, each.most_error)
                    waiting = np.concatenate(self._caller.spread(work, waiting, write))

    def _pose(
        self, chunk: Chunk, given: Packed, shape: Shape, outputs: Outputs
    ) -> tuple[Packed, RowNumbers]:
        """The problems that can be solved, and their rows. The other rows get their answers."""
        preparing = Stage(stages.prepare, "float64", (chunk.scheduled_family,))
        facts, markets = self._caller.apply(Work(preparing, shape, given), chunk.rows)
        assert markets is not None
        status, place = facts.pop("status"), as_place(chunk.rows)
        for name, values in facts.items():
            outputs[name][place] = values
        is_valid = status == _OK
        self._give_up(chunk.rows[~is_valid], status[~is_valid], outputs)
        if not is_valid.any():
            return markets, chunk.rows[:0]

        self._start_compiling(chunk, shape, markets.packing)
        valid = np.flatnonzero(is_valid)
        facts, problems = self._caller.apply(Work(self._posing, shape, markets), valid)
        assert problems is not None
        rows, is_held = chunk.rows[valid], facts["is_held"]
        if is_held.all():
            return problems, rows
        self._give_up(rows[~is_held], np.int8(Status.INACCURATE), outputs)
        held = np.flatnonzero(is_held)
        return replace(problems, lines=problems.lines[:, held]), rows[held]

    def _give_up(self, rows: RowNumbers, status: np.ndarray | np.int8, outputs: Outputs) -> None:
        outputs["status"][rows] = status
        for name in outputs.keys() - {"status", *BOUNDS}:
            outputs[name][rows] = np.nan

    def _start_compiling(self, chunk: Chunk, shape: Shape, markets: Packing) -> None:
        """Ask for the kernels that pose and make the first pass, to compile them side by side."""
        results = self._caller.kernel(self._posing, shape, markets).results
        problems = results.unflatten([None] * results.num_leaves).record.packing
        for first in chunk.passes[:1]:
            shape = self._backend.solver_shape(first.rule, chunk.load)
            self._caller.kernel(self._solving, shape, problems, _shared(first))


def _shared(current: Pass) -> PyTree:
    """The arguments of the solving stage that all rows share."""
    rule = jax.tree.map(np.asarray, current.rule)
    return rule, np.int32(current.attempts), np.bool_(current.refines_fees)


def _shared_with(lookups: Lookups, current: Pass) -> PyTree:
    """`_shared` for demand of one's own."""
    return jax.tree.map(np.asarray, current.rule), lookups


def _write(
    outputs: Outputs, rows: RowNumbers | None, most_error: float, places: RowNumbers, found: Found
) -> RowNumbers:
    """Write what a pass found for these places of its record. Returns those that are not done.

    `rows` gives each place's row of the outputs, where the two differ.
    """
    answers, own = found.columns, places if rows is None else rows[places]
    is_ok = answers["status"] == _OK
    is_done = is_ok & (answers["error_estimate"] <= most_error) | answers.pop("is_refused", False)
    # A pass that fails leaves alone what an earlier one found `ok`.
    target = as_place(own)
    is_worse = ~is_ok & (outputs["status"][target] == _OK)
    if is_worse.any():
        target, answers = own[~is_worse], {name: each[~is_worse] for name, each in answers.items()}
    for name in answers.keys() & outputs.keys():  # a sweep keeps no items of price lists
        outputs[name][target] = answers[name]
    return places[~is_done]
