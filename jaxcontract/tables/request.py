"""What a caller asks of a table, how forgivingly names are matched, and how large a file may be."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jaxcontract.system.errors import InputError, suggest

_MOST_FILE_BYTES = {"sweep file": 2**26, "table": 2**32, "workbook": 2**31}
"""The size limit of each kind of file. Workbooks and gzip files are also measured unpacked."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """The columns that a caller wants from a table, and how to read and speak of them.

    A column is *wanted* if its `normalised` header is in `numbers` or `words`. Any other column is
    a *label*. All names and choices in a request must be normalised already.
    """

    noun: str
    """What messages call a wanted column, such as "parameter"."""
    row: str
    """What messages call a row, such as "setting"."""
    is_series: bool = False
    """Whether the table is a log: rows in order of time, under names that the user chose.

    A log may end in remarks, and its rows may leave out their last cells.
    """
    remedy: str = "Give a CSV, TSV, xlsx or Parquet file."
    """The advice for a file that cannot be opened."""
    numbers: Sequence[str]
    """The names of the wanted columns that hold numbers."""
    words: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The names of the wanted columns that hold words, each with the words that it allows."""
    advise: Callable[[str, str, Sequence[str]], str] = lambda _, word, words: suggest(word, words)
    """Takes a column's name, an unknown word in it and its choices, and says what to do."""
    reserved: Collection[str] = ()
    """The names that no column may have, because results use them."""
    if_reserved: str = "Rename it."
    """The advice for a column that has a reserved name."""
    nearest: Callable[[str], str | None] = lambda name: None
    """Takes a name that is not wanted, and gives the wanted name that it misspells, or None."""
    given: Collection[str] = ()
    """The wanted names that the caller has values for, which no folder above the table supplies."""
    missing: Collection[str] = ()
    """Texts in lower case that stand for an empty cell, in the columns of `numbers` alone."""
    decimal: str | None = None
    """The decimal mark, "." or ",". By default it is inferred from the cells."""
    encoding: str | None = None
    """The encoding of a text file. By default it is inferred from the bytes."""
    sheet: str | None = None
    """The sheet of a workbook. By default it is the one that has wanted columns."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")

    def wants(self, header: object) -> bool:
        """Whether a header names a wanted column, however it is spelt."""
        return normalised(header) in (*self.numbers, *self.words)


def normalised(text: object) -> str:
    """Spell a name or a word as the package does: " Bursty-DF" becomes "bursty_df".

    Zero-width spaces and byte order marks are dropped, since the user cannot see them.
    """
    visible = re.sub("[\u200b\ufeff]", "", str(text)).strip().lower()
    return re.sub(r"[\s_\-\u2010-\u2015]+", "_", visible)


def check_file_size(path: Path, size: int, kind: str) -> None:
    """Refuse a file of `size` bytes that exceeds the limit for its `kind`, such as "table"."""
    if size > _MOST_FILE_BYTES[kind]:
        raise InputError(
            f"{path} takes {size / 2**20:,.0f} MiB, and the limit for a {kind} is "
            f"{_MOST_FILE_BYTES[kind] / 2**20:,.0f} MiB. Split it, or save it as Parquet. A "
            "sweep can also take ranges."
        )
