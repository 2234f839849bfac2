"""Refusing the rows of a log that sum up other rows. Taken for a period, one spoils every answer.

A word alone proves nothing, since the weather may be average and the season Sum. The numbers or
the row's position must agree with it. A row that no word marks is refused only if its numbers
cannot be chance. Blank cells are NaN here, and count as 0 in a sum.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.logs.log import LEAST_ROWS, GroupRows, Periods, table_rows
from jaxcontract.logs.tally import Floats, IndexArray, Tally
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import quoted
from jaxcontract.tables.cells import Cells
from jaxcontract.tables.labels import RawColumn, is_text

_SUM_WORDS = "(grand|sub)?[ -]?total[selt]?|sum|summe|gesamt(summe|ergebnis)?|totaal|suma|somme"
"""The words for a sum in several languages, as a regular expression."""
_SUM_WORD = re.compile(rf"(?<![a-z])({_SUM_WORDS})(?![a-z])", re.IGNORECASE)
_MEAN_WORD = re.compile(r"\b(average|avg|mean)\b", re.IGNORECASE)
_STATISTIC = re.compile(
    rf"\W*({_SUM_WORDS}|average|avg|mean|median|(min|max)(imum)?)\W*", re.IGNORECASE
)
"""Matches a cell that holds nothing but the name of a statistic."""

_SEARCHED_ROWS = 2**14
"""A longer log is sampled down to about this many rows."""
_END_ROWS = 32
"""This many rows at either end of a log are always searched."""
_FOOTER_ROWS = 4
"""Within this many rows of either end, the bare name of a statistic marks a summary."""
_LEAST_STEPS = 50
"""A sum of fewer steps of the log's resolution may be matched by chance."""
_LEAST_SUMMED_ROWS = 8
"""A last row that is the exact sum of this many rows is a total, even of small counts."""
_TOLERANCE = 0.01
"""The share by which a summary may be off, since a spreadsheet adds cells before it rounds them."""
_REMEDY = "Remove the row, since a log has one for each period and no others."


def refuse_named_summaries(cells: Cells, scheduled: Floats) -> None:
    """Refuse a row that a cell in any column marks as a summary, as "North average" does."""
    searched = _rows_to_search(scheduled)
    for column, values in enumerate(cells.columns):
        rows_by_text = defaultdict(list)
        for row, text in _cells_with_words(values, searched):
            rows_by_text[text].append(row)
        for text, rows in rows_by_text.items():
            if _marks_summaries(text, rows, scheduled):
                raise InputError(
                    f"{cells.source}, {cells.locate(rows[0], column)}: {quoted(text)} marks a row "
                    f"of totals or averages. {_REMEDY} If it is a period, reword that cell."
                )


def refuse_unnamed_total(periods: Periods, rows: GroupRows, locate: Callable[[int], str]) -> None:
    """Refuse a large row that is, in both demands, the sum of all rows before it or after it.

    Args:
        periods: Every row of the table.
        rows: The rows among which to look.
        locate: From the number of a row in the table to the user's name for that place.
    """
    group = periods[rows]
    sample = group.scheduled[:: math.ceil(len(group) / _SEARCHED_ROWS)]
    least_total = 2 * np.quantile(np.nan_to_num(sample), 0.75)
    for side, ordered in (("before", group), ("after", group[::-1])):
        total = _first_total(ordered, least_total)
        if total is not None:
            position = total if side == "before" else len(group) - 1 - total
            row = table_rows(rows, np.array([position])).item()
            raise InputError(
                f"{locate(row)}: both demands are the totals of the rows {side} it. {_REMEDY}"
            )


def _marks_summaries(text: str, rows: list[int], scheduled: Floats) -> bool:
    """Whether a text names a statistic, and the `rows` in which it stands bear that out."""

    def dwarfs_neighbours(row: int) -> bool:
        sides = scheduled[max(row - 2, 0) : row], scheduled[row + 1 : row + 3]
        return any(len(side) == 2 and scheduled[row] > 3 * side.mean() > 0 for side in sides)

    def is_mean_since(row: int, previous_summary: int) -> bool:
        run = scheduled[previous_summary + 1 : row]
        run = run[~np.isnan(run)]
        return len(run) >= LEAST_ROWS and abs(run.mean() - scheduled[row]) < _TOLERANCE * run.mean()

    is_at_an_end = min(rows[0], len(scheduled) - 1 - rows[0]) < _FOOTER_ROWS
    return bool(
        (_STATISTIC.fullmatch(text) and len(rows) == 1 and is_at_an_end)
        or (_SUM_WORD.search(text) and all(map(dwarfs_neighbours, rows)))
        or (_MEAN_WORD.search(text) and all(map(is_mean_since, rows, [-1, *rows])))
    )


