"""Checking rows of stored results: by the model's own checks, and by solving them again.

The outcome of a check is a *figure*: a row's violation as a share of what the tolerances allow, so
that it passes up to 1. `verify` gives most figures. This module adds `solved_again`, which compares
the stored answers with fresh ones, as closely as each kind of row allows:

- A built-in family under a policy has one solution, so every answer must agree.
- Under demand of one's own two menus may tie, so only the database's profit must agree.
- A price list comes from a search, which may find another list that is about as good.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcontract.api.verification import verify_menus
from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.own import OwnDemand
from jaxcontract.engine.compiler import own_settings
from jaxcontract.engine.engine import Engine
from jaxcontract.engine.markets import RowNumbers, group_by_words, market_of
from jaxcontract.model.grid import even_types
from jaxcontract.model.market import Market, has_own_demand
from jaxcontract.model.solution import Solution
from jaxcontract.model.terms import (
    CONTRACTS,
    FINITE_MENU,
    ITEMS,
    MENU_FIELDS,
    OUTPUTS,
    OWN_TOLERANCE,
    PROFITS,
    SEARCH_TOLERANCE,
    TOLERANCES,
    Status,
)
from jaxcontract.settings.block import Outputs
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS
from jaxcontract.store.columns import answers_in, settings_in

_ROWS_AT_ONCE = 16
"""The most rows that go through `verify` together."""
_PAIRS_AT_ONCE = 2**21
"""The most pairs of types in those rows. A check compares each type's item with each other's."""


class CheckedRows(NamedTuple):
    """The outcome for a few rows. Every array has an element for each of them."""

    numbers: NDArray[np.int64]
    """The rows' numbers in their sweep."""
    figures: dict[str, np.ndarray]
    """For each check, the violation as a share of what the tolerances allow."""
    profit_allowance: np.ndarray
    """The greatest error in a profit that could have passed, as a share of the network's profit."""


