"""From a file's bytes to its text."""

import codecs
import re
import warnings
from contextlib import suppress
from pathlib import Path

from jaxcontract.system.errors import InputError, OptionError

LINE_END = re.compile(r"\r*\n|\r")

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][£¥³¹¼½¾¿¯ªº×÷][A-Za-z]|[£¥¯×÷][^\W\d_]")
"""What other code pages look like in Windows-1252: runs of accents, and signs inside words."""


def as_utf8(data: bytes, path: Path, encoding: str | None) -> bytes:
    """`decode`, encoded again. Most files need neither step, and keep their own line ends."""
    if encoding is None and b"\0" not in data and not data.endswith(b"\x1a"):
        with suppress(UnicodeError):
            if data.isascii() or not data.decode().startswith("\ufeff\ufeff"):
                return data.removeprefix(codecs.BOM_UTF8)
    return decode(data, path, encoding).encode(errors="replace")


def decode(data: bytes, path: Path, encoding: str | None) -> str:
    """Text with \\n for every line end. A code page is assumed only for Western European text."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    name = marked or encoding or _utf_without_mark(data)
    if name == "utf-8" and b"\0" in data:
        before = data[: data.index(b"\0")]
        if b"\n" in before and not re.search(rb"[\x01-\x08\x0e-\x19]", before[:4096]):
            line, run = before.count(b"\n") + 1, re.compile(rb"\0+").match(data, len(before))
            raise InputError(
                f"{path}, line {line}: here are {len(run[0] if run else '')} NUL bytes, as "
                f"a crash leaves while a file "
                "is written. Remove that line, and look for rows that were lost there."
            )
        raise InputError(f"{path} is not a text file. Give a table as CSV, TSV, xlsx or Parquet.")
    try:
        text = data.decode(name)
    except LookupError:
        raise InputError(
            f"Unknown encoding {name!r}. Try utf-8, utf-16, cp1252 or cp1250."
        ) from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        text = data.decode("cp1252", "replace")
        has_utf8 = re.search(rb"[\xc2\xc3][\x80-\xbf]", data)
        if marked or encoding or has_utf8 or "\ufffd" in text or _NOT_WESTERN.search(text):
            raise OptionError(
                f"{path}, line {line}: this is not {name} text. Name the file's encoding with "
                "--encoding (such as cp1250, cp1251 or cp1252), or save it as UTF-8."
            ) from None
        if re.search(r"[^\x00-\x7f\xa0]", text):  # every Windows code page has that space there
            warnings.warn(
                f"{path} is not UTF-8 (line {line}), and was read as Windows-1252. If its labels "
                "look wrong, name its encoding with --encoding.",
                stacklevel=1,
            )
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return LINE_END.sub("\n", text) if "\r" in text else text


def _utf_without_mark(data: bytes) -> str:
    """In UTF-16, digits and Latin letters have a zero in every other byte."""
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