def _first_total(periods: Periods, least_total: float) -> int | None:
    """The position of the first row that is the total of all rows before it, if there is one.

    Its scheduled demand must exceed `least_total`.
    """
    # Once the sum has passed the largest row, no later one can equal it.
    largest = np.fmax.reduce(periods.scheduled)
    length = _END_ROWS
    while length < len(periods) and np.nansum(periods.scheduled[: length - 1]) < 1.1 * largest:
        length *= 8
    demands = np.nan_to_num([periods.scheduled[:length], periods.bursty[:length]])
    sums_before, candidates = demands.cumsum(axis=1)[:, :-1], demands[:, 1:]
    is_near_sum = (np.abs(sums_before - candidates) <= _TOLERANCE * candidates).all(axis=0)
    follows_enough_rows = (demands[0] > 0).cumsum()[:-1] >= LEAST_ROWS
    is_suspect = is_near_sum & follows_enough_rows & (candidates[0] > least_total)

    for row in (1 + np.flatnonzero(is_suspect)).tolist():
        scheduled, bursty = demands[:, row]
        sums = sums_before[:, row - 1]
        before = Tally(demands[0, :row])
        # If one demand alone shows the sum, a rough match may be chance.
        is_close_enough = bursty > 0 or np.isclose(sums[0], scheduled, rtol=1e-4, atol=0)
        # So may any match among a few small counts, unless it is exact and ends the log.
        has_many_steps = len(before) >= LEAST_ROWS and scheduled >= _LEAST_STEPS * before.resolution
        is_footer = row == len(periods) - 1 and row >= _LEAST_SUMMED_ROWS
        is_exact_footer = is_footer and (sums == demands[:, row]).all() and bursty > LEAST_ROWS
        # The second of two wild values is nearly the sum of all before it, too.
        exceeds_each_row = before.values[-1] < (1 - 2 * _TOLERANCE) * scheduled
        if is_close_enough and (has_many_steps or is_exact_footer) and exceeds_each_row:
            return row
    return None


def _rows_to_search(scheduled: Floats) -> IndexArray:
    """The rising numbers of the rows that may be summaries, which are all rows of a short log.

    Averages stand at the ends and totals are large. So of a long log only the ends are searched,
    and the largest row of each stretch.
    """
    rows = len(scheduled)
    if rows <= _SEARCHED_ROWS:
        return np.arange(rows)
    stretches = scheduled[: rows - rows % _SEARCHED_ROWS].reshape(_SEARCHED_ROWS, -1)
    is_largest = stretches == np.fmax.reduce(stretches, axis=1)[:, None]
    largest = is_largest.argmax(axis=1) + np.arange(_SEARCHED_ROWS) * stretches.shape[1]
    ends = np.r_[:_END_ROWS, min(stretches.size, rows - _END_ROWS) : rows]
    return np.union1d(largest, ends)


def _cells_with_words(column: RawColumn, rows: IndexArray) -> Iterable[tuple[int, str]]:
    """The row and the text of each cell among these rows that may hold a word."""
    if isinstance(column, list):
        return [(row, column[row]) for row in rows if isinstance(column[row], str)]
    value_type = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if not is_text(value_type):
        return []
    texts = take_rows(column, rows).cast(value_type)
    has_word = pc.match_substring_regex(texts, "[A-Za-z]{3}").fill_null(False)
    return zip(rows[np.asarray(has_word)], texts.filter(has_word).to_pylist(), strict=True)


def take_rows(column: pa.Array | pa.ChunkedArray, rows: IndexArray) -> pa.ChunkedArray:
    """The cells of a column in some `rows`, whose numbers must rise.

    Arrow's own `take` would first join all chunks of the column.
    """
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    starts = np.cumsum([0, *map(len, chunks)])
    rows_by_chunk = np.split(rows, rows.searchsorted(starts[1:-1]))
    taken = [
        chunk.take(wanted - start)
        for chunk, wanted, start in zip(chunks, rows_by_chunk, starts, strict=False)
    ]
    return pa.chunked_array(taken, column.type)
