"""Reads a column of dates and times, however it was saved.

Some dates can be read in two ways: 01/02/2025 is in January or in February. This module does not
guess between those. It returns each reading that understands the most cells, and the caller sees
whether the choice matters.
"""

import re
import warnings
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.tables.labels import Column, RawColumn, is_text_column

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"([ T,]+\d\d?:\d\d.*)?"
_YEAR_FIRST = rf"\d{{4}}([-/.]\d\d?[-/.]\d\d?{_CLOCK}|-\d\d)"
_YEAR_LAST = rf"\d\d?([-/]\d\d?[-/](\d\d){{1,2}}|\.\d\d?\.(\d\d){{1,2}}){_CLOCK}"
_NAMED_MONTH = rf"([a-z]+,? )?(\d\d?[- ])?{_MONTH}[- ](\d\d?,? )?(\d\d){{1,2}}{_CLOCK}"
_DATE = re.compile(f"{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED_MONTH}", re.IGNORECASE)
"""A date such as 2025-01-31, 31.1.25 or Fri, Jan 31, 2025, perhaps with a time of day."""
_DAY_AND_MONTH = r"^(\d\d?)[-/.](\d\d?)[-/.]"
"""The start of a date whose day and month, in either order, come before the year."""
_MONTH_AND_NUMBER = r"^([A-Za-z]{3,9})\.?[- ](\d\d)$"
"""A date such as Jan-25, whose number is either a year or a day."""
_TIME_WITH_ZONE = r"(\d:\d\d(?:[:.\d]*)) ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$"
"""A time of day that ends in its offset from UTC. The group leaves the offset out."""
_SAMPLED_CELLS = 64
_LEAST_SHARE_OF_DATES = 0.9
_DTYPE = "datetime64[us]"


class Times(NamedTuple):
    """One reading of a column of dates. NaT stands for a cell that is empty or is no date."""

    instants: np.ndarray
    """The time of each row, in UTC where it has a zone. These put the rows in order."""
    on_the_clock: np.ndarray
    """The time of each row as the local clock showed it. Without a zone, it is the instant."""


def has_dates(column: RawColumn, *, least_filled: float = 0) -> bool:
    """Whether nearly all filled cells are dates, to judge by some evenly spaced cells.

    The answer is also False if the share of those cells that are filled is below `least_filled`.
    """
    step = max(len(column) // _SAMPLED_CELLS, 1)
    sample: list[Any] = [column[row] for row in range(0, len(column), step)]
    if not isinstance(column, list):
        sample = [cell.as_py() for cell in sample]
    filled = [cell for cell in sample if _as_text(cell)]
    dates = sum(
        isinstance(cell, date | pd.Period)
        or (isinstance(cell, str) and bool(_DATE.fullmatch(cell.strip())))
        for cell in filled
    )
    is_filled_enough = len(filled) >= max(least_filled * len(sample), 1)
    return is_filled_enough and dates >= _LEAST_SHARE_OF_DATES * len(filled)


def readings(column: RawColumn) -> list[Times]:
    """List the ways in which a column of dates can be read.

    There is usually one. There are two, with the month first and then with the day first, if both
    understand equally many cells. There is none if the dates lack their year, as Jan-25 may.
    """
    if not isinstance(column, list) and pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("us"))
    if not isinstance(column, list) and pa.types.is_timestamp(column.type):
        local = pc.local_timestamp(column) if column.type.tz else column
        return [Times(_to_numpy(column.cast(pa.timestamp(column.type.unit))), _to_numpy(local))]
    if not is_text_column(column):
        cells = column if isinstance(column, list) else column.to_pandas().astype(object)
        return _readings_of_text(pa.array([_as_text(cell) for cell in cells], pa.string()))
    with suppress(pa.ArrowInvalid):  # Most long logs are in ISO form, which Arrow reads quickly.
        times = _to_numpy(column.cast(pa.timestamp("us")))
        return [Times(times, times)]
    return _readings_of_text(column)


