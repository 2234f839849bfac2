"""A demand log that has been read and checked, and its split into earlier and held-out rows."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from jaxcontract.demand.own import Discrete
from jaxcontract.logs.tally import Floats, IndexArray, Tally
from jaxcontract.settings.demands import LogDemands
from jaxcontract.settings.parameters import RESULT_NAMES, WITH_ITEMS, nearest_parameter
from jaxcontract.store.destination import check_apart
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path
from jaxcontract.system.text import brief
from jaxcontract.tables.groups import describe_group, name_groups, no_groups, with_groups
from jaxcontract.tables.labels import from_frame

LEAST_ROWS = 5
"""The rows that a group needs: one more than a truncated normal has parameters."""
_LEAST_DRIFT = 0.1
"""A mean has drifted only if it has changed by over this share of the earlier mean of ξ + ε."""
_DRIFT_STANDARD_ERRORS = 4
"""A mean has drifted only if it has changed by more than this many standard errors."""

GroupRows: TypeAlias = IndexArray | slice
"""The rows of a table that make one group: their numbers, or `ALL_ROWS`."""
ALL_ROWS = slice(None)
"""Every row of a table in its order. Unlike an array of numbers, it selects without copying."""


def table_rows(rows: GroupRows, positions: IndexArray) -> IndexArray:
    """The numbers, in the whole table, of the rows at these positions within a group."""
    return positions if isinstance(rows, slice) else rows[positions]


@dataclass(eq=False)
class Periods:
    """The periods of one group of a log, in order. Indexing selects some of them."""

    scheduled: Floats
    """The scheduled demand ξ of each period."""
    bursty: Floats
    """The bursty demand ε of each period."""
    times: np.ndarray | None = None
    """The local time of each period, or None if the log has no certain dates."""

    def __len__(self) -> int:
        return len(self.scheduled)

    def __getitem__(self, rows: slice | np.ndarray) -> "Periods":
        times = None if self.times is None else self.times[rows]
        return Periods(self.scheduled[rows], self.bursty[rows], times)

    @cached_property
    def types(self) -> Tally:
        """The distribution of scheduled demand."""
        return Tally(self.scheduled)

    @cached_property
    def bursts(self) -> Tally:
        """The distribution of bursty demand."""
        return Tally(self.bursty)

    def demand(self, kind: str) -> Floats:
        """Each period's demand of one kind, "scheduled" or "bursty"."""
        return self.scheduled if kind == "scheduled" else self.bursty

    def tally(self, kind: str) -> Tally:
        """The distribution of one kind of demand, "scheduled" or "bursty"."""
        return self.types if kind == "scheduled" else self.bursts


class Log:
    """What `read_log` returns: the scheduled and bursty demand of each period, in groups.

    `len` counts the rows in use.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors", by="site")
        >>> len(log), log.groups["site"].tolist()
        (730, ['campus', 'harbour'])
    """

    groups: pd.DataFrame
    """The labels of the groups, with a row for each in the order that all results follow. A log
    that was read without `by` has one row here, and no column."""
    columns: Mapping[str, str]
    """The names of the table's two columns of demand, under the keys `scheduled` and `bursty`."""
    blank_cells: int
    """The number of empty cells and marks of a missing value for which a row was left out."""
    other_columns: Collection[str]
    """The names of the table's columns that are neither a demand nor one of `by`."""

    def __init__(
        self,
        periods: Sequence[Periods],
        groups: pd.DataFrame,
        columns: Mapping[str, str],
        blank_cells: int = 0,
        other_columns: Collection[str] = (),
        path: Path | None = None,
    ) -> None:
        self.periods = tuple(periods)  # an entry for each row of `groups`
        self.groups = groups
        self.columns = columns
        self.blank_cells = blank_cells
        self.other_columns = other_columns
        self.path = path  # the file or folder that was read, which no export may replace

    def __len__(self) -> int:
        return sum(map(len, self.periods))

    def __repr__(self) -> str:
        demands = " and ".join(f"{name!r} as {kind}" for kind, name in self.columns.items())
        by = f", in {len(self.groups):,} groups by {', '.join(self.groups)}" if self.by else ""
        blanks = f" Blank cells: {self.blank_cells:,}." if self.blank_cells else ""
        return f"A log of {len(self):,} rows with {demands} demand{by}.{blanks}"

    @property
    def by(self) -> list[str]:
        """The names of the columns whose values make the log's groups."""
        return list(self.groups)

    def to_pandas(self) -> pd.DataFrame:
        """The rows in use, group by group, with the group's labels and the two demands."""
        demands = {
            name: np.concatenate([periods.demand(kind) for periods in self.periods])
            for kind, name in self.columns.items()
        }
        return with_groups(self.groups, list(map(len, self.periods)), pd.DataFrame(demands))

    def split(self, holdout: float | str | date) -> tuple["Log", "Log"]:
        """Split each group into its earlier rows and the later ones that are held out.

        A group with too few rows on one side is named in a warning, and left out of both logs.
        Another warning tells if demand has drifted between the two.

        Args:
            holdout: The share of each group's rows to hold out, or a time such as `"2025-09-01"`
                from which on rows are held out.

        Returns:
            The log of the earlier rows, and the log of the later rows.

        Raises:
            InputError: The share is not between 0 and 1, a time is given but the log has none, or
                no group has enough rows on both sides.
        """
        sizes = np.array([len(periods) for periods in self.periods])
        cuts = np.array(_count_earlier_rows(self.periods, holdout))
        is_short = np.minimum(cuts, sizes - cuts) < LEAST_ROWS
        size, cut = sizes[is_short.argmax()], cuts[is_short.argmax()]
        kept = without_groups(
            self,
            is_short,
            f"A holdout of {brief(holdout)} splits {size:,} rows into {cut:,} and {size - cut:,}, "
            f"but each side needs at least {LEAST_ROWS}",
            "Hold out nearer to a half, or use more rows.",
        )
        to_split = list(zip(kept.periods, cuts[~is_short], strict=True))
        earlier, later = copy(kept), copy(kept)
        earlier.periods = tuple(periods[:cut] for periods, cut in to_split)
        later.periods = tuple(periods[cut:] for periods, cut in to_split)
        earlier.blank_cells = later.blank_cells = 0
        _warn_of_drift(earlier, later)
        return earlier, later


