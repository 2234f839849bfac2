"""A sheet of an xlsx workbook, as a spreadsheet program shows it."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from jaxcontract.batch.limits import check_file
from jaxcontract.batch.parameters import PARAMETERS, canonical
from jaxcontract.batch.settings.header import (
    SEARCHED_ROWS,
    find_header,
    has_content,
    is_blank,
    likeness,
)
from jaxcontract.batch.settings.sheet_layout import SheetLayout
from jaxcontract.batch.settings.table import Cells
from jaxcontract.errors import InputError, import_extra, suggest

_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
"""Libraries that write 0 for the value of every formula mark the workbook so."""


class _Sheet(NamedTuple):
    name: str
    rows: list[list[Any]]
    unsaved: list[tuple[int, int]]
    """The row and column of each formula that has no value, counted from 0."""
    layout: SheetLayout


def read_workbook(data: bytes, path: Path, sheet: str | None) -> Cells:
    openpyxl = import_extra("openpyxl", "xlsx", "Reading a workbook")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that we do not read
            name, rows, unsaved, layout = _load(openpyxl, data, path, sheet)
            merged = [openpyxl.utils.range_boundaries(each) for each in layout.merged]
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in its zip, its XML or its contents
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error

    def address(row: int, column: int) -> str:
        return f"cell {openpyxl.utils.get_column_letter(column + 1)}{row + 1}"

    source = f"{path}, sheet {name!r}"
    header = find_header(rows[:SEARCHED_ROWS], source)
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
    for bounds in merged:
        _spread(bounds, rows, header, filled)
    shown = [row for row in filled if row + 1 not in layout.hidden_rows]
    headers = ["" if cell is None else str(cell) for cell in rows[header]]
    _warn_of_hidden(source, headers, len(filled) - len(shown), layout)
    return Cells(
        source,
        headers,
        [[rows[row][column] for row in shown] for column in range(width)],
        lambda row, column: address(shown[row], column),
    )


def _load(openpyxl: Any, data: bytes, path: Path, asked: str | None) -> _Sheet:
    def load(*, values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_file(path, sum(each.file_size for each in archive.infolist()), "workbook")
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        has_stand_ins = any(_NEVER_CALCULATED.search(archive.read(name)) for name in books)
    book = load(values=False)
    name = _choose_sheet(book, path, asked)
    rows, formulas, unsaved = [], [], []
    for row in _rows(book[name]):
        rows.append([cell.value for cell in row])
        formulas += [(cell.row - 1, cell.column - 1) for cell in row if cell.data_type == "f"]
    saved = list(_rows(load(values=True)[name])) if formulas else []
    for row, column in formulas:
        cell = saved[row][column]
        if (cell.value is None and cell.data_type != "str") or (has_stand_ins and cell.value == 0):
            unsaved.append((row, column))
        else:
            rows[row][column] = cell.value
    with book[name]._get_source() as xml:
        return _Sheet(name, rows, unsaved, SheetLayout.read(xml))


def _spread(bounds: tuple[int, ...], rows: list[list[Any]], header: int, filled: list[int]) -> None:
    """Give the value of a merged range to each cell of the table that it covers."""
    left, top, right, bottom = (each - 1 for each in bounds)
    if not header < top < len(rows):
        return
    value, names = rows[top][left] if left < len(rows[top]) else None, rows[header]
    for column in range(left, min(right + 1, len(names))):
        if column == left or not is_blank(names[column]):
            for row in filled[bisect_left(filled, top) : bisect_left(filled, bottom + 1)]:
                rows[row][column] = value


def _warn_of_hidden(source: str, headers: list[str], rows: int, layout: SheetLayout) -> None:
    if rows:
        warnings.warn(
            f"{source}: {rows:,} hidden or filtered row{' is' if rows == 1 else 's are'} left out. "
            "To sweep all rows, show them and save the workbook.",
            stacklevel=1,
        )
    for place, name in enumerate(headers, 1):
        if canonical(name) in PARAMETERS and any(place in each for each in layout.hidden_columns):
            warnings.warn(
                f"{source}: the column {name} is hidden, and its values are used. Delete it to "
                "take the default.",
                stacklevel=1,
            )


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    return sheet.iter_rows()


def _choose_sheet(book: Any, path: Path, asked: str | None) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if asked is not None:
        for name in names:
            if name.casefold() == str(asked).casefold():
                return str(name)
        raise InputError(f"{path} has no sheet {asked!r}. {suggest(asked, names)}")

    def has_settings(sheet: Any) -> bool:
        rows = islice(_rows(sheet), SEARCHED_ROWS)
        return any(any(likeness([cell.value for cell in row])) for row in rows)

    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    found = [sheet.title for sheet in visible if has_settings(sheet)]
    if len(found) > 1:
        raise InputError(
            f"{path} has settings on the sheets {', '.join(map(repr, found))}. Choose one with "
            "--sheet (sheet= in Python)."
        )
    return str((found or names)[0])
