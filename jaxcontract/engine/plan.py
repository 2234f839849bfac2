"""Cutting a block into chunks, and giving each chunk its passes. Nothing is solved here.

Rows are grouped three times: by their words (risk, policy and demand families), by the number of
items if they ask for price lists, and by how their margins start if they are contracts. The rows of
one group need the same solvers. Each group is then cut into chunks of the size that suits the back
end.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxcontract.engine.backend import Backend
from jaxcontract.engine.markets import RowGroup, RowNumbers, group_by_words, market_of
from jaxcontract.engine.passes import MarginStart, Pass, PassSchedule
from jaxcontract.lists.own.answers import OwnRule
from jaxcontract.lists.policy import BestList
from jaxcontract.model.march.policy import March
from jaxcontract.model.market import Market, has_own_demand
from jaxcontract.model.policies.catalog import rule_for
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.policies.screening import Screening
from jaxcontract.model.terms import FINITE_MENU, ITEMS
from jaxcontract.settings.block import BLOCK_ROWS, Block


class Chunk(NamedTuple):
    """Rows of a block that share their demand families and their passes."""

    rows: RowNumbers
    """The numbers of the chunk's rows within the block."""
    block_market: Market
    """The settings of every row of the block, read as parameters of this chunk's families."""
    scheduled_family: str
    """The word that names the family of scheduled demand."""
    passes: Sequence[Pass]
    """The passes to run, in order."""
    expected_rows: int
    """How many rows of this chunk's group a full block of the sweep is expected to have.

    Kernel shapes follow from this count, so a sweep's short last block needs no new kernels.
    """
    full_size: int
    """The most rows that a chunk of this group has."""


def plan(block: Block, backend: Backend, schedule: PassSchedule, *, menus: bool) -> Iterator[Chunk]:
    """Yield chunks that hold each row of the block exactly once.

    The chunks do not depend on the number of cores, and so the answers do not either.
    """
    if not block.rows:
        return
    full_block_rows = max(block.rows, min(block.sweep_rows, BLOCK_ROWS))
    for group in group_by_words(block):
        market = market_of(block, slice(None), group.words)
        family = group.words["scheduled_family"]
        for rule_rows, rule in _split_by_rule(block, group):
            for rows, margin_start in _split_by_margin_start(market, rule_rows, rule):
                if has_own_demand(market):
                    passes = _own_demand_passes(block, market, rule)
                else:
                    passes = schedule(rule, margin_start, menus)
                first_rule = passes[0].rule if passes else rule
                if not isinstance(first_rule, March | FixedMargin | BestList | OwnRule):
                    rows = _sort_by_regime(market, rows)
                expected_rows = len(rows) * full_block_rows // block.rows
                size = min(backend.chunk_rows(first_rule, expected_rows), expected_rows)
                for start in range(0, len(rows), size):
                    chunk_rows = rows[start : start + size]
                    yield Chunk(chunk_rows, market, family, passes, expected_rows, size)


def _split_by_rule(block: Block, group: RowGroup) -> Iterator[tuple[RowNumbers, Rule]]:
    """Yield a group's rows with their rule. Price lists have a rule for each number of items."""
    rows, words = group
    if words["policy"] != FINITE_MENU:
        yield rows, rule_for(words["policy"], words["risk"])
        return
    item_counts = np.broadcast_to(block.numbers[ITEMS], block.rows)[rows]
    for items in np.unique(item_counts).astype(int).tolist():
        yield rows[item_counts == items], BestList.of(items, words["risk"], block.may_decline)


def _split_by_margin_start(
    market: Market, rows: RowNumbers, rule: Rule
) -> Iterator[tuple[RowNumbers, MarginStart]]:
    """Yield the rows for each way in which their margins start. `market` is the whole block's."""
    demands = market.scheduled, market.bursty
    can_march = all(getattr(demand, "MARCHES", False) for demand in demands)
    if not (isinstance(rule, Screening) and can_march):
        yield rows, MarginStart.UNKNOWN
        return
    codes = np.broadcast_to(MarginStart.classify(market.bursty.power_at_zero()), np.shape(market.r))
    if len(rows) < len(codes):
        codes = codes[rows]
    for code in range(codes.min(), codes.max() + 1):
        is_member = codes == code
        if is_member.any():
            members = rows if is_member.all() else rows[is_member]
            yield members, MarginStart(code)


def _own_demand_passes(block: Block, market: Market, rule: Rule) -> Sequence[Pass]:
    """Return the passes for demand of one's own, whose effort is part of each pass's rule."""
    tries = OwnRule.tries(rule, market, is_at_types=block.is_at_types, rounding=block.rounding)
    return [Pass(cast(Rule, own_rule), 1) for own_rule in tries]


def _sort_by_regime(market: Market, rows: RowNumbers) -> RowNumbers:
    """Put rows with similar bursty demand side by side, for the general solver.

    A tile takes every branch that any of its rows needs, so a tile of similar rows takes fewer.
    """
    with np.errstate(all="ignore"):
        regime = np.asarray(market.bursty.regime())[rows].astype(np.float32)
    # The leading bits of a float sort it closely enough, and ten times as fast.
    leading_bits = (regime.view(np.int32) >> 16).astype(np.int16)
    return rows[np.argsort(leading_bits, kind="stable")]
