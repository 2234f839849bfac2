"""Finding a table's header, and telling the columns that are wanted from its labels."""

from collections.abc import Sequence

from jaxcontract.system.errors import InputError
from jaxcontract.system.text import brief, quoted
from jaxcontract.tables.request import Request, normalised

SEARCHED_ROWS = 100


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
