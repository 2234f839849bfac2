"""Put stored rows through the model's checks, and solve them again."""

from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.analysis.verify import Verification
from jaxcontract.api.verification import verify_menus
from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.own import OwnDemand
from jaxcontract.engine.compiler import own_settings
from jaxcontract.engine.engine import Engine
from jaxcontract.engine.markets import groups, market_of
from jaxcontract.model.grid import even_types
from jaxcontract.model.solution import Solution
from jaxcontract.model.terms import (
    CONTRACTS,
    FINITE_MENU,
    ITEMS,
    MENUS,
    OUTPUTS,
    OWN_TOLERANCE,
    PROFITS,
    SEARCH_TOLERANCE,
    TOLERANCES,
    Status,
)
from jaxcontract.settings.block import Block, Outputs
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS, NUMBERS, WORDS, as_codes, words_with
from jaxcontract.store.columns import parameter_names
from jaxcontract.system.errors import InputError

Figures = dict[str, NDArray[np.float64]]

_ROWS_AT_ONCE, _PAIRS_AT_ONCE = 16, 2**21
_UNRESOLVED = (Status.INACCURATE, Status.NOT_CONVERGED)


class CheckedRows(NamedTuple):
    """Each array has an element for each of a few rows."""

    numbers: NDArray[np.int64]
    figures: Figures
    profit_allowance: NDArray[np.float64]


