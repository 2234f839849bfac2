"""Turns the raw cells of a table, whatever its format, into numbers, word codes and labels.

A table in any format is first read as `Cells`, and `to_table` makes a `Table` of them. So all
formats share one set of rules for names, numbers and words, and one set of messages.
"""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from difflib import get_close_matches
from functools import partial
from itertools import chain, count
from numbers import Real
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.system.errors import InputError
from jaxcontract.system.text import brief, quoted
from jaxcontract.tables.header import column_names, is_blank
from jaxcontract.tables.labels import Column, RawColumn, is_text_column, to_label, to_objects
from jaxcontract.tables.numbers import LocateCell, find_decimal_mark, parse_numbers
from jaxcontract.tables.request import Request, normalised

_MISSING_HINT = " If it marks a missing value, name it with --missing (missing= in Python)."
_MOST_LISTED_COLUMNS = 40
_LONG_FORM_ROWS = 200
"""How many rows at each end of a table are searched for a name that should have been a header."""


class Cells(NamedTuple):
    """A table as its reader found it, without its titles, remarks and empty rows."""

    source: str
    """What messages call the table, such as its path."""
    headers: Sequence[str]
    """The header of each column as the user wrote it, which may be blank."""
    columns: Sequence[RawColumn]
    """The cells under each header. All columns have the same length."""
    locate: Callable[[int, int], str]
    """Takes the positions of a row and a column, and gives an address such as "cell B7"."""
    usual_mark: str | None = None
    """The decimal mark that is customary in this format, if there is one."""
    known_mark: str | None = None
    """The decimal mark that the reader has settled on, and may have parsed some columns with."""

    def only(self, places: Sequence[int]) -> "Cells":
        """Keep the columns at these positions. Their cells keep their addresses in the file."""
        return self._replace(
            headers=[self.headers[place] for place in places],
            columns=[self.columns[place] for place in places],
            locate=lambda row, column: self.locate(row, places[column]),
        )


class Table(NamedTuple):
    """A table whose wanted columns have been checked and converted."""

    columns: dict[str, NDArray[np.number]]
    """The wanted columns under their normalised names.

    Numbers are float64, with NaN for an empty cell. A word is its position among its choices.
    """
    labels: dict[str, pa.Array]
    """All other columns, under the names that the user gave them."""
    locate: LocateCell
    """Takes a column's name and a row's position, and gives "a.csv, line 3, column 2 (w)"."""


def find_column(cells: Cells, name: str, purpose: str) -> list[int]:
    """Find the positions of all columns with this name, however it is spelt.

    Raises:
        InputError: There is no such column. The message says that it was needed for `purpose`.
    """
    target, names = normalised(name), [normalised(header) for header in cells.headers]
    if target in names:
        return [place for place, each in enumerate(names) if each == target]

    guess = ""
    if near := get_close_matches(target, names, n=1):
        guess = f" Did you mean {quoted(cells.headers[names.index(near[0])].strip())}?"
    listed = [brief(header.strip()) for header in cells.headers if header.strip()]
    if len(listed) > _MOST_LISTED_COLUMNS:
        listed = [*listed[:_MOST_LISTED_COLUMNS], "…"]
    raise InputError(
        f"{cells.source} has no column {name!r} for {purpose}.{guess} Its columns are "
        f"{', '.join(listed)}.{_long_form_advice(cells, name)}"
    )


def _long_form_advice(cells: Cells, name: str) -> str:
    """Explain how to pivot a table in which `name` is a value and not a header, or return "".

    In this table, `subscribers` should have been a column::

        day,kind,demand
        2025-01-01,subscribers,108
        2025-01-01,visitors,25
    """
    target = normalised(name)
    for header, column in zip(cells.headers, cells.columns, strict=True):
        ends = to_objects(column[:_LONG_FORM_ROWS]) + to_objects(column[-_LONG_FORM_ROWS:])
        if target in map(normalised, ends):
            others = [other for other in cells.headers if other != header] or ["…"]
            return (
                f" {name!r} is a value of {quoted(header)}, so the table seems to be in long form. "
                "Give each kind a column, as pandas does with "
                f"table.pivot(index={quoted(others[0])}, columns={quoted(header)}, "
                f"values={quoted(others[-1])})."
            )
    return ""


def to_table(cells: Cells, request: Request) -> Table:
    """Convert the wanted columns to numbers and word codes, and all other columns to labels.

    Raises:
        InputError: The table has no rows, a column is misnamed, or a cell cannot be read.
    """
    kept = _columns_to_keep(cells, request)
    headers = _with_index_names([cells.headers[place].strip() for place in kept])
    places = dict(zip(column_names(headers, cells.source, request), kept, strict=True))
    columns = {name: _decoded(cells.columns[place]) for name, place in places.items()}
    if not len(cells.columns[kept[0]]):
        raise InputError(
            f"{cells.source} has a header but no rows. Add a row for each {request.row}."
        )

    def locate(name: str, row: int) -> str:
        return f"{cells.source}, {cells.locate(row, places[name])} ({brief(name)})"

    numeric = {name: column for name, column in columns.items() if name in request.numbers}
    wanted = _to_numbers(numeric, cells, request, locate)
    for name, column in columns.items():
        if name in request.words:
            wanted[name] = _to_codes(column, name, request, partial(locate, name))
    others = [name for name in columns if not request.wants(name)]
    labels = {name: to_label(columns[name], partial(locate, name)) for name in others}
    return Table(wanted, labels, locate)


