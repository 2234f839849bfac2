"""A log's time axis: finding it, putting rows in its order, and what it shows of the periods."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.logs.tally import Places
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import quoted
from jaxcontract.tables.cells import Cells, find_column
from jaxcontract.tables.times import Times, has_dates, readings

_HOUR, _DAY, _WEEK = (np.timedelta64(each, "h") for each in (1, 24, 168))
_STEADY_GAPS = 12
"""So many equal gaps in a row show the length of a period."""
_LIKE = 0.15
"""Gaps that differ by under this share are one length, as months are, or days in summer time."""
_MOST_MISSING = 2**20


class Axis(NamedTuple):
    column: int
    """Its place among the table's."""
    order: np.ndarray
    """For each row, what it is sorted by. A row without a time has that of the row before."""
    times: np.ndarray | None
    """Those on the clock, likewise, unless the column tells no more than an order."""
    is_known: np.ndarray | None
    """Which rows have a time of their own, unless all do."""

    def sorted(self, rows: Places | slice) -> Places | None:
        """These rows in the order of time, or None if they are in it already."""
        own = self.order[rows]
        falls = 1 + np.flatnonzero(own[1:] < own[:-1])
        if self.times is not None and len(falls) < 100:
            is_short = own[falls - 1] - own[falls] < _HOUR
            falls = falls[~(is_short & _is_change_of_clock(self.times[rows][falls]))]
        if not len(falls):
            return None
        places = np.argsort(own, kind="stable")
        return places if isinstance(rows, slice) else rows[places]


def find_axis(cells: Cells, time: str | bool | None, taken: Collection[int]) -> Axis | None:
    """The column that is named, or else the only one of dates that is not `taken` for other use."""
    if time is False:
        return None
    if isinstance(time, str):
        place = find_column(cells, time, "the time")[0]
    else:
        free = (at for at in range(len(cells.columns)) if at not in taken)
        dated = [at for at in free if has_dates(cells.columns[at], least_filled=0.5)]
        if len(dated) != 1:
            _warn_if_newest_first(cells, dated)
            return None
        (place,) = dated
    column, name = cells.columns[place], quoted(cells.headers[place].strip() or "the index")
    if not has_dates(column):
        return _axis_of_numbers(cells, place)

    found = readings(column)
    if not found:
        return _axis_of_numbers(cells, place) if isinstance(time, str) else None
    if len(found) > 1:
        ranks, other_ranks = (np.argsort(each.instants, kind="stable") for each in found)
        if not np.array_equal(ranks, other_ranks):
            warnings.warn(
                f"{cells.source}: the dates of {name} may have the day or the month first, and the "
                "two give different orders. So the rows stay in the file's order. Write dates as "
                "2025-03-01, or pass --no-time (time=False in Python) if that order is right.",
                stacklevel=3,
            )
            return None
        found.sort(key=_unevenness)
    instants, on_the_clock = found[0]
    is_known = ~np.isnat(instants)
    if time is None and instants[0] == instants[-1] and (instants == instants[0]).all():
        return None  # such as the day of the export
    if is_known.all() and len(found) > 1 and _is_toss_up(*found):
        return Axis(place, instants, None, None)
    if is_known.all():
        return Axis(place, instants, on_the_clock, None)
    if not is_known.any():
        return _axis_of_numbers(cells, place) if isinstance(time, str) else None
    known = np.maximum.accumulate(np.where(is_known, np.arange(len(is_known)), is_known.argmax()))
    return Axis(place, instants[known], on_the_clock[known], is_known)


def _warn_if_newest_first(cells: Cells, dated: Sequence[int]) -> None:
    """With several columns of dates none is taken, which matters if they all fall."""
    found = [each.instants for place in dated for each in readings(cells.columns[place])]
    if found and all((each[1:] <= each[:-1]).all() and each[-1] < each[0] for each in found):
        warnings.warn(
            f"{cells.source} seems to be newest first, but has several columns of dates. Name the "
            "one to sort by with --time (time= in Python).",
            stacklevel=4,
        )


def _is_toss_up(one: Times, other: Times) -> bool:
    """Whether nothing tells which reading is meant, as with twelve months or twelve days."""
    return _unevenness(one) == _unevenness(other) and not np.array_equal(one, other)


def _unevenness(times: Times) -> int:
    """Of two readings of the same dates, the right one has the steadier gaps."""
    gaps = np.diff(np.unique(times.instants[~np.isnat(times.instants)])) / _DAY
    return len(np.unique(np.round(np.log(gaps) / _LIKE / 2)))


