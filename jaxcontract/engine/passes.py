"""Which solvers a row meets, in which order. Each pass takes the rows that are not yet done."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxcontract.lists.policy import BestList
from jaxcontract.model.march.menu import LEAST_CELLS
from jaxcontract.model.march.policy import March
from jaxcontract.model.policies.exponential import ExponentialScreening
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.policies.screening import Screening
from jaxcontract.model.solve import ATTEMPTS

_PROFIT_CELLS, _CUTOFF_CELLS = (22, 56, 160), (24, 56, 192, 768)
_MENU_CELLS = LEAST_CELLS, 64, 160, 384

_SMOOTH_CELLS, _SMOOTH_ERROR = (64, 160), 1e-9
"""Where neighbouring markets take different passes, their profits jump by the error. A difference
over a relative step of 10⁻⁴ magnifies that 5,000 times, so it must be far below the tolerance."""


class Onset(IntEnum):
    """How the paper's contract begins to give margins, which the power of g at 0 decides."""

    JUMP = 0
    SHARP = 1
    """Like exp(−1/|power|): no series can follow that, and a march would only waste time."""
    FADE = 2
    KINK = 3
    """Bursts are exponential, and margins have a closed form."""
    UNKNOWN = 4
    """The demand is not one that the quicker solvers serve, or the policy is no contract."""

    @staticmethod
    def of(power: ArrayLike) -> NDArray[np.int8]:
        power = np.asarray(power)
        onset = np.add(power > -0.35, power > 0.04, dtype=np.int8)
        return np.where(power == 0, np.int8(Onset.KINK), onset)


class Pass(NamedTuple):
    """One try at some rows. Passes whose rules are of one kind share a kernel."""

    rule: Rule
    attempts: int
    """The most panels that an integral may try, or the cells of a march."""
    refines_fees: bool = False
    most_error: float = math.inf
    """A row is done if it is `ok`, and its `error_estimate` is no more than this."""


Passes = Callable[[Rule, Onset, bool], Sequence[Pass]]
"""From some rows' rule, their onset and whether they get menus, to their passes."""


def quickest(rule: Rule, onset: Onset, menus: bool) -> Sequence[Pass]:
    """The passes of a sweep, which bring most rows within the tolerance soonest.

    The last is the one pass that a traced `solve` makes, so no row is left that it would solve.
    """
    if isinstance(rule, FixedMargin | BestList):
        return [Pass(rule, 1)]
    # Rows go on together, so a hard row holds up only other hard rows.
    has_fees = menus and isinstance(rule, Screening)
    general = [Pass(rule, 1), Pass(rule, ATTEMPTS if has_fees else 8, refines_fees=has_fees)]
    last = Pass(rule, ATTEMPTS)
    if not isinstance(rule, Screening) or onset is Onset.UNKNOWN:
        return [*general, last]
    if onset is Onset.KINK:
        closed_form = ExponentialScreening(**vars(rule))
        return [*(each._replace(rule=closed_form) for each in general), general[-1], last]
    if onset is Onset.SHARP and not rule.cuts_off:
        return [*general, last]
    march = March(**vars(rule), seeks_cutoff=bool(rule.cuts_off) or onset is Onset.JUMP)
    cells = _MENU_CELLS if menus else _CUTOFF_CELLS if march.seeks_cutoff else _PROFIT_CELLS
    return [*(Pass(march, count) for count in cells), *general[has_fees:], last]


def smooth(rule: Rule, onset: Onset, menus: bool) -> Sequence[Pass]:
    """Passes whose profits are close enough to the truth for finite differences, in float64."""
    first, *others = quickest(rule, onset, menus)
    if not others:
        return [first]
    general = [Pass(rule, ATTEMPTS), Pass(rule, ATTEMPTS, refines_fees=True)]
    if not isinstance(first.rule, March):
        return general
    return [*(Pass(first.rule, n, most_error=_SMOOTH_ERROR) for n in _SMOOTH_CELLS), *general]


def general_only(rule: Rule, onset: Onset, menus: bool) -> Sequence[Pass]:
    """One pass with all the general solver's effort, as a reference for the quicker ones."""
    return [Pass(rule, ATTEMPTS, refines_fees=True)]
