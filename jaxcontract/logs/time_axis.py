"""A log's column of times: finding it, sorting rows by it, and seeing gaps and repeats in it."""

import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.logs.log import GroupRows, table_rows
from jaxcontract.logs.tally import IndexArray
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import quoted
from jaxcontract.tables.cells import Cells, find_column
from jaxcontract.tables.times import Times, has_dates, readings

_HOUR = np.timedelta64(1, "h")
_DAY = 24 * _HOUR
_WEEK = 7 * _DAY
_STEADY_GAPS = 12
"""This many equal gaps in a row show the length of a period."""
_GAP_TOLERANCE = 0.15
"""Gaps that differ by under this share count as equal, as months do, or days in summer time."""
_SAMPLED_GAPS = 4096
"""The length of a period is estimated from at most this many gaps."""
_MOST_MISSING = 2**20
"""Times that would lack more periods than this are not taken to be periodic at all."""


class TimeAxis(NamedTuple):
    """The column that orders a log's rows. Its arrays have an entry for each row of the table.

    A row whose time is blank or unreadable takes the time of the row before.
    """

    column: int
    """The index of the column in the table."""
    sort_keys: np.ndarray
    """The instants or plain numbers by which the rows are sorted."""
    times: np.ndarray | None = None
    """The times on the local clock, or None if the column tells no more than an order."""
    is_known: np.ndarray | None = None
    """A mask of the rows whose own cell holds a time, or None if all do."""

    def is_in_order(self, rows: GroupRows) -> bool:
        """Whether the times of these rows never fall, except where the clocks were set back."""
        keys = self.sort_keys[rows]
        falls = 1 + np.flatnonzero(keys[1:] < keys[:-1])
        if self.times is not None and len(falls) < 100:
            is_short = keys[falls - 1] - keys[falls] < _HOUR
            falls = falls[~(is_short & _is_change_of_clock(self.times[rows][falls]))]
        return not len(falls)

    def sort(self, rows: GroupRows) -> IndexArray:
        """The numbers of these rows in the order of time. Rows of equal time keep their order."""
        return table_rows(rows, np.argsort(self.sort_keys[rows], kind="stable"))


def find_time_axis(
    cells: Cells, time: str | bool | None, used_columns: Collection[int]
) -> TimeAxis | None:
    """Find the column that orders a log, or return None if the table's own order must do.

    Args:
        cells: The whole table.
        time: The name of a column of dates or numbers, False for no column, or None for the only
            column of dates.
        used_columns: The indices of the columns of demands and groups, which are passed over
            unless `time` names one.
    """
    if time is False:
        return None
    if isinstance(time, str):
        column = find_column(cells, time, "the time")[0]
        is_dated = has_dates(cells.columns[column])
    else:
        dated_columns = [
            column
            for column, values in enumerate(cells.columns)
            if column not in used_columns and has_dates(values, least_filled=0.5)
        ]
        if len(dated_columns) != 1:
            _warn_if_newest_first(cells, dated_columns)
            return None
        column, is_dated = dated_columns[0], True

    candidates = readings(cells.columns[column]) if is_dated else []
    candidates = [times for times in candidates if not np.isnat(times.instants).all()]
    if not candidates:
        return _axis_of_numbers(cells, column) if isinstance(time, str) else None
    return _axis_of_dates(cells, column, candidates, may_be_constant=time is not None)


def _warn_if_newest_first(cells: Cells, dated_columns: Collection[int]) -> None:
    """Warn if the dates fall in each of several columns, since none of them will sort the log."""
    series = [
        times.instants for column in dated_columns for times in readings(cells.columns[column])
    ]
    if series and all((each[1:] <= each[:-1]).all() and each[-1] < each[0] for each in series):
        warnings.warn(
            f"{cells.source} seems to be newest first, but has several columns of dates. Name the "
            "one to sort by with --time (time= in Python).",
            stacklevel=4,
        )


def _axis_of_dates(
    cells: Cells, column: int, candidates: list[Times], *, may_be_constant: bool
) -> TimeAxis | None:
    """The axis that a column of dates makes, or None if it gives no certain order.

    The `candidates` are the ways to read the column: one, or two if a day can be taken for a
    month. Of two that put the rows in the same order, the one with the steadier gaps is taken.
    """
    is_toss_up = False
    if len(candidates) > 1:
        first, second = candidates
        order = np.argsort(first.instants, kind="stable")
        if not np.array_equal(order, np.argsort(second.instants, kind="stable")):
            name = quoted(cells.headers[column].strip() or "the index")
            warnings.warn(
                f"{cells.source}: the dates of {name} may have the day or the month first, and the "
                "two give different orders. So the rows stay in the file's order. Write dates as "
                "2025-03-01, or pass --no-time (time=False in Python) if that order is right.",
                stacklevel=4,
            )
            return None
        # Nothing tells the first days of twelve months from the first twelve days of January.
        excess = _count_gap_lengths(first) - _count_gap_lengths(second)
        is_toss_up = excess == 0 and not np.array_equal(first, second)
        candidates = [second if excess > 0 else first]

    instants, on_the_clock = candidates[0]
    if not may_be_constant and instants[0] == instants[-1] and (instants == instants[0]).all():
        return None  # such as the day of the export
    is_known = ~np.isnat(instants)
    if is_known.all():
        return TimeAxis(column, instants, None if is_toss_up else on_the_clock)
    first_known = is_known.argmax()
    last_known = np.maximum.accumulate(np.where(is_known, np.arange(len(is_known)), first_known))
    return TimeAxis(column, instants[last_known], on_the_clock[last_known], is_known)


