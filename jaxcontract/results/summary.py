"""What is shown of `Results`: a summary in words, and a preview of the first and last rows."""

import html
from collections.abc import Iterable

from jaxcontract.model.terms import ADVICE, OUTPUTS, Status
from jaxcontract.results.rows import ResultRows
from jaxcontract.settings.factors import axis_names, sample_column_of
from jaxcontract.settings.product import Defaults
from jaxcontract.store.columns import label_names
from jaxcontract.system.errors import JobError
from jaxcontract.system.text import aligned_table, cell
from jaxcontract.tables.labels import with_printed

_END_ROWS = 5
"""The number of rows that a preview shows at either end."""


def describe(results: ResultRows) -> str:
    """The text of `Results.summary`."""
    engines, defaulted = results._parts.engines, results._parts.defaulted
    place = f" in {results.folder}" if results.folder else ""
    devices = f", solved on {' and '.join(sorted(engines))}" if engines else ""
    lines = [f"{count_of_rows(len(results))}{place}{devices}."]
    if results._solved is not None:
        rows, seconds = results._solved
        lines.append(f"This run solved {count_of_rows(rows)} in {seconds:.1f} s.")
        if rows < len(results):
            lines[-1] += f" {count_of_rows(len(results) - rows)} were already there."
    width = len(f"{len(results):,}")
    for status in Status:
        if count := results.counts.get(str(status), 0):
            advice = f"  ({ADVICE[status]})" if status in ADVICE else ""
            lines.append(f"  {status!s:<15}{count:>{width},}{advice}")
    if defaulted:
        lines.append(defaults_taken(defaulted))
    if not results.is_finished:
        lines.append(unfinished(results))
    return "\n".join(lines)


def count_of_rows(count: int) -> str:
    """A count in words, such as "1 row" or "2,000 rows"."""
    return "1 row" if count == 1 else f"{count:,} rows"


def defaults_taken(defaulted: Defaults) -> str:
    """A sentence that names each default. A default of None is named without a value."""
    named = [name if each is None else f"{name}={cell(each)}" for name, each in defaulted.items()]
    return f"Defaults taken: {', '.join(named)}."


def unfinished(results: ResultRows) -> str:
    """The message that a folder lacks rows, with the remedy."""
    return (
        f"{results.folder} is unfinished: it has {len(results):,} of {results.total_rows:,} rows. "
        "Run the sweep's command again, or its other shards, to finish it."
    )


def preview(results: ResultRows, end_rows: int = _END_ROWS) -> str:
    """A text table of the swept columns and the answers, for the first and last rows."""
    return aligned_table(*_preview_cells(results, end_rows))


def preview_html(results: ResultRows) -> str:
    """The preview and the summary as HTML, for a notebook."""
    header, rows = _preview_cells(results, _END_ROWS)

    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(each)}</{tag}>' for each in cells)}</tr>"

    table = line("th", header) + "".join(line("td", row) for row in rows)
    # These classes keep a notebook from typesetting a label such as $x$.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table>{table}</table>'
        f"<pre>{html.escape(describe(results))}</pre></div>"
    )


def _preview_cells(results: ResultRows, end_rows: int) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a preview, as text. A row of dots stands for rows left out."""
    axes = results.sweep["axes"]
    swept = {name for axis in axes for name in axis_names(axis)}
    shown = {"row", sample_column_of(axes), *swept, *OUTPUTS, "status"} - {"error_estimate"}
    names, total = [name for name in results.columns if name in shown], results.total_rows
    numbers = [*range(min(end_rows, total)), *range(max(0, total - end_rows), total)]
    try:
        found = with_printed(results.rows(numbers, names), label_names(results.columns)).to_pylist()
    except JobError:  # a repr must not fail, and the methods that read rows report the damage
        found = []
    rows, next_row = [], 0
    for row in found:
        if row["row"] != next_row:
            rows.append(["..."] + [""] * (len(names) - 1))
        rows.append([cell(value, 6 if name in OUTPUTS else 10) for name, value in row.items()])
        next_row = row["row"] + 1
    return [cell(name) for name in names], rows
