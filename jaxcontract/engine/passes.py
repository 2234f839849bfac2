"""Which solvers a row meets, and in which order.

There are three solvers for contracts on built-in demand. `March` is the quickest, and serves most
such demand. `ExponentialScreening` is a closed form for exponential bursts. `Screening`, the
general solver's rule, serves all of it. Demand of one's own has passes of its own, in `plan`.

A schedule lists passes from the cheapest on, and each pass takes only the rows that earlier ones
left unsolved. Rows of a tile wait for each other, so a cheap first pass keeps easy rows from being
held up by hard ones.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxcontract.lists.policy import BestList
from jaxcontract.model.march.menu import LEAST_CELLS
from jaxcontract.model.march.policy import March
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.policies.screening import ExponentialScreening, Screening
from jaxcontract.model.solve import ATTEMPTS

_PROFIT_CELLS = 22, 56, 160
"""The cells of successive marches down to the lowest type, for profits alone."""
_CUTOFF_CELLS = 24, 56, 192, 768
"""The cells of successive marches that seek a cutoff, for profits alone."""
_MENU_CELLS = LEAST_CELLS, 64, 160, 384
"""The cells of successive marches that also fill in a menu."""
_SMOOTH_CELLS = 64, 160
"""The cells of successive marches in the schedule `smooth`."""
_SMOOTH_ERROR = 1e-9
"""The largest `error_estimate` that the schedule `smooth` accepts from a march.

Where neighbouring markets take different passes, their profits jump by the error. A difference over
a relative step of 10⁻⁴ magnifies that 5,000 times, so it must be far below the tolerance.
"""


class MarginStart(IntEnum):
    """How the margin z(ξ) of the paper's contract leaves 0 as the type ξ rises.

    This decides which solver can follow it. It depends on the power p with which the density of
    bursty demand begins, g(z) ∝ zᵖ near 0. For a chi-square, p = df/2 − 1. Strictly,
    margins jump for any p < 0 and fade for any p > 0, as `Rents` says. The two thresholds here only
    mark the range around 0 in which a march does not pay, and no answer's accuracy rests on them.
    """

    JUMP = 0
    """For p ≤ −0.35 margins begin at a cutoff, which a march can seek. They jump from 0 there,
    unless bursts have an atom at 0 (p = −1), which makes a kink."""
    ABRUPT = 1
    """For other p up to 0.04 the margin starts on a scale like exp(−1/|p|). No series can follow
    that, so a march would only waste time."""
    GRADUAL = 2
    """For p > 0.04 every type has a margin, which fades smoothly towards the low types."""
    KINK = 3
    """For p = 0 bursts are exponential, and margins have a closed form with a kink."""
    UNKNOWN = 4
    """The policy is no contract, or its demand is one that only the general solver serves."""

    @staticmethod
    def classify(power: ArrayLike) -> NDArray[np.int8]:
        """Return the code of a member for each power p."""
        power = np.asarray(power)
        # JUMP, ABRUPT and GRADUAL count the thresholds that the power exceeds.
        codes = np.add(power > -0.35, power > 0.04, dtype=np.int8)
        return np.where(power == 0, np.int8(MarginStart.KINK), codes)


class Pass(NamedTuple):
    """One try by one solver at the unsolved rows of a chunk."""

    rule: Rule
    """The policy, in the form of the solver that is to try. Rules of one class share a kernel."""
    attempts: int
    """The most panels that an integral may try, or the cells of a march."""
    refines_fees: bool = False
    """Whether fees come from adaptive panels rather than from the menu's own types."""
    most_error: float = math.inf
    """A row is solved if it is `ok` and its `error_estimate` is no more than this."""


PassSchedule = Callable[[Rule, MarginStart, bool], Sequence[Pass]]
"""A function from a rule, how its margins start, and whether menus are wanted, to the passes."""


def quickest(rule: Rule, margin_start: MarginStart, menus: bool) -> Sequence[Pass]:
    """Return the passes of a sweep, which bring most rows within the tolerance soonest.

    The last pass is no stronger than the one before. It is the one pass that a traced `solve`
    makes, so that no row is left which that would solve.
    """
    if isinstance(rule, FixedMargin | BestList):
        return [Pass(rule, 1)]

    has_fees = menus and isinstance(rule, Screening)
    one_panel = Pass(rule, 1)
    adaptive = Pass(rule, ATTEMPTS if has_fees else 8, refines_fees=has_fees)
    as_traced = Pass(rule, ATTEMPTS)
    if not isinstance(rule, Screening) or margin_start is MarginStart.UNKNOWN:
        return [one_panel, adaptive, as_traced]
    if margin_start is MarginStart.KINK:
        closed_form = ExponentialScreening(**vars(rule))
        closed_passes = [general._replace(rule=closed_form) for general in (one_panel, adaptive)]
        return [*closed_passes, adaptive, as_traced]
    if margin_start is MarginStart.ABRUPT and not rule.is_cutoff_contract:
        return [one_panel, adaptive, as_traced]

    seeks_cutoff = bool(rule.is_cutoff_contract) or margin_start is MarginStart.JUMP
    march = March(**vars(rule), seeks_cutoff=seeks_cutoff)
    if menus:
        marches = [Pass(march, cells) for cells in _MENU_CELLS]
        return [*marches, adaptive, as_traced]
    marches = [Pass(march, cells) for cells in (_CUTOFF_CELLS if seeks_cutoff else _PROFIT_CELLS)]
    return [*marches, one_panel, adaptive, as_traced]


def smooth(rule: Rule, margin_start: MarginStart, menus: bool) -> Sequence[Pass]:
    """Return passes whose float64 profits are close enough to the truth for finite differences."""
    quick_passes = quickest(rule, margin_start, menus)
    if len(quick_passes) == 1:
        return quick_passes
    general = [Pass(rule, ATTEMPTS), Pass(rule, ATTEMPTS, refines_fees=True)]
    first_rule = quick_passes[0].rule
    if not isinstance(first_rule, March):
        return general
    return [Pass(first_rule, cells, most_error=_SMOOTH_ERROR) for cells in _SMOOTH_CELLS] + general


def general_only(rule: Rule, margin_start: MarginStart, menus: bool) -> Sequence[Pass]:
    """Return one pass with all the general solver's effort, as a reference for other schedules."""
    return [Pass(rule, ATTEMPTS, refines_fees=True)]
