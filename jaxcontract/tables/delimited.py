"""CSV and TSV, as spreadsheets and people save them."""

import csv
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial, reduce
from itertools import count, islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxcontract.system.errors import InputError
from jaxcontract.tables.cells import Cells
from jaxcontract.tables.decoding import LINE_END, as_utf8
from jaxcontract.tables.header import (
    MOST_FOOTER_ROWS,
    SEARCHED_ROWS,
    find_header,
    footer_length,
    has_content,
    header_score,
)
from jaxcontract.tables.labels import Column
from jaxcontract.tables.numbers import has_bare_numbers, proven_mark
from jaxcontract.tables.request import Request, normalised

_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\x1f"
"""For a table of one column, in which a comma can only be part of a number."""
_DECLARATION = re.compile(r'"?sep=(.)"?[ ,;\t]*', re.IGNORECASE)
_LINE = re.compile(rb"(?!\Z)([^\r\n]*)(?:\r*\n|\r|\Z)")
_HEAD_BYTES = 2**16
_LONGEST_CELL = 2**31 - 1

_cell_limit_lock = threading.RLock()


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the limit of Python's CSV reader for a while. It is one setting for all threads."""
    with _cell_limit_lock:
        usual = csv.field_size_limit(_LONGEST_CELL)
        try:
            yield
        finally:
            csv.field_size_limit(usual)


@_cells_of_any_length()
def read_delimited(data: bytes, path: Path, request: Request) -> Cells:
    data = as_utf8(data, path, request.encoding)
    first_line = _LINE.match(data)
    head_bytes = _HEAD_BYTES + (first_line.end() if first_line else 0)
    head = data[:head_bytes].decode(errors="ignore")
    lines = LINE_END.split(head, SEARCHED_ROWS)[:SEARCHED_ROWS]
    declared = _DECLARATION.fullmatch(lines[0]) if len(lines) > 1 else None
    if declared:
        lines[0] = ""

    def split(delimiter: str) -> list[list[str]]:
        return [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines
        ]

    def fit(delimiter: str) -> tuple[tuple[int, int, bool], int]:
        best = max(split(delimiter), key=partial(header_score, request))
        return header_score(request, best), len(best)

    delimiter = declared[1] if declared else max(_NO_DELIMITER + _DELIMITERS, key=fit)
    skipped = find_header(split(delimiter), str(path), request)
    starts = [0, *(match.end() for match in islice(LINE_END.finditer(head), skipped))]
    start = len(head[: starts[skipped]].encode())
    data = _without_footer(data, start, split(delimiter)[skipped], delimiter, path, request)
    last_quote = data.rfind(b'"', start)  # often in the header, which spares later searches
    has_quotes = last_quote >= 0
    # A last quote that is left open then swallows a line end, as any other does.
    body = memoryview(data + b"\n" if has_quotes and not data.endswith(b"\n") else data)[start:]
    # Arrow knows no padding before a quote, and does not tell whether a space was quoted.
    is_padded = has_quotes and any(
        data.find(each.encode(), start, last_quote + 2) >= 0
        for each in (f'{delimiter} "', '  "', f'{delimiter}" ', '\n" ', '\r" ', '\n "', '\r "')
    )

    def records() -> Iterator[tuple[int, list[str]]]:
        return _records(body, delimiter, skipped, path)

    @cache
    def has_a_line_for_each_row() -> bool:
        end = len(data) - next(at for at in count() if data[-1 - at] not in b"\r\n")
        return data.count(b"\n", start, end) == len(columns[0])

    @_cells_of_any_length()
    def locate(row: int, column: int) -> str:
        is_plain = has_a_line_for_each_row()  # which spares reading a long file a second time
        line = skipped + row + 2 if is_plain else next(islice(records(), row + 1, None))[0]
        return f"line {line}, column {column + 1}"

    _, headers = next(records())
    whole_lines = lines[skipped : -1 if len(data) > head_bytes else None]
    sample = list(csv.reader(whole_lines, delimiter=delimiter, skipinitialspace=True))[1:]
    usual_mark = "." if delimiter in (",", _NO_DELIMITER) else None
    mark, plain = _plain_numbers(headers, sample, usual_mark, request)
    if pa.int64() in plain.values() and (b"0x" in data or b"0X" in data):
        plain = {}  # Arrow would read those as hexadecimal
    columns: Sequence[Column] = []
    if delimiter.isascii() and not is_padded:
        read = partial(_read_quickly, body, delimiter, has_quotes, len(headers), mark)
        columns = (read(plain) if plain else None) or read({}) or []
    columns = columns or _read_carefully(records(), path, request)
    return Cells(str(path), headers, columns, locate, usual_mark, mark)


