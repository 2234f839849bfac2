"""One price list before the types of a log: who takes what, and what they use."""

import numpy as np

from jaxcontract.lists.offer import Offer
from jaxcontract.logs.log import Periods
from jaxcontract.logs.tally import Floats, Places
from jaxcontract.model.profits import Usage

_ROWS_AT_ONCE = 2**16


def play(offer: Offer, periods: Periods, *, is_paired: bool) -> dict[str, Floats]:
    """The profits and `declined` as means over all periods, and each item's share and types.

    If the demands `is_paired`, each row's type meets that row's own burst. Otherwise every type
    meets every burst, as if the two were independent.
    """
    types, firsts = periods.types, _first_places(offer, periods)
    below = types.below[firsts]
    share = np.diff(below) / len(periods)
    sums = (_used_in_rows if is_paired else _used_in_expectation)(offer, periods, firsts)
    scheduled, bursty = sums / len(periods)
    used = Usage(scheduled, bursty, share @ offer.reservation)
    lowest, highest = (
        np.where(share > 0, types.values.take(places, mode="clip"), np.nan)
        for places in (firsts[:-1], firsts[1:] - 1)
    )
    profits = {
        name: np.squeeze(each) for name, each in offer.earnings(share, used)._asdict().items()
    }
    ranges = {"lowest_type": lowest, "highest_type": highest}
    return profits | ranges | {"share": share, "declined": below[0] / len(periods)}


def _first_places(offer: Offer, periods: Periods) -> Places:
    """For each item, the place of the first type that takes it or a later one, and then the end.

    A higher type never prefers a smaller item, so bisection finds them.
    """
    types, items = periods.types.values, np.arange(len(offer.fee))
    offer = offer._replace(reservation=offer.reservation[:, None], fee=offer.fee[:, None])
    low, high = np.zeros_like(items), np.full_like(items, len(types))
    while (is_open := low < high).any():
        middle = np.minimum((low + high) // 2, len(types) - 1)
        xi = types[middle]
        has_reached = offer.favourite(xi, periods.bursts.served(offer.reservation - xi)) >= items
        high = np.where(is_open & has_reached, middle, high)
        low = np.where(is_open & ~has_reached, middle + 1, low)
    return np.maximum.accumulate(np.append(low, len(types)))


def _used_in_expectation(offer: Offer, periods: Periods, firsts: Places) -> Floats:
    """The sums over all rows of scheduled and of bursty demand served."""
    types, sums = periods.types, np.zeros(2)
    for reservation, first, end in zip(offer.reservation, firsts, firsts[1:], strict=False):
        for start in range(first, end, _ROWS_AT_ONCE):
            stop = min(start + _ROWS_AT_ONCE, end)
            xi, rows = types.values[start:stop], np.diff(types.below[start : stop + 1])
            used = np.minimum(xi, reservation), periods.bursts.served(reservation - xi)
            sums += (np.array(used) * rows).sum(axis=1)
    return sums


def _used_in_rows(offer: Offer, periods: Periods, firsts: Places) -> Floats:
    """The sums over all rows of scheduled and of bursty demand served."""
    types, sums = periods.types.values, np.zeros(2)
    lowest, reservations = types[firsts[firsts < len(types)]], np.append(0, offer.reservation)
    for start in range(0, len(periods), _ROWS_AT_ONCE):
        rows = periods[start : start + _ROWS_AT_ONCE]
        reserved = reservations[lowest.searchsorted(rows.scheduled, "right")]
        subscribed = np.minimum(reserved, rows.scheduled)
        sums += subscribed.sum(), np.minimum(reserved - subscribed, rows.bursty).sum()
    return sums
