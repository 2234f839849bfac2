"""Reading a demand log, and refusing what could not be demand."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.logs.log import LEAST_ROWS, Log, Periods
from jaxcontract.logs.summaries import refuse_named_summaries, refuse_unnamed_total, warn_of_a_giant
from jaxcontract.logs.tally import Floats, Places
from jaxcontract.system.errors import InputError
from jaxcontract.tables.cells import Cells, Table, find_column, to_table
from jaxcontract.tables.groups import describe_group, find_groups, no_groups, tidied
from jaxcontract.tables.read import as_source, read_cells
from jaxcontract.tables.request import Request, normalised

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_MOST_DEMAND = 1e100
"""Sums of squares must not overflow."""


def read_log(
    source: Source,
    *,
    scheduled: str,
    bursty: str,
    by: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a table with a row for each period, in order of time. Other columns are not used.

    A row with a blank cell in one of the named columns is left out, and a warning counts them.

    Args:
        source: A DataFrame, or the path of a CSV, TSV, xlsx or Parquet file.
        scheduled: The column of scheduled demand. Case, spaces and hyphens do not matter.
        bursty: The column of bursty demand.
        by: One or more columns, such as the site or the hour, whose values make groups.
        decimal: The decimal mark, where it is in doubt.
        encoding: The encoding of a text file, likewise.
        sheet: The sheet of a workbook, likewise.

    Returns:
        A `Log`, for `fit`, `fit_menu` and `replay`.

    Raises:
        InputError: A column is missing or constant, a cell is negative or no number, a row holds
            totals, or a group has fewer than 5 rows.

    Example:
        >>> jc.read_log("examples/simulated_log.csv", scheduled="Subscribers", bursty="visitors")
        A log of 730 rows with 'subscribers' as scheduled and 'visitors' as bursty demand.
    """
    demands = {"scheduled": str(scheduled), "bursty": str(bursty)}
    by = [] if by is None else list(map(str, by if pd.api.types.is_list_like(by) else [by]))
    asked = [*demands.values(), *by]
    if len(set(map(normalised, asked))) < len(asked):
        raise InputError(f"Each of scheduled, bursty and by needs its own column, not {asked}.")
    request = Request(
        noun="demand",
        row="period",
        is_series=True,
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
        _check_values(table, name)
    periods = Periods(*(np.asarray(table.columns[name], float) for name in request.numbers))
    refuse_named_summaries(_with_index(cells, source), periods.scheduled)
    labels = {name: tidied(label) for name, label in table.labels.items()}
    is_complete, blanks = _complete_rows(table, labels, cells.source)

    def checked(rows: Places | slice, group: str) -> Periods:
        def locate(row: int) -> str:
            return table.locate(request.numbers[0], np.arange(len(periods))[rows][row])

        kept = int(np.count_nonzero(is_complete[rows]))
        _check_length(kept, cells.source, group)
        refuse_unnamed_total(own := periods[rows], locate)
        return own if kept == len(own) else own[is_complete[rows]]

    whole = checked(slice(None), "")
    warn_of_a_giant(
        whole, lambda row: table.locate(request.numbers[0], np.flatnonzero(is_complete)[row])
    )
    columns = {
        kind: cells.headers[each[0]].strip() for kind, each in zip(demands, places, strict=False)
    }
    for kind, name in columns.items():
        check_varies(getattr(whole, kind), f"{cells.source}: {name}")
    others = [name for name in cells.headers if normalised(name) not in map(normalised, asked)]
    if not by:
        return Log([whole], no_groups(), columns, blanks, others)
    groups, members = find_groups(labels)
    parts = [checked(rows, describe_group(groups, at, " with ")) for at, rows in enumerate(members)]
    return Log(parts, groups, columns, blanks, others)


def _with_index(cells: Cells, source: Source) -> Cells:
    """A DataFrame's index without a name is no column, but it may name a row of totals."""
    if not isinstance(source, pd.DataFrame) or source.index.dtype.kind != "O":
        return cells
    return cells._replace(columns=[*cells.columns, source.index.tolist()])


def check_varies(demand: Floats, what: str, remedy: str = "Choose another column.") -> None:
    if demand.min() == demand.max():
        raise InputError(
            f"{what} is constant, at {demand[0]:g} in every row, so it has no distribution to "
            f"learn. {remedy}"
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
            "empty if the value is missing." + f" The column has {others:,} more." * bool(others)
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


def _check_length(rows: int, source: str, group: str) -> None:
    if rows < LEAST_ROWS:
        remedy = "Remove that group, or group by less." if group else "Give a longer log."
        raise InputError(
            f"{source} has too few rows{group}: {rows}, where at least {LEAST_ROWS} are needed. "
            f"{remedy}"
        )
