"""How a block is cut into chunks, and which passes each chunk makes. Nothing is solved here."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxcontract.engine.backend import Backend
from jaxcontract.engine.markets import RowNumbers, groups, market_of
from jaxcontract.engine.passes import Onset, Pass, Passes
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
from jaxcontract.settings.parameters import WORDS


class Chunk(NamedTuple):
    """Rows of a block that share their families and their passes, and go through them together."""

    rows: RowNumbers
    market: Market
    """The settings of the whole block, read as those of this chunk's families."""
    scheduled_family: str
    passes: Sequence[Pass]
    load: int
    """How many rows like these `BLOCK_ROWS` of the sweep have, so that its parts share kernels."""
    full_size: int
    """The rows of a chunk of this kind, unless it is the last."""


def plan(block: Block, backend: Backend, passes: Passes, *, menus: bool) -> Iterator[Chunk]:
    """Every row is in one chunk. The number of cores has no say, so answers never depend on it."""
    if not block.rows:
        return
    full_rows = max(block.rows, min(block.sweep_rows, BLOCK_ROWS))
    for group in groups(block, tuple(WORDS)):
        market, family = market_of(block, slice(None), group.words), group.words["scheduled_family"]
        for of_rule, rule in _by_rule(block, group.rows, group.words):
            for rows, onset in _by_onset(market, of_rule, rule):
                own, load = passes(rule, onset, menus), len(rows) * full_rows // block.rows
                if has_own_demand(market):
                    tries = OwnRule.tries(
                        rule, market, is_at_types=block.is_at_types, rounding=block.rounding
                    )
                    own = [Pass(cast(Rule, each), 1) for each in tries]
                first = own[0].rule if own else rule
                if not isinstance(first, March | FixedMargin | BestList | OwnRule):
                    rows = _by_regime(market, rows)
                size = min(backend.chunk_rows(first, load), load)
                for start in range(0, len(rows), size):
                    yield Chunk(rows[start : start + size], market, family, own, load, size)


def _by_rule(
    block: Block, rows: RowNumbers, words: dict[str, str]
) -> Iterator[tuple[RowNumbers, Rule]]:
    if words["policy"] != FINITE_MENU:
        yield rows, rule_for(words["policy"], words["risk"])
        return
    counts = np.broadcast_to(block.numbers[ITEMS], block.rows)[rows]
    for items in np.unique(counts).astype(int).tolist():
        yield rows[counts == items], BestList.of(items, words["risk"], block.may_decline)


def _by_onset(market: Market, rows: RowNumbers, rule: Rule) -> Iterator[tuple[RowNumbers, Onset]]:
    demands = market.scheduled, market.bursty
    if not (
        isinstance(rule, Screening) and all(getattr(each, "MARCHES", False) for each in demands)
    ):
        yield rows, Onset.UNKNOWN
        return
    onsets = np.broadcast_to(Onset.of(market.bursty.power_at_zero()), np.shape(market.r))
    own = onsets if len(rows) == len(onsets) else onsets[rows]
    for code in range(own.min(), own.max() + 1):
        is_member = own == code
        if is_member.any():
            yield rows if is_member.all() else rows[is_member], Onset(code)


def _by_regime(market: Market, rows: RowNumbers) -> RowNumbers:
    """Alike rows side by side, since a tile takes every path that any of its rows needs."""
    with np.errstate(all="ignore"):
        regime = np.asarray(market.bursty.regime())[rows].astype(np.float32)
    # The leading bits of a float sort it closely enough, and ten times as fast.
    return rows[np.argsort((regime.view(np.int32) >> 16).astype(np.int16), kind="stable")]
