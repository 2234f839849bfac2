"""The rules of a price list: a device's choice, the fees that follow from it, and the earnings.

They hold for any demand, continuous or discrete, and work on NumPy's arrays as on JAX's. Items lie
along the first axis, and all further axes broadcast.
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
Served = Callable[[Values], Values]
"""L, the bursty demand that margins of any sign are expected to serve."""


class Earnings(NamedTuple):
    """Expectations over all types, in which a device that declines counts as 0."""

    db_profit: Values
    wsd_profit: Values
    network_profit: Values


class Offer(NamedTuple):
    """A price list at some prices. Its items rise in K, and of equal K the cheapest is first."""

    reservation: Values
    fee: Values
    tie: Number
    """As for a `PriceList`."""
    prices: Market
    """Its demand is not used."""
    db_bears_risk: Flag

    def value(self, xi: Values, served: Values) -> Values:
        """V of each item to the types `xi`, where it serves this much bursty demand."""
        used = Usage(_numpy_of(served).minimum(xi, self.reservation), served, self.reservation)
        return device_value(self.prices, self.db_bears_risk, used)

    def slack(self) -> Values:
        """For each item, the rounding error that a device's profit from it may have."""
        return self.tie * (self.prices.r * self.reservation + abs(self.fee))

    def kept(self, xi: Values, served: Values) -> Values:
        """A device's profit from each item, or −∞ if the item before has the same K."""
        numpy = _numpy_of(served)
        before = numpy.concatenate([self.reservation[:1] - numpy.inf, self.reservation[:-1]])
        profit = self.value(xi, served) - self.fee
        return numpy.where(self.reservation == before, -numpy.inf, profit)

    def favourite(self, xi: Values, served: Values) -> Values:
        """The place of the item that each type takes, or −1 if it declines.

        It takes the item that leaves it most, unless that is less than `min_profit`. Of items that
        tie within their slack it takes the largest, and in a tie with declining it accepts.
        """
        numpy, kept, slack = _numpy_of(served), self.kept(xi, served), self.slack()
        to_beat = numpy.maximum((kept - slack).max(axis=0, keepdims=True), self.prices.min_profit)
        sizes = numpy.where(kept + slack >= to_beat, self.reservation, -1)
        return numpy.where(sizes.max(axis=0) < 0, -1, sizes.argmax(axis=0))

    def priced(self, lowest: Values, served: Served) -> Self:
        """With the highest fees at which each item is taken from its `lowest` type on.

        The first of those types keeps `min_profit`, and each later one gains nothing over the item
        below.
        """
        numpy, count = _numpy_of(self.reservation), len(self.reservation)
        # Each item at its own lowest type, and then each but the last at the next one's.
        types = numpy.concatenate([lowest, lowest[1:]])
        sizes = numpy.concatenate([self.reservation, self.reservation[:-1]])
        values = self._replace(reservation=sizes).value(types, served(sizes - types))
        owed = numpy.zeros_like(values[:1]) + self.prices.min_profit
        increases = values[:count] - numpy.concatenate([owed, values[count:]])
        # An item that repeats the one before costs the same, to the last digit.
        return self._replace(fee=numpy.cumsum(increases, axis=0))

    def earnings(self, share: Values, used: Usage) -> Earnings:
        """From each item's share of the types, and the usage that is expected over all of them."""
        network = network_profit(self.prices, used)
        fees = (share * self.fee).sum(axis=0, keepdims=True)
        device = device_value(self.prices, self.db_bears_risk, used) - fees
        return Earnings(network - device, device, network)


def in_whole_steps(fee: Values, step: float) -> Values:
    """Fees that can be published, from the highest ones. Here items lie along the last axis.

    The highest fees leave each item's lowest type just willing, so a fee that is rounded up would
    lose it. Each increase of the fee is rounded down instead, from 0 upwards. Every type then keeps
    its item or takes a larger one.
    """
    numpy = _numpy_of(fee)
    increases = numpy.diff(fee, prepend=numpy.zeros_like(fee[..., :1])) / step
    # An increase that is whole but for rounding stays whole. The slack for ties covers that.
    noise = 2 * np.finfo(fee.dtype).eps * abs(fee) / step
    steps = numpy.cumsum(numpy.floor(increases + numpy.minimum(noise, 0.5)), axis=-1)
    # 1256/100 is the number that prints as 12.56, and 1256·0.01 need not be.
    digits, _, exponent = f"{step:.14e}".replace(".", "").partition("e")
    whole = digits.rstrip("0")
    power = int(exponent) - len(whole) + 1
    return steps * float(whole) / 10.0**-power if -22 <= power < 0 else steps * step


def _numpy_of(values: Values) -> Any:
    return np if isinstance(values, np.ndarray | np.generic) else jnp
