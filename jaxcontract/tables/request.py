"""What a caller asks of a table, how forgivingly names are matched, and how large a file may be."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jaxcontract.system.errors import InputError, suggest

MOST_FILE_BYTES = {"sweep file": 2**26, "table": 2**32, "workbook": 2**31}
"""A workbook counts as unpacked."""
MOST_TABLE_ROWS = 10**8


@dataclass(frozen=True, kw_only=True)
class Request:
    """Names are normalised. A column with none of them is a label."""

    noun: str
    """What messages call a wanted column."""
    row: str
    """And what a row stands for."""
    is_series: bool = False
    """Whether the rows are in order of time, under names that the user chose."""
    remedy: str = "Give a CSV, TSV, xlsx or Parquet file."
    """For a file that cannot be opened."""
    numbers: Sequence[str]
    words: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Each with its choices."""
    advise: Callable[[str, str, Sequence[str]], str] = lambda name, word, choices: suggest(
        word, choices
    )
    """From a column's name, an unknown word in it and its choices, to what the user should do."""
    reserved: Collection[str] = ()
    """Names that a label cannot have."""
    if_reserved: str = "Rename it."
    nearest: Callable[[str], str | None] = lambda name: None
    """The wanted name that another was probably meant to be."""
    given: Collection[str] = ()
    """Wanted names that have their values from elsewhere."""
    missing: Collection[str] = ()
    """Texts in lower case that stand for an empty cell, in the columns of `numbers` alone."""
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")

    def wants(self, header: object) -> bool:
        return normalised(header) in (*self.numbers, *self.words)


def normalised(text: object) -> str:
    """A name or word as we spell it: in lower case, with underscores for spaces and hyphens."""
    visible = re.sub("[\u200b\ufeff]", "", str(text)).strip().lower()
    return re.sub(r"[\s_\-\u2010-\u2015]+", "_", visible)


def check_file(path: Path, size: int, kind: str) -> None:
    if size > MOST_FILE_BYTES[kind]:
        raise InputError(
            f"{path} takes {size / 2**20:,.0f} MiB, and the limit for a {kind} is "
            f"{MOST_FILE_BYTES[kind] / 2**20:,.0f} MiB. Split it, or save it as Parquet. A "
            "sweep can also take ranges."
        )
