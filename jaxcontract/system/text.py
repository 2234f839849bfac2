"""Values and tables as plain text. Nothing in a value is ever read as markup."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]")
_MOST_IN_A_PICTURE, _MOST_QUOTED = 48, 80


def harmless(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], text)


def cell(value: object, digits: int = 12) -> str:
    """A value in a table. A missing one is blank."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return harmless(f"{value:z.{digits}g}" if isinstance(value, float) else str(value))


def brief(value: object, digits: int = 12) -> str:
    """A value in a picture or a message, cut short if it is long."""
    return shortened(cell(value, digits), _MOST_IN_A_PICTURE)


def quoted(value: object) -> str:
    """A user's value in a message, as Python writes it but never long."""
    return shortened(repr(value), _MOST_QUOTED)


def shortened(text: str, most: int) -> str:
    """At most this many characters. Long texts tend to differ at their ends, so the middle goes."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def frame_text(frame: "pd.DataFrame") -> str:
    """A small table, with six digits for each number."""
    rows = [[cell(value, 6) for value in row] for row in frame.itertuples(index=False)]
    return aligned_table(list(map(cell, frame)), rows)


def aligned_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Words to the left and numbers to the right, as wide as needed so that no digit is lost."""
    columns = []
    for name, *cells in zip(header, *rows, strict=True):
        width = max(map(len, (name, *cells)))
        is_numeric = all(re.match(r"[-+]?[\d.]|$", each) for each in cells)
        columns.append(
            [each.rjust(width) if is_numeric else each.ljust(width) for each in (name, *cells)]
        )
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
