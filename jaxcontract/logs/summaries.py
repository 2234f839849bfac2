"""Rows of a log that sum up other rows. Taken for a period, one would spoil every answer."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.logs.log import Periods
from jaxcontract.logs.tally import Floats, Places
from jaxcontract.system.errors import InputError
from jaxcontract.tables.cells import Cells, RawColumn
from jaxcontract.tables.labels import is_text

_SUMS = "(grand|sub)?[ -]?totals?|sum|summe|gesamt(summe|ergebnis)?|totale|totaal|suma|somme"
_ALONE = re.compile(rf"\W*({_SUMS}|average|avg|mean|median)\W*", re.IGNORECASE)
_BESIDE_A_NAME = re.compile(rf"\W*({_SUMS})\b.*|.*\b({_SUMS})\W*", re.IGNORECASE)
_SEARCHED_ROWS, _END_ROWS = 2**14, 32
_REMEDY = "Remove the row, since a log has one for each period and no others."


def refuse_named_summaries(cells: Cells, scheduled: Floats) -> None:
    """Any column may name one, as "Total" or "North total" do."""
    rows = _likely_rows(scheduled)
    sample = scheduled[:: max(1, len(scheduled) // _SEARCHED_ROWS)]
    usual = np.median(sample[~np.isnan(sample)])
    for place, column in enumerate(cells.columns):
        named = [
            (row, text)
            for row, text in _texts(column, rows)
            if _ALONE.fullmatch(text) or (scheduled[row] > usual and _BESIDE_A_NAME.fullmatch(text))
        ]
        # A word that a third of the rows have, as in "statistic: mean", describes the periods.
        if 0 < len(named) < len(rows) / 3:
            row, text = named[0]
            raise InputError(
                f"{cells.source}, {cells.locate(row, place)}: {text!r} marks a row of totals or "
                f"averages. {_REMEDY} If it is a period, reword that cell."
            )


def refuse_unnamed_total(periods: Periods, locate: Callable[[int], str]) -> None:
    """A first or last row that is, in both demands, the sum of the others."""
    for row in (-1, 0):
        if _is_total(periods.scheduled, row) and _is_total(periods.bursty, row):
            raise InputError(
                f"{locate(row % len(periods))}: both demands are the totals of the other rows. "
                f"{_REMEDY}"
            )


def _is_total(demand: Floats, row: int) -> bool:
    # A spreadsheet adds its cells before it rounds them. And two ones among zeros are no total.
    is_sum = abs(demand.sum() - 2 * demand[row]) <= 0.01 * demand[row]
    return bool(is_sum and np.count_nonzero(demand) > 3)


def _likely_rows(scheduled: Floats) -> Places:
    """All of a short log. In a long one, averages stand at the ends and totals are large."""
    rows = len(scheduled)
    if rows <= _SEARCHED_ROWS:
        return np.arange(rows)
    stretches = np.nan_to_num(scheduled[: rows - rows % _SEARCHED_ROWS]).reshape(_SEARCHED_ROWS, -1)
    largest = stretches.argmax(axis=1) + np.arange(_SEARCHED_ROWS) * stretches.shape[1]
    return np.union1d(largest, np.r_[:_END_ROWS, min(stretches.size, rows - _END_ROWS) : rows])


def _texts(column: RawColumn, rows: Places) -> Iterator[tuple[int, str]]:
    """The cells of these rows that hold a word."""
    if isinstance(column, list):
        return ((row, cell) for row in rows if isinstance(cell := column[row], str))
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if not is_text(kind):
        return iter(())
    texts = _take(column, rows).cast(kind)
    has_word = pc.match_substring_regex(texts, "[A-Za-z]{3}").fill_null(False)
    return zip(rows[np.asarray(has_word)], texts.filter(has_word).to_pylist(), strict=True)


def _take(column: pa.Array | pa.ChunkedArray, rows: Places) -> pa.ChunkedArray:
    """Arrow's own `take` would first join all chunks."""
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    starts = np.cumsum([0, *map(len, chunks)])
    shares = np.split(rows, rows.searchsorted(starts[1:-1]))
    taken = zip(chunks, shares, starts, strict=False)
    return pa.chunked_array([chunk.take(own - start) for chunk, own, start in taken], column.type)
