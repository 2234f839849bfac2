"""What is odd in one series of demand. Each test is strict, since a false alarm is a fault too.

Each returns the places of the cells concerned, which are none for an ordinary series.
"""

import math

import numpy as np

from jaxcontract.logs.log import Periods
from jaxcontract.logs.tally import Floats, Places, Tally

_NONE = np.zeros(0, np.intp)
_LEAST_ROWS = 20
_CODES = (*(10.0**n - 1 for n in range(3, 16)), 999.9, 9999.9, 32767, 65535, 2**31 - 1, 2**32 - 1)
"""Values with which instruments mark a failure."""


def wild_values(demand: Floats, tally: Tally) -> Places:
    """Those above a gap that the tail below them cannot explain, however long that tail is."""
    for count in range(1, min(len(tally) - 1, 6)):
        lowest, usual, rows = (
            tally.values[-count],
            tally.values[-count - 1],
            tally.below[-count - 1],
        )
        wild = tally.rows - rows
        if lowest in _CODES and lowest > 2 * usual > 0 and wild < rows:
            return np.flatnonzero(demand >= lowest)
        if lowest < 5 * usual or rows < _LEAST_ROWS or wild > max(tally.rows / 50, 1):
            continue
        # Hill's estimate of the tail's index. In such a tail, gaps of logarithms are exponential.
        ranks = rows - 1 - np.arange(min(rows // 2, 40))
        logs = np.log(tally.values[tally.below.searchsorted(ranks, "right") - 1] + tally.resolution)
        index = max((logs - logs[-1]).mean(), 0.1)
        if count * (math.log(lowest) - logs[0]) > max(12 * index, count * math.log(5)):
            return np.flatnonzero(demand >= lowest)
    return _NONE


def outages(demand: Floats, tally: Tally) -> Places:
    """One or two rows near 0, far below all others. They would set the lower bound of the types."""
    for count in (1, 2) if tally.rows >= 2 * _LEAST_ROWS and len(tally) > 10 else ():
        highest, usual, rows = tally.values[count - 1], tally.values[count], tally.below[count]
        ranks = [rows + 10, tally.rows // 6, tally.rows // 2]
        tenth, lower, middle = tally.values[tally.below.searchsorted(ranks, "right") - 1]
        # A bell's own tail reaches 0 now and then, unless that is many deviations away.
        spacings = 1.25 if middle - highest > 5.5 * (middle - lower) else 2.5
        is_apart = usual - highest > max(spacings * (tenth - usual), 8 * tally.resolution)
        if rows <= max(2, tally.rows / 200) and highest <= usual / 10 and is_apart:
            return np.flatnonzero(demand <= highest)
    return _NONE


def running_total(demand: Floats, tally: Tally) -> Places:
    """The first row of a series that never falls, unless a meter is set back."""
    for some in (demand[:4096], demand):
        falls, rises = np.flatnonzero(some[1:] < some[:-1]), np.count_nonzero(some[1:] > some[:-1])
        if len(falls) > rises / 20 or (some[falls + 1] > some[falls] / 2).any():
            return _NONE
    return np.zeros(int(rises >= 15), np.intp)


def stuck_run(demand: Floats, tally: Tally) -> Places:
    """The longest run of one value, if neither that value's other runs nor its time explain it."""
    is_same = window = demand[1:] == demand[:-1]
    for step in (1, 2, 2):
        window = window[step:] & window[:-step]
    if len(demand) < _LEAST_ROWS or not window.any():  # no seven rows are alike
        return _NONE
    starts = np.flatnonzero(np.append(True, ~is_same))
    lengths = np.diff(starts, append=len(demand))
    start, length = int(starts[lengths.argmax()]), int(lengths.max())
    others = np.delete(lengths, lengths.argmax())
    if len(others) < 10:
        return _NONE
    own = np.delete(
        lengths[demand[starts] == demand[start]],
        starts[demand[starts] == demand[start]].searchsorted(start),
    )
    beside = np.append(demand[max(start - length, 0) : start], demand[start + length :][:length])
    # The chance that a row is like the one before, by the highest of three estimates.
    chance = max(
        (own.sum() - len(own)) / (own.sum() + 1),
        1 - len(others) / (others.sum() + 1),
        np.mean(beside == demand[start]),
    )
    is_rare = (length - 1) * math.log(chance) + math.log(len(demand)) < math.log(1e-7)
    return (
        start + np.arange(length)
        if is_rare and length > 3 * np.sort(others)[-min(3, len(others))]
        else _NONE
    )


def thousands(demand: Floats, tally: Tally) -> Places:
    """Values such as 1.058 among whole numbers such as 936, far above them."""
    if tally.values[-1] >= 1000 or len(tally) > 10**6:
        return _NONE
    values, rows = tally.values, np.diff(tally.below)
    is_whole = values % 1 == 0
    dotted, whole = values[~is_whole], values[is_whole & (values >= 100)]
    if not (len(dotted) and len(whole)) or dotted[0] < 1:
        return _NONE
    has_three_digits = np.allclose(dotted * 1000, (dotted * 1000).round(), 0, 1e-6)
    are_common = rows[is_whole & (values >= 100)].sum() > tally.rows / 200
    if (
        has_three_digits
        and are_common
        and (dotted * 10 % 1 > 1e-6).any()
        and np.median(whole) > 10 * np.median(dotted)
    ):
        return np.flatnonzero(demand % 1)
    return _NONE


def giant_row(periods: Periods) -> Places:
    """One that holds a third of both demands, as a total that nothing else gave away does."""
    row, tally = int(periods.scheduled.argmax()), periods.tally("scheduled")
    is_giant = all(3 * each[row] > each.sum() for each in (periods.scheduled, periods.bursty))
    is_coarse = len(tally) < _LEAST_ROWS / 2  # among a few small counts, that comes by chance
    return np.array([row]) if is_giant and len(periods) >= _LEAST_ROWS and not is_coarse else _NONE
