"""Put stored rows through the model's checks, and solve them again."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.analysis.verify import Verification, verify
from jaxcontract.engine.compiler import own_settings
from jaxcontract.engine.engine import Engine
from jaxcontract.engine.markets import groups, market_of
from jaxcontract.model.grid import even_types
from jaxcontract.model.solution import Solution
from jaxcontract.model.terms import CONTRACTS, MENUS, OUTPUTS, PROFITS, Status
from jaxcontract.settings.block import Block, Outputs
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS, NUMBERS, WORDS
from jaxcontract.system.errors import InputError
from jaxcontract.system.progress import compiling

Figures = dict[str, NDArray[np.float64]]

_ROWS_AT_ONCE, _PAIRS_AT_ONCE = 16, 2**21
_UNRESOLVED = (Status.INACCURATE, Status.NOT_CONVERGED)


class RowAuditor:
    """Checks tables of results that were made with these options, with or without their menus."""

    def __init__(self, options: Options) -> None:
        self._options, self._engine = options, Engine(options)
        # One shape serves every group of rows, so each check is compiled once.
        self._chunk = max(1, min(_ROWS_AT_ONCE, _PAIRS_AT_ONCE // options.types**2))

    def check(self, table: pa.Table) -> Iterator[tuple[NDArray[np.int64], Figures]]:
        """Row numbers with each check's figures, a few rows at a time."""
        block = _settings(table)
        fresh = self._engine.solve(block)
        stored = fresh | _answers(table)
        with np.errstate(invalid="ignore"):
            low, high = (stored[name][:, None] for name in BOUNDS)
            stored["xi"] = even_types(low, high, self._options.types)
        stored["status"] = np.full(block.rows, Status.OK)
        # A fresh menu that the solver itself doubts says nothing about the stored profits.
        is_usable = ~np.isin(fresh["status"], _UNRESOLVED) | ("fee" in table.column_names)
        numbers = table["row"].to_numpy()
        for group in groups(block, tuple(WORDS)):
            usable = group.rows[is_usable[group.rows]]
            for start in range(0, len(usable), self._chunk):
                chunk = usable[start : start + self._chunk]
                rows = np.resize(chunk, self._chunk)
                solution, again = (
                    _solution(answers, rows, group.words) for answers in (stored, stored | fresh)
                )
                with own_settings(), compiling() if start == 0 else nullcontext():
                    found = jax.device_get(verify(market_of(block, rows, group.words), solution))
                figures = found.figures | {"solved_again": _disagreement(solution, again, found)}
                yield numbers[chunk], {name: each[: len(chunk)] for name, each in figures.items()}


def _solution(answers: Outputs, rows: NDArray[np.intp], words: dict[str, str]) -> Solution:
    fields: dict[str, Any] = {
        name: answers[name][rows] for name in ("xi", *MENUS, *OUTPUTS, "status")
    }
    return Solution(**fields, risk=words["risk"], policy=words["policy"])


def _settings(table: pa.Table) -> Block:
    """A folder from before some family was added has no columns for it."""
    stored = set(table.column_names)
    numbers = {
        name: table[name].to_numpy() if name in stored else np.array(np.nan) for name in NUMBERS
    }
    words = {name: _codes(table, name) for name in WORDS}
    return Block(rows=len(table), numbers=numbers, words=words)


def _codes(table: pa.Table, name: str) -> NDArray[np.int8]:
    codes = pc.index_in(table[name], pa.array(WORDS[name]))
    if codes.null_count:
        word = table[name].filter(codes.is_null())[0].as_py()
        raise InputError(
            f"These results have the {name} {word}, which this version of jaxcontract does not "
            "know. Upgrade jaxcontract."
        )
    return codes.to_numpy().astype(np.int8)


def _answers(table: pa.Table) -> Outputs:
    answers = {name: table[name].to_numpy() for name in (*OUTPUTS, *BOUNDS)}
    for name in set(MENUS) & set(table.column_names):
        answers[name] = pc.list_flatten(table[name]).to_numpy().reshape(len(table), -1)
    return answers


def _disagreement(stored: Solution, fresh: Solution, found: Verification) -> NDArray[np.float64]:
    """The largest gap between two answers, each of which may be off by the tolerance."""
    spectrum, money = (
        2 * np.asarray(each)[:, None] for each in (found.spectrum_tolerance, found.money_tolerance)
    )

    def gap(name: str) -> NDArray[np.float64]:
        return np.abs(getattr(stored, name) - getattr(fresh, name)).reshape(len(money), -1)

    may_cross_jump = np.abs(np.asarray(stored.xi) - np.asarray(fresh.cutoff)[:, None]) <= spectrum
    gaps = [
        np.where(may_cross_jump, 0, np.maximum(gap("reservation") / spectrum, gap("fee") / money)),
        gap("mean_reservation") / spectrum,
        *(gap(name) / money for name in PROFITS),
        *([gap("cutoff") / spectrum] if stored.policy in CONTRACTS else []),
    ]
    worst = np.hstack(gaps).max(axis=1)
    return np.where(np.isnan(worst), np.inf, worst)
