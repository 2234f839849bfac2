"""Blocks of settings through the solver, on all cores or devices.

A plan cuts a block into chunks. Each thread takes a chunk from its settings to its answers, through
as many passes as its rows need, and never waits for another chunk. A thread that has no chunk helps
with the calls of the others.
"""

from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import groupby

import jax
import numpy as np

from jaxcontract.engine import stages
from jaxcontract.engine.backend import Backend, Shape, choose_backend
from jaxcontract.engine.calls import Caller, as_place
from jaxcontract.engine.compiler import own_settings
from jaxcontract.engine.markets import RowNumbers
from jaxcontract.engine.passes import Pass, Passes, quickest
from jaxcontract.engine.plan import Chunk, plan
from jaxcontract.engine.sharing import share
from jaxcontract.engine.stages import Packed, Stage
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.terms import MENUS, OUTPUTS, Status
from jaxcontract.numerics.pytree import Structure
from jaxcontract.settings.block import Block, Outputs, allocate
from jaxcontract.settings.options import Options

_OK = np.int8(Status.OK)


class Engine:
    """Solves blocks of settings. Several threads may use one engine at once."""

    def __init__(
        self, options: Options, backend: Backend | None = None, passes: Passes = quickest
    ) -> None:
        self._options, self._passes = options, passes
        self._backend = backend or choose_backend(options)
        self._caller = Caller(self._backend)
        self._pool = ThreadPoolExecutor(self._backend.threads, "jaxcontract-chunk")
        is_cpu = self._backend.devices[0].platform == "cpu"
        types = options.types if options.menus else None
        self._posing = Stage(stages.pose, "float64", (options.dtype,))
        self._solving = Stage(stages.solve, options.dtype, (types, is_cpu))
        # Once it has freed this much at once, glibc reuses a chunk's memory for the next chunk,
        # and stops handing it back to be faulted in again.
        np.empty(31 << 20, np.uint8)

    def afresh(self) -> "Engine":
        """For another sweep. It has the same threads, but has never run out of memory."""
        engine = copy(self)
        engine._caller = Caller(self._backend)
        return engine

    def describe(self) -> str:
        return f"{self._backend.describe()} in {self._options.dtype}"

    def solve(self, block: Block, into: Outputs | None = None) -> Outputs:
        outputs = allocate(block.rows, self._options) if into is None else into
        chunks = plan(block, self._backend, self._passes, menus=self._options.menus)
        list(self._pool.map(partial(self._solve_chunk, outputs), chunks))
        return outputs

    def _solve_chunk(self, outputs: Outputs, chunk: Chunk) -> None:
        """Write the answers of a chunk's rows. Chunks share no row, so they need no lock."""
        with own_settings():
            problems, rows = self._pose(chunk, outputs)
            waiting = np.arange(len(rows))
            # Passes whose rules are of one kind keep to one kernel.
            for number, (_, alike) in enumerate(
                groupby(chunk.passes, lambda each: type(each.rule))
            ):
                load = chunk.load * len(waiting) // chunk.full_size if number else chunk.load
                for each in alike:
                    if len(waiting):
                        waiting = self._make_pass(each, load, problems, waiting, rows, outputs)

    def _pose(self, chunk: Chunk, outputs: Outputs) -> tuple[Packed, RowNumbers]:
        """The problems that can be solved, and their rows. The other rows get their answers."""
        shape = self._backend.market_shape(chunk.full_size)
        preparing = Stage(stages.prepare, "float64", (chunk.scheduled_family,))
        fields, structure = jax.tree.flatten(chunk.market)
        given = Packed(lines=fields, structure=structure)
        markets, facts = self._caller.apply(preparing, shape, given, chunk.rows)
        is_valid, place = facts["status"] == _OK, as_place(chunk.rows)
        facts["status"] = np.where(is_valid, np.int8(Status.NOT_CONVERGED), facts["status"])
        for name, values in facts.items():
            outputs[name][place] = values
        self._give_up(chunk.rows[~is_valid], outputs)
        if not is_valid.any():
            return markets, chunk.rows[:0]

        self._start_compiling(chunk, shape, markets.structure)
        valid = np.flatnonzero(is_valid)
        problems, facts = self._caller.apply(self._posing, shape, markets, valid)
        rows, is_held = chunk.rows[valid], facts["is_held"]
        if is_held.all():
            return problems, rows
        self._give_up(rows[~is_held], outputs)
        outputs["status"][rows[~is_held]] = Status.INACCURATE
        held = np.flatnonzero(is_held)
        return replace(problems, lines=problems.lines[:, held]), rows[held]

    def _make_pass(
        self,
        current: Pass,
        load: int,
        problems: Packed,
        waiting: RowNumbers,
        rows: RowNumbers,
        outputs: Outputs,
    ) -> RowNumbers:
        """Solve the `waiting` problems, and write their `rows`. Returns those that are left."""
        shape, shared = self._backend.solver_shape(current.rule, load), _shared(current)

        def solve_piece(piece: RowNumbers) -> RowNumbers:
            with own_settings():
                found = self._caller.apply(self._solving, shape, problems, piece, shared).columns
            is_ok = found["status"] == _OK
            _keep_better(found, is_ok, rows[piece], outputs)
            return piece[~is_ok | (found["error_estimate"] > current.most_error)]

        return np.concatenate(share(self._pool, solve_piece, self._caller.pieces(waiting, shape)))

    def _give_up(self, rows: RowNumbers, outputs: Outputs) -> None:
        for name in (*OUTPUTS, *MENUS) if self._options.menus else OUTPUTS:
            outputs[name][rows] = np.nan

    def _start_compiling(self, chunk: Chunk, shape: Shape, markets: Structure) -> None:
        """Ask for the kernels that pose and make the first pass, to compile them side by side."""
        results = self._caller.kernel(self._posing, shape, markets).results
        problems = results.unflatten([None] * results.num_leaves).record.structure
        for first in chunk.passes[:1]:
            shape = self._backend.solver_shape(first.rule, chunk.load)
            self._caller.kernel(self._solving, shape, problems, _shared(first))


def _shared(current: Pass) -> tuple[Rule, np.int32, np.bool_]:
    """The arguments of the solving stage that all rows share."""
    rule = jax.tree.map(np.asarray, current.rule)
    return rule, np.int32(current.attempts), np.bool_(current.refines_fees)


def _keep_better(found: Outputs, is_ok: np.ndarray, rows: RowNumbers, outputs: Outputs) -> None:
    """Write what a pass found, except where it failed after an earlier one was `ok`."""
    place = as_place(rows)
    is_worse = ~is_ok & (outputs["status"][place] == _OK)
    if is_worse.any():
        place, found = rows[~is_worse], {name: each[~is_worse] for name, each in found.items()}
    for name, values in found.items():
        outputs[name][place] = values
