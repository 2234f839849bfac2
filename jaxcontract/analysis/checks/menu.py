"""One row's market and menu as the checks see them."""

from jax import Array

from jaxcontract.demand.bursty import Law, Point
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage, device_value, usage, usage_margin
from jaxcontract.numerics.pytree import pytree

Figures = dict[str, Array]
"""Each check's worst violation as a share of what it allows, so that it passes up to 1."""


@pytree
class CheckedMarket:
    """A market and its tolerances. The risk is data, so that one compiled check serves both."""

    market: Market
    law: Law
    top_margin: Array
    """The centralized margin, which no type's exceeds."""
    spectrum_tolerance: Array
    money_tolerance: Array
    rounding: Array
    """The relative spacing of the floats in which the solution was found."""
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

    def money_scale(self) -> Array:
        """r·K°, of which the tolerance of fees and profits is a share."""
        return self.market.r * (self.market.scheduled.high + self.top_margin)

    def item_tolerance(self) -> Array:
        """How far the tolerances of its fee and its K let the profit from one item be off."""
        return self.money_tolerance + self.market.s * self.spectrum_tolerance


@pytree
class CheckedMenu(CheckedMarket):
    """A menu on evenly spaced types, with its market."""

    xi: Array
    reservation: Array
    fee: Array
    log_mills: Array
    """log m at each type less, and plus, its rounding error: shape (2, types)."""
    log_mills_nearby: Array
    """log m one tolerance below and above each type, within which the type may cross a jump."""
