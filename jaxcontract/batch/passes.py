"""Which solvers a row meets, in which order. Each pass takes the rows that are not yet `ok`."""

from typing import Any, NamedTuple

from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.model.march.menu import LEAST_CELLS
from jaxcontract.model.march.policy import March
from jaxcontract.model.market import Market
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.policies.screening import Screening
from jaxcontract.model.solve import ATTEMPTS

_PROFIT_CELLS = 20, 36, 64, 160
_MENU_CELLS = LEAST_CELLS, 64, 160
_PANELS = (1, False), (8, False), (ATTEMPTS, True)
"""Rows go on together, so a hard row holds up only other hard rows."""


class Method(NamedTuple):
    """One kernel's passes."""

    rule: Rule
    efforts: tuple[tuple[int, bool], ...]
    """The attempts of each pass, and whether it refines fees."""
    branches: bool = False
    """Whether a block's cost depends on the regimes of its rows."""


def methods(rule: Any, market: Market, *, fades: bool, menus: bool) -> tuple[Method, ...]:
    """For rows of one rule and one pair of families, whose margins all `fade` or all may not."""
    if isinstance(rule, FixedMargin):
        return (Method(rule, _PANELS[:1]),)
    general = Method(rule, _PANELS, branches=True)
    if not isinstance(rule, Screening) or not isinstance(market.scheduled, TruncatedNormal):
        return (general,)
    march = March(**vars(rule), seeks_cutoff=rule.cuts_off or not fades)
    cells = _MENU_CELLS if menus else _PROFIT_CELLS
    return Method(march, tuple((count, False) for count in cells)), general
