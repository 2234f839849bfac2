"""Values and tables as plain text. Nothing in a value is ever read as markup."""

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]")
_NUMBER_OR_BLANK = re.compile(r"[-+]?[\d.]|$")
"""Matches at the start of a cell that is empty or begins like a number."""
_LONGEST_BRIEF = 48
_LONGEST_QUOTED = 80


def harmless(text: str) -> str:
    """Replace control characters, which a terminal would obey, by their escapes in Python."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], text)


def cell(value: object, digits: int = 12) -> str:
    """Format a value for a table, a float with so many significant digits. None or NaN is blank."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return harmless(f"{value:z.{digits}g}" if isinstance(value, float) else str(value))


def brief(value: object, digits: int = 12) -> str:
    """Format a value for a picture or a message, as `cell` does but in at most 48 characters."""
    return shortened(cell(value, digits), _LONGEST_BRIEF)


def quoted(value: object) -> str:
    """Format a user's value for a message, as its `repr` in at most 80 characters."""
    return shortened(repr(value), _LONGEST_QUOTED)


def shortened(text: str, most: int) -> str:
    """Cut a text to at most `most` characters, by putting "…" in place of its middle.

    The ends are kept because long texts, such as paths, tend to differ there.
    """
    if len(text) <= most:
        return text
    half = most // 2
    return f"{text[:half]}…{text[1 - half :]}"


def frame_text(frame: "pd.DataFrame") -> str:
    """Lay out a small DataFrame without its index, with six digits for each float."""
    return aligned_table(frame.columns, frame.itertuples(index=False))


def aligned_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """Lay out values in columns, with words to the left and numbers to the right.

    A float gets six digits. Each column is as wide as its longest cell, so no text is cut.
    """
    columns = []
    for name, *values in zip(header, *rows, strict=True):
        column = [cell(name), *(cell(value, 6) for value in values)]
        width = max(map(len, column))
        is_numeric = all(_NUMBER_OR_BLANK.match(text) for text in column[1:])
        justify = str.rjust if is_numeric else str.ljust
        columns.append([justify(text, width) for text in column])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
