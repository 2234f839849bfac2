"""Turns the bytes of a text file into text. Imports no Arrow, since sweep files need it too.

The encoding is the first of these that applies:

1. The one that a byte order mark announces.
2. The one that the user named.
3. UTF-16, if about every other byte is zero.
4. UTF-8, if the bytes are valid in it.
5. Windows-1252, with a warning, if the result looks like Western European text.

Any other file is refused, because a wrong code page would garble its labels in silence.
"""

import codecs
import re
import warnings
from contextlib import suppress
from pathlib import Path

from jaxcontract.system.errors import InputError, OptionError

LINE_END = re.compile(r"\r*\n|\r")
"""A line end of Unix, Windows or old Macs, also where a program doubled the carriage return."""

# UTF-32's mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][£¥³¹¼½¾¿¯ªº×÷][A-Za-z]|[£¥¯×÷][^\W\d_]")
"""What other code pages look like in Windows-1252: runs of accents, and signs inside words."""
_UTF8_ACCENT = re.compile(rb"[\xc2\xc3][\x80-\xbf]")
"""A character of Latin-1, such as ü, as UTF-8 writes it."""
_BINARY_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
"""A control character that text files do not contain."""
_SAMPLED_BYTES = 4096
"""How much of a file's start is examined to tell what kind of file it is."""


def as_utf8(data: bytes, path: Path, encoding: str | None) -> bytes:
    """Convert a text file to UTF-8 without a byte order mark.

    Most files are plain UTF-8 already. They skip the conversion, and so keep their own line ends.
    """
    if encoding is None and b"\0" not in data and not data.endswith(b"\x1a"):
        with suppress(UnicodeError):
            if data.isascii() or not data.decode().startswith("\ufeff\ufeff"):
                return data.removeprefix(codecs.BOM_UTF8)
    return decode(data, path, encoding).encode(errors="replace")


def decode(data: bytes, path: Path, encoding: str | None) -> str:
    r"""Decode a text file, with \n for every line end. The `path` serves only in messages.

    Byte order marks at the start are dropped, and so is the Ctrl-Z with which DOS ends a file.
    """
    announced = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    stated = announced or encoding
    name = stated or _guess_unicode_form(data)
    if name == "utf-8" and b"\0" in data:
        raise _nul_bytes_error(data, path)
    try:
        text = data.decode(name)
    except LookupError:
        raise InputError(
            f"Unknown encoding {name!r}. Try utf-8, utf-16, cp1252 or cp1250."
        ) from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        text = data.decode("cp1252", "replace")
        if stated or _UTF8_ACCENT.search(data) or "\ufffd" in text or _NOT_WESTERN.search(text):
            raise OptionError(
                f"{path}, line {line}: this is not {name} text. Name the file's encoding with "
                "--encoding (such as cp1250, cp1251 or cp1252), or save it as UTF-8."
            ) from None
        # A no-break space leaves no doubt, since it is the same byte in every Windows code page.
        if re.search(r"[^\x00-\x7f\xa0]", text):
            warnings.warn(
                f"{path} is not UTF-8 (line {line}), and was read as Windows-1252. If its labels "
                "look wrong, name its encoding with --encoding.",
                stacklevel=1,
            )
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return LINE_END.sub("\n", text) if "\r" in text else text


def _guess_unicode_form(data: bytes) -> str:
    """Tell UTF-16 from UTF-8 in a file that has no byte order mark.

    In UTF-16, digits and Latin letters have a zero in every other byte.
    """
    start = data[:_SAMPLED_BYTES]
    even_zeros, odd_zeros = start[::2].count(0), start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) // 4 > min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def _nul_bytes_error(data: bytes, path: Path) -> InputError:
    """Explain a file with NUL bytes: it is either text that a crash damaged, or no text at all."""
    before = data[: data.index(b"\0")]
    if b"\n" not in before or _BINARY_BYTE.search(before[:_SAMPLED_BYTES]):
        return InputError(f"{path} is not a text file. Give a table as CSV, TSV, xlsx or Parquet.")
    line = before.count(b"\n") + 1
    count = len(data) - len(before) - len(data[len(before) :].lstrip(b"\0"))
    return InputError(
        f"{path}, line {line}: here are {count} NUL bytes, as a crash leaves while a file is "
        "written. Remove that line, and look for rows that were lost there."
    )
