"""Rows of a log that sum up other rows. Taken for a period, one would spoil every answer.

A word alone proves nothing, since the weather may be average and the season Sum. The numbers or
the row's place must agree with it. Blank cells are NaN here, and count as 0 in a sum.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.logs.log import LEAST_ROWS, Periods
from jaxcontract.logs.tally import Floats, Places, Tally
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import quoted
from jaxcontract.tables.cells import Cells, RawColumn
from jaxcontract.tables.labels import is_text

_SUMS = "(grand|sub)?[ -]?total[selt]?|sum|summe|gesamt(summe|ergebnis)?|totaal|suma|somme"
_SUM = re.compile(rf"(?<![a-z])({_SUMS})(?![a-z])", re.IGNORECASE)
_MEAN = re.compile(r"\b(average|avg|mean)\b", re.IGNORECASE)
_ALONE = re.compile(rf"\W*({_SUMS}|average|avg|mean|median|(min|max)(imum)?)\W*", re.IGNORECASE)
_SEARCHED_ROWS, _END_ROWS, _FOOTER_ROWS = 2**14, 32, 4
_LEAST_STEPS, _LEAST_SUMMED = 50, 8
_CLOSE = 0.01
"""A spreadsheet adds its cells before it rounds them."""
_REMEDY = "Remove the row, since a log has one for each period and no others."


def refuse_named_summaries(cells: Cells, scheduled: Floats) -> None:
    """Any column may name one, as "Total" or "North average" do."""
    searched = _likely_rows(scheduled)
    for place, column in enumerate(cells.columns):
        by_text = defaultdict(list)
        for row, text in _texts(column, searched):
            by_text[text].append(row)
        for text, rows in by_text.items():
            if _marks_summaries(text, rows, scheduled):
                raise InputError(
                    f"{cells.source}, {cells.locate(rows[0], place)}: {quoted(text)} marks a row "
                    f"of totals or averages. {_REMEDY} If it is a period, reword that cell."
                )


def refuse_unnamed_total(periods: Periods, locate: Callable[[int], str]) -> None:
    """A large row that is, in both demands, the sum of all rows before it or of all after it."""
    usual = np.quantile(
        np.nan_to_num(periods.scheduled[:: -(-len(periods) // _SEARCHED_ROWS)]), 0.75
    )
    for step in (1, -1):
        if (row := _first_total(periods[::step], 2 * usual)) is not None:
            raise InputError(
                f"{locate(range(len(periods))[::step][row])}: both demands are the totals of the "
                f"rows {'before' if step > 0 else 'after'} it. {_REMEDY}"
            )


def _marks_summaries(text: str, rows: list[int], scheduled: Floats) -> bool:
    def is_sum(row: int) -> bool:
        sides = scheduled[max(row - 2, 0) : row], scheduled[row + 1 : row + 3]
        return any(len(each) == 2 and scheduled[row] > 3 * each.mean() > 0 for each in sides)

    def is_mean(row: int, before: int) -> bool:
        run = scheduled[before + 1 : row]
        run = run[~np.isnan(run)]
        return len(run) >= LEAST_ROWS and abs(run.mean() - scheduled[row]) < _CLOSE * run.mean()

    is_at_an_end = min(rows[0], len(scheduled) - 1 - rows[0]) < _FOOTER_ROWS
    return bool(
        (_ALONE.fullmatch(text) and len(rows) == 1 and is_at_an_end)
        or (_SUM.search(text) and all(map(is_sum, rows)))
        or (_MEAN.search(text) and all(map(is_mean, rows, [-1, *rows])))
    )


def _first_total(periods: Periods, least: float) -> int | None:
    # Once the sum has passed the largest row, no later one can equal it.
    length, most = _END_ROWS, np.fmax.reduce(periods.scheduled)
    while length < len(periods) and np.nansum(periods.scheduled[: length - 1]) < 1.1 * most:
        length *= 8
    demands = np.nan_to_num([periods.scheduled[:length], periods.bursty[:length]])
    sums, own = demands.cumsum(axis=1)[:, :-1], demands[:, 1:]
    is_total = (np.abs(sums - own) <= _CLOSE * own).all(axis=0) & (own[0] > least)
    is_total &= (demands[0] > 0).cumsum()[:-1] >= LEAST_ROWS
    for row in (1 + np.flatnonzero(is_total)).tolist():
        # Among a few small counts, a sum comes by chance. So it does if one demand alone shows it.
        before = Tally(demands[0, :row])
        is_exact = demands[1, row] > 0 or np.isclose(sums[0, row - 1], demands[0, row], 1e-4, 0)
        is_fine = len(before) >= LEAST_ROWS and own[0, row - 1] >= _LEAST_STEPS * before.resolution
        is_fine |= row == len(periods) - 1 >= _LEAST_SUMMED and bool(
            (sums[:, row - 1] == own[:, row - 1]).all() and own[1, row - 1] > LEAST_ROWS
        )
        # The second of two wild values is nearly the sum of all before it, too.
        if is_exact and is_fine and before.values[-1] < (1 - 2 * _CLOSE) * own[0, row - 1]:
            return row
    return None


def _likely_rows(scheduled: Floats) -> Places:
    """All of a short log. In a long one, averages stand at the ends and totals are large."""
    rows = len(scheduled)
    if rows <= _SEARCHED_ROWS:
        return np.arange(rows)
    stretches = scheduled[: rows - rows % _SEARCHED_ROWS].reshape(_SEARCHED_ROWS, -1)
    is_largest = stretches == np.fmax.reduce(stretches, axis=1)[:, None]
    largest = is_largest.argmax(axis=1) + np.arange(_SEARCHED_ROWS) * stretches.shape[1]
    return np.union1d(largest, np.r_[:_END_ROWS, min(stretches.size, rows - _END_ROWS) : rows])


def _texts(column: RawColumn, rows: Places) -> Iterator[tuple[int, str]]:
    """The cells of these rows that hold a word."""
    if isinstance(column, list):
        return ((row, cell) for row in rows if isinstance(cell := column[row], str))
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if not is_text(kind):
        return iter(())
    texts = take_rows(column, rows).cast(kind)
    has_word = pc.match_substring_regex(texts, "[A-Za-z]{3}").fill_null(False)
    return zip(rows[np.asarray(has_word)], texts.filter(has_word).to_pylist(), strict=True)


def take_rows(column: pa.Array | pa.ChunkedArray, rows: Places) -> pa.ChunkedArray:
    """Some rows in rising order. Arrow's own `take` would first join all chunks."""
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    starts = np.cumsum([0, *map(len, chunks)])
    shares = np.split(rows, rows.searchsorted(starts[1:-1]))
    taken = zip(chunks, shares, starts, strict=False)
    return pa.chunked_array([chunk.take(own - start) for chunk, own, start in taken], column.type)