def _count_gap_lengths(times: Times) -> int:
    """The number of clearly different lengths among the gaps between the distinct times."""
    gaps = np.diff(np.unique(times.instants[~np.isnat(times.instants)])) / _DAY
    return len(np.unique(np.round(np.log(gaps) / _GAP_TOLERANCE / 2)))


def _axis_of_numbers(cells: Cells, column: int) -> TimeAxis:
    """The axis that a column of numbers or durations makes. Any other cell is an `InputError`."""
    values = cells.columns[column]
    given = pd.Series(values) if isinstance(values, list) else values.to_pandas()
    is_duration = not isinstance(values, list) and pa.types.is_duration(values.type)
    numbers = given.dt.total_seconds() if is_duration else pd.to_numeric(given, errors="coerce")
    if numbers.isna().any():
        row = int(numbers.isna().argmax())
        raise InputError(
            f"{cells.source}, {cells.locate(row, column)}: {quoted(given[row])} is neither a date "
            "nor a number, so it cannot order the periods. Write dates as 2025-03-01 12:00."
        )
    return TimeAxis(column, numbers.to_numpy())


def find_repeats(times: np.ndarray) -> IndexArray:
    """The positions at which sorted times equal the time before.

    Repeats in an hour when clocks change do not count, as long as they are few.
    """
    repeats = 1 + np.flatnonzero(times[1:] == times[:-1])
    is_excused = _is_change_of_clock(times[repeats])
    return repeats[~is_excused] if is_excused.sum() < len(times) / 100 + 2 else repeats


class Irregularities(NamedTuple):
    """How a group's times depart from even spacing. At least one of the two arrays is empty."""

    change: IndexArray
    """The position of the first row from which on periods have another length, if there is one."""
    missing: np.ndarray
    """The times at which periods are missing. Regular gaps, such as weekends, do not count."""


def find_irregularities(times: np.ndarray) -> Irregularities:
    """Look for a change in the length of a period, or else for missing periods, in sorted times."""
    regular = Irregularities(np.zeros(0, np.intp), times[:0])
    gaps = np.diff(times)
    if len(gaps) < _STEADY_GAPS or (gaps == gaps[0]).all():
        return regular
    before_gap = np.flatnonzero(gaps > np.timedelta64(0, "us"))
    if len(before_gap) < _STEADY_GAPS:
        return regular
    lengths = gaps[before_gap].view(np.int64)  # in microseconds

    # The length has changed if one long run of equal gaps differs from the first such run.
    run_starts = np.flatnonzero(np.abs(np.diff(lengths, prepend=0)) > _GAP_TOLERANCE * lengths)
    steady = run_starts[np.diff(run_starts, append=len(lengths)) >= _STEADY_GAPS]
    changed = steady[np.abs(lengths[steady] / lengths[steady[:1]] - 1) > 2 * _GAP_TOLERANCE]
    if len(changed):
        return regular._replace(change=before_gap[changed[:1]])
    return regular._replace(missing=_missing_times(times, before_gap, lengths))


def _missing_times(times: np.ndarray, before_gap: IndexArray, lengths: np.ndarray) -> np.ndarray:
    """The times of the periods that would fill the gaps which are several periods long.

    The gaps start at `times[before_gap]`, and have these `lengths` in microseconds.
    """
    typical = np.quantile(lengths[:: len(lengths) // _SAMPLED_GAPS + 1], 0.25, method="lower")
    near_typical = lengths[np.abs(lengths - typical) < _GAP_TOLERANCE * typical]
    period = int(np.median(near_typical[:_SAMPLED_GAPS]))
    unusual = np.flatnonzero(np.abs(lengths - period) > _GAP_TOLERANCE * period)
    multiples = lengths[unusual] / period
    is_whole = np.abs(multiples - multiples.round()) < 2 * _GAP_TOLERANCE
    counts = (multiples.round().astype(int) - 1).clip(min=0) * is_whole
    if (~is_whole).sum() > len(lengths) / 10 or counts.sum() > _MOST_MISSING:
        return times[:0]  # these are times of events, or of visits now and then

    # A gap that lacks n periods lacks those that are 1, …, n periods after its start.
    offsets = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    step = np.timedelta64(period, "us")
    missing = np.repeat(times[before_gap[unusual]], counts) + offsets * step
    if step > 2 * _DAY or not len(missing):
        return missing
    return missing[~_is_regular_gap(missing, times, step)]


def _is_regular_gap(missing: np.ndarray, times: np.ndarray, period: np.timedelta64) -> np.ndarray:
    """A mask of the missing times that never have a row: weekends, nights, an hour of spring.

    A time is excused if no row falls on its day of the week, its time of day, or its time of the
    week, provided that the log is long enough to show that.
    """
    is_regular = _is_change_of_clock(missing)
    span, epoch = times[-1] - times[0], np.datetime64(0, "D")
    for cycle, slot in ((_WEEK, _DAY), (_DAY, period), (_WEEK, period)):
        cycles_needed = 1 if slot == _DAY else 2
        if span > cycle * cycles_needed and slot < cycle:
            slots_seen = (times - epoch) % cycle // slot
            is_regular |= ~np.isin((missing - epoch) % cycle // slot, slots_seen)
    return is_regular


def _is_change_of_clock(times: np.ndarray) -> np.ndarray:
    """A mask of the times in the small hours of a spring or autumn Sunday, when clocks change."""
    days = times.astype("datetime64[D]")
    is_sunday = days.view(np.int64) % 7 == 3  # day 0 was a Thursday
    month = times.astype("datetime64[M]").view(np.int64) % 12 + 1
    hour = (times - days) // _HOUR
    return is_sunday & (hour >= 1) & (hour <= 3) & np.isin(month, (3, 4, 9, 10, 11))
