"""Results in words, and their first and last rows."""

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


def describe(
    results: ResultRows,
    engines: Iterable[str],
    defaulted: Defaults,
    solved: tuple[int, float] | None,
) -> str:
    place = f" in {results.folder}" if results.folder else ""
    devices = f", solved on {' and '.join(sorted(engines))}" if engines else ""
    lines = [f"{_rows(len(results))}{place}{devices}."]
    if solved is not None:
        rows, seconds = solved
        kept = f" {_rows(len(results) - rows)} were already there." * (rows < len(results))
        lines.append(f"This run solved {_rows(rows)} in {seconds:.1f} s.{kept}")
    for status in Status:
        if count := results.counts.get(str(status), 0):
            advice = f"  ({ADVICE[status]})" if status in ADVICE else ""
            lines.append(f"  {status!s:<15}{count:>{len(f'{len(results):,}')},}{advice}")
    if defaulted:
        lines.append(defaults_taken(defaulted))
    if not results.is_finished:
        lines.append(unfinished(results))
    return "\n".join(lines)


def defaults_taken(defaulted: Defaults) -> str:
    values = [name + f"={cell(each)}" * (each is not None) for name, each in defaulted.items()]
    return f"Defaults taken: {', '.join(values)}."


def unfinished(results: ResultRows) -> str:
    return (
        f"{results.folder} is unfinished: it has {len(results):,} of {results.total_rows:,} rows. "
        "Run the sweep's command again, or its other shards, to finish it."
    )


def preview(results: ResultRows, end_rows: int = _END_ROWS) -> str:
    """The columns that vary and the answers, for the first and last rows."""
    return aligned_table(*_cells(results, end_rows))


def preview_html(results: ResultRows, summary: str) -> str:
    header, rows = _cells(results, _END_ROWS)

    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(each)}</{tag}>' for each in cells)}</tr>"

    table = line("th", header) + "".join(line("td", row) for row in rows)
    # These classes keep a notebook from typesetting a label such as $x$.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table>{table}</table>'
        f"<pre>{html.escape(summary)}</pre></div>"
    )


def _cells(results: ResultRows, end_rows: int) -> tuple[list[str], list[list[str]]]:
    axes = results.sweep["axes"]
    swept = {name for axis in axes for name in axis_names(axis)}
    shown = {"row", sample_column_of(axes), *swept, *OUTPUTS, "status"} - {"error_estimate"}
    names, total = [name for name in results.columns if name in shown], results.total_rows
    numbers = [*range(min(end_rows, total)), *range(max(0, total - end_rows), total)]
    try:
        found = with_printed(results.rows(numbers, names), label_names(results.columns)).to_pylist()
    except JobError:  # damage is reported where rows are asked for
        found = []
    rows, expected = [], 0
    for row in found:
        if row["row"] != expected:
            rows.append(["..."] + [""] * (len(names) - 1))
        rows.append([cell(value, 6 if name in OUTPUTS else 10) for name, value in row.items()])
        expected = row["row"] + 1
    return [cell(name) for name in names], rows


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
