"""Reads CSV and TSV files as spreadsheets and people save them.

The first lines decide the delimiter and the header: each delimiter is tried, and the one wins under
which some line looks most like a header. The rows are then read in the first of three ways that
succeeds. All three lead to the same table, and each is slower than the one before.

1. Arrow's parallel reader parses the numeric columns itself, where their first rows are clean.
2. Arrow reads every column as text, and leaves the numbers to `cells.to_table`.
3. Python's `csv` module reads row by row. It copes with short rows, padded quotes and line ends
   inside cells, and it can name the line of a fault.

The *body* of a file is its text in UTF-8, from the header to the last row of data.
"""

import csv
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial, reduce
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxcontract.system.errors import InputError
from jaxcontract.tables.cells import Cells
from jaxcontract.tables.decoding import LINE_END, as_utf8
from jaxcontract.tables.header import (
    MOST_FOOTER_ROWS,
    SEARCHED_ROWS,
    HeaderScore,
    find_header,
    footer_length,
    has_content,
    header_score,
)
from jaxcontract.tables.labels import Column
from jaxcontract.tables.numbers import has_bare_numbers, proven_mark
from jaxcontract.tables.request import Request, normalised

_NO_DELIMITER = "\x1f"
"""The stand-in delimiter of a table of one column, in which a comma is part of a number."""
_DELIMITERS = (_NO_DELIMITER, ",", ";", "\t", "|")
"""The delimiters that are tried. Of two that fit equally well, the earlier wins."""
_DECLARATION = re.compile(r'"?sep=(.)"?[ ,;\t]*', re.IGNORECASE)
"""A first line such as `sep=;`, by which a file tells Excel its delimiter."""
_LINE = re.compile(rb"(?!\Z)([^\r\n]*)(?:\r*\n|\r|\Z)")
"""One line, whose first group leaves out the line end."""
_SEARCHED_BYTES = 2**16
"""How much of a file's start is searched for the header, and how much of its end for remarks."""
_LONGEST_CELL = 2**31 - 1

_cell_limit_lock = threading.RLock()


class _Head(NamedTuple):
    """What the first lines of a file tell about it."""

    path: Path
    """The file's name in messages."""
    delimiter: str
    """The character between two cells."""
    skipped_lines: int
    """The number of lines above the header."""
    start: int
    """The position of the header's first byte in the file."""
    header_cells: list[str]
    """The cells in the header's first line."""
    first_rows: list[list[str]]
    """A sample of the rows under the header, from which the types of columns are guessed."""


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the limit that Python's CSV reader puts on a cell. It is one setting for all threads."""
    with _cell_limit_lock:
        usual = csv.field_size_limit(_LONGEST_CELL)
        try:
            yield
        finally:
            csv.field_size_limit(usual)


@_cells_of_any_length()
def read_delimited(data: bytes, path: Path, request: Request) -> Cells:
    """Read the bytes of a CSV or TSV file. The `path` serves only in messages."""
    data = as_utf8(data, path, request.encoding)
    head = _read_head(data, path, request)
    data = _without_footer(data, head, request)
    last_quote = data.rfind(b'"', head.start)
    has_quotes = last_quote >= 0
    # With a final line end, a quote that is left open swallows one, which `_read_quickly` notices.
    terminated = data + b"\n" if has_quotes and not data.endswith(b"\n") else data
    body = memoryview(terminated)[head.start :]  # A view, so that a large file is not copied.
    _, headers = next(_records(body, head))

    usual_mark = "." if head.delimiter in (",", _NO_DELIMITER) else None
    mark, number_types = _guess_number_types(headers, head.first_rows, usual_mark, request)
    if pa.int64() in number_types.values() and (b"0x" in data or b"0X" in data):
        number_types = {}  # Arrow would read a cell such as 0x10 as a hexadecimal integer

    columns: Sequence[Column] = []
    is_padded = has_quotes and _has_padded_quotes(data, head, last_quote)
    if head.delimiter.isascii() and not is_padded:
        read = partial(_read_quickly, body, head.delimiter, has_quotes, len(headers), mark)
        columns = (read(number_types) if number_types else []) or read({})
    columns = columns or _read_carefully(body, head, request)

    @cache
    def has_one_line_per_row() -> bool:
        end = len(data)
        while data[end - 1] in b"\r\n":
            end -= 1
        return data.count(b"\n", head.start, end) == len(columns[0])

    @_cells_of_any_length()
    def locate(row: int, column: int) -> str:
        if has_one_line_per_row():  # This spares reading a long file a second time.
            line = head.skipped_lines + row + 2
        else:
            line, _ = next(islice(_records(body, head), row + 1, None))
        return f"line {line}, column {column + 1}"

    return Cells(str(path), headers, columns, locate, usual_mark, mark)


