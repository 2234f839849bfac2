"""Parses numbers written as text, with either decimal mark and any thousands separator.

A table has one decimal mark. A cell *proves* the mark if it is a number under only one of the two:

    0,5    1.500,25    1 500,25    prove the comma
    0.5    1,500.25    1'500.25    prove the point
    1,500  1.500       1500        prove nothing

A table with a cell such as 1,500 and no proof is refused, since a guess could be wrong by a factor
of a thousand. All work is done by Arrow on whole columns.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.system.errors import InputError, OptionError
from jaxcontract.system.text import quoted

LocateCell = Callable[[str, int], str]
"""Takes a column's name and a row's position, and gives the cell's address for a message."""

_SEPARATORS = " \u00a0\u2009\u202f'\u2019"
"""The spaces and apostrophes that may separate thousands under either decimal mark."""
_OTHER_MARK = {".": ",", ",": "."}
_EMPTY = r"(?i)^(|na|n/a|nan|null|none)$"
"""The pattern of a cell that has no value."""
_FIRST_ROWS = 2000
"""How many rows are searched for proof of the decimal mark before whole columns are."""


def _is_number(cells: pa.Array, mark: str) -> pa.BooleanArray:
    """Which trimmed cells are numbers under this decimal mark."""
    sign = r"[-+\x{2212}]?"
    grouped = rf"[1-9]\d{{0,2}}([{_SEPARATORS}{_OTHER_MARK[mark]}]\d{{3}})+"
    if mark == ".":
        grouped += r"|[1-9]\d?(,\d\d)+,\d{3}"  # as in India: 12,34,567
    mantissa = rf"({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+"
    return pc.match_substring_regex(cells, rf"(?i)^{sign}(({mantissa})(e[-+]?\d+)?|inf|infinity)$")


def proven_mark(columns: Iterable[pa.Array]) -> str | None:
    """Find the decimal mark in the first column that proves one, or None if no column does.

    If that column proves both marks, the point wins, and `parse_numbers` refuses the other cells.
    """
    for column in columns:
        cells = pc.utf8_trim_whitespace(column)
        fits_point, fits_comma = _is_number(cells, "."), _is_number(cells, ",")
        if pc.any(pc.and_not(fits_point, fits_comma)).as_py():
            return "."
        if pc.any(pc.and_not(fits_comma, fits_point)).as_py():
            return ","
    return None


def find_decimal_mark(
    columns: Mapping[str, pa.Array], usual_mark: str | None, locate: LocateCell
) -> str:
    """Find the decimal mark of some columns of text. Without proof, it is the point.

    Raises:
        OptionError: No cell proves a mark, and a cell such as 1,500 or 1.500 depends on it. A cell
            that uses the `usual_mark` of the file's format is not in doubt.
    """
    for length in (_FIRST_ROWS, None):
        if mark := proven_mark(column[:length] for column in columns.values()):
            return mark
    doubtful_marks = _OTHER_MARK[usual_mark] if usual_mark else ".,"
    for name, column in columns.items():
        cells = pc.utf8_trim_whitespace(column)
        has_mark = pc.match_substring_regex(cells, f"[{doubtful_marks}]")
        row = pc.index(pc.and_(_is_number(cells, "."), has_mark), True).as_py()
        if row >= 0:
            raise OptionError(
                f"{locate(name, row)}: {quoted(cells[row].as_py())} is ambiguous, since its mark "
                "may separate decimals or thousands. Name the decimal mark with --decimal . or "
                "--decimal , (decimal= in Python)."
            )
    return "."


def has_bare_numbers(column: pa.Array, mark: str) -> bool:
    """Whether each cell is empty or a number such as -1.5e3, which Arrow can parse by itself."""
    pattern = rf"^ *(-?\d+([{mark}]\d*)?([eE][-+]?\d+)? *)?$"
    return bool(pc.all(pc.match_substring_regex(column, pattern)).as_py())


def parse_numbers(
    column: pa.Array, mark: str, locate: Callable[[int], str], hint: str
) -> NDArray[np.float64]:
    """Parse a column of text under a decimal mark. An empty cell, or one such as NA, gives NaN.

    Raises:
        InputError: A cell has the other decimal mark, or is no number. In the second case, the
            message ends with the `hint`. `locate` gives the address of the cell in a row.
    """
    # Most columns are clean, and a plain cast is far quicker than the patterns below.
    if mark == "." or not pc.any(pc.match_substring(column, ".")).as_py():
        with suppress(pa.ArrowInvalid):
            with_points = column if mark == "." else pc.replace_substring(column, ",", ".")
            return _cast_to_floats(with_points, pc.equal(with_points, ""))

    cells = pc.utf8_trim_whitespace(column)
    is_empty = pc.match_substring_regex(cells, _EMPTY)
    bad_row = pc.index(pc.or_(is_empty, _is_number(cells, mark)), False).as_py()
    if bad_row >= 0:
        cell = cells[bad_row : bad_row + 1]
        if _is_number(cell, _OTHER_MARK[mark])[0].as_py():
            problem = f"does not fit this table's decimal mark {mark!r}. Use one mark throughout."
        else:
            units = " If this is a row of units, remove it." if bad_row == 0 else ""
            remedy = "Write digits alone, without a unit, or leave the cell empty."
            problem = f"is not a number. {remedy}{units}{hint}"
        raise InputError(f"{locate(bad_row)}: {quoted(cell[0].as_py())} {problem}")
    cells = pc.replace_substring_regex(cells, f"[{_SEPARATORS}{_OTHER_MARK[mark]}+]", "")
    cells = pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
    return _cast_to_floats(pc.replace_substring(cells, mark, "."), is_empty)


def _cast_to_floats(cells: pa.Array, is_empty: pa.Array) -> NDArray[np.float64]:
    """Cast text with decimal points and no separators to floats, with NaN for the empty cells."""
    if pc.any(is_empty).as_py():
        cells = pc.if_else(is_empty, None, cells)
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
