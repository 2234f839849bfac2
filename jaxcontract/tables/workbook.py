"""Reads a sheet of an xlsx workbook as a spreadsheet program shows it.

openpyxl streams the cells. This module makes up for the ways in which those differ from what the
user sees:

- A formula counts with the value that was saved for it, and is refused if there is none.
- A merged range gives its value to all the cells that it covers.
- Hidden and filtered rows are left out, and hidden columns are used. Both get a warning.
- Escapes in text are decoded, such as _x000D_ for a carriage return.

Rows and columns count from 0 throughout. openpyxl is optional, so it is imported only when needed.
"""

import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import filterfalse, islice, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.parsers import expat
from zipfile import ZIP_DEFLATED, ZipFile

from jaxcontract.system.errors import InputError, OptionError, import_extra, suggest
from jaxcontract.tables.cells import Cells
from jaxcontract.tables.header import (
    MOST_FOOTER_ROWS,
    SEARCHED_ROWS,
    find_header,
    footer_length,
    has_content,
    header_score,
    is_blank,
)
from jaxcontract.tables.request import Request, check_file_size

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

EVIDENCE_SHEET = "evidence"
"""The second sheet of a workbook that we write. It is read only if no other sheet has a table."""

_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
"""The flag that a library sets in a workbook when it saves 0 as the value of every formula."""
_TEXT_PART = re.compile(r"(sharedStrings|worksheets/[^/]+)\.xml$", re.IGNORECASE)
"""The names of the files inside a workbook that hold the text of cells."""
_ESCAPE = re.compile(rb"_x([0-9A-Fa-f]{4})_")
_ESCAPE_TAG = "\ufdd0"
"""What an escape starts with on its way through openpyxl.

Unicode sets this code aside for a program's internal use, and XML allows it.
"""
_TAGGED_ESCAPE = re.compile(f"{_ESCAPE_TAG}([0-9A-Fa-f]{{4}})")


class _MergedRange(NamedTuple):
    """A rectangle of merged cells, by its first and last column and its first and last row."""

    left: int
    top: int
    right: int
    bottom: int

    def value(self, rows: list[list[object]]) -> object:
        """Look up the range's value, which only its top left cell holds."""
        cells = rows[self.top] if self.top < len(rows) else []
        return cells[self.left] if self.left < len(cells) else None


@dataclass
class _Sheet:
    """All that is taken from a workbook's file."""

    name: str
    """The sheet's name, as its tab shows it."""
    rows: list[list[object]] = field(default_factory=list)
    """The values of the cells. Rows may differ in length."""
    unsaved_formulas: list[tuple[int, int]] = field(default_factory=list)
    """The row and column of each formula that has no saved value."""
    merged: list[_MergedRange] = field(default_factory=list)
    """The ranges of merged cells."""
    hidden_rows: set[int] = field(default_factory=set)
    """The rows that are hidden by hand, by a filter or in a closed group."""
    hidden_columns: list[range] = field(default_factory=list)
    """The runs of hidden columns."""
    _row_number: int = 0

    def note_layout(self, element: str, attributes: dict[str, str]) -> None:
        """Record what an XML tag merges or hides. The XML counts rows and columns from 1."""
        match element.partition("/main ")[2]:
            case "mergeCell":
                from openpyxl.utils import range_boundaries

                edges = range_boundaries(attributes["ref"])
                self.merged.append(_MergedRange(*(edge - 1 for edge in edges)))
            case "row":
                # A row without a number follows the one before it.
                self._row_number = int(float(attributes.get("r", self._row_number + 1)))
                if attributes.get("hidden") in ("1", "true") or attributes.get("ht") == "0":
                    self.hidden_rows.add(self._row_number - 1)
            case "col" if attributes.get("hidden") in ("1", "true"):
                first, last = int(attributes["min"]), int(attributes["max"])
                self.hidden_columns.append(range(first - 1, last))