def _read_head(data: bytes, path: Path, request: Request) -> _Head:
    """Find the delimiter and the header in the first lines of a file in UTF-8."""
    first_line = _LINE.match(data)
    size = _SEARCHED_BYTES + (first_line.end() if first_line else 0)
    text = data[:size].decode(errors="ignore")  # The cut may fall inside a character.
    lines = LINE_END.split(text, SEARCHED_ROWS)[:SEARCHED_ROWS]

    declared = _DECLARATION.fullmatch(lines[0]) if len(lines) > 1 else None
    if declared:
        lines[0] = ""
    delimiter = declared[1] if declared else _guess_delimiter(lines, request)
    rows = _split_lines(lines, delimiter)
    header = find_header(rows, str(path), request)

    line_starts = [0, *(end.end() for end in islice(LINE_END.finditer(text), header))]
    start = len(text[: line_starts[header]].encode())
    whole_lines = lines[header:-1] if len(data) > size else lines[header:]
    first_rows = list(csv.reader(whole_lines, delimiter=delimiter, skipinitialspace=True))[1:]
    return _Head(path, delimiter, header, start, rows[header], first_rows)


def _split_lines(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """Split each line into cells by itself, so that a stray quote in a title harms no other."""
    return [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]


def _guess_delimiter(lines: Sequence[str], request: Request) -> str:
    """Choose the delimiter that gives the best header, and of equally good headers the widest."""

    def score_and_width(delimiter: str) -> tuple[HeaderScore, int]:
        header = max(_split_lines(lines, delimiter), key=lambda row: header_score(row, request))
        return header_score(header, request), len(header)

    return max(_DELIMITERS, key=score_and_width)


def _without_footer(data: bytes, head: _Head, request: Request) -> bytes:
    """Cut off the remarks under a table before it is parsed, since they seldom keep its form."""
    searched_from = max(head.start, len(data) - _SEARCHED_BYTES)
    # The first line found is either the header or a fragment.
    lines = list(_LINE.finditer(data, searched_from))[1:][-MOST_FOOTER_ROWS:]
    texts = [line[1].decode(errors="replace") for line in lines]
    rows = [next(csv.reader([text], delimiter=head.delimiter), []) for text in texts]
    length = footer_length(rows, head.header_cells, str(head.path), request)
    return data[: lines[-length].start()] if length else data


def _has_padded_quotes(data: bytes, head: _Head, last_quote: int) -> bool:
    """Whether a space stands next to an opening quote, as in `0.5, "Oslo"` or `0.5," Oslo"`.

    Arrow does not see the quote in the first, and does not tell that the space in the second was
    quoted. The search stops at the file's `last_quote`, which is often in the header.
    """
    cell_starts = (head.delimiter, "\n", "\r")
    patterns = ['  "', *(start + padded for start in cell_starts for padded in (' "', '" '))]
    return any(data.find(pattern.encode(), head.start, last_quote + 2) >= 0 for pattern in patterns)


def _guess_number_types(
    headers: list[str], first_rows: list[list[str]], usual_mark: str | None, request: Request
) -> tuple[str | None, dict[int, pa.DataType]]:
    """Tell from the first rows which columns Arrow may parse as numbers.

    Returns:
        The decimal mark, if the user named it or these rows prove it, and Arrow's type for each
        such column by its position.
    """
    columns = {
        place: pa.array([row[place] for row in first_rows if place < len(row)], pa.string())
        for place, header in enumerate(headers)
        if normalised(header) in request.numbers
    }
    mark = request.decimal or proven_mark(columns.values())
    bare = [place for place, column in columns.items() if has_bare_numbers(column, mark or ".")]
    if mark is None and len(bare) < len(columns):
        return None, {}
    # Where the mark is open, Arrow may read only integers, which no later cell can put in doubt.
    return mark, dict.fromkeys(bare, pa.float64() if mark or usual_mark else pa.int64())


def _read_quickly(
    body: memoryview,
    delimiter: str,
    has_quotes: bool,
    width: int,
    mark: str | None,
    number_types: dict[int, pa.DataType],
) -> list[pa.ChunkedArray]:
    """Read `width` columns with Arrow, or return no columns if the file has anything irregular.

    A column is read as text unless `number_types` has its position. Blank rows are left out.
    """
    types = {str(place): number_types.get(place, pa.string()) for place in range(width)}
    try:
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=list(types), skip_rows_after_names=1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(
                column_types=types, null_values=[""], decimal_point=mark or "."
            ),
        ).columns
    except pa.ArrowInvalid:
        return []
    # Arrow lets an unmatched quote swallow the rows that follow.
    texts = [column for column in columns if has_quotes and column.type == pa.string()]
    if any(pc.any(pc.match_substring(text, end)).as_py() for text in texts for end in "\n\r"):
        return []
    columns = [_without_leading_spaces(column) for column in columns]
    if any(column.type != pa.string() and not column.null_count for column in columns):
        return columns  # A full column of numbers shows that no row is blank.
    is_filled = pc.invert(reduce(pc.and_, map(_blank_cells, columns)))
    return [column.filter(is_filled) for column in columns]