def _axis_of_numbers(cells: Cells, place: int) -> Axis:
    column = cells.columns[place]
    given = pd.Series(column) if isinstance(column, list) else column.to_pandas()
    is_duration = not isinstance(column, list) and pa.types.is_duration(column.type)
    numbers = given.dt.total_seconds() if is_duration else pd.to_numeric(given, errors="coerce")
    for row in np.flatnonzero(numbers.isna()).tolist():
        raise InputError(
            f"{cells.source}, {cells.locate(row, place)}: {quoted(given[row])} is neither a date "
            "nor a number, so it cannot order the periods. Write dates as 2025-03-01 12:00."
        )
    return Axis(place, numbers.to_numpy(), None, None)


def repeats(times: np.ndarray) -> Places:
    """The places of sorted times that equal the one before, but for a change of the clock."""
    places = 1 + np.flatnonzero(times[1:] == times[:-1])
    is_ordinary = _is_change_of_clock(times[places])
    return places[~is_ordinary] if is_ordinary.sum() < len(times) / 100 + 2 else places


class Spacing(NamedTuple):
    change: int | None
    """The place of the first row after which periods have another length, if any."""
    missing: np.ndarray
    """Otherwise, the times at which periods are missing. Regular gaps do not count."""


def spacing(times: np.ndarray) -> Spacing:
    """Of sorted times on the clock."""
    gaps, none = np.diff(times), times[:0]
    if len(gaps) < _STEADY_GAPS or (gaps == gaps[0]).all():
        return Spacing(None, none)
    places = np.flatnonzero(gaps > np.timedelta64(0))
    if len(places) < _STEADY_GAPS:
        return Spacing(None, none)
    lengths = gaps[places].view(np.int64)
    is_new = np.abs(np.diff(lengths, prepend=0)) > _LIKE * lengths
    starts = np.flatnonzero(is_new)
    steady = starts[np.diff(starts, append=len(lengths)) >= _STEADY_GAPS]
    for start in steady[np.abs(lengths[steady] / lengths[steady[:1]] - 1) > 2 * _LIKE]:
        return Spacing(int(places[start]), none)

    usual = np.quantile(lengths[:: len(lengths) // 4096 + 1], 0.25, method="lower")
    period = int(np.median(lengths[np.abs(lengths - usual) < _LIKE * usual][:4096]))
    long = np.flatnonzero(np.abs(lengths - period) > _LIKE * period)
    multiples = lengths[long] / period
    is_whole = np.abs(multiples - multiples.round()) < 2 * _LIKE
    counts = (multiples.round().astype(int) - 1).clip(min=0) * is_whole
    if (~is_whole).sum() > len(lengths) / 10 or counts.sum() > _MOST_MISSING:
        return Spacing(None, none)  # these are times of events, or of visits now and then
    after = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    missing = np.repeat(times[places[long]], counts) + after * np.timedelta64(period, "us")
    for is_ordinary in _regular_gaps(missing, times, np.timedelta64(period, "us")):
        missing = np.where(is_ordinary, np.datetime64("NaT"), missing)
    return Spacing(None, missing[~np.isnat(missing)])


def _regular_gaps(
    missing: np.ndarray, times: np.ndarray, period: np.timedelta64
) -> Iterator[np.ndarray]:
    """Masks of the missing times that never come: weekends, nights, and an hour of spring."""
    if period > 2 * _DAY or not len(missing):
        return
    yield _is_change_of_clock(missing)
    span = times[-1] - times[0]
    for cycle, step in ((_WEEK, _DAY), (_DAY, period), (_WEEK, period)):
        if span > cycle * (1 if step == _DAY else 2) and step < cycle:
            slots, seen = (
                ((each - np.datetime64(0, "D")) % cycle // step) for each in (missing, times)
            )
            yield ~np.isin(slots, seen)


def _is_change_of_clock(times: np.ndarray) -> np.ndarray:
    """Whether each is in the small hours of a Sunday of spring or autumn, when clocks change."""
    days = times.astype("datetime64[D]")
    is_sunday, month = (
        days.view(np.int64) % 7 == 3,
        times.astype("datetime64[M]").view(np.int64) % 12 + 1,
    )
    hour = (times - days) // _HOUR
    return is_sunday & (hour >= 1) & (hour <= 3) & np.isin(month, (3, 4, 9, 10, 11))
