"""Reading a demand log, and refusing what could not be demand."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.logs.axis import find_axis
from jaxcontract.logs.doubts import Doubts
from jaxcontract.logs.log import LEAST_ROWS, Log, Periods, without_groups
from jaxcontract.logs.summaries import refuse_named_summaries, refuse_unnamed_total
from jaxcontract.logs.tally import Floats, Places
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import brief
from jaxcontract.tables.cells import Cells, Table, find_column, to_table
from jaxcontract.tables.groups import find_groups, name_groups, no_groups, tidied
from jaxcontract.tables.read import as_source, read_cells
from jaxcontract.tables.request import Request, normalised

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_MOST_DEMAND = 1e100
"""Sums of squares must not overflow."""
_USUAL_MARKS = ("-", "--", "–", "—", "?", "#n/a", "#na", "<na>", "na", "n/a", "nan", "null", "none")


def read_log(
    source: Source,
    *,
    scheduled: str,
    bursty: str,
    by: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time: str | bool | None = None,
    missing: object = (),
) -> Log:
    """Read a table with a row for each period, and put each group in the order of time.

    A row with a blank cell in one of the named columns is left out, and a warning counts them.
    Other warnings tell of what looks wrong, such as a wild value or a repeated period, and change
    no number. A group with fewer than 5 rows is named and left out.

    Args:
        source: A DataFrame, or the path of a CSV, TSV, xlsx or Parquet file. Text may be
            in gzip, and `-` is standard input.
        scheduled: The column of scheduled demand. Case, spaces and hyphens do not matter.
        bursty: The column of bursty demand.
        by: One or more columns, such as the site or the hour, whose values make groups.
        decimal: The decimal mark, where it is in doubt.
        encoding: The encoding of a text file, likewise.
        sheet: The sheet of a workbook, likewise.
        time: The column that orders the periods. By default it is the only column or index of
            dates, if there is one. False keeps the table's order.
        missing: Further marks of a missing demand, such as `[9999, "unavailable"]`. A blank, `-`,
            `?`, `NA` and `#N/A` always are.

    Returns:
        A `Log`, for `fit`, `fit_menu` and `replay`.

    Raises:
        InputError: A column is missing or constant, a cell is negative or no number, a row holds
            totals, or no group has 5 rows.

    Example:
        >>> jc.read_log("examples/simulated_log.csv", scheduled="Subscribers", bursty="visitors")
        A log of 730 rows with 'subscribers' as scheduled and 'visitors' as bursty demand.
    """
    demands = {"scheduled": str(scheduled), "bursty": str(bursty)}
    by = [] if by is None else list(map(str, by if pd.api.types.is_list_like(by) else [by]))
    asked = [*demands.values(), *by]
    if len(set(map(normalised, asked))) < len(asked):
        raise InputError(f"Each of scheduled, bursty and by needs its own column, not {asked}.")
    marks = list(missing) if pd.api.types.is_list_like(missing) else [missing]  # type: ignore[call-overload]
    request = Request(
        noun="demand",
        row="period",
        is_series=True,
        missing=[*_USUAL_MARKS, *(str(each).strip().lower() for each in marks)],
        numbers=list(map(normalised, demands.values())),
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    cells = read_cells(as_source(source, "log"), request)
    purposes = [f"{kind} demand" for kind in demands] + ["the groups"] * len(by)
    places = [find_column(cells, *each) for each in zip(asked, purposes, strict=True)]
    table = to_table(cells.only([place for each in places for place in each]), request)
    if len(table.labels) > len(by):
        raise InputError(f"{cells.source} has two columns for one of {by}. Remove or rename one.")
    for name in request.numbers:
        _blank_marks(table.columns[name], marks)
        _check_values(table, name)
    scheduled_demand, bursty_demand = (
        np.asarray(table.columns[name], float) for name in request.numbers
    )
    others = [name for name in cells.headers if normalised(name) not in map(normalised, asked)]
    cells = _with_index(cells, source)
    refuse_named_summaries(cells, scheduled_demand)
    axis = find_axis(cells, time, [place for each in places for place in each])
    periods = Periods(scheduled_demand, bursty_demand, axis and axis.times)
    labels = {name: tidied(label) for name, label in table.labels.items()}
    is_complete, blanks = _complete_rows(table, labels, cells.source)

    def refuse_totals(rows: Places | slice) -> None:
        def locate(row: int) -> str:
            return table.locate(request.numbers[0], np.arange(len(periods))[rows][row])

        refuse_unnamed_total(periods[rows], locate)

    places_of = {kind: each[0] for kind, each in zip(demands, places, strict=False)}
    columns = {kind: cells.headers[place].strip() for kind, place in places_of.items()}
    if (kept := int(is_complete.sum())) < LEAST_ROWS:
        raise InputError(
            f"{cells.source} has too few rows: {kept}, where at least {LEAST_ROWS} are needed. "
            "Give a longer log."
        )
    refuse_totals(slice(None))
    for kind, name in columns.items():
        demand = getattr(periods, kind)
        _check_varies(demand[is_complete] if blanks else demand, f"{cells.source}: {name}")

    members: Sequence[Places | slice] = [slice(None)]
    groups = no_groups()
    if by:
        groups, members = find_groups(labels)
    has_known_mark = decimal is not None or isinstance(source, pd.DataFrame)
    doubts, parts, moved = Doubts(cells, places_of, groups, axis, has_known_mark), [], []
    for group, rows in enumerate(members):
        if by:
            refuse_totals(rows)
        if axis is not None and (in_order := axis.sorted(rows)) is not None:
            rows = in_order
            moved.append(group)
        doubts.look_at_times(group, rows)
        if blanks:
            rows = (
                np.flatnonzero(is_complete) if isinstance(rows, slice) else rows[is_complete[rows]]
            )
        parts.append(periods[rows])
        if len(parts[-1]) >= LEAST_ROWS:
            doubts.look_at_demand(group, parts[-1], rows)

    counts = list(map(len, parts))
    log = without_groups(
        Log(parts, groups, columns, blanks, others),
        [count < LEAST_ROWS for count in counts],
        f"{cells.source} has too few rows (as few as {min(counts)}, where {LEAST_ROWS} are needed)",
        "Group by less.",
    )
    if axis is not None and moved:
        warnings.warn(
            f"{cells.source} was not in the order of {brief(cells.headers[axis.column])}"
            f"{name_groups(groups, moved)}, and has been sorted by it. To keep the table's order, "
            "pass --no-time (time=False in Python).",
            stacklevel=2,
        )
    doubts.warn()
    return log


def _blank_marks(values: np.ndarray, marks: Sequence[object]) -> None:
    """A mark that is a number is missing however the table writes it, as 9999.0 for 9999."""
    for mark in marks:
        with suppress(TypeError, ValueError):
            number = float(str(mark))
            with np.errstate(over="ignore"):
                values[(values == number) | (values == float(np.float32(number)))] = np.nan


def _with_index(cells: Cells, source: Source) -> Cells:
    """A DataFrame's index without a name is no column, but it may hold times or name totals."""
    if (
        not isinstance(source, pd.DataFrame)
        or source.index.name
        or source.index.dtype.kind not in "OM"
    ):
        return cells
    index = pa.array(source.index) if source.index.dtype.kind == "M" else source.index.tolist()
    return cells._replace(headers=[*cells.headers, "the index"], columns=[*cells.columns, index])