def read_workbook(data: bytes, path: Path, request: Request) -> Cells:
    """Read the table from the bytes of an xlsx file. The `path` serves only in messages."""
    import_extra("openpyxl", "xlsx", "Reading a workbook")
    try:
        # openpyxl warns of styles and other things that we do not read.
        with warnings.catch_warnings(action="ignore"):
            sheet = _load_sheet(data, path, request)
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in its zip, its XML or its contents.
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error

    source, rows = f"{path}, sheet {sheet.name!r}", sheet.rows
    _join_header_rows(sheet, request)
    header = find_header(rows[:SEARCHED_ROWS], source, request)
    for row, column in sheet.unsaved_formulas:
        if row >= header:
            raise InputError(
                f"{source}, {_address(row, column)}: the formula has no saved value. Open the "
                "workbook in a spreadsheet program, recalculate it and save it."
            )

    filled = [row for row in range(header + 1, len(rows)) if has_content(rows[row])]
    width = max(len(rows[row]) for row in (header, *filled))
    for row in (header, *filled):
        rows[row] += [None] * (width - len(rows[row]))
    headers = ["" if cell is None else str(cell) for cell in rows[header]]
    last_rows = [rows[row] for row in filled[-MOST_FOOTER_ROWS:]]
    filled = filled[: len(filled) - footer_length(last_rows, headers, source, request)]
    _fill_merged_ranges(sheet, header, filled, request)

    shown = [row for row in filled if row not in sheet.hidden_rows]
    _warn_of_hidden(sheet, source, len(filled) - len(shown), headers, request)
    columns = [[rows[row][column] for row in shown] for column in range(width)]
    return Cells(source, headers, columns, lambda row, column: _address(shown[row], column))


def _address(row: int, column: int) -> str:
    """Name a cell as a spreadsheet does, such as "cell B7"."""
    from openpyxl.utils import get_column_letter

    return f"cell {get_column_letter(column + 1)}{row + 1}"


def _join_header_rows(sheet: _Sheet, request: Request) -> None:
    """Turn a header of several rows into one, in place, if a wanted name is merged down them.

    Each column takes the lowest name that it has. With `w` merged over both rows here, the columns
    are `w`, `scheduled_mean` and `scheduled_std`::

        | w | Demand                         |
        |   | scheduled_mean | scheduled_std |
    """
    rows = sheet.rows
    top = next((place for place, row in enumerate(rows) if any(map(request.wants, row))), None)
    tall = [each for each in sheet.merged if each.top == top and request.wants(each.value(rows))]
    if not tall:
        return
    span = slice(top, max(each.bottom for each in tall) + 1)
    columns_from_below = zip_longest(*reversed(rows[span]))
    names = [next(filterfalse(is_blank, cells), None) for cells in columns_from_below]
    # Empty rows take the place of the others, so that all cells keep their addresses.
    rows[span] = [names] + [[] for _ in rows[span][1:]]


def _fill_merged_ranges(sheet: _Sheet, header: int, filled: list[int], request: Request) -> None:
    """Copy the value of each merged range below the `header` row to its cells in `filled` rows.

    The value does not spread sideways into a column without a header. Text that starts in a label's
    column, such as a note across the table, does not spread sideways at all.
    """
    for merged in (each for each in sheet.merged if each.top > header):
        value = merged.value(sheet.rows)
        names = sheet.rows[header][merged.left : merged.right + 1]
        covered_rows = filled[bisect_left(filled, merged.top) : bisect_right(filled, merged.bottom)]
        is_note = isinstance(value, str) and not any(map(request.wants, names[:1]))
        for column, name in enumerate(names, merged.left):
            if column == merged.left or not (is_note or is_blank(name)):
                for row in covered_rows:
                    sheet.rows[row][column] = value


def _warn_of_hidden(
    sheet: _Sheet, source: str, rows_left_out: int, headers: list[str], request: Request
) -> None:
    """Warn that hidden rows are left out, and that wanted columns are used although hidden."""
    if rows_left_out:
        rows_are = "row is" if rows_left_out == 1 else "rows are"
        warnings.warn(
            f"{source}: {rows_left_out:,} hidden or filtered {rows_are} left out. To use all rows, "
            "show them and save the workbook.",
            stacklevel=1,
        )
    for column, header in enumerate(headers):
        if request.wants(header) and any(column in run for run in sheet.hidden_columns):
            warnings.warn(
                f"{source}: the column {header} is hidden, and its values are used. Show it to "
                "check them.",
                stacklevel=1,
            )


