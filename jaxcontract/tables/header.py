"""Finds where a table starts and ends among the rows of a file, and names its columns.

People put titles above a table and remarks below it. The header is the row that has the most
wanted names, and the remarks are the last rows that read as prose. The rules are the same for
delimited text and for workbooks, so a row here is a sequence of cells of any type.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcontract.system.errors import InputError
from jaxcontract.system.text import brief, quoted
from jaxcontract.tables.request import Request, normalised

SEARCHED_ROWS = 100
"""How many rows at the top of a file are searched for the header."""
MOST_FOOTER_ROWS = 20
"""How many rows at the bottom of a file are searched for remarks."""


class HeaderScore(NamedTuple):
    """How much a row looks like the header. Scores compare as tuples, and the highest wins."""

    wanted_names: int
    """The number of different wanted names in the row."""
    misspelt_names: int = 0
    """The number of names that are nearly wanted ones. It is 0 if the row has a wanted name."""
    has_several_words: bool = False
    """Whether several cells start with a letter, in a row of a series that has no wanted name.

    This tells a header from a title, so that the message for a missing column lists the true ones.
    """


def is_blank(cell: object) -> bool:
    """Whether a cell is empty or holds only white space."""
    return cell is None or (isinstance(cell, str) and not cell.strip())


def has_content(row: Sequence[object]) -> bool:
    """Whether any cell of a row is not blank."""
    return not all(map(is_blank, row))


def header_score(row: Sequence[object], request: Request) -> HeaderScore:
    """Score a row as a candidate for the header."""
    texts = [cell for cell in row if isinstance(cell, str)]
    names = {normalised(text) for text in texts if len(text) < 64}
    if wanted := sum(map(request.wants, names)):
        return HeaderScore(wanted)
    misspelt = sum(request.nearest(name) is not None for name in names)
    has_several_words = request.is_series and sum(text.strip()[:1].isalpha() for text in texts) > 1
    return HeaderScore(0, misspelt, has_several_words)


def find_header(rows: Sequence[Sequence[object]], source: str, request: Request) -> int:
    """Find the position of the header among a file's first rows. Of equal rows, the first wins.

    Raises:
        InputError: All rows are blank, or a wanted name stands above the header, as `c` does
            here, where it would have no effect::

                c,0.1
                w,r
                0.5,2
    """
    if not any(map(has_content, rows)):
        raise InputError(
            f"{source} is empty. A table needs a header and a row for each {request.row}."
        )
    scores = [header_score(row, request) for row in rows]
    counts = [score.wanted_names for score in scores]
    if request.is_series and max(counts) == 1 and sum(counts) > 2:
        # A name that many rows hold is a value, as in a table in long form.
        without_names = replace(request, numbers=())
        scores = [header_score(row, without_names) for row in rows]
    header = max(range(len(rows)), key=lambda row: (scores[row], has_content(rows[row])))

    for position, row in enumerate(rows[:header]):
        names = scores[position].wanted_names
        filled = sum(not is_blank(cell) for cell in row)
        # Unlike a title, such a row is one name with its value, or nothing but names.
        is_setting = names > 0 and filled in (2, names)
        above_gaps = [cell for cell, name in zip(row, rows[header], strict=False) if is_blank(name)]
        if is_setting or any(map(request.wants, above_gaps)):
            raise InputError(
                f"{source}, row {position + 1}: a {request.noun} is named above the header (row "
                f"{header + 1}), where it would have no effect. Give it a column, or remove it."
            )
    return header


def footer_length(
    last_rows: Sequence[Sequence[object]], headers: Sequence[str], source: str, request: Request
) -> int:
    """Count the rows of remarks under a series, such as "Source: our meters", and warn of them.

    The count runs from the first remark to the end, and includes blank rows. It is 0 for a table
    that is no series, and also where no row of data is among the `last_rows`.
    """
    if not request.is_series:
        return 0
    length = 0
    for from_end, row in enumerate(reversed(last_rows), 1):
        if has_content(row):
            if not _is_remark(row, headers, request):
                break
            length = from_end
    else:
        return 0
    if length:
        text = " ".join(str(cell) for cell in last_rows[-length] if not is_blank(cell))
        what = "a remark, which is" if length == 1 else f"{length} rows of remarks, which are"
        warnings.warn(f"{source} ends in {what} left out: {quoted(text)}.", stacklevel=1)
    return length


def _is_remark(row: Sequence[object], headers: Sequence[str], request: Request) -> bool:
    """Whether a row that has content is a sentence under a series, and not one of its periods."""
    cells = [cell for cell in row if not is_blank(cell)]
    if not isinstance(cells[0], str) or re.match(r"\s*[-+]?\d", cells[0]):
        return False
    wanted = [cell for cell, header in zip(row, headers, strict=False) if request.wants(header)]
    wanted_texts = [str(cell).strip().lower() for cell in wanted if not is_blank(cell)]
    if any(re.match(r"[-+.,' ]*\d", text) or text in request.missing for text in wanted_texts):
        return False
    words = sum(len(str(cell).split()) for cell in cells)
    if len(cells) == 1 or len(row) != len(headers):
        return words > 1
    # A full row of short cells is a period, even if its wanted cells are empty or words.
    return bool(wanted_texts) and words > 2 * len(cells)


def column_names(headers: Sequence[str], source: str, request: Request) -> list[str]:
    """Name each column: a wanted one by its normalised header, and a label as the user spelt it.

    Raises:
        InputError: A name is reserved, stands twice or looks like a misspelling of a wanted one,
            or no column is wanted.
    """
    names: list[str] = []
    for header in headers:
        name = normalised(header)
        if name in request.reserved:
            raise InputError(
                f"{source}: the column {quoted(header)} has the name of a result. "
                f"{request.if_reserved}"
            )
        if not request.wants(name):
            if near := request.nearest(name):
                raise InputError(
                    f"{source}: the column {quoted(header)} is not a {request.noun}. Did you mean "
                    f"{near!r}? If it is a label, give it a name that is less alike."
                )
            name = header.strip()
        if name in names:
            raise InputError(f"{source} has two columns for {quoted(name)}. Remove or rename one.")
        names.append(name)
    if not any(map(request.wants, names)):
        raise InputError(
            f"{source} has no {request.noun} column. Its header has "
            f"{list(map(brief, headers[:8]))}, but needs names such as "
            f"{', '.join(request.numbers[:4])}."
        )
    return names


def check_column_levels(levels: Sequence[object], source: str, request: Request) -> None:
    """Refuse a DataFrame, or its Parquet file, whose headers hold values, as after a pivot.

    `levels` has the name of each level of the headers, as `DataFrame.columns.names` does.
    """
    if len(levels) > 1:
        raise InputError(
            f"{source} has {len(levels)} levels of column names. Give each column a single name, "
            f"such as {request.numbers[0]}."
        )
    if levels and request.wants(levels[0]):
        raise InputError(
            f"{source} has the values of {levels[0]} as its column names. Give {levels[0]} a "
            f"column of its own, with melt or stack, so that each row is one {request.row}."
        )


def warn_if_shadowed(name: str, index: Any, column: Any, source: str, request: Request) -> None:
    """Warn if an index and a column, of pandas or of Arrow, share a wanted name but differ."""
    index, column = index.to_numpy(), column.to_numpy()
    if request.wants(name) and not np.array_equal(index.astype(str), column.astype(str)):
        warnings.warn(
            f"{source} has an index and a column named {name}, with different values. The column "
            "is used.",
            stacklevel=1,
        )