def _check_varies(demand: Floats, what: str) -> None:
    if demand.min() == demand.max():
        raise InputError(
            f"{what} is constant, at {demand[0]:g} in every row, so it has no distribution to "
            "learn. Choose another column."
        )


def _check_values(table: Table, name: str) -> None:
    values = table.columns[name]
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    if least < 0 or most > _MOST_DEMAND:
        is_bad = (values < 0) | (values > _MOST_DEMAND)
        row, others = int(is_bad.argmax()), int(is_bad.sum()) - 1
        raise InputError(
            f"{table.locate(name, row)}: demand cannot be {values[row]:g}, which is "
            f"{'negative' if values[row] < 0 else 'too large'}. Correct the cell, or leave it "
            "empty if the value is missing, or name it with --missing (missing= in Python)."
            + f" The column has {others:,} more."
            * bool(others)
        )


def _complete_rows(
    table: Table, labels: Mapping[str, pa.Array], source: str
) -> tuple[np.ndarray, int]:
    """Which rows have no blank cell, and the number of blanks."""
    gaps = {name: np.isnan(values) for name, values in table.columns.items()}
    gaps |= {name: np.asarray(label.is_null()) for name, label in labels.items()}
    counts = {name: count for name, each in gaps.items() if (count := np.count_nonzero(each))}
    has_gap, blanks = np.logical_or.reduce(list(gaps.values())), int(sum(counts.values()))
    for name in (name for name, count in counts.items() if count == len(has_gap)):
        raise InputError(f"{source}: the column {name} is blank in every row. Choose another.")
    if not blanks:
        return ~has_gap, 0
    warnings.warn(
        f"{source} has {blanks:,} blank cell{'s' * (blanks > 1)} "
        f"({', '.join(f'{count:,} in {name}' for name, count in counts.items())}), so "
        f"{has_gap.sum():,} of its {len(has_gap):,} rows are left out. If a blank means no demand, "
        "write 0.",
        stacklevel=3,
    )
    return ~has_gap, blanks
