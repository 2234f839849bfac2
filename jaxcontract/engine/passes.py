"""Which solvers a row meets, in which order. Each pass takes the rows that are not yet `ok`."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcontract.analysis.finite.policy import PriceList
from jaxcontract.analysis.finite.steps import room_for
from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.engine.markets import RowNumbers, groups
from jaxcontract.model.march.menu import LEAST_CELLS
from jaxcontract.model.march.policy import March
from jaxcontract.model.market import Market
from jaxcontract.model.policies.catalog import rule_for
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.policies.screening import Screening
from jaxcontract.model.solve import ATTEMPTS
from jaxcontract.model.terms import FINITE_MENU, ITEMS
from jaxcontract.settings.block import Block

_PROFIT_CELLS, _CUTOFF_CELLS = (20, 36, 64, 160), (24, 40, 64, 160)
_MENU_CELLS = LEAST_CELLS, 64, 160
_PANELS = (1, False), (8, False), (ATTEMPTS, True)
"""Rows go on together, so a hard row holds up only other hard rows."""


class Onset(IntEnum):
    """How the paper's contract begins to give margins, which the power of g at 0 decides."""

    JUMP = 0
    SHARP = 1
    """Like exp(−1/|power|): no series can follow that, and a march would only waste time."""
    FADE = 2

    @staticmethod
    def of(power: NDArray[np.float64]) -> NDArray[np.int8]:
        return np.add(power > -0.35, power > 0.04, dtype=np.int8)


class Method(NamedTuple):
    """One kernel's passes."""

    rule: Rule
    efforts: tuple[tuple[int, bool], ...]
    """The attempts of each pass, and whether it refines fees."""
    branches: bool = False
    """Whether a tile's cost depends on the regimes of its rows."""


def rules(block: Block) -> Iterator[tuple[RowNumbers, Rule]]:
    """The rows of a block by their rule."""
    for rows, words in groups(block, ("policy", "risk")):
        if words["policy"] != FINITE_MENU:
            yield rows, rule_for(**words)
            continue
        counts = np.broadcast_to(block.numbers[ITEMS], block.rows)[rows]
        for items in np.unique(counts).astype(int).tolist():
            rule = PriceList(db_bears_risk=words["risk"] == "db", items=items, room=room_for(items))
            yield rows[counts == items], rule


def methods(rule: Rule, market: Market, onset: Onset, *, menus: bool) -> tuple[Method, ...]:
    """For rows of one rule, one pair of families and one onset."""
    if isinstance(rule, FixedMargin | PriceList):
        return (Method(rule, _PANELS[:1]),)
    general = Method(rule, _PANELS, branches=True)
    can_march = isinstance(market.scheduled, TruncatedNormal) and market.bursty.MARCHES
    if not (can_march and isinstance(rule, Screening)):
        return (general,)
    if onset is Onset.SHARP and not rule.cuts_off:
        return (general,)
    march = March(**vars(rule), seeks_cutoff=bool(rule.cuts_off) or onset is Onset.JUMP)
    cells = _MENU_CELLS if menus else _CUTOFF_CELLS if march.seeks_cutoff else _PROFIT_CELLS
    return Method(march, tuple((count, False) for count in cells)), general
