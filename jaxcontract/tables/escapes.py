"""The escapes in a workbook's text, such as _x000D_ for a carriage return.

openpyxl decodes none of them. It also drops the _x005F_ that protects a literal _x000D_, and joins
the pieces of a rich text, after which an escape cannot be told from its look-alike. So escapes are
marked in the XML before openpyxl sees it, and the marks are decoded in the cells that it returns.
"""

import io
import re
from zipfile import ZIP_DEFLATED, ZipFile

_MARK = "\ufdd0"
"""Unicode sets this code aside for a program's internal use, and XML allows it."""
_ESCAPE = re.compile(rb"_x([0-9A-Fa-f]{4})_")
_TEXT_PART = re.compile(r"(sharedStrings|worksheets/[^/]+)\.xml$", re.IGNORECASE)
_MARKED = re.compile(f"{_MARK}([0-9A-Fa-f]{{4}})")


def with_marked_escapes(workbook: bytes) -> bytes:
    """The workbook with a mark for each escape. Most have none, and come back as they are."""
    with ZipFile(io.BytesIO(workbook)) as archive:
        texts = filter(_TEXT_PART.search, archive.namelist())
        escaped = [name for name in texts if _ESCAPE.search(archive.read(name))]
        if not escaped:
            return workbook
        marked = io.BytesIO()
        with ZipFile(marked, "w", ZIP_DEFLATED, compresslevel=1) as copy:
            for name in archive.namelist():
                part = archive.read(name)
                copy.writestr(name, _marked(part) if name in escaped else part)
    return marked.getvalue()


def _marked(xml: bytes) -> bytes:
    return _ESCAPE.sub(rb"&#%d;\1" % ord(_MARK), xml)


def unescaped(cell: object) -> object:
    """A cell's value with each mark as the character that it stands for."""
    if not isinstance(cell, str) or _MARK not in cell:
        return cell
    units = _MARKED.sub(lambda match: chr(int(match[1], 16)), cell)
    # An escape is a unit of UTF-16, so a rare character takes two.
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
