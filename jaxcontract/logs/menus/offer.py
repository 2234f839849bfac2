"""One price list before the types of a log: who takes what, and what that earns."""

from typing import NamedTuple, Self

import numpy as np

from jaxcontract.logs.log import Periods
from jaxcontract.logs.tally import Floats, Places
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.numerics.pytree import PyTree

TIE, TIE_IN_A_TABLE = 1e-11, 1e-9
"""The share of an item's money that counts as rounding. A spreadsheet may keep only ten digits."""
_ROWS_AT_ONCE = 2**16


class Earnings(NamedTuple):
    """Means over all periods, in which a device that declines counts as 0."""

    db_profit: float
    wsd_profit: float
    network_profit: float
    share: Floats
    """Of the periods, for each item."""
    lowest_type: Floats
    highest_type: Floats
    declined: float


class Offer(NamedTuple):
    """Items in the order in which they win ties: by K, and of equal K the cheapest last."""

    reservation: Floats
    fee: Floats
    prices: Market
    db_bears_risk: bool
    periods: Periods
    """The device expects their bursts."""
    tie: float = TIE

    @classmethod
    def priced(
        cls,
        lowest: Floats,
        reservation: Floats,
        prices: Market,
        db_bears_risk: bool,
        periods: Periods,
    ) -> Self:
        """With the highest fees at which each item's `lowest` type takes it."""
        free = cls(reservation, np.zeros_like(reservation), prices, db_bears_risk, periods)
        own, next_type = free.value(lowest, reservation), free.value(lowest[1:], reservation[:-1])
        rents = np.cumsum(np.append(prices.min_profit, next_type - own[:-1]))
        return free._replace(fee=own - rents)

    def value(self, xi: Floats, reservation: Floats) -> Floats:
        """V."""
        return np.asarray(device_value(self.prices, self.db_bears_risk, self._use(xi, reservation)))

    def favourite(self, xi: Floats) -> Places:
        """The item that each type takes, or −1 if it declines."""
        kept = self.value(xi[:, None], self.reservation) - self.fee
        slack = self.tie * (float(self.prices.r) * self.reservation + np.abs(self.fee))
        enough = np.maximum((kept - slack).max(axis=1), float(self.prices.min_profit))
        is_good = kept + slack >= enough[:, None]
        return np.where(is_good, np.arange(len(self.fee)), -1).max(axis=1)

    def firsts(self) -> Places:
        """For each item, the place of the first type that takes it or a later one, and the end.

        A higher type never prefers a smaller item, so bisection finds them.
        """
        types, items = self.periods.types.values, np.arange(len(self.fee))
        low, high = np.zeros_like(items), np.full_like(items, len(types))
        while (is_open := low < high).any():
            middle = np.minimum((low + high) // 2, len(types) - 1)
            has_reached = self.favourite(types[middle]) >= items
            high = np.where(is_open & has_reached, middle, high)
            low = np.where(is_open & ~has_reached, middle + 1, low)
        return np.maximum.accumulate(np.append(low, len(types)))

    def expected(self, firsts: Places) -> Earnings:
        """When every type meets every burst, as if the two were independent."""
        types, sums = self.periods.types, np.zeros(2)
        for reservation, first, end in zip(self.reservation, firsts, firsts[1:], strict=False):
            for start in range(first, end, _ROWS_AT_ONCE):
                stop = min(start + _ROWS_AT_ONCE, end)
                used = self._use(types.values[start:stop], reservation)
                sums += (np.array(used[:2]) * np.diff(types.below[start : stop + 1])).sum(axis=1)
        return self._earnings(firsts, sums)

    def realised(self, firsts: Places) -> Earnings:
        """When each row's type meets that row's own burst."""
        types, sums = self.periods.types.values, np.zeros(2)
        lowest = types[firsts[firsts < len(types)]]
        reservations = np.append(0, self.reservation)
        for start in range(0, len(self.periods), _ROWS_AT_ONCE):
            rows = self.periods[start : start + _ROWS_AT_ONCE]
            reserved = reservations[lowest.searchsorted(rows.scheduled, "right")]
            subscribed = np.minimum(reserved, rows.scheduled)
            sums += subscribed.sum(), np.minimum(reserved - subscribed, rows.bursty).sum()
        return self._earnings(firsts, sums)

    def _use(self, xi: Floats, reservation: Floats) -> Usage:
        served = self.periods.bursts.served(reservation - xi)
        parts: PyTree = np.minimum(xi, reservation), served, reservation
        return Usage(*parts)

    def _earnings(self, firsts: Places, sums: Floats) -> Earnings:
        """From the sums of scheduled and of bursty demand served."""
        rows, below = len(self.periods), self.periods.types.below[firsts]
        share, (scheduled, bursty) = np.diff(below) / rows, sums / rows
        used = Usage(scheduled, bursty, float(share @ self.reservation))
        network = float(network_profit(self.prices, used))
        kept = float(device_value(self.prices, self.db_bears_risk, used) - share @ self.fee)
        lowest, highest = (
            np.where(share > 0, self.periods.types.values.take(places, mode="clip"), np.nan)
            for places in (firsts[:-1], firsts[1:] - 1)
        )
        return Earnings(network - kept, kept, network, share, lowest, highest, below[0] / rows)
