"""From the cells of a table, whatever its format, to numbers, words and labels."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from difflib import get_close_matches
from functools import partial
from itertools import chain, count
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.system.errors import InputError
from jaxcontract.system.text import brief, quoted
from jaxcontract.tables.header import column_names, is_blank
from jaxcontract.tables.labels import Column, is_text, to_label, to_objects
from jaxcontract.tables.numbers import Locate, find_decimal_mark, parse_numbers
from jaxcontract.tables.request import Request, normalised

RawColumn: TypeAlias = Column | list[object]
"""A list where the cells may be of mixed types."""

_MARK_HINT = " If it marks a missing value, name it with --missing (missing= in Python)."
_MOST_LISTED, _PIVOT_ROWS = 40, 200


class Cells(NamedTuple):
    """A table as its reader found it, without its empty rows."""

    source: str
    headers: Sequence[str]
    columns: Sequence[RawColumn]
    locate: Callable[[int, int], str]
    """From the positions of a row and a column to the user's name for that place."""
    usual_mark: str | None = None
    """The decimal mark of this format, if it has one."""
    known_mark: str | None = None
    """That with which some of the columns have been read already."""

    def only(self, places: Sequence[int]) -> "Cells":
        return self._replace(
            headers=[self.headers[place] for place in places],
            columns=[self.columns[place] for place in places],
            locate=lambda row, column: self.locate(row, places[column]),
        )


class Table(NamedTuple):
    columns: dict[str, NDArray[np.number]]
    """Numbers as float64, and words as their positions among their choices."""
    labels: dict[str, pa.Array]
    locate: Locate


def find_column(cells: Cells, name: str, purpose: str) -> list[int]:
    """The places of the columns with this name, however it is spelt. There is at least one."""
    spelt = [normalised(header) for header in cells.headers]
    if normalised(name) not in spelt:
        names = [brief(header.strip()) for header in cells.headers if header.strip()]
        near = get_close_matches(normalised(name), spelt, n=1)
        meant = cells.headers[spelt.index(near[0])].strip() if near else None
        guess = f" Did you mean {quoted(meant)}?" if near else ""
        raise InputError(
            f"{cells.source} has no column {name!r} for {purpose}.{guess} Its columns are "
            f"{', '.join(names[:_MOST_LISTED])}{', …' * (len(names) > _MOST_LISTED)}."
            + _how_to_pivot(cells, name)
        )
    return [place for place, each in enumerate(spelt) if each == normalised(name)]


def _how_to_pivot(cells: Cells, name: str) -> str:
    """In long form, what should be a column's name is a value in another."""
    for header, column in zip(cells.headers, cells.columns, strict=True):
        some = (column[:_PIVOT_ROWS], column[-_PIVOT_ROWS:])
        if any(normalised(cell) == normalised(name) for each in some for cell in _values(each)):
            others = [each for each in cells.headers if each != header] or ["…"]
            first, last = others[0], others[-1]
            return (
                f" {name!r} is a value of {quoted(header)}, so the table seems to be in long form. "
                f"Give each kind a column, as pandas does with table.pivot(index={quoted(first)}, "
                f"columns={quoted(header)}, values={quoted(last)})."
            )
    return ""


def to_table(cells: Cells, request: Request) -> Table:
    places = _named_columns(cells, request)
    headers = _with_index_names([cells.headers[place].strip() for place in places])
    positions = dict(zip(column_names(headers, cells.source, request), places, strict=True))
    columns = {name: _plain(cells.columns[place]) for name, place in positions.items()}
    if not len(cells.columns[places[0]]):
        raise InputError(
            f"{cells.source} has a header but no rows. Add a row for each {request.row}."
        )

    def locate(name: str, row: int) -> str:
        return f"{cells.source}, {cells.locate(row, positions[name])} ({brief(name)})"

    parts = {
        name: _split(columns[name], name, locate) for name in columns if name in request.numbers
    }
    parts = {name: (numbers, _blanked(text, request)) for name, (numbers, text) in parts.items()}
    texts = {name: text for name, (_, text) in parts.items() if text is not None}
    mark = request.decimal or cells.known_mark or find_decimal_mark(texts, cells.usual_mark, locate)
    wanted = {}
    for name, (numbers, text) in parts.items():
        if text is not None:
            parsed = parse_numbers(text, mark, name, locate, _MARK_HINT * bool(request.missing))
            numbers = parsed if numbers is None else np.where(np.isnan(numbers), parsed, numbers)
        wanted[name] = np.asarray(numbers)
    for name in filter(request.words.__contains__, columns):
        wanted[name] = _codes(columns[name], name, request, partial(locate, name))
    labels = {
        name: to_label(column, partial(locate, name))
        for name, column in columns.items()
        if not request.wants(name)
    }
    return Table(wanted, labels, locate)