def _load_sheet(data: bytes, path: Path, request: Request) -> _Sheet:
    """Load the values and the layout of the sheet that has the table.

    openpyxl gives either formulas or their saved values, so a sheet with formulas is read twice.
    """
    from openpyxl import load_workbook

    with ZipFile(io.BytesIO(data)) as archive:
        check_file_size(path, sum(part.file_size for part in archive.infolist()), "workbook")
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        is_flagged = any(_NEVER_CALCULATED.search(archive.read(name)) for name in books)
    data = _with_tagged_escapes(data)
    book = load_workbook(io.BytesIO(data), read_only=True)
    sheet, formulas = _Sheet(_choose_sheet(book, path, request)), []
    for cells in _all_rows(book[sheet.name]):
        sheet.rows.append([_unescaped(cell.value) for cell in cells])
        formulas += [(cell.row - 1, cell.column - 1) for cell in cells if cell.data_type == "f"]
    if formulas:
        book_of_values = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        saved = list(_all_rows(book_of_values[sheet.name]))
        # One value other than 0 shows that the formulas were calculated after all.
        zero_is_placeholder = is_flagged and not any(saved[row][at].value for row, at in formulas)
        for row, column in formulas:
            cell = saved[row][column]
            is_absent = cell.value is None and cell.data_type != "str"  # The text "" is None too.
            if is_absent or (zero_is_placeholder and cell.value == 0):
                sheet.unsaved_formulas.append((row, column))
            else:
                sheet.rows[row][column] = _unescaped(cell.value)

    # openpyxl's stream tells nothing of merged or hidden cells, so they are read from the XML.
    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler = sheet.note_layout
    with book[sheet.name]._get_source() as xml:
        parser.ParseFile(xml)
    return sheet


def _all_rows(sheet: "Worksheet") -> "Iterator[tuple[Cell, ...]]":
    """Stream a sheet's rows, ignoring its recorded size, which some programs make too small."""
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _choose_sheet(book: "Workbook", path: Path, request: Request) -> str:
    """Name the sheet that the user asked for, or else the only visible one with a wanted column.

    If no sheet has a wanted column, it is the first, whose header then gets the complaint.
    """
    names: list[str] = [sheet.title for sheet in book.worksheets]
    if request.sheet is not None:
        for name in names:
            if name.casefold() == str(request.sheet).casefold():
                return name
        raise InputError(f"{path} has no sheet {request.sheet!r}. {suggest(request.sheet, names)}")

    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    with_table = [sheet.title for sheet in visible if _has_table(sheet, request)]
    candidates = [name for name in with_table if name != EVIDENCE_SHEET] or with_table
    if len(candidates) > 1:
        raise OptionError(
            f"{path} has {request.row}s on the sheets {', '.join(map(repr, candidates))}. Choose "
            "one with --sheet (sheet= in Python)."
        )
    return candidates[0] if candidates else names[0]


def _has_table(sheet: "Worksheet", request: Request) -> bool:
    """Whether one of a sheet's first rows has a wanted name, or a misspelling of one."""
    rows = islice(_all_rows(sheet), SEARCHED_ROWS)
    scores = (header_score([_unescaped(cell.value) for cell in row], request) for row in rows)
    return any(score.wanted_names or score.misspelt_names for score in scores)


def _with_tagged_escapes(workbook: bytes) -> bytes:
    """Rewrite each escape _xHHHH_ in a workbook's XML as `_ESCAPE_TAG` and its four digits.

    openpyxl decodes no escape. It also drops the _x005F_ that protects a literal _x000D_, and joins
    the pieces of a rich text, after which an escape cannot be told from its look-alike. So escapes
    are tagged before openpyxl sees them. Most workbooks have none, and are returned as they are.
    """
    with ZipFile(io.BytesIO(workbook)) as archive:
        text_parts = filter(_TEXT_PART.search, archive.namelist())
        with_escapes = [name for name in text_parts if _ESCAPE.search(archive.read(name))]
        if not with_escapes:
            return workbook
        tagged = io.BytesIO()
        with ZipFile(tagged, "w", ZIP_DEFLATED, compresslevel=1) as copy:
            for name in archive.namelist():
                content = archive.read(name)
                if name in with_escapes:
                    content = _ESCAPE.sub(rb"&#%d;\1" % ord(_ESCAPE_TAG), content)
                copy.writestr(name, content)
    return tagged.getvalue()


def _unescaped(value: object) -> object:
    """Replace each tagged escape in a cell's value by the character that it stands for."""
    if not isinstance(value, str) or _ESCAPE_TAG not in value:
        return value
    units = _TAGGED_ESCAPE.sub(lambda match: chr(int(match[1], 16)), value)
    # An escape is one unit of UTF-16, so a rare character such as an emoji takes two.
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
