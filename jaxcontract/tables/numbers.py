"""Numbers written as text, with either decimal mark and any thousands separator."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.system.errors import InputError, OptionError
from jaxcontract.system.text import quoted

Locate = Callable[[str, int], str]
"""From a column's name and a row's position to where the user finds that cell."""

_SPACES = " \u00a0\u2009\u202f'\u2019"
_EMPTY = r"(?i)^(|na|n/a|nan|null|none)$"
_OTHER = {".": ",", ",": "."}
_FIRST_LOOK = 2000


def _pattern(mark: str) -> str:
    separator = f"[{_SPACES}{_OTHER[mark]}]"
    indian = r"|[1-9]\d?(,\d\d)+,\d{3}" * (mark == ".")
    whole = rf"([1-9]\d{{0,2}}({separator}\d{{3}})+{indian}|\d+)"
    return rf"(?i)^[-+\x{{2212}}]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?|inf|infinity)$"


def proven_mark(columns: Iterable[pa.Array]) -> str | None:
    """The decimal mark of the first cell that can have only one."""
    for column in columns:
        cells = pc.utf8_trim_whitespace(column)
        point, comma = (pc.match_substring_regex(cells, _pattern(mark)) for mark in _OTHER)
        for mark, fits, fits_other in ((".", point, comma), (",", comma, point)):
            if pc.any(pc.and_not(fits, fits_other)).as_py():
                return mark
    return None


def find_decimal_mark(columns: Mapping[str, pa.Array], usual: str | None, locate: Locate) -> str:
    """The mark that some cell proves. Without proof, a cell such as 1,500 is refused, unless the
    format has a `usual` mark and the cell uses it."""
    for length in (_FIRST_LOOK, None):
        if mark := proven_mark(column[:length] for column in columns.values()):
            return mark
    for name, column in columns.items():
        cells = pc.utf8_trim_whitespace(column)
        has_mark = pc.match_substring_regex(cells, f"[{_OTHER[usual] if usual else '.,'}]")
        is_doubtful = pc.and_(pc.match_substring_regex(cells, _pattern(".")), has_mark)
        if (row := pc.index(is_doubtful, True).as_py()) >= 0:
            raise OptionError(
                f"{locate(name, row)}: {quoted(cells[row].as_py())} is ambiguous, since its mark "
                "may separate decimals or thousands. Name the decimal mark with --decimal . or "
                "--decimal , (decimal= in Python)."
            )
    return "."


def has_bare_numbers(column: pa.Array, mark: str) -> bool:
    """Whether each cell is empty or a number with nothing but digits, this mark and an exponent."""
    pattern = rf"^ *(-?\d+([{mark}]\d*)?([eE][-+]?\d+)? *)?$"
    return bool(pc.all(pc.match_substring_regex(column, pattern)).as_py())


def parse_numbers(
    column: pa.Array, mark: str, name: str, locate: Locate, hint: str = ""
) -> NDArray[np.float64]:
    """NaN stands for an empty cell. The `hint` follows a complaint that a cell is no number."""
    if mark == "." or not pc.any(pc.match_substring(column, ".")).as_py():
        with suppress(pa.ArrowInvalid):  # clean columns, which are most, need no pattern
            plain = column if mark == "." else pc.replace_substring(column, ",", ".")
            return _floats(plain, pc.equal(plain, ""))

    cells = pc.utf8_trim_whitespace(column)
    is_empty = pc.match_substring_regex(cells, _EMPTY)
    is_good = pc.or_(is_empty, pc.match_substring_regex(cells, _pattern(mark)))
    if (row := pc.index(is_good, False).as_py()) >= 0:
        cell = cells[row : row + 1]
        if pc.match_substring_regex(cell, _pattern(_OTHER[mark]))[0].as_py():
            problem = f"does not fit this table's decimal mark {mark!r}. Use one mark throughout."
        else:
            problem = (
                ("is not a number. Write digits alone, without a unit, or leave the cell empty.")
                + " If this is a row of units, remove it." * (row == 0)
                + hint
            )
        raise InputError(f"{locate(name, row)}: {quoted(cell[0].as_py())} {problem}")
    cells = pc.replace_substring_regex(cells, f"[{_SPACES}{_OTHER[mark]}+]", "")
    cells = pc.replace_substring(cells, "\u2212", "-")
    return _floats(pc.replace_substring(cells, mark, "."), is_empty)


def _floats(cells: pa.Array, is_empty: pa.Array) -> NDArray[np.float64]:
    if pc.any(is_empty).as_py():
        cells = pc.if_else(is_empty, None, cells)
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
