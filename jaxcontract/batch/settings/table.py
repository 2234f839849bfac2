"""From the cells of a table, whatever its format, to settings and labels."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.batch.block import WORDS
from jaxcontract.batch.parameters import NUMBERS, PARAMETERS, canonical
from jaxcontract.batch.settings.factors import Table
from jaxcontract.batch.settings.header import column_names, is_blank
from jaxcontract.batch.settings.numbers import Locate, find_decimal_mark, parse_numbers
from jaxcontract.errors import InputError, suggest


class Cells(NamedTuple):
    """A table as its reader found it, without its empty rows."""

    source: str
    headers: Sequence[str]
    columns: Sequence[Any]
    """Arrow arrays, or lists where a column may mix types."""
    locate: Callable[[int, int], str]
    """From the positions of a row and a column to the user's name for that place."""
    usual_mark: str | None = None
    """The decimal mark of this format, if it has one."""
    known_mark: str | None = None
    """That with which some of the columns have been read already."""


def to_table(cells: Cells, decimal: str | None) -> Table:
    places = _named_columns(cells)
    headers = [cells.headers[place].strip() or "index" for place in places]
    positions = dict(zip(column_names(headers, cells.source), places, strict=True))
    columns = {name: _plain(cells.columns[place]) for name, place in positions.items()}
    if not len(cells.columns[places[0]]):
        raise InputError(f"{cells.source} has a header but no rows. Add a row for each setting.")

    def locate(name: str, row: int) -> str:
        return f"{cells.source}, {cells.locate(row, positions[name])} ({name})"

    parts = {name: _split(columns[name], name, locate) for name in columns if name in NUMBERS}
    texts = {name: text for name, (_, text) in parts.items() if text is not None}
    mark = decimal or cells.known_mark or find_decimal_mark(texts, cells.usual_mark, locate)
    settings = {}
    for name, (numbers, text) in parts.items():
        if text is not None:
            parsed = parse_numbers(text, mark, name, locate)
            numbers = parsed if numbers is None else np.where(np.isnan(numbers), parsed, numbers)
        settings[name] = numbers
    settings |= {name: _codes(columns[name], name, locate) for name in columns if name in WORDS}
    labels = {name: _label(column) for name, column in columns.items() if name not in PARAMETERS}
    return Table(settings, labels)


def _named_columns(cells: Cells) -> list[int]:
    """Empty columns are dropped. Only the first may have values and no name, as an index does."""
    places: list[int] = []
    for place, (header, column) in enumerate(zip(cells.headers, cells.columns, strict=True)):
        if not header.strip():
            values = column if isinstance(column, list) else column.to_pylist()
            row = next((row for row, value in enumerate(values) if not is_blank(value)), None)
            if row is None:
                continue
            if places:
                raise InputError(
                    f"{cells.source}, {cells.locate(row, place)}: {values[row]!r} is in a column "
                    "with no header. Name the column, or clear it."
                )
        places.append(place)
    return places


def _plain(column: Any) -> Any:
    if isinstance(column, pa.ChunkedArray) and column.type != pa.float64():
        is_huge = _is_text(column) and column.nbytes >= 2**31
        column = (column.cast(pa.large_string()) if is_huge else column).combine_chunks()
    return column.dictionary_decode() if isinstance(column, pa.DictionaryArray) else column


def _is_text(column: Any) -> bool:
    return not isinstance(column, list) and column.type in (pa.string(), pa.large_string())


def _split(column: Any, name: str, locate: Locate) -> tuple[Any, pa.Array | None]:
    """A column's numbers and its text. Either is None if the column has none."""
    if _is_text(column):
        return None, column
    if not isinstance(column, list):
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
            pieces = [chunk.to_numpy(zero_copy_only=False) for chunk in chunks]
            return np.concatenate(pieces, dtype=float), None
        column = column.to_pylist()
    numbers, texts = np.full(len(column), np.nan), [""] * len(column)
    for row, cell in enumerate(column):
        if isinstance(cell, str):
            texts[row] = cell
        elif isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            numbers[row] = cell
        elif cell is not None:
            raise InputError(
                f"{locate(name, row)}: {cell} is a {type(cell).__name__}, not a number. Format the "
                "cell as a number and type it again."
            )
    return numbers, pa.array(texts) if any(texts) else None


def _codes(column: Any, name: str, locate: Locate) -> NDArray[np.int8]:
    if not _is_text(column):
        cells = column if isinstance(column, list) else column.to_pylist()
        column = pa.array(["" if cell is None else str(cell) for cell in cells])
    encoded = column.fill_null("").dictionary_encode()
    codes = []
    for place, text in enumerate(encoded.dictionary.to_pylist()):
        word = canonical(text)
        if word not in WORDS[name]:
            problem = f"unknown word {text!r}" if word else "the cell is empty"
            row = pc.index(encoded.indices, place).as_py()
            raise InputError(f"{locate(name, row)}: {problem}. {suggest(word, WORDS[name])}")
        codes.append(WORDS[name].index(word))
    return np.array(codes, np.int8)[encoded.indices.to_numpy()]


def _label(column: Any) -> pa.Array:
    """A column of mixed types becomes text, as Parquet can hold nothing else."""
    if not isinstance(column, list):
        return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    kinds = {type(cell) for cell in column if cell is not None}
    if len(kinds) == 1 or kinds == {int, float}:
        try:
            return pa.array(column)
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array([None if cell is None else str(cell) for cell in column], pa.string())
