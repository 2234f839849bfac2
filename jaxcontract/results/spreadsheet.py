"""Writing tables as an xlsx workbook, with every digit and with no text taken for a formula."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from datetime import MAXYEAR, date, datetime, time
from typing import Any, BinaryIO
from zipfile import ZIP_DEFLATED, ZipFile

import pyarrow as pa

from jaxcontract.system.errors import InputError, import_extra
from jaxcontract.system.text import quoted
from jaxcontract.tables.labels import Column, is_plain, printed, to_series

_MOST_ROWS = 2**20 - 1
"""The rows that a sheet holds below its header."""
_MOST_CHARACTERS = 2**15 - 1
"""The UTF-16 code units that a cell holds."""
_NEEDS_ESCAPE = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")
"""The characters that are written as escapes, such as _x000D_. XML reads the carriage return back
as a line feed, and forbids the others."""
_INSIDE_AN_ESCAPE = re.compile(f"(?<=_)(?=x[0-9A-Fa-f]{{4}}(?:_|{_NEEDS_ESCAPE.pattern}))")
"""Where to cut a text that only looks like an escape. Excel reads _x0041_ in one piece as A."""
_FIRST_DAY = date(1900, 3, 1)
"""The earliest date that is written as a date, since programs disagree about earlier ones."""


def check_workbook(tables: Iterable[pa.Table], rows: int, repeats: int = 1) -> None:
    """Raise `InputError` if a sheet cannot hold so many `rows`, or a cell cannot hold some text.

    `tables` have consecutive rows of the sheet's first columns, which include all with a user's
    text. Each of their rows will be written `repeats` times.
    """
    openpyxl = import_extra("openpyxl", "xlsx", "Writing a workbook")
    if rows > _MOST_ROWS:
        raise InputError(
            f"A sheet holds {_MOST_ROWS:,} rows, and this export has {rows:,}. Use CSV or Parquet."
        )

    def too_long(what: str, column: int, line: int) -> InputError:
        return InputError(
            f"The {what}, for cell {openpyxl.utils.get_column_letter(column + 1)}{line}, has more "
            f"than {_MOST_CHARACTERS:,} characters, which xlsx cannot hold. Use CSV or Parquet."
        )

    rows_before = 0
    for table in tables:
        for column, name in enumerate(table.column_names):
            if _is_too_long(name):
                raise too_long("name", column, 1)
            for place, value in enumerate(_cell_values(table[column])):
                if isinstance(value, str) and _is_too_long(value):
                    row = (
                        table["row"][place] if "row" in table.column_names else rows_before + place
                    )
                    line = 2 + (rows_before + place) * repeats
                    raise too_long(f"label {quoted(name)} in row {row}", column, line)
        rows_before += len(table)


def write_workbook(sheets: Mapping[str, Iterable[pa.Table]], stream: BinaryIO) -> None:
    """Write a sheet for each name, with the rows of its tables under the first table's header."""
    from openpyxl import Workbook
    from openpyxl.cell import Cell, WriteOnlyCell
    from openpyxl.cell.rich_text import CellRichText
    from openpyxl.writer.excel import ExcelWriter

    book = Workbook(write_only=True)

    def typed(content: str | CellRichText, data_type: str) -> Cell:
        cell = WriteOnlyCell(sheet, content)
        cell.data_type = data_type
        return cell

    def entry(value: object) -> object:
        """What to hand to openpyxl so that the cell keeps this value exactly."""
        if isinstance(value, float):
            if math.isfinite(value):
                return typed(repr(value), "n")  # openpyxl would keep only 16 digits
            return None if math.isnan(value) else str(value)
        if isinstance(value, int) and abs(value) >= 10**15:
            value = str(value)  # a spreadsheet would round it
        if not isinstance(value, str):
            return value
        pieces = list(map(_escaped, _INSIDE_AN_ESCAPE.split(value)))
        text = CellRichText(pieces) if len(pieces) > 1 else pieces[0]
        return typed(text, "s")  # openpyxl would take a leading = for a formula

    with ExitStack() as stack:
        for name, tables in sheets.items():
            sheet = book.create_sheet(name)
            sheet.freeze_panes = "A2"
            stack.enter_context(_cleared_on_failure(sheet))
            for number, table in enumerate(tables):
                if number == 0:
                    sheet.append([entry(name) for name in table.column_names])
                for batch in table.to_batches(4096):
                    for row in zip(*map(_cell_values, batch.columns), strict=True):
                        sheet.append([entry(value) for value in row])
        # `book.save` would leave its archive open after a failure.
        with ZipFile(stream, "w", ZIP_DEFLATED) as archive:
            ExcelWriter(book, archive).write_data()


@contextmanager
def _cleared_on_failure(sheet: Any) -> Iterator[None]:
    """Close and remove the temporary file in which openpyxl gathers a sheet's rows.

    Left to the garbage collector, its writers would fail a second time and print a traceback.
    """
    try:
        yield
    except BaseException:
        with suppress(Exception):
            sheet._rows.close()
        with suppress(Exception):
            sheet._writer.close()
        with suppress(Exception):
            sheet._writer.cleanup()
        raise


def _cell_values(column: Column) -> list[object]:
    """A column as Python's values. A value of a type that sheets lack becomes its text."""
    kind = column.type
    if is_plain(kind) or kind == pa.bool_():
        return column.to_pylist()
    if pa.types.is_floating(kind):  # by way of text, so that a float32 of 1.1 stays 1.1
        return [text and float(text) for text in printed(column).to_pylist()]
    if not pa.types.is_temporal(kind):
        return printed(column).to_pylist()
    times = zip(to_series(column), column.is_null().to_pylist(), strict=True)
    return [None if is_null else _time_or_text(value) for value, is_null in times]


def _time_or_text(value: object) -> object:
    """A date or a time if a cell can hold it exactly, or else its text."""
    is_clock = isinstance(value, datetime | time)
    if is_clock and any(
        getattr(value, name, 0) for name in ("tzinfo", "microsecond", "nanosecond")
    ):
        fits = False  # cells have no zones, and round fractions of a second
    elif isinstance(value, datetime):
        fits = 1 <= value.year <= MAXYEAR and value.date() >= _FIRST_DAY
    else:
        fits = is_clock or (isinstance(value, date) and value >= _FIRST_DAY)
    return value if fits else str(value)


def _escaped(text: str) -> str:
    return _NEEDS_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def _is_too_long(text: str) -> bool:
    return len(_escaped(text).encode("utf-16-le")) > 2 * _MOST_CHARACTERS