def check_log(log: object) -> None:
    """Refuse anything but a `Log`, such as the DataFrame that one should be read from."""
    if not isinstance(log, Log):
        raise InputError(
            f"Expected a log, not a {type(log).__name__}. Make one with "
            "read_log(table, scheduled=COLUMN, bursty=COLUMN)."
        )


def check_export_spares_log(file: str | Path, log_path: Path | None) -> None:
    """Refuse to export to the file that a log was read from, or into its Parquet folder."""
    check_apart({"log": log_path}, {"the export": as_path(file, "file")})


def without_groups(
    log: Log, is_refused: Sequence[bool] | np.ndarray, cause: str, remedy: str
) -> Log:
    """The log without the groups that a function cannot answer. A warning names those groups.

    Args:
        log: Any log.
        is_refused: For each group, whether to leave it out.
        cause: The start of the message, which the names of the groups follow.
        remedy: The last sentence of the message.

    Raises:
        InputError: No group would be left.
    """
    refused = np.flatnonzero(is_refused).tolist()
    if not refused:
        return log
    where = name_groups(log.groups, refused)
    if len(refused) == len(log.groups):
        raise InputError(f"{cause}{where}. {remedy}")
    verb = "are" if len(refused) > 1 else "is"
    warnings.warn(f"{cause}{where}, which {verb} left out. {remedy}", stacklevel=3)
    kept = np.flatnonzero(np.logical_not(is_refused))
    smaller = copy(log)
    smaller.periods = tuple(log.periods[group] for group in kept)
    smaller.groups = log.groups.iloc[kept].reset_index(drop=True)
    return smaller


def demands_of(log: Log) -> LogDemands:
    """Each group's labels and its two empirical distributions, as the demands of a sweep."""
    check_log(log)

    def distribution(group: int, kind: str) -> Discrete:
        tally = log.periods[group].tally(kind)
        try:
            return Discrete(tally.values, np.diff(tally.below))
        except InputError as error:
            where = describe_group(log.groups, group, " for ")
            raise InputError(f"The column {log.columns[kind]}{where}: {error}") from None

    def is_taken(name: str) -> bool:
        return name in (*WITH_ITEMS, *RESULT_NAMES) or bool(nearest_parameter(name))

    labels = from_frame(with_groups(log.groups, 1, no_groups()[:0], is_taken))
    groups = range(len(log.groups))
    return LogDemands(
        {name: labels[name].combine_chunks() for name in labels.column_names},
        {kind: [distribution(group, kind) for group in groups] for kind in log.columns},
    )


def _count_earlier_rows(by_group: Sequence[Periods], holdout: object) -> list[int]:
    """For each group, the number of rows that come before the holdout, a share or a time."""
    if isinstance(holdout, Real) and 0 < float(holdout) < 1:
        return [len(periods) - round(cast(float, holdout) * len(periods)) for periods in by_group]
    start = None
    if isinstance(holdout, date | np.datetime64) or re.match(r"\d{4}-\d\d", str(holdout)):
        with suppress(ValueError):
            start = pd.Timestamp(holdout)
    if start is None or start.tz is not None or start is pd.NaT:
        raise InputError(
            "The holdout is a share between 0 and 1, such as 0.3, or a time on the log's own "
            f"clock, such as 2025-09-01, not {holdout!r}."
        )
    if by_group[0].times is None:
        raise InputError(
            "This log has no column of dates that is beyond doubt, so a holdout cannot begin at "
            "one. Write them as 2025-03-01 and name their column with --time (time= in Python), or "
            "hold out a share such as 0.3."
        )
    return [int(np.count_nonzero(periods.times < start.to_datetime64())) for periods in by_group]


def _warn_of_drift(earlier: Log, later: Log) -> None:
    """Warn of groups in which a demand's mean has changed both by much and beyond chance."""
    drifts = {}
    for group, (old, new) in enumerate(zip(earlier.periods, later.periods, strict=True)):
        least_drift = _LEAST_DRIFT * (old.scheduled.mean() + old.bursty.mean())
        for kind in ("bursty", "scheduled"):  # if both have drifted, the second is reported
            before, after = old.demand(kind), new.demand(kind)
            standard_error = np.sqrt(before.var() / len(before) + after.var() / len(after))
            change = abs(after.mean() - before.mean())
            if change > max(least_drift, _DRIFT_STANDARD_ERRORS * standard_error):
                drifts[group] = (
                    f"{earlier.columns[kind]} went from {before.mean():.4g} to {after.mean():.4g}"
                )
    if drifts:
        where = name_groups(earlier.groups, list(drifts))
        example = drifts[min(drifts)] + (" in the first" if len(drifts) > 1 else "")
        warnings.warn(
            f"Demand has drifted between the earlier rows and those held out{where}: the mean of "
            f"{example}. A list from the earlier rows is then stale, even if it earns more than it "
            "claims. Compare it with one from the later rows, and make the real list from recent "
            "ones.",
            stacklevel=3,
        )
