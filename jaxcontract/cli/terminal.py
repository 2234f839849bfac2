"""Answers go to standard output and remarks to standard error, always as plain text."""

import errno
import math
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TextIO

from jaxcontract.system.errors import JobError
from jaxcontract.system.text import aligned_table, cell, harmless


@contextmanager
def writing(stream: TextIO) -> Iterator[None]:
    """Write to `stream` until its reader leaves, as `head` does.

    The command then carries on in silence, so that its exit status still tells how the job went.
    """
    try:
        yield
        stream.flush()
    except OSError as error:
        # Windows reports a closed pipe as EINVAL.
        is_file = stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
        has_left = isinstance(error, BrokenPipeError) or (
            error.errno == errno.EINVAL and not is_file
        )
        # Python flushes the stream again on exit, and would complain then.
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
        if not has_left:
            raise JobError(f"Could not write the output: {error.strerror or error}.") from error


def show(text: str = "") -> None:
    """Print part of the answer."""
    with writing(sys.stdout):
        print(_lines(text))


def remark(text: str) -> None:
    """Print something about the run, apart from the answer."""
    with writing(sys.stderr):
        print(_lines(text), file=sys.stderr)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    show(aligned_table(header, [[cell(value, 6) for value in row] for row in rows]))


def fixed_point(values: Iterable[float], *, digits: int = 6) -> list[str]:
    """Numbers with their decimal points in line, and `digits` digits for the largest."""
    values = [float(value) for value in values]
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0) or 1.0
    decimals = digits - 1 - math.floor(math.log10(largest))
    style = f"z.{decimals}f" if 0 <= decimals <= digits + 3 else f".{digits - 1}e"
    return ["" if math.isnan(value) else format(value, style) for value in values]


def _lines(text: str) -> str:
    return "\n".join(map(harmless, text.split("\n")))


def refuse_flaws(rows: Mapping[str, int]) -> None:
    """For --strict: fail if any row has one of these flaws, given with their counts of rows."""
    found = [f"{count:,} {flaw}" for flaw, count in rows.items() if count]
    if found:
        raise JobError(f"--strict does not allow these rows: {', '.join(found)}.")
