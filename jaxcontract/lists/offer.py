"""How a device chooses from a price list, how the list's fees are set, and what each party earns.

V(K, ξ) is what a device of type ξ earns with the reservation K, after paying the wholesale price w
and before any fee. The docstring of `model` lists the other symbols.

The choice. A list has items (K_j, P_j) in rising order of K. A device takes the item with the
greatest profit V(K_j, ξ) − P_j, or declines if that profit is below `min_profit`. A higher type
gains at least as much from a larger K, so each item is taken by an interval of types.

The fees. No search ever varies a fee. A search (`search` or `observed`) chooses each item's K_j and
the lowest type ξ_j that is to take it. ξ_1 is the lowest type of all, unless devices `may_decline`.
The fees then follow, as the highest that keep those types:

    P_1 = V(K_1, ξ_1) − min_profit
    P_j = P_(j−1) + V(K_j, ξ_j) − V(K_(j−1), ξ_j)

So type ξ_1 keeps just `min_profit`, and each later type ξ_j is indifferent between item j and the
item below. A higher fee would send ξ_j to the item below, or make ξ_1 decline. Every type above ξ_j
prefers item j to the items below, and what it keeps beyond `min_profit` is its information rent.

For example, let V(K_1, ξ_1) = 5, V(K_1, ξ_2) = 8 and V(K_2, ξ_2) = 12, with `min_profit` 1. Then
P_1 = 5 − 1 = 4 and P_2 = 4 + 12 − 8 = 8. Type ξ_2 keeps 4 from either item.

`Offer.with_highest_fees` is that formula. Because the fees rest on ties, `Offer.favourite` gives a
tie to the larger item, and `round_fees_down` rounds each increase of the fee down, unless it is
whole but for floating-point noise. The profits that are reported come from letting every type
choose at the final fees. For built-in demand, `intervals` finds the types that take each item by
that same rule.

The rules here hold for any demand, and work on NumPy's arrays as well as on JAX's. Items lie along
the first axis, and all further axes broadcast.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.numerics.pytree import Flag, Number

Values = Any
"""An array of NumPy's or of JAX's."""


class Profits(NamedTuple):
    """Expected profits over all types. A device that declines adds 0 to each of them."""

    db_profit: Values
    wsd_profit: Values
    network_profit: Values


class Offer(NamedTuple):
    """A price list together with the prices and the risk under which devices choose from it."""

    reservation: Values
    """K of each item, in rising order. Among items of equal K, the cheapest comes first."""
    fee: Values
    """P of each item."""
    tie: Number
    """The share of r·K + |P| by which a device's profit from an item may be off by rounding."""
    prices: Market
    """The market whose prices apply. The methods of an offer do not use its demand."""
    db_bears_risk: Flag

    def with_highest_fees(self, lowest: Values, served: Callable[[Values], Values]) -> Self:
        """The offer with the fees of the formula at the top of this file.

        Args:
            lowest: The lowest type ξ_j that is to take each item, in rising order.
            served: The function L, which must take margins of any sign.
        """
        numpy, count = _numpy_of(self.reservation), len(self.reservation)
        # One call values each type ξ_j's own item, and then the item below it.
        types = numpy.concatenate([lowest, lowest[1:]])
        sizes = numpy.concatenate([self.reservation, self.reservation[:-1]])
        values = self._replace(reservation=sizes).value(types, served(sizes - types))
        own_value, value_below = values[:count], values[count:]
        min_profit = numpy.zeros_like(values[:1]) + self.prices.min_profit
        # An item that repeats the one below has an increase of exactly 0, and so the same fee.
        increases = own_value - numpy.concatenate([min_profit, value_below])
        return self._replace(fee=numpy.cumsum(increases, axis=0))

    def value(self, xi: Values, served: Values) -> Values:
        """V(K, ξ) of each item to the types `xi`, given `served`, which is L(K − ξ)."""
        used = Usage(_numpy_of(served).minimum(xi, self.reservation), served, self.reservation)
        return device_value(self.prices, self.db_bears_risk, used)

    def device_profit(self, xi: Values, served: Values) -> Values:
        """V − P of each item. It is −∞ where K repeats the item before, so nobody takes that."""
        numpy = _numpy_of(served)
        before = numpy.concatenate([self.reservation[:1] - numpy.inf, self.reservation[:-1]])
        profit = self.value(xi, served) - self.fee
        return numpy.where(self.reservation == before, -numpy.inf, profit)

    def slack(self) -> Values:
        """The rounding error that a device's profit from each item may have."""
        return self.tie * (self.prices.r * self.reservation + abs(self.fee))

    def favourite(self, xi: Values, served: Values) -> Values:
        """The index of the item that each type takes, or −1 if the type declines.

        A type takes the item that leaves it most, unless that is less than `min_profit`. Of items
        that tie within their slack it takes the largest, and in a tie with declining it accepts.
        """
        numpy, profit, slack = _numpy_of(served), self.device_profit(xi, served), self.slack()
        to_beat = numpy.maximum((profit - slack).max(axis=0, keepdims=True), self.prices.min_profit)
        sizes = numpy.where(profit + slack >= to_beat, self.reservation, -1)
        return numpy.where(sizes.max(axis=0) < 0, -1, sizes.argmax(axis=0))

    def profits(self, share: Values, used: Usage) -> Profits:
        """The expected profits, from each item's share and the expected usage over all types."""
        network = network_profit(self.prices, used)
        fees = (share * self.fee).sum(axis=0, keepdims=True)
        device = device_value(self.prices, self.db_bears_risk, used) - fees
        return Profits(network - device, device, network)


def round_fees_down(fee: Values, step: float) -> Values:
    """The highest fees, rounded to multiples of `step`. Here items lie along the last axis.

    The first fee, and each increase from one fee to the next, is rounded down. An increase that was
    rounded up would lose the item's lowest types. This way every type keeps its item or takes a
    larger one. With a step of 1, the fees 4.9 and 8.1 become 4 and 4 + 3 = 7.
    """
    numpy = _numpy_of(fee)
    increases = numpy.diff(fee, prepend=numpy.zeros_like(fee[..., :1])) / step
    # An increase that is whole but for rounding stays whole. The slack for ties covers the excess.
    noise = 2 * np.finfo(fee.dtype).eps * abs(fee) / step
    steps = numpy.cumsum(numpy.floor(increases + numpy.minimum(noise, 0.5)), axis=-1)
    # 1256/100 is the float that prints as 12.56, and 1256·0.01 need not be. So the step is written
    # as a whole number times a power of ten. Powers of ten up to 10²² are exact in float64.
    digits, _, exponent = f"{step:.14e}".replace(".", "").partition("e")
    whole = digits.rstrip("0")
    power = int(exponent) - len(whole) + 1
    return steps * float(whole) / 10.0**-power if -22 <= power < 0 else steps * step


def _numpy_of(values: Values) -> Any:
    return np if isinstance(values, np.ndarray | np.generic) else jnp
