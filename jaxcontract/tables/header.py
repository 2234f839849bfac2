"""Finding a table's header, and telling the columns that are wanted from its labels."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

from jaxcontract.system.errors import InputError
from jaxcontract.system.text import brief, quoted
from jaxcontract.tables.request import Request, normalised

SEARCHED_ROWS, MOST_FOOTER_ROWS = 100, 20


def likeness(request: Request, row: Sequence[object]) -> tuple[int, int]:
    """How many cells have a wanted name, and how many nearly do."""
    names = {normalised(cell) for cell in row if isinstance(cell, str) and len(cell) < 64}
    exact = sum(map(request.wants, names))
    return exact, 0 if exact else sum(request.nearest(name) is not None for name in names)


def header_score(request: Request, row: Sequence[object]) -> tuple[int, int, bool]:
    """Where no name is known, a header is told from a title by having several words."""
    exact, near = likeness(request, row)
    words = (cell for cell in row if isinstance(cell, str) and cell.strip()[:1].isalpha())
    return exact, near, request.is_series and not exact and len(list(words)) > 1


def find_header(rows: Sequence[Sequence[object]], source: str, request: Request) -> int:
    """The position of the header among a table's first rows. Titles may come before it."""
    if not any(map(has_content, rows)):
        raise InputError(
            f"{source} is empty. A table needs a header and a row for each {request.row}."
        )
    scores = [(*header_score(request, row), has_content(row)) for row in rows]
    if request.is_series and max(scores)[0] == 1 and sum(each[0] for each in scores) > 2:
        # A name that many rows hold is a value, as in a table in long form.
        nameless = replace(request, numbers=())
        scores = [(*header_score(nameless, row), has_content(row)) for row in rows]
    header = scores.index(max(scores))
    for number, row in enumerate(rows[:header]):
        cells = [cell for cell in row if not is_blank(cell)]
        heads = (cell for cell, name in zip(row, rows[header], strict=False) if is_blank(name))
        is_setting = scores[number][0] and len(cells) in (2, scores[number][0])
        if is_setting or any(map(request.wants, heads)):
            raise InputError(
                f"{source}, row {number + 1}: a {request.noun} is named above the header (row "
                f"{header + 1}), where it would have no effect. Give it a column, or remove it."
            )
    return header


def footer_length(
    last_rows: Sequence[Sequence[object]], headers: Sequence[str], source: str, request: Request
) -> int:
    """How many of the last rows of a series are remarks under the table. A warning names them."""

    def is_remark(row: Sequence[object]) -> bool:
        cells = [cell for cell in row if not is_blank(cell)]
        wanted = [cell for cell, name in zip(row, headers, strict=False) if request.wants(name)]
        texts = [str(cell).strip().lower() for cell in wanted if not is_blank(cell)]
        is_prose = isinstance(cells[0], str) and not re.match(r"\s*[-+]?\d", cells[0])
        is_period = any(re.match(r"[-+.,' ]*\d", each) or each in request.missing for each in texts)
        # A full row of short cells is a period, even if its demands are empty or words.
        words, is_full = len(" ".join(map(str, cells)).split()), len(row) == len(headers)
        is_sentence = len(cells) == 1 or not is_full or (bool(texts) and words > 2 * len(cells))
        return is_prose and is_sentence and not is_period and words > 1

    count = 0
    for place, row in enumerate(reversed(last_rows) if request.is_series else (), 1):
        if has_content(row):
            if not is_remark(row):
                break
            count = place
    else:
        return 0  # no period at all is among them
    if count:
        text = " ".join(str(cell) for cell in last_rows[-count] if not is_blank(cell))
        what = "a remark, which is" if count == 1 else f"{count} rows of remarks, which are"
        warnings.warn(f"{source} ends in {what} left out: {quoted(text)}.", stacklevel=1)
    return count


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def has_content(row: Sequence[object]) -> bool:
    return not all(map(is_blank, row))


def column_names(headers: Sequence[str], source: str, request: Request) -> list[str]:
    """Wanted columns under their proper names, and labels under their own."""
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