def _readings_of_text(column: Column) -> list[Times]:
    """Find the `readings` of dates that are written as text. Each distinct text is parsed once."""
    encoded = pc.dictionary_encode(column.fill_null(""))
    encoded = encoded.combine_chunks() if isinstance(encoded, pa.ChunkedArray) else encoded
    texts, codes = encoded.dictionary.to_pandas().str.strip(), encoded.indices.to_numpy()

    def read(texts: pd.Series, is_day_first: bool = False) -> Times:
        instants, on_the_clock = _parse_dates(texts, is_day_first)
        return Times(instants[codes], on_the_clock[codes])

    # Two digits at the end of a date, as in Jan-25 or 24/01/25, are first taken for the year.
    year_last = texts.str.replace(_MONTH_AND_NUMBER, r"1 \1 20\2", regex=True)
    found = [read(year_last)]
    if texts.str.match(_DAY_AND_MONTH).any():
        found.append(read(year_last, is_day_first=True))
    fewest_unread = min(map(_count_unread, found))
    found = [times for times in found if _count_unread(times) == fewest_unread]

    # They are the day if that explains more cells, or leaves less than half as much disorder.
    day_last = texts.str.replace(_MONTH_AND_NUMBER, r"\2 \1 2000", regex=True)
    day_last = day_last.str.replace(r"^(\d\d[-/]\d\d[-/]\d\d)\b", r"20\1", regex=True)
    if day_last.equals(texts):
        return found
    rival = read(day_last)
    least_disorder = min(map(_disorder, found))
    if (_count_unread(rival), 2 * _disorder(rival)) < (fewest_unread, least_disorder):
        has_years = year_last.equals(texts)
        return [rival] if has_years else []
    return found


def _count_unread(times: Times) -> int:
    return int(np.isnat(times.instants).sum())


def _disorder(times: Times) -> int:
    """Count the steps from row to row that go against the direction of most steps."""
    before, after = times.instants[:-1], times.instants[1:]
    return int(min((after < before).sum(), (after > before).sum()))


def _as_text(cell: object) -> str:
    """Write a cell as text. A period is its start, and a missing value is empty."""
    cell = cell.start_time if isinstance(cell, pd.Period) else cell
    return "" if pd.isna(cell) is True else str(cell)  # For a cell that is a list, it is an array.


def _parse_dates(texts: pd.Series, is_day_first: bool) -> Times:
    """Parse dates. Those with the year last are put in ISO order, so that pandas cannot guess.

    A year of two digits lies between 1970 and 2069.
    """
    iso_order = r"\3-\2-\1" if is_day_first else r"\3-\1-\2"
    texts = texts.str.replace(rf"{_DAY_AND_MONTH}([0-6]\d)\b", r"\1/\2/20\3", regex=True)
    texts = texts.str.replace(rf"{_DAY_AND_MONTH}(\d\d)\b", r"\1/\2/19\3", regex=True)
    texts = texts.str.replace(rf"{_DAY_AND_MONTH}(\d{{4}})", iso_order, regex=True)
    instants = _parse_instants(texts)
    local = texts.str.replace(_TIME_WITH_ZONE, r"\1", regex=True)
    return Times(instants, instants if local.equals(texts) else _parse_instants(local))


def _parse_instants(texts: pd.Series) -> np.ndarray:
    """Parse texts strictly as ISO 8601, and then leniently the others that look like dates."""
    strict = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    found = strict.dt.tz_localize(None).to_numpy(_DTYPE).copy()
    # The lenient parser would take a month above 12 for a day.
    has_bad_month = texts.str.match(r"\d{4}-(1[3-9]|[2-9]\d)")
    is_retried = strict.isna() & texts.str.contains(r"\d") & ~has_bad_month
    is_retried &= texts.where(is_retried, "").map(lambda text: bool(_DATE.fullmatch(text)))
    with warnings.catch_warnings(action="ignore"):
        lenient = pd.to_datetime(texts[is_retried], format="mixed", errors="coerce", utc=True)
    found[is_retried] = lenient.dt.tz_localize(None).to_numpy(_DTYPE)
    # pandas puts a date without a year in the year 1.
    found[found < np.datetime64("1000")] = np.datetime64("NaT", "us")
    return found


def _to_numpy(timestamps: Column) -> np.ndarray:
    return timestamps.to_numpy(zero_copy_only=False).astype(_DTYPE, copy=False)
