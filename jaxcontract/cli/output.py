"""What commands put out: answers on standard output, remarks on standard error, and files.

Both streams get plain text only, so that an answer can be piped without its remarks.
"""

import errno
import math
import os
import stat
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from jaxcontract.system.errors import JobError
from jaxcontract.system.text import harmless

if TYPE_CHECKING:
    import pyarrow as pa
    from matplotlib.figure import Figure

COMPILING = "Compiling and solving"
"""The text beside the spinner while a command waits for JAX."""


@contextmanager
def writing(stream: TextIO) -> Iterator[None]:
    """A context for writing to `stream`, whose reader may leave early, as `head` does.

    The command then carries on in silence, so that its exit status still tells how the job went.
    Any other failure to write is a `JobError`.
    """
    try:
        yield
        stream.flush()
    except OSError as error:
        # Windows reports a closed pipe as EINVAL.
        is_file = stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
        is_closed_on_windows = error.errno == errno.EINVAL and not is_file
        has_left = isinstance(error, BrokenPipeError) or is_closed_on_windows
        # Python flushes the stream again on exit, and would complain then.
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
        if not has_left:
            raise JobError(f"Could not write the output: {error.strerror or error}.") from error


def show(text: str = "") -> None:
    """Print part of the answer on standard output."""
    _print(text, sys.stdout)


def remark(text: str) -> None:
    """Print something about the run on standard error."""
    _print(text, sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    """Print a text, with every control character but the line break spelt out."""
    with writing(stream):
        print("\n".join(map(harmless, text.split("\n"))), file=stream)


def show_csv(table: "pa.Table") -> None:
    """Print a table as CSV, with every digit."""
    from jaxcontract.results.export import write_table_csv

    with writing(sys.stdout):
        write_table_csv(table, sys.stdout.buffer)


def fixed_point(values: Iterable[float]) -> list[str]:
    """A column of numbers as texts with their decimal points in line. NaN is blank.

    The largest gets six digits. If it is very large or very small, all get an exponent.
    """
    values = [float(value) for value in values]
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0) or 1.0
    decimals = 5 - math.floor(math.log10(largest))
    style = f"z.{decimals}f" if 0 <= decimals <= 9 else ".5e"
    return ["" if math.isnan(value) else format(value, style) for value in values]


def remark_defaults(defaults: Mapping[str, Any], *, unless: Collection[str] = ()) -> None:
    """Tell which parameters took which defaults, except those named in `unless`."""
    from jaxcontract.results.summary import defaults_taken

    taken = {name: value for name, value in defaults.items() if name not in unless}
    if taken:
        remark(defaults_taken(taken))


def refuse_flaws(rows_by_flaw: Mapping[str, int]) -> None:
    """For --strict: raise `JobError` if the count of rows with any flaw is not 0."""
    flaws = [f"{count:,} {flaw}" for flaw, count in rows_by_flaw.items() if count]
    if flaws:
        raise JobError(f"--strict does not allow these rows: {', '.join(flaws)}.")


def check_outputs(
    inputs: Mapping[str, Path | None],
    pictures: Mapping[str, Path | None],
    out: Path | None,
    overwrite: bool,
) -> None:
    """Refuse a file that cannot be written or would replace an input, before any work is done.

    Args:
        inputs: The files that the command reads, by what they are, such as "log".
        pictures: The pictures that it is to write, by their option, such as "--plot".
        out: The table that it is to write. Here as in the mappings, None stands for no file.
        overwrite: Whether `out` may replace an existing file.
    """
    from jaxcontract.plots.files import check_picture
    from jaxcontract.results.export import check_export
    from jaxcontract.store.destination import check_apart

    check_apart(inputs, {"--out": out, **pictures})
    if out is not None:
        check_export(out, overwrite=overwrite)
    for picture in filter(None, pictures.values()):
        check_picture(picture)


def save_picture(path: Path, draw: Callable[["Figure"], object]) -> None:
    """Have `draw` fill a new figure, write that to `path`, and say so."""
    from jaxcontract.plots.files import save
    from jaxcontract.plots.style import new_figure

    figure = new_figure()
    draw(figure)
    save(figure, path)
    remark(f"Wrote {path}.")
