"""Tables as sheets of an xlsx workbook, with every digit and with no text taken for a formula."""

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

_MOST_ROWS, _MOST_CHARACTERS = 2**20 - 1, 2**15 - 1
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")
"""XML forbids these, but for the carriage return, which it reads back as a line feed. So they are
written as escapes, such as _x000D_."""
_INSIDE_AN_ESCAPE = re.compile(f"(?<=_)(?=x[0-9A-Fa-f]{{4}}(?:_|{_NOT_IN_XML.pattern}))")
"""Excel reads _x0041_ as A, unless it is in two pieces."""
_FIRST_DAY = date(1900, 3, 1)
"""Programs disagree about earlier dates."""


def check_workbook(labels: Iterable[pa.Table], rows: int, repeats: int) -> None:
    """Refuse what a sheet cannot hold. The tables have the labels of consecutive rows."""
    openpyxl = import_extra("openpyxl", "xlsx", "Writing a workbook")
    if rows > _MOST_ROWS:
        raise InputError(
            f"A sheet holds {_MOST_ROWS:,} rows, and this export has {rows:,}. Use CSV or Parquet."
        )
    passed = 0
    for table in labels:
        for place, name in enumerate(table.column_names):
            for at, value in enumerate([name, *_cells(table[place])], -1):
                if isinstance(value, str) and _is_too_long(value):
                    line = 1 if at < 0 else 2 + (passed + at) * repeats
                    row = table["row"][at] if "row" in table.column_names else passed + at
                    what = "name" if at < 0 else f"label {quoted(name)} in row {row}"
                    raise InputError(
                        f"The {what}, for cell {openpyxl.utils.get_column_letter(place + 1)}{line},"
                        f" has more than {_MOST_CHARACTERS:,} characters, which xlsx cannot hold. "
                        "Use CSV or Parquet."
                    )
        passed += len(table)


def write_workbook(sheets: Mapping[str, Iterable[pa.Table]], stream: BinaryIO) -> None:
    """Each sheet has the rows of its tables, under the header of the first."""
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
        if isinstance(value, float):
            if math.isfinite(value):
                return typed(repr(value), "n")  # openpyxl would keep only 16 digits
            return None if math.isnan(value) else str(value)
        if isinstance(value, int) and abs(value) >= 10**15:
            value = str(value)
        if not isinstance(value, str):
            return value
        pieces = list(map(_escaped, _INSIDE_AN_ESCAPE.split(value)))
        return typed(CellRichText(pieces) if pieces[1:] else pieces[0], "s")  # never a formula

    with ExitStack() as stack:
        for name, tables in sheets.items():
            sheet = book.create_sheet(name)
            sheet.freeze_panes = "A2"
            stack.enter_context(_cleared_on_failure(sheet))
            for number, table in enumerate(tables):
                if number == 0:
                    sheet.append([entry(name) for name in table.column_names])
                for batch in table.to_batches(4096):
                    for row in zip(*map(_cells, batch.columns), strict=True):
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


def _cells(column: Column) -> list[object]:
    """Values of the types that a sheet has, and the text of any other."""
    kind = column.type
    if is_plain(kind) or kind == pa.bool_():
        return column.to_pylist()
    if pa.types.is_floating(kind):
        return [text and float(text) for text in printed(column).to_pylist()]
    if not pa.types.is_temporal(kind):
        return printed(column).to_pylist()
    values = zip(to_series(column), column.is_null().to_pylist(), strict=True)
    return [None if gap else value if _fits_a_cell(value) else str(value) for value, gap in values]


def _fits_a_cell(value: object) -> bool:
    """A sheet's times have no zone, and are rounded."""
    if isinstance(value, datetime | time):
        if value.tzinfo or value.microsecond or getattr(value, "nanosecond", 0):
            return False
        return isinstance(value, time) or (
            1 <= value.year <= MAXYEAR and value.date() >= _FIRST_DAY
        )
    return isinstance(value, date) and value >= _FIRST_DAY


def _escaped(text: str) -> str:
    return _NOT_IN_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def _is_too_long(text: str) -> bool:
    return len(_escaped(text).encode("utf-16-le")) > 2 * _MOST_CHARACTERS
