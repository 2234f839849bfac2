"""A column of times, however it was saved."""

import re
import warnings
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.tables.cells import RawColumn
from jaxcontract.tables.labels import is_text

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"([ T,]+\d\d?:\d\d.*)?"
_YEAR_FIRST = rf"\d{{4}}([-/.]\d\d?[-/.]\d\d?{_CLOCK}|-\d\d)"
_DAY_AND_MONTH = rf"\d\d?([-/]\d\d?[-/](\d\d){{1,2}}|\.\d\d?\.(\d\d){{1,2}}){_CLOCK}"
_NAMED_MONTH = rf"([a-z]+,? )?(\d\d?[- ])?{_MONTH}[- ](\d\d?,? )?(\d\d){{1,2}}{_CLOCK}"
_DATE = re.compile(f"{_YEAR_FIRST}|{_DAY_AND_MONTH}|{_NAMED_MONTH}", re.IGNORECASE)
_MONTH_AND_NUMBER = r"^([A-Za-z]{3,9})\.?[- ](\d\d)$"
_OFFSET = r"(\d:\d\d(?:[:.\d]*)) ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$"
_SAMPLE, _LEAST_SHARE = 64, 0.9
_UNIT = "datetime64[us]"


class Times(NamedTuple):
    """NaT stands for a cell that is empty, or no time."""

    instants: np.ndarray
    """What puts them in order."""
    on_the_clock: np.ndarray
    """The times as the local clock showed them, which is the same where no zone is given."""


def has_dates(column: RawColumn, *, least_filled: float = 0) -> bool:
    """Whether nearly all filled cells are dates, with or without times. It looks at a few."""
    step = max(len(column) // _SAMPLE, 1)
    cells: list[Any] = [column[place] for place in range(0, len(column), step)]
    cells = cells if isinstance(column, list) else [each.as_py() for each in cells]
    sampled, cells = len(cells), [each for each in cells if _as_text(each)]
    dates = sum(
        isinstance(each, date | pd.Period)
        or (isinstance(each, str) and bool(_DATE.fullmatch(each.strip())))
        for each in cells
    )
    return dates >= _LEAST_SHARE * len(cells) > 0 and len(cells) >= least_filled * sampled


def readings(column: RawColumn) -> list[Times]:
    """Each way to read a column of dates: two where a day can be taken for a month.

    Dates that lack their year have none.
    """
    if not isinstance(column, list) and pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("us"))
    if not isinstance(column, list) and pa.types.is_timestamp(column.type):
        local = pc.local_timestamp(column) if column.type.tz else column
        return [Times(_array(column.cast(pa.timestamp(column.type.unit))), _array(local))]
    if not isinstance(column, list) and is_text(column.type):
        with suppress(pa.ArrowInvalid):  # most long logs are in ISO's form, which is quick
            times = _array(column.cast(pa.timestamp("us")))
            return [Times(times, times)]
    else:
        cells = column if isinstance(column, list) else column.to_pandas().astype(object)
        column = pa.array([_as_text(each) for each in cells], pa.string())

    encoded = pc.dictionary_encode(column.fill_null(""))
    encoded = encoded.combine_chunks() if isinstance(encoded, pa.ChunkedArray) else encoded
    texts, codes = encoded.dictionary.to_pandas().str.strip(), encoded.indices.to_numpy()

    def by_row(texts: pd.Series, is_day_first: bool = False) -> Times:
        return Times(*(each[codes] for each in _parsed(texts, is_day_first)))

    # Two digits may be a year or a day. They are a year, unless the rows say otherwise.
    as_years = texts.str.replace(_MONTH_AND_NUMBER, r"1 \1 20\2", regex=True)
    found = [by_row(as_years)]
    if texts.str.match(r"\d\d?[-/.]\d\d?[-/.]").any():
        found.append(by_row(as_years, is_day_first=True))
    least = min(map(_unread, found))
    found = [each for each in found if _unread(each) == least]
    as_days = texts.str.replace(_MONTH_AND_NUMBER, r"\2 \1 2000", regex=True)
    as_days = as_days.str.replace(r"^(\d\d[-/]\d\d[-/]\d\d)\b", r"20\1", regex=True)
    if as_days.equals(texts):
        return found
    rival = by_row(as_days)
    if (_unread(rival), 2 * _disorder(rival)) < (least, min(map(_disorder, found))):
        return [rival] if as_years.equals(texts) else []
    return found


def _unread(times: Times) -> int:
    return int(np.isnat(times.instants).sum())


def _disorder(times: Times) -> int:
    """The steps from row to row that go against the general direction."""
    before, after = times.instants[:-1], times.instants[1:]
    return int(min((after < before).sum(), (after > before).sum()))


def _as_text(cell: object) -> str:
    cell = cell.start_time if isinstance(cell, pd.Period) else cell
    return "" if pd.isna(cell) is True else str(cell)


def _parsed(texts: pd.Series, is_day_first: bool) -> Times:
    """A day and a month in digits are put in ISO's order first, so that nothing is guessed."""
    parts = r"^(\d\d?)[-/.](\d\d?)[-/.]"
    order = r"\3-\2-\1" if is_day_first else r"\3-\1-\2"
    texts = texts.str.replace(rf"{parts}([0-6]\d)\b", r"\1/\2/20\3", regex=True)
    texts = texts.str.replace(rf"{parts}(\d\d)\b", r"\1/\2/19\3", regex=True)
    texts = texts.str.replace(rf"{parts}(\d{{4}})", order, regex=True)

    def parse(texts: pd.Series) -> np.ndarray:
        times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        # The lenient parser would take a month of 13 for a day.
        is_left = (
            times.isna() & texts.str.contains(r"\d") & ~texts.str.match(r"\d{4}-(1[3-9]|[2-9]\d)")
        )
        found = times.dt.tz_localize(None).to_numpy(_UNIT).copy()
        is_left &= texts.where(is_left, "").map(lambda each: bool(_DATE.fullmatch(each)))
        with warnings.catch_warnings(action="ignore"):
            rest = pd.to_datetime(texts[is_left], format="mixed", errors="coerce", utc=True)
        found[is_left] = rest.dt.tz_localize(None).to_numpy(_UNIT)
        found[found < np.datetime64("1000")] = np.datetime64("NaT")  # pandas' stand-in for no year
        return found

    instants, local = parse(texts), texts.str.replace(_OFFSET, r"\1", regex=True)
    return Times(instants, instants if local.equals(texts) else parse(local))


def _array(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return column.to_numpy(zero_copy_only=False).astype(_UNIT, copy=False)
