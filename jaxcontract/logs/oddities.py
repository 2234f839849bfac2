"""Tests for what is odd in one series of demand. Each is strict, as a false alarm is a fault too.

A test takes a group's `demand` in the order of time, and perhaps the `tally` of the same values.
It returns the positions of the periods concerned, of which an ordinary series has none.
"""

import math

import numpy as np

from jaxcontract.logs.log import Periods
from jaxcontract.logs.tally import Floats, IndexArray, Tally

_NOTHING_ODD = np.zeros(0, np.intp)
"""The positions that a test returns for an ordinary series."""
_LEAST_ROWS = 20
"""Fewer rows than this do not show what is usual."""
_FAILURE_CODES = (
    *(10.0**digits - 1 for digits in range(3, 16)),
    *(999.9, 9999.9),
    *(2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1),
)
"""Values with which instruments mark a failure: rows of nines, and the limits of integer types."""


def wild_values(demand: Floats, tally: Tally) -> IndexArray:
    """The periods above a gap that the tail below it cannot explain, however heavy that tail is.

    Up to five distinct values may lie above the gap. A code of failure needs a smaller gap.
    """
    for count in range(1, min(len(tally) - 1, 6)):
        above_gap, below_gap = tally.values[-count], tally.values[-count - 1]
        usual_rows = tally.below[-count - 1]
        wild_rows = tally.rows - usual_rows
        if above_gap in _FAILURE_CODES and above_gap > 2 * below_gap > 0 and wild_rows < usual_rows:
            return np.flatnonzero(demand >= above_gap)
        are_many = wild_rows > max(tally.rows / 50, 1)
        if above_gap < 5 * below_gap or usual_rows < _LEAST_ROWS or are_many:
            continue
        # Hill's estimate of the tail's index. In such a tail, gaps of logarithms are exponential.
        tail_ranks = usual_rows - 1 - np.arange(min(usual_rows // 2, 40))
        log_tail = np.log(tally.values[tally.index_at_rank(tail_ranks)] + tally.resolution)
        tail_index = max((log_tail - log_tail[-1]).mean(), 0.1)
        log_gap = math.log(above_gap) - log_tail[0]
        if count * log_gap > max(12 * tail_index, count * math.log(5)):
            return np.flatnonzero(demand >= above_gap)
    return _NOTHING_ODD


def outages(demand: Floats, tally: Tally) -> IndexArray:
    """The rare periods with one or two values near 0, far below all others.

    In scheduled demand they would set the lower bound of the types.
    """
    if tally.rows < 2 * _LEAST_ROWS or len(tally) <= 10:
        return _NOTHING_ODD
    for count in (1, 2):
        below_gap, above_gap = tally.values[count - 1], tally.values[count]
        low_rows = tally.below[count]
        ranks = [low_rows + 10, tally.rows // 6, tally.rows // 2]
        ten_rows_up, lower_sextile, median = tally.values[tally.index_at_rank(ranks)]
        # A bell's own tail reaches 0 now and then, unless that is many deviations away.
        deviation = median - lower_sextile
        factor = 1.25 if median - below_gap > 5.5 * deviation else 2.5
        least_gap = max(factor * (ten_rows_up - above_gap), 8 * tally.resolution)
        is_rare = low_rows <= max(2, tally.rows / 200)
        if is_rare and below_gap <= above_gap / 10 and above_gap - below_gap > least_gap:
            return np.flatnonzero(demand <= below_gap)
    return _NOTHING_ODD


def running_total(demand: Floats) -> IndexArray:
    """The first period of a series that keeps rising, and falls only where a meter is set back."""
    for series in (demand[:4096], demand):  # its start already clears nearly every long series
        falls = np.flatnonzero(series[1:] < series[:-1])
        rises = np.count_nonzero(series[1:] > series[:-1])
        if len(falls) > rises / 20 or (series[falls + 1] > series[falls] / 2).any():
            return _NOTHING_ODD
    return np.array([0]) if rises >= 15 else _NOTHING_ODD


def stuck_run(demand: Floats) -> IndexArray:
    """The periods of the longest run of one value, if that run is far too long to be chance."""
    is_repeat = demand[1:] == demand[:-1]
    starts_seven_equal = is_repeat
    for shift in (1, 2, 2):
        starts_seven_equal = starts_seven_equal[shift:] & starts_seven_equal[:-shift]
    if len(demand) < _LEAST_ROWS or not starts_seven_equal.any():
        return _NOTHING_ODD

    starts = np.flatnonzero(np.append(True, ~is_repeat))
    lengths = np.diff(starts, append=len(demand))
    longest = lengths.argmax()
    start, length = int(starts[longest]), int(lengths[longest])
    value = demand[start]
    other_runs = np.delete(lengths, longest)
    if len(other_runs) < 10:
        return _NOTHING_ODD
    other_runs_of_value = other_runs[np.delete(demand[starts], longest) == value]
    neighbours = np.append(
        demand[max(start - length, 0) : start], demand[start + length :][:length]
    )
    # The chance that a row repeats the one before is the highest of three estimates: from the other
    # runs of this value, from all other runs, and from the rows around this run.
    chance = max(
        (other_runs_of_value.sum() - len(other_runs_of_value)) / (other_runs_of_value.sum() + 1),
        1 - len(other_runs) / (other_runs.sum() + 1),
        np.mean(neighbours == value),
    )
    log_expected_runs = (length - 1) * math.log(chance) + math.log(len(demand))
    if log_expected_runs < math.log(1e-7) and length > 3 * np.sort(other_runs)[-3]:
        return start + np.arange(length)
    return _NOTHING_ODD


def dotted_thousands(demand: Floats, tally: Tally) -> IndexArray:
    """The periods with values such as 1.058 among far larger whole numbers such as 936.

    The dot then probably separates thousands.
    """
    if tally.values[-1] >= 1000 or len(tally) > 10**6:
        return _NOTHING_ODD
    is_whole = tally.values % 1 == 0
    is_hundreds = is_whole & (tally.values >= 100)
    dotted, hundreds = tally.values[~is_whole], tally.values[is_hundreds]
    if not (len(dotted) and len(hundreds)) or dotted[0] < 1:
        return _NOTHING_ODD
    fit_three_decimals = np.allclose(dotted * 1000, (dotted * 1000).round(), rtol=0, atol=1e-6)
    need_several_decimals = (dotted * 10 % 1 > 1e-6).any()
    are_hundreds_common = np.diff(tally.below)[is_hundreds].sum() > tally.rows / 200
    are_far_apart = np.median(hundreds) > 10 * np.median(dotted)
    if fit_three_decimals and need_several_decimals and are_hundreds_common and are_far_apart:
        return np.flatnonzero(demand % 1)
    return _NOTHING_ODD


def giant_row(periods: Periods) -> IndexArray:
    """The period that holds over a third of both demands, as an unmarked row of totals does."""
    # Among a few small counts, such a row comes by chance.
    if len(periods) < _LEAST_ROWS or len(periods.types) < _LEAST_ROWS / 2:
        return _NOTHING_ODD
    row = int(periods.scheduled.argmax())
    is_giant = all(3 * demand[row] > demand.sum() for demand in (periods.scheduled, periods.bursty))
    return np.array([row]) if is_giant else _NOTHING_ODD
