"""A sheet of an xlsx workbook, as a spreadsheet program shows it."""

import io
import re
import warnings
import zipfile
from bisect import bisect, bisect_left
from collections.abc import Iterator
from itertools import filterfalse, islice, zip_longest
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from jaxcontract.system.errors import InputError, OptionError, import_extra, suggest
from jaxcontract.tables.cells import Cells
from jaxcontract.tables.escapes import unescaped, with_marked_escapes
from jaxcontract.tables.header import (
    MOST_FOOTER_ROWS,
    SEARCHED_ROWS,
    find_header,
    footer_length,
    has_content,
    is_blank,
    likeness,
)
from jaxcontract.tables.request import Request, check_file
from jaxcontract.tables.sheet_layout import SheetLayout

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

EVIDENCE_SHEET = "evidence"
"""The second sheet of a workbook that we write. It is read only if no other has the table."""

_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
"""Libraries that write 0 for the value of every formula mark the workbook so."""


class _Sheet(NamedTuple):
    name: str
    rows: list[list[object]]
    unsaved: list[tuple[int, int]]
    """The row and column of each formula that has no value, counted from 0."""
    layout: SheetLayout


class _Merged(NamedTuple):
    """Counted from 0, with both ends included."""

    left: int
    top: int
    right: int
    bottom: int

    def value(self, rows: list[list[object]]) -> object:
        cells = rows[self.top] if self.top < len(rows) else []
        return cells[self.left] if self.left < len(cells) else None


def read_workbook(data: bytes, path: Path, request: Request) -> Cells:
    openpyxl = import_extra("openpyxl", "xlsx", "Reading a workbook")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that we do not read
            name, rows, unsaved, layout = _load(openpyxl, data, path, request)
            corners = map(openpyxl.utils.range_boundaries, layout.merged)
            merged = [_Merged(*(each - 1 for each in bounds)) for bounds in corners]
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in its zip, its XML or its contents
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error

    def address(row: int, column: int) -> str:
        return f"cell {openpyxl.utils.get_column_letter(column + 1)}{row + 1}"

    source = f"{path}, sheet {name!r}"
    _join_header_rows(rows, merged, request)
    header = find_header(rows[:SEARCHED_ROWS], source, request)
    for row, column in unsaved:
        if row >= header:
            raise InputError(
                f"{source}, {address(row, column)}: the formula has no saved value. Open the "
                "workbook in a spreadsheet program, recalculate it and save it."
            )
    filled = [row for row in range(header + 1, len(rows)) if has_content(rows[row])]
    width = max(len(rows[row]) for row in (header, *filled))
    for row in (header, *filled):
        rows[row] += [None] * (width - len(rows[row]))
    headers = ["" if cell is None else str(cell) for cell in rows[header]]
    last_rows = [rows[row] for row in filled[-MOST_FOOTER_ROWS:]]
    filled = filled[: len(filled) - footer_length(last_rows, headers, source, request)]
    for each in merged:
        if each.top > header:
            _spread(each, rows, headers, filled, request)
    shown = [row for row in filled if row + 1 not in layout.hidden_rows]
    wanted = {place: name for place, name in enumerate(headers, 1) if request.wants(name)}
    _warn_of_hidden(source, wanted, len(filled) - len(shown), layout)
    return Cells(
        source,
        headers,
        [[rows[row][column] for row in shown] for column in range(width)],
        lambda row, column: address(shown[row], column),
    )


def _load(openpyxl: ModuleType, data: bytes, path: Path, request: Request) -> _Sheet:
    def load(*, values: bool) -> "Workbook":
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_file(path, sum(each.file_size for each in archive.infolist()), "workbook")
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        has_stand_ins = any(_NEVER_CALCULATED.search(archive.read(name)) for name in books)
    data = with_marked_escapes(data)
    book = load(values=False)
    name = _choose_sheet(book, path, request)
    rows, formulas, unsaved = [], [], []
    for row in _rows(book[name]):
        rows.append([unescaped(cell.value) for cell in row])
        formulas += [(cell.row - 1, cell.column - 1) for cell in row if cell.data_type == "f"]
    saved = list(_rows(load(values=True)[name])) if formulas else []
    has_stand_ins &= not any(saved[row][column].value for row, column in formulas)
    for row, column in formulas:
        cell = saved[row][column]
        if (cell.value is None and cell.data_type != "str") or (has_stand_ins and cell.value == 0):
            unsaved.append((row, column))
        else:
            rows[row][column] = unescaped(cell.value)
    with book[name]._get_source() as xml:
        return _Sheet(name, rows, unsaved, SheetLayout.read(xml))


def _join_header_rows(rows: list[list[object]], merged: list[_Merged], request: Request) -> None:
    """Where a name is merged downwards, the lowest name in each column of those rows counts."""
    first = next((at for at, row in enumerate(rows) if any(map(request.wants, row))), None)
    tall = [each for each in merged if each.top == first and request.wants(each.value(rows))]
    if first is not None and tall:
        tier = slice(first, max(each.bottom for each in tall) + 1)
        columns = zip_longest(*rows[tier][::-1])
        names = [next(filterfalse(is_blank, cells), None) for cells in columns]
        rows[tier] = [names, *([] for _ in rows[tier][1:])]


def _spread(
    merged: _Merged, rows: list[list[object]], names: list[str], filled: list[int], request: Request
) -> None:
    """Give the value of a merged range to the cells that it covers. A note stays in its column."""
    value, covered = merged.value(rows), names[merged.left : merged.right + 1]
    is_note = isinstance(value, str) and not any(map(request.wants, covered[:1]))
    for column, name in enumerate(covered, merged.left):
        if column == merged.left or not (is_note or is_blank(name)):
            for row in filled[bisect_left(filled, merged.top) : bisect(filled, merged.bottom)]:
                rows[row][column] = value


def _warn_of_hidden(source: str, wanted: dict[int, str], rows: int, layout: SheetLayout) -> None:
    if rows:
        warnings.warn(
            f"{source}: {rows:,} hidden or filtered row{' is' if rows == 1 else 's are'} left out. "
            "To use all rows, show them and save the workbook.",
            stacklevel=1,
        )
    for place, name in wanted.items():
        if any(place in each for each in layout.hidden_columns):
            warnings.warn(
                f"{source}: the column {name} is hidden, and its values are used. Show it to "
                "check them.",
                stacklevel=1,
            )


def _rows(sheet: "Worksheet") -> "Iterator[tuple[Cell, ...]]":
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    return sheet.iter_rows()


def _choose_sheet(book: "Workbook", path: Path, request: Request) -> str:
    names, asked = [sheet.title for sheet in book.worksheets], request.sheet
    if asked is not None:
        for name in names:
            if name.casefold() == str(asked).casefold():
                return str(name)
        raise InputError(f"{path} has no sheet {asked!r}. {suggest(asked, names)}")

    def has_table(sheet: "Worksheet") -> bool:
        rows = islice(_rows(sheet), SEARCHED_ROWS)
        values = ([unescaped(cell.value) for cell in row] for row in rows)
        return any(any(likeness(request, row)) for row in values)

    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    found = [sheet.title for sheet in visible if has_table(sheet)]
    found = [name for name in found if name != EVIDENCE_SHEET] or found
    if len(found) > 1:
        raise OptionError(
            f"{path} has {request.row}s on the sheets {', '.join(map(repr, found))}. Choose one "
            "with --sheet (sheet= in Python)."
        )
    return str((found or names)[0])