def _without_leading_spaces(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Drop the spaces after a delimiter, as Python's reader does with `skipinitialspace`."""
    is_padded = column.type == pa.string() and pc.any(pc.starts_with(column, " ")).as_py()
    return pc.ascii_ltrim(column, " ") if is_padded else column


def _blank_cells(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Mark the cells that are empty or hold only white space."""
    if column.type == pa.string():
        return pc.equal(pc.utf8_trim_whitespace(column), "")
    return column.is_null()


def _read_carefully(body: memoryview, head: _Head, request: Request) -> list[pa.Array]:
    """Read all columns as text, row by row, and refuse a row that does not fit the header.

    The rows of a series may leave out their last cells. In any other table that is refused, since
    it could hide a value.
    """
    records = _records(body, head)
    _, headers = next(records)
    columns: list[list[str]] = [[] for _ in headers]
    short_lines = []
    for line, cells in records:
        is_short = has_content(headers[len(cells) :])
        is_long = has_content(cells[len(headers) :])
        if is_long or (is_short and not request.is_series):
            quote_it = "Put quotes round a cell that holds the separator, such as a decimal comma."
            raise InputError(
                f"{head.path}, line {line}: the row has {len(cells)} cells, but the header has "
                f"{len(headers)}. {quote_it if is_long else 'Complete or remove it.'}"
            )
        if is_short:
            short_lines.append(line)
        for place, column in enumerate(columns):
            column.append(cells[place] if place < len(cells) else "")
    # Where the last cell is filled as a rule, a short row may well lack an earlier one.
    if short_lines and sum(map(bool, columns[-1])) > 0.8 * len(columns[-1]):
        warnings.warn(
            f"{head.path}, line {short_lines[0]}: the row has fewer cells than most "
            f"({len(short_lines):,} such in all). Its last ones are taken to be empty. If an "
            "earlier one is missing, the others are in the wrong columns, so add its separator.",
            stacklevel=1,
        )
    return [pa.array(column, pa.string()) for column in columns]


def _records(body: memoryview, head: _Head) -> Iterator[tuple[int, list[str]]]:
    """Yield the header and each row with content, as the number of its first line and its cells.

    Python's reader is strict here, so that a stray quote is an error and never merges rows.
    """
    padded_quote = re.compile(f'" +(?={re.escape(head.delimiter)}|$)')
    quotes_in_row = 0  # A row may span several lines.

    def without_padding(line: str) -> str:
        """Drop the spaces after a closing quote, as in `"a" ,b`, which the reader would refuse."""
        nonlocal quotes_in_row
        earlier_quotes = quotes_in_row
        quotes_in_row += line.count('"')

        def replacement(match: re.Match[str]) -> str:
            is_inside_cell = (earlier_quotes + line.count('"', 0, match.end())) % 2
            return match[0] if is_inside_cell else '"'

        return padded_quote.sub(replacement, line)

    lines = (without_padding(match[1].decode() + "\n") for match in _LINE.finditer(body))
    reader = csv.reader(lines, delimiter=head.delimiter, strict=True, skipinitialspace=True)
    line_number = head.skipped_lines + 1
    try:
        for cells in reader:
            if has_content(cells):
                yield line_number, cells
            line_number = head.skipped_lines + reader.line_num + 1
            quotes_in_row = 0
    except csv.Error as error:
        raise InputError(
            f"{head.path}, line {line_number}: a quotation mark is unmatched or out of place "
            f'({error}). Inside a quoted cell, write it as "".'
        ) from None
