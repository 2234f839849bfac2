"""Reading a demand log, and refusing what could not be demand.

`read_log` reads the table, checks each cell of the two demands, refuses rows of totals
(`summaries.py`), splits the rows into groups, and puts each group in the order of time
(`time_axis.py`). What merely looks wrong is left as it is, with a warning (`doubts.py`).
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.logs.doubts import Doubts
from jaxcontract.logs.log import (
    ALL_ROWS,
    LEAST_ROWS,
    GroupRows,
    Log,
    Periods,
    table_rows,
    without_groups,
)
from jaxcontract.logs.summaries import refuse_named_summaries, refuse_unnamed_total
from jaxcontract.logs.tally import Floats
from jaxcontract.logs.time_axis import find_time_axis
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import real_path
from jaxcontract.tables.cells import Cells, Table, find_column, to_table
from jaxcontract.tables.groups import find_groups, no_groups, tidied
from jaxcontract.tables.read import as_source, read_cells
from jaxcontract.tables.request import Request, normalised

_MOST_DEMAND = 1e100
"""Larger demand is refused, so that sums of squares cannot overflow."""
_USUAL_MARKS = ("-", "--", "–", "—", "?", "#n/a", "#na", "<na>", "na", "n/a", "nan", "null", "none")
"""Texts that always stand for a missing demand, in lower case."""


def read_log(
    source: pd.DataFrame | str | os.PathLike[str],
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

    A row with a blank cell in one of the named columns is left out, and a warning counts such rows.
    Other warnings tell of what looks wrong, such as a wild value or a repeated period, and change
    no number. A group with fewer than 5 rows is named and left out.

    Args:
        source: A DataFrame, or the path of a CSV, TSV, xlsx or Parquet file. Text may be
            in gzip, and `-` is standard input.
        scheduled: The name of the column of scheduled demand. Case, spaces and hyphens do not
            matter in the name of any column.
        bursty: The name of the column of bursty demand.
        by: One or more columns, such as the site or the hour, whose values make groups.
        decimal: The decimal mark, `"."` or `","`, where the table leaves it in doubt.
        encoding: The encoding of a text file, such as `"cp1252"`, where it is in doubt.
        sheet: The name of the sheet to read, if the source is a workbook.
        time: The column that orders the periods. By default it is the only column or index of
            dates, if there is one. False keeps the table's order.
        missing: Further marks of a missing demand, such as `[9999, "unavailable"]`. A blank, `-`,
            `?`, `NA` and `#N/A` always count as missing.

    Returns:
        A `Log`, for `fit`, `fit_menu` and `replay`.

    Raises:
        InputError: A column is missing or constant, a cell is negative or no number, a row holds
            totals, or no group has 5 rows.

    Example:
        >>> jc.read_log("examples/simulated_log.csv", scheduled="Subscribers", bursty="visitors")
        A log of 730 rows with 'subscribers' as scheduled and 'visitors' as bursty demand.
    """
    by = [] if by is None else [str(name) for name in _as_list(by)]
    asked = [str(scheduled), str(bursty), *by]
    keys = [normalised(name) for name in asked]
    if len(set(keys)) < len(keys):
        raise InputError(f"Each of scheduled, bursty and by needs its own column, not {asked}.")
    marks = _as_list(missing)
    request = Request(
        noun="demand",
        row="period",
        is_series=True,
        missing=[*_USUAL_MARKS, *(str(mark).strip().lower() for mark in marks)],
        numbers=keys[:2],
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    source = as_source(source, "log")
    cells = read_cells(source, request)
    other_columns = [name for name in cells.headers if normalised(name) not in keys]

    # Convert the columns that were asked for. A name that stands twice matches two of them.
    purposes = ["scheduled demand", "bursty demand"] + ["the groups"] * len(by)
    matches = [find_column(cells, name, use) for name, use in zip(asked, purposes, strict=True)]
    used_columns = list(chain.from_iterable(matches))
    table = to_table(cells.only(used_columns), request)
    if len(table.labels) > len(by):
        raise InputError(f"{cells.source} has two columns for one of {by}. Remove or rename one.")
    demand_columns = {"scheduled": matches[0][0], "bursty": matches[1][0]}
    headers = {kind: cells.headers[column].strip() for kind, column in demand_columns.items()}
    scheduled_demand = _checked_demand(table, keys[0], marks)
    bursty_demand = _checked_demand(table, keys[1], marks)

    # Check the table as a whole.
    cells = _with_index(cells, source)
    refuse_named_summaries(cells, scheduled_demand)
    axis = find_time_axis(cells, time, used_columns)
    periods = Periods(scheduled_demand, bursty_demand, None if axis is None else axis.times)
    labels = {name: tidied(label) for name, label in table.labels.items()}
    is_complete, blank_cells = _find_complete_rows(table, labels, cells.source)
    locate_row = partial(table.locate, keys[0])
    refuse_unnamed_total(periods, ALL_ROWS, locate_row)
    for kind, header in headers.items():
        demand = periods.demand(kind)
        _check_varies(demand[is_complete] if blank_cells else demand, f"{cells.source}: {header}")

    # Check and arrange each group.
    groups = no_groups()
    rows_by_group: Sequence[GroupRows] = [ALL_ROWS]
    if by:
        groups, rows_by_group = find_groups(labels)
        for rows in rows_by_group:
            refuse_unnamed_total(periods, rows, locate_row)
    has_known_mark = decimal is not None or isinstance(source, pd.DataFrame)
    doubts = Doubts(cells, demand_columns, groups, axis, has_known_mark)
    is_kept = is_complete if blank_cells else None
    by_group = _arrange_groups(periods, rows_by_group, is_kept, doubts)

    sizes = list(map(len, by_group))
    path = real_path(source) if isinstance(source, Path) else None
    log = without_groups(
        Log(by_group, groups, headers, blank_cells, other_columns, path),
        [size < LEAST_ROWS for size in sizes],
        f"{cells.source} has too few rows (as few as {min(sizes)}, where {LEAST_ROWS} are needed)",
        "Group by less.",
    )
    doubts.warn()
    return log


def _as_list(values: object) -> list[object]:
    """An argument that may be one value or several, as a list."""
    return list(values) if pd.api.types.is_list_like(values) else [values]  # type: ignore[call-overload]


def _checked_demand(table: Table, name: str, marks: Sequence[object]) -> Floats:
    """A column of demand, in which the `marks` of a missing value have become NaN in place.

    Raises `InputError` for a value that is negative or too large.
    """
    values = table.columns[name]
    # A mark that is a number matches however the table holds it: as 9999.0, or in float32.
    for mark in marks:
        with suppress(TypeError, ValueError), np.errstate(over="ignore"):
            number = float(str(mark))
            values[(values == number) | (values == float(np.float32(number)))] = np.nan
    if np.fmin.reduce(values) < 0 or np.fmax.reduce(values) > _MOST_DEMAND:
        bad_rows = np.flatnonzero((values < 0) | (values > _MOST_DEMAND))
        row = int(bad_rows[0])
        flaw = "negative" if values[row] < 0 else "too large"
        more = f" The column has {len(bad_rows) - 1:,} more." if len(bad_rows) > 1 else ""
        raise InputError(
            f"{table.locate(name, row)}: demand cannot be {values[row]:g}, which is {flaw}. "
            "Correct the cell, or leave it empty if the value is missing, or name it with "
            f"--missing (missing= in Python).{more}"
        )
    return np.asarray(values, float)


def _with_index(cells: Cells, source: pd.DataFrame | Path) -> Cells:
    """The cells with a DataFrame's unnamed index as a last column, if it may hold times or words.

    Such an index is otherwise no column, but it can order the periods or name a row of totals.
    """
    if isinstance(source, Path) or source.index.name or source.index.dtype.kind not in "OM":
        return cells
    index = pa.array(source.index) if source.index.dtype.kind == "M" else source.index.tolist()
    return cells._replace(headers=[*cells.headers, "the index"], columns=[*cells.columns, index])


def _find_complete_rows(
    table: Table, labels: Mapping[str, pa.Array], source: str
) -> tuple[np.ndarray, int]:
    """A mask of the rows that have both demands and all labels, and the number of blank cells.

    A warning counts the other rows. Raises `InputError` if too few rows are complete.
    """
    is_blank = {name: np.isnan(values) for name, values in table.columns.items()}
    is_blank |= {name: np.asarray(label.is_null()) for name, label in labels.items()}
    is_complete = ~np.logical_or.reduce(list(is_blank.values()))
    rows, complete_rows = len(is_complete), np.count_nonzero(is_complete)
    blanks = {name: int(np.count_nonzero(mask)) for name, mask in is_blank.items() if mask.any()}
    for name, count in blanks.items():
        if count == rows:
            raise InputError(f"{source}: the column {name} is blank in every row. Choose another.")
    total = sum(blanks.values())
    if total:
        by_column = ", ".join(f"{count:,} in {name}" for name, count in blanks.items())
        warnings.warn(
            f"{source} has {total:,} blank {'cells' if total > 1 else 'cell'} ({by_column}), so "
            f"{rows - complete_rows:,} of its {rows:,} rows are left out. If a blank means no "
            "demand, write 0.",
            stacklevel=3,
        )
    if complete_rows < LEAST_ROWS:
        raise InputError(
            f"{source} has too few rows: {complete_rows}, where at least {LEAST_ROWS} are needed. "
            "Give a longer log."
        )
    return is_complete, total


def _check_varies(demand: Floats, description: str) -> None:
    """Refuse a constant demand. The message calls its column by the `description`."""
    if demand.min() == demand.max():
        raise InputError(
            f"{description} is constant, at {demand[0]:g} in every row, so it has no distribution "
            "to learn. Choose another column."
        )


def _arrange_groups(
    periods: Periods,
    rows_by_group: Sequence[GroupRows],
    is_complete: np.ndarray | None,
    doubts: Doubts,
) -> list[Periods]:
    """Sort each group by time, drop its incomplete rows, and have `doubts` inspect it.

    Args:
        periods: Every row of the table.
        rows_by_group: The rows of each group, in the table's order.
        is_complete: A mask of the table's rows to keep, or None to keep them all.
        doubts: Holds the table's time axis, and gathers what is odd in the groups.

    Returns:
        The periods of each group.
    """
    by_group = []
    for group, rows in enumerate(rows_by_group):
        if doubts.axis is not None and not doubts.axis.is_in_order(rows):
            rows = doubts.axis.sort(rows)
            doubts.reordered.append(group)
        doubts.inspect_times(group, rows)  # a row with a blank demand is no missing period
        if is_complete is not None:
            rows = table_rows(rows, np.flatnonzero(is_complete[rows]))
        of_group = periods[rows]
        if len(of_group) >= LEAST_ROWS:
            doubts.inspect_demand(group, rows, of_group)
        by_group.append(of_group)
    return by_group
