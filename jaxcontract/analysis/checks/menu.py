"""One row's menu as the checks see it."""

from typing import NamedTuple

from jax import Array

from jaxcontract.demand.bursty import Law, Point
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage, device_value, usage, usage_margin

Figures = dict[str, Array]
"""Each check's worst violation as a share of what it allows, so that it passes up to 1."""


class CheckedMenu(NamedTuple):
    """A menu, its market and its tolerances.

    Risk and policy are data here, and scheduled demand enters only through `log_mills`, so that
    one compiled check serves many kinds of row.
    """

    market: Market
    law: Law
    xi: Array
    reservation: Array
    fee: Array
    log_mills: Array
    """log m at each type less, and plus, its rounding error: shape (2, types)."""
    log_mills_nearby: Array
    """The same at a distance of one tolerance, within which a type may cross a jump."""
    top_margin: Array
    spectrum_tolerance: Array
    money_tolerance: Array
    db_bears_risk: Array

    def usage(self, xi: Array, margin: Array) -> Usage:
        return usage(self.law, xi, margin)

    def value(self, used: Usage) -> Array:
        return device_value(self.market, self.db_bears_risk, used)

    def usage_margin(self) -> Array:
        return usage_margin(self.market, self.db_bears_risk)

    def point(self, margin: Array) -> Point:
        """Bursty demand at positive margins."""
        return self.law.at(self.law.coordinate(margin))