def _without_footer(
    data: bytes, start: int, headers: list[str], delimiter: str, path: Path, request: Request
) -> bytes:
    """Remarks under a table seldom keep its form, so they go before it is parsed."""
    begin = max(start, len(data) - _HEAD_BYTES)
    lines = list(_LINE.finditer(data, begin))[1:][-MOST_FOOTER_ROWS:]
    rows = [
        next(csv.reader([each[1].decode(errors="replace")], delimiter=delimiter), [])
        for each in lines
    ]
    if not (length := footer_length(rows, headers, str(path), request)):
        return data
    return data[: lines[-length].start()]


def _plain_numbers(
    headers: list[str], rows: list[list[str]], usual_mark: str | None, request: Request
) -> tuple[str | None, dict[int, pa.DataType]]:
    """From the first rows: the decimal mark, and the columns that Arrow may read as numbers."""
    columns = {
        place: pa.array([row[place] for row in rows if place < len(row)], pa.string())
        for place, header in enumerate(headers)
        if normalised(header) in request.numbers
    }
    mark = request.decimal or proven_mark(columns.values())
    plain = [at for at, column in columns.items() if has_bare_numbers(column, mark or ".")]
    if mark is None and len(plain) < len(columns):
        return None, {}
    # Without proof, Arrow may read only what no later cell could put in doubt.
    return mark, dict.fromkeys(plain, pa.float64() if mark or usual_mark else pa.int64())


def _records(
    body: memoryview, delimiter: str, skipped: int, path: Path
) -> Iterator[tuple[int, list[str]]]:
    """The rows that have content, each with the number of its first line."""
    padding, quotes = re.compile(f'" +(?={re.escape(delimiter)}|$)'), 0

    def tightened(line: str) -> str:
        """Spaces after a closing quote are harmless, but the strict reader would refuse them."""
        nonlocal quotes
        before, quotes = quotes, quotes + line.count('"')
        return padding.sub(
            lambda at: at[0] if (before + line.count('"', 0, at.end())) % 2 else '"', line
        )

    lines = (tightened(match[1].decode() + "\n") for match in _LINE.finditer(body))
    reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=True)
    line = skipped + 1
    try:
        for cells in reader:
            if has_content(cells):
                yield line, cells
            line, quotes = skipped + reader.line_num + 1, 0
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: a quotation mark is unmatched or out of place ({error}). Inside "
            'a quoted cell, write it as "".'
        ) from None


def _read_quickly(
    body: memoryview,
    delimiter: str,
    has_quotes: bool,
    width: int,
    mark: str | None,
    numeric: dict[int, pa.DataType],
) -> list[pa.ChunkedArray] | None:
    """The columns by Arrow's parallel reader, or None if the file has anything irregular."""
    types = {str(at): numeric.get(at, pa.string()) for at in range(width)}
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
        return None
    # Arrow lets an unmatched quote swallow the rows that follow.
    texts = (column for column in columns if has_quotes and column.type == pa.string())
    if any(pc.any(pc.match_substring(each, end)).as_py() for each in texts for end in "\n\r"):
        return None
    columns = list(map(_unpadded, columns))
    if any(column.type != pa.string() and not column.null_count for column in columns):
        return columns
    is_blank = reduce(pc.and_, map(_is_blank, columns))
    return [each.filter(pc.invert(is_blank)) for each in columns]


def _unpadded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    is_padded = column.type == pa.string() and pc.any(pc.starts_with(column, " ")).as_py()
    return pc.ascii_ltrim(column, " ") if is_padded else column


def _is_blank(column: pa.ChunkedArray) -> pa.ChunkedArray:
    is_text = column.type == pa.string()
    return pc.equal(pc.utf8_trim_whitespace(column), "") if is_text else column.is_null()


def _read_carefully(
    records: Iterator[tuple[int, list[str]]], path: Path, request: Request
) -> list[pa.Array]:
    """The rows of a series may leave out their last cells. In settings, that could hide a value."""
    _, headers = next(records)
    columns: list[list[str]] = [[] for _ in headers]
    short_lines = []
    for line, cells in records:
        if is_short := has_content(headers[len(cells) :]):
            short_lines.append(line)
        if (is_short and not request.is_series) or has_content(cells[len(headers) :]):
            hint = "Put quotes round a cell that holds the separator, such as a decimal comma."
            raise InputError(
                f"{path}, line {line}: the row has {len(cells)} cells, but the header has "
                f"{len(headers)}. {hint if len(cells) > len(headers) else 'Complete or remove it.'}"
            )
        for place, column in enumerate(columns):
            column.append(cells[place] if place < len(cells) else "")
    # Where the last cell is filled as a rule, the one that is missing may be any.
    if short_lines and sum(map(bool, columns[-1])) > 0.8 * len(columns[-1]):
        warnings.warn(
            f"{path}, line {short_lines[0]}: the row has fewer cells than most "
            f"({len(short_lines):,} such in all). Its last ones are taken to be empty. If "
            f"an earlier "
            "one is missing, the others are in the wrong columns, so add its separator.",
            stacklevel=1,
        )
    return [pa.array(column, pa.string()) for column in columns]