def _columns_to_keep(cells: Cells, request: Request) -> list[int]:
    """List the positions of all columns except exact copies and those that are wholly empty.

    A column with values but no header is taken for the index that pandas writes, provided that it
    comes before every wanted column. Anywhere else, its values have probably slipped, and it is
    refused.
    """
    kept: list[int] = []
    for place, (header, column) in enumerate(zip(cells.headers, cells.columns, strict=True)):
        if header.strip():
            namesakes = (cells.columns[other] for other in kept if cells.headers[other] == header)
            if not any(to_objects(namesake) == to_objects(column) for namesake in namesakes):
                kept.append(place)
            continue
        values = to_objects(column)
        filled_row = next((row for row, value in enumerate(values) if not is_blank(value)), None)
        if filled_row is None:
            continue
        # Under two rows of column names, pandas gives the index's name a row of its own.
        is_name_in_own_row = request.wants(values[0]) and all(
            is_blank(to_objects(other[:1])[0]) for other in cells.columns if other is not column
        )
        follows_wanted_column = any(request.wants(cells.headers[other]) for other in kept)
        if is_name_in_own_row or follows_wanted_column:
            raise InputError(
                f"{cells.source}, {cells.locate(filled_row, place)}: {quoted(values[filled_row])} "
                "is in a column with no header. Give the table one row of names, or clear the "
                "column."
            )
        kept.append(place)
    return kept


def _with_index_names(headers: list[str]) -> list[str]:
    """Fill in empty headers as pandas' `reset_index` would: "index", or "level_0" and so on."""
    first_choice = ["index"] if headers.count("") == 1 else []
    candidates = chain(first_choice, (f"level_{level}" for level in count()))
    unused = (name for name in candidates if name not in headers)
    return [header or next(unused) for header in headers]


def _decoded(column: RawColumn) -> RawColumn:
    """Join a column's chunks, and undo Arrow's dictionary, run-end and view encodings.

    A column of float64 keeps its chunks, which are joined when they are copied to NumPy.
    """
    if isinstance(column, list):
        return column
    if isinstance(column, pa.ChunkedArray) and column.type != pa.float64():
        if is_text_column(column) and column.nbytes >= 2**31:  # too long for 32-bit offsets
            column = column.cast(pa.large_string())
        column = column.combine_chunks()
    if isinstance(column, pa.DictionaryArray):
        return pc.take(_decoded(column.dictionary), column.indices)
    if pa.types.is_run_end_encoded(column.type):
        return pc.run_end_decode(column)
    if column.type in (pa.string_view(), pa.binary_view()):
        is_binary = column.type == pa.binary_view()
        return pa.array(column.to_pylist(), pa.large_binary() if is_binary else pa.large_string())
    return column


def _to_numbers(
    columns: Mapping[str, RawColumn], cells: Cells, request: Request, locate: LocateCell
) -> dict[str, NDArray[np.number]]:
    """Convert the numeric `columns` of `cells` to float64, with one decimal mark for all text."""
    numbers, texts = {}, {}
    for name, column in columns.items():
        numbers[name], text = _split_numbers_from_text(column, partial(locate, name))
        if text is not None:
            texts[name] = _with_missing_as_empty(text, request) if request.missing else text

    mark = request.decimal or cells.known_mark or find_decimal_mark(texts, cells.usual_mark, locate)
    hint = _MISSING_HINT if request.missing else ""
    for name, text in texts.items():
        stored = numbers[name]
        parsed = parse_numbers(text, mark, partial(locate, name), hint)
        numbers[name] = parsed if stored is None else np.where(np.isnan(stored), parsed, stored)
    return {name: np.asarray(values) for name, values in numbers.items()}


def _split_numbers_from_text(
    column: RawColumn, locate: Callable[[int], str]
) -> tuple[np.ndarray | None, pa.Array | None]:
    """Separate the cells that are stored as numbers from those that are stored as text.

    A workbook's column [0.4, "0,5"] gives [0.4, NaN] and ["", "0,5"]. A column of Arrow text gives
    None for its numbers, and a column without text gives None for its text.
    """
    if is_text_column(column):
        return None, column
    if not isinstance(column, list):
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
            arrays = [chunk.to_numpy(zero_copy_only=False) for chunk in chunks]
            return np.concatenate(arrays, dtype=float), None
        column = to_objects(column)
    numbers = np.full(len(column), np.nan)
    texts = [""] * len(column)
    for row, cell in enumerate(column):
        if isinstance(cell, str):
            texts[row] = cell
        elif isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            numbers[row] = cell
        elif cell is not None:
            raise InputError(
                f"{locate(row)}: {brief(cell)} is a {type(cell).__name__}, not a number. "
                "Format the cell as a number and type it again."
            )
    return numbers, pa.array(texts) if any(texts) else None


def _with_missing_as_empty(text: pa.Array, request: Request) -> pa.Array:
    """Empty each cell that holds one of the request's marks for a missing value, such as #N/A."""
    marks = pa.array(list(request.missing), text.type)
    is_missing = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), marks)
    return pc.if_else(is_missing, "", text)


def _to_codes(
    column: Column, name: str, request: Request, locate: Callable[[int], str]
) -> NDArray[np.integer]:
    """Replace each word by its position among the column's choices, and refuse any other word.

    Each distinct spelling is looked up once, however long the column is.
    """
    choices = request.words[name]
    if not is_text_column(column):
        column = pa.array(["" if cell is None else str(cell) for cell in to_objects(column)])
    encoded = column.fill_null("").dictionary_encode()
    codes = []
    for place, text in enumerate(encoded.dictionary.to_pylist()):
        word = normalised(text)
        if word not in choices:
            problem = f"unknown word {quoted(text)}" if word else "the cell is empty"
            row = pc.index(encoded.indices, place).as_py()
            raise InputError(f"{locate(row)}: {problem}. {request.advise(name, word, choices)}")
        codes.append(choices.index(word))
    narrowest_signed = np.min_scalar_type(-len(choices))
    return np.array(codes, narrowest_signed)[encoded.indices.to_numpy()]