class RowAuditor:
    """Checks tables of results, with or without their menus.

    Args:
        options: The options with which rows are solved again. They must ask for menus, and have the
            results' precision and, if the results hold menus, their number of types.
        demands: The user's own demands, by the words that name them in the results.
    """

    def __init__(self, options: Options, demands: Mapping[str, OwnDemand] = {}) -> None:
        self._options = options
        self._demands = demands
        self._engine = Engine(options)
        self._batch_rows = max(1, min(_ROWS_AT_ONCE, _PAIRS_AT_ONCE // options.types**2))

    def check(self, table: pa.Table) -> Iterator[CheckedRows]:
        """Check a table of `ok` rows, and yield the outcome a few rows at a time.

        If the table has no menus, fresh ones stand in for them. A row is then left out if the
        solver doubts its fresh menu, since that says nothing about the stored profits.
        """
        block = settings_in(table, self._demands)
        fresh = self._engine.solve(block)
        stored = fresh | answers_in(table)
        with np.errstate(invalid="ignore"):
            low, high = (stored[name][:, None] for name in BOUNDS)
            stored["xi"] = even_types(low, high, self._options.types)
        stored["status"] = np.full(block.rows, Status.OK)
        fresh["xi"] = stored["xi"]

        has_menus = "fee" in table.column_names
        is_doubted = np.isin(fresh["status"], (Status.INACCURATE, Status.NOT_CONVERGED))
        row_numbers = table["row"].to_numpy()
        item_counts = np.broadcast_to(block.numbers[ITEMS], block.rows)
        for group_rows, words in group_by_words(block):
            usable = group_rows if has_menus else group_rows[~is_doubted[group_rows]]
            is_own = any(words[f"{kind}_family"] in self._demands for kind in FAMILIES)
            for start in range(0, len(usable), self._batch_rows):
                batch = usable[start : start + self._batch_rows]
                # Repeating rows gives every batch one shape, so that `verify` is compiled once.
                rows = batch if is_own else np.resize(batch, self._batch_rows)
                solutions = _solution_of(stored, rows, words), _solution_of(fresh, rows, words)
                market = market_of(block, rows, words)
                figures, allowance = _check_batch(market, *solutions, item_counts[rows], has_menus)
                unpadded = {name: figure[: len(batch)] for name, figure in figures.items()}
                yield CheckedRows(row_numbers[batch], unpadded, allowance[: len(batch)])


def _check_batch(
    market: Market, stored: Solution, fresh: Solution, items: np.ndarray, has_menus: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the figures and the profit allowance of rows with one risk, policy and families.

    `items` is the most items that each row's price list may have. If `has_menus` is false, the
    menus in `stored` are the fresh ones.
    """
    with own_settings():
        report = jax.device_get(verify_menus(market, stored, items))
    figures: dict[str, Any] = dict(report.figures)
    allowance = np.asarray(report.profit_allowance)
    spectrum = np.asarray(report.spectrum_tolerance)
    pair = _Comparison(stored, fresh, spectrum, np.asarray(report.money_tolerance))
    if stored.policy == FINITE_MENU:
        steps = (np.abs(np.diff(stored.reservation)) > 2 * spectrum[:, None]).sum(axis=1)
        figures["item_count"] = np.where(steps < items, 0.0, np.inf)
        disagreement = pair.list_figure()
        if not has_menus:
            # The fresh items need not be those behind the stored profits. Only the same list,
            # found again, bounds the error of those profits.
            del figures["earnings"], figures["mean_reservation"]
            share = pair.search_money() / np.abs(fresh.network_profit)
            allowance = np.where(pair.is_same_list(), share, np.inf)
    elif has_own_demand(market):
        disagreement = pair.own_demand_figure()
    else:
        disagreement = pair.policy_figure()
    # A NaN would not count as above 1.
    figures["solved_again"] = np.where(np.isnan(disagreement), np.inf, disagreement)
    return figures, allowance


def _solution_of(answers: Outputs, rows: RowNumbers, words: dict[str, str]) -> Solution:
    """Return some rows of a block's answers as a `Solution` with the risk and policy in `words`."""
    fields: dict[str, Any] = {
        name: answers[name][rows] for name in ("xi", *MENU_FIELDS, *OUTPUTS, "status")
    }
    return Solution(**fields, risk=words["risk"], policy=words["policy"])


class _Comparison(NamedTuple):
    """Two solutions of some rows, and the figure `solved_again` for each kind of row.

    Either solution may be off by a tolerance, so they may differ by twice that tolerance.
    """

    stored: Solution
    """The solution that the results hold."""
    fresh: Solution
    """The solution that was found again."""
    spectrum: np.ndarray
    """Each row's tolerance for an amount of spectrum."""
    money: np.ndarray
    """Each row's tolerance for an amount of money."""

    def gap(self, name: str) -> np.ndarray:
        """Return the absolute difference between the two solutions in one field."""
        return np.abs(getattr(self.stored, name) - getattr(self.fresh, name))

    def search_money(self) -> np.ndarray:
        """Return SEARCH_TOLERANCE·r·K°, by which two searches for one list may differ in money."""
        return self.money * (SEARCH_TOLERANCE / TOLERANCES[self.stored.fee.dtype.name].money)

    def is_same_list(self) -> NDArray[np.bool_]:
        """Tell where two searches found one list, by the database's profits agreeing in full."""
        return self.gap("db_profit") <= 2 * self.money

    def policy_figure(self) -> np.ndarray:
        """Return the figure for a policy on built-in families, where every answer must agree."""
        spectrum, money = 2 * self.spectrum, 2 * self.money
        # Transposing puts the rows last, where a row's values broadcast over its types.
        item_gaps = np.maximum(self.gap("reservation").T / spectrum, self.gap("fee").T / money)
        # A type beside the cutoff may be on either side of the jump in its reservation.
        is_beside_cutoff = np.abs(self.stored.xi.T - self.fresh.cutoff) <= spectrum
        gaps = [np.where(is_beside_cutoff, 0, item_gaps), self.gap("mean_reservation") / spectrum]
        gaps += [self.gap(name) / money for name in PROFITS]
        if self.stored.policy in CONTRACTS:
            gaps.append(self.gap("cutoff") / spectrum)
        return np.vstack(gaps).max(axis=0)

    def own_demand_figure(self) -> np.ndarray:
        """Return the gap in the database's profit, as a share of 2·OWN_TOLERANCE·r·K°."""
        return self.gap("db_profit") / self.search_money() * SEARCH_TOLERANCE / (2 * OWN_TOLERANCE)

    def list_figure(self) -> np.ndarray:
        """Return the figure for a price list.

        Another machine may find another list that is as good, and then only the database's profit
        can agree. Where it finds the same list, the optimum is so flat that the other answers
        still agree only roughly.
        """
        search_spectrum = SEARCH_TOLERANCE * self.fresh.reservation[:, -1] + self.spectrum
        # A type beside a cut may take its neighbour's item, so its fee is compared with three.
        padded_fees = np.pad(self.fresh.fee, ((0, 0), (1, 1)), "edge")
        nearby_fees = np.lib.stride_tricks.sliding_window_view(padded_fees, 3, axis=1)
        fee_gaps = np.abs(nearby_fees - self.stored.fee[..., None]).min(axis=2)
        details = [
            fee_gaps.max(axis=1) / self.search_money(),
            self.gap("network_profit") / self.search_money(),
            self.gap("mean_reservation") / search_spectrum,
        ]
        detail_figure = np.where(self.is_same_list(), np.max(details, axis=0), 0)
        allowed = SEARCH_TOLERANCE * np.abs(self.fresh.db_profit) + 2 * self.money
        return np.maximum(self.gap("db_profit") / allowed, detail_figure)