class RowAuditor:
    """Checks tables of results that were made with these options, with or without their menus."""

    def __init__(self, options: Options, demands: Mapping[str, OwnDemand] = {}) -> None:
        self._options, self._engine, self._demands = options, Engine(options), demands
        # One shape serves every group of rows, so each check is compiled once.
        self._chunk = max(1, min(_ROWS_AT_ONCE, _PAIRS_AT_ONCE // options.types**2))

    def check(self, table: pa.Table) -> Iterator[CheckedRows]:
        """Each check's figures, a few rows at a time."""
        block = settings_in(table, self._demands)
        fresh = self._engine.solve(block)
        stored = fresh | answers_in(table)
        with np.errstate(invalid="ignore"):
            low, high = (stored[name][:, None] for name in BOUNDS)
            stored["xi"] = even_types(low, high, self._options.types)
        stored["status"] = np.full(block.rows, Status.OK)
        # A fresh menu that the solver itself doubts says nothing about the stored profits.
        has_menus = "fee" in table.column_names
        is_usable = ~np.isin(fresh["status"], _UNRESOLVED) | has_menus
        items = np.broadcast_to(block.numbers[ITEMS], block.rows)
        numbers = table["row"].to_numpy()
        for group in groups(block, tuple(WORDS)):
            usable = group.rows[is_usable[group.rows]]
            for start in range(0, len(usable), self._chunk):
                chunk = usable[start : start + self._chunk]
                is_own = any(group.words[f"{kind}_family"] in self._demands for kind in FAMILIES)
                rows = chunk if is_own else np.resize(chunk, self._chunk)
                solution, again = (
                    _solution(answers, rows, group.words) for answers in (stored, stored | fresh)
                )
                market = market_of(block, rows, group.words)
                with own_settings():
                    found = jax.device_get(verify_menus(market, solution, items[rows]))
                figures: dict[str, Any] = dict(found.figures)
                allowance = np.asarray(found.profit_allowance)
                if is_own and group.words["policy"] != FINITE_MENU:
                    # Two menus may tie, so only the database's profit must be the same again.
                    gap = np.abs(solution.db_profit - again.db_profit) / _rough_money(
                        solution, found
                    )
                    figures["solved_again"] = np.nan_to_num(
                        gap * SEARCH_TOLERANCE / (2 * OWN_TOLERANCE), nan=np.inf
                    )
                elif group.words["policy"] != FINITE_MENU:
                    figures["solved_again"] = _disagreement(solution, again, found)
                else:
                    figures |= _list_figures(solution, again, found, items[rows])
                    if not has_menus:  # the fresh items need not be those behind the profits
                        del figures["earnings"], figures["mean_reservation"]
                        allowance = _allowance_without_items(solution, again, found)
                padded = CheckedRows(numbers[rows], figures, allowance)
                yield jax.tree.map(itemgetter(slice(len(chunk))), padded)


def _solution(answers: Outputs, rows: NDArray[np.intp], words: dict[str, str]) -> Solution:
    fields: dict[str, Any] = {
        name: answers[name][rows] for name in ("xi", *MENUS, *OUTPUTS, "status")
    }
    return Solution(**fields, risk=words["risk"], policy=words["policy"])


def settings_in(table: pa.Table, demands: Mapping[str, OwnDemand] = {}) -> Block:
    """The settings of a table of results. An older one has no columns for newer families."""
    stored = parameter_names(table.column_names)
    numbers = {
        name: table[name].to_numpy() if name in stored else np.array(np.nan)
        for name in (*NUMBERS, ITEMS)
    }
    words = {name: _codes(table, name, choices) for name, choices in words_with(demands).items()}
    return Block(rows=len(table), numbers=numbers, words=words, demands=demands)


def _codes(table: pa.Table, name: str, choices: Sequence[str]) -> np.ndarray:
    codes = pc.index_in(table[name], pa.array(choices))
    if codes.null_count:
        word = table[name].filter(codes.is_null())[0].as_py()
        raise InputError(
            f"These results have the {name} {word}, which this version of jaxcontract does not "
            "know. Upgrade jaxcontract."
        )
    return as_codes(codes.to_numpy(), choices)


def answers_in(table: pa.Table) -> Outputs:
    """The answers of a table of results, as the engine gives them, but for the status."""
    answers = {name: table[name].to_numpy() for name in (*OUTPUTS, *BOUNDS)}
    for name in set(MENUS) & set(table.column_names):
        answers[name] = pc.list_flatten(table[name]).to_numpy().reshape(len(table), -1)
    return answers


def _list_figures(
    stored: Solution, fresh: Solution, found: Verification, items: np.ndarray
) -> Figures:
    """Another machine may find another list that is as good, and then only the profit can agree.

    Where it finds the same one, the optimum is still so flat that the items agree only roughly.
    """
    old, new = (
        {name: np.asarray(getattr(each, name)) for name in (*MENUS, *OUTPUTS)}
        for each in (stored, fresh)
    )
    spectrum, money = np.asarray(found.spectrum_tolerance), np.asarray(found.money_tolerance)
    rough_money = _rough_money(stored, found)
    rough_spectrum = SEARCH_TOLERANCE * new["reservation"][:, -1] + spectrum

    # A type beside a cut may take its neighbour's item.
    fees = np.pad(new["fee"], ((0, 0), (1, 1)), "edge")
    nearby = np.lib.stride_tricks.sliding_window_view(fees, 3, axis=1)
    details = [
        np.abs(nearby - old["fee"][..., None]).min(axis=2).max(axis=1) / rough_money,
        np.abs(old["network_profit"] - new["network_profit"]) / rough_money,
        np.abs(old["mean_reservation"] - new["mean_reservation"]) / rough_spectrum,
    ]
    loss = np.abs(old["db_profit"] - new["db_profit"])
    worst = np.maximum(
        loss / (SEARCH_TOLERANCE * np.abs(new["db_profit"]) + 2 * money),
        np.where(_is_same_list(stored, fresh, found), np.max(details, axis=0), 0),
    )
    steps = (np.abs(np.diff(old["reservation"])) > 2 * spectrum[:, None]).sum(axis=1)
    return {
        "item_count": np.where(steps < items, 0.0, np.inf),
        "solved_again": np.where(np.isnan(worst), np.inf, worst),
    }


def _is_same_list(stored: Solution, fresh: Solution, found: Verification) -> NDArray[np.bool_]:
    return np.abs(stored.db_profit - fresh.db_profit) <= 2 * np.asarray(found.money_tolerance)


def _rough_money(stored: Solution, found: Verification) -> NDArray[np.float64]:
    """How far the fees and the network's profit may differ between two searches for one list."""
    loosening = SEARCH_TOLERANCE / TOLERANCES[stored.fee.dtype.name].money
    return np.asarray(found.money_tolerance) * loosening


def _allowance_without_items(
    stored: Solution, fresh: Solution, found: Verification
) -> NDArray[np.float64]:
    """Where a list's items were not kept, only the same list, found again, bounds its profits."""
    share = _rough_money(stored, found) / np.abs(fresh.network_profit)
    return np.where(_is_same_list(stored, fresh, found), share, np.inf)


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