def _blanked(text: pa.Array | None, request: Request) -> pa.Array | None:
    """With each mark of a missing value as an empty cell."""
    if text is None or not request.missing:
        return text
    marks = pa.array(list(request.missing), text.type)
    return pc.if_else(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), marks), "", text)


def _named_columns(cells: Cells, request: Request) -> list[int]:
    """Empty columns and exact copies are dropped.

    Only an index may have values and no name, so such a column comes before every wanted one.
    """
    places: list[int] = []
    for place, (header, column) in enumerate(zip(cells.headers, cells.columns, strict=True)):
        if header.strip():
            twins = (cells.columns[each] for each in places if cells.headers[each] == header)
            if not any(_values(twin) == _values(column) for twin in twins):
                places.append(place)
            continue
        values = _values(column)
        row = next((row for row, value in enumerate(values) if not is_blank(value)), None)
        if row is None:
            continue
        # Under two rows of column names, pandas gives the index's name a row of its own.
        others = (_values(each[:1])[0] for each in cells.columns if each is not column)
        is_name = request.wants(values[0]) and all(map(is_blank, others))
        if is_name or any(request.wants(cells.headers[each]) for each in places):
            raise InputError(
                f"{cells.source}, {cells.locate(row, place)}: {quoted(values[row])} is in a column "
                "with no header. Give the table one row of names, or clear the column."
            )
        places.append(place)
    return places


def _with_index_names(headers: list[str]) -> list[str]:
    """Nameless columns get the names that pandas' `reset_index` would give them."""
    names = chain(["index"] * (headers.count("") == 1), (f"level_{each}" for each in count()))
    free = (name for name in names if name not in headers)
    return [header or next(free) for header in headers]


def _values(column: RawColumn) -> list[object]:
    return column if isinstance(column, list) else to_objects(column)


def _plain(column: RawColumn) -> RawColumn:
    """In one piece, and in none of Arrow's special encodings."""
    if isinstance(column, list):
        return column
    if isinstance(column, pa.ChunkedArray) and column.type != pa.float64():
        is_huge = _is_text(column) and column.nbytes >= 2**31
        column = (column.cast(pa.large_string()) if is_huge else column).combine_chunks()
    if isinstance(column, pa.DictionaryArray):
        return pc.take(_plain(column.dictionary), column.indices)
    if pa.types.is_run_end_encoded(column.type):
        return pc.run_end_decode(column)
    unviewed = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    views = (plain for view, plain in unviewed.items() if column.type == view)
    return next((pa.array(column.to_pylist(), plain) for plain in views), column)


def _is_text(column: RawColumn) -> bool:
    return not isinstance(column, list) and is_text(column.type)


def _split(
    column: RawColumn, name: str, locate: Locate
) -> tuple[np.ndarray | None, pa.Array | None]:
    """A column's numbers and its text. Either is None if the column has none."""
    if _is_text(column):
        return None, column
    if not isinstance(column, list):
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
            pieces = [chunk.to_numpy(zero_copy_only=False) for chunk in chunks]
            return np.concatenate(pieces, dtype=float), None
        column = to_objects(column)
    numbers, texts = np.full(len(column), np.nan), [""] * len(column)
    for row, cell in enumerate(column):
        if isinstance(cell, str):
            texts[row] = cell
        elif isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            numbers[row] = cell
        elif cell is not None:
            raise InputError(
                f"{locate(name, row)}: {brief(cell)} is a {type(cell).__name__}, not a number. "
                "Format the cell as a number and type it again."
            )
    return numbers, pa.array(texts) if any(texts) else None


def _codes(
    column: Column, name: str, request: Request, locate: Callable[[int], str]
) -> NDArray[np.integer]:
    choices = request.words[name]
    if not _is_text(column):
        column = pa.array(["" if cell is None else str(cell) for cell in _values(column)])
    encoded = column.fill_null("").dictionary_encode()
    codes = []
    for place, text in enumerate(encoded.dictionary.to_pylist()):
        word = normalised(text)
        if word not in choices:
            problem = f"unknown word {quoted(text)}" if word else "the cell is empty"
            row = pc.index(encoded.indices, place).as_py()
            raise InputError(f"{locate(row)}: {problem}. {request.advise(name, word, choices)}")
        codes.append(choices.index(word))
    return np.array(codes, np.min_scalar_type(-len(choices)))[encoded.indices.to_numpy()]
