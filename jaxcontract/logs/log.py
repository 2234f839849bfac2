"""A demand log, once it has been read and checked."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import date
from functools import cached_property
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.demand.own import Discrete
from jaxcontract.logs.tally import Floats, Tally
from jaxcontract.settings.demands import LogDemands
from jaxcontract.settings.parameters import RESULT_NAMES, WITH_ITEMS, nearest_parameter
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import brief
from jaxcontract.tables.groups import describe_group, name_groups, no_groups, with_groups

LEAST_ROWS = 5
"""One more than a truncated normal has parameters."""
_LEAST_DRIFT, _STANDARD_ERRORS = 0.1, 4
"""A change of a mean counts if it is over this share of all demand, and so many errors."""


class Periods:
    """The rows of one group, in their order."""

    def __init__(self, scheduled: Floats, bursty: Floats, times: np.ndarray | None = None) -> None:
        self.scheduled, self.bursty, self.times = scheduled, bursty, times

    def __len__(self) -> int:
        return len(self.scheduled)

    def __getitem__(self, rows: slice | np.ndarray) -> "Periods":
        return Periods(
            self.scheduled[rows],
            self.bursty[rows],
            None if self.times is None else self.times[rows],
        )

    @cached_property
    def types(self) -> Tally:
        return Tally(self.scheduled)

    @cached_property
    def bursts(self) -> Tally:
        return Tally(self.bursty)

    def tally(self, demand: str) -> Tally:
        return self.types if demand == "scheduled" else self.bursts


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
    """A row for each group, in the order that all results follow. Without `by` it has no column."""
    columns: Mapping[str, str]
    """The columns that `scheduled` and `bursty` demand came from."""
    blank_cells: int
    """The empty cells, and marks of a missing value, for which a row was left out."""
    other_columns: Collection[str]
    """The columns of its table that are neither a demand nor one of `by`."""

    def __init__(
        self,
        parts: Sequence[Periods],
        groups: pd.DataFrame,
        columns: Mapping[str, str],
        blank_cells: int = 0,
        other_columns: Collection[str] = (),
    ) -> None:
        self.parts, self.groups = tuple(parts), groups
        self.columns, self.blank_cells, self.other_columns = columns, blank_cells, other_columns

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def __repr__(self) -> str:
        demands = " and ".join(f"{name!r} as {kind}" for kind, name in self.columns.items())
        by = f", in {len(self.parts):,} groups by {', '.join(self.groups)}" * bool(self.by)
        blanks = f" Blank cells: {self.blank_cells:,}." * bool(self.blank_cells)
        return f"A log of {len(self):,} rows with {demands} demand{by}.{blanks}"

    @property
    def by(self) -> list[str]:
        """The columns that make its groups."""
        return list(self.groups)

    def to_pandas(self) -> pd.DataFrame:
        """The rows in use, group by group."""
        demands = {
            name: np.concatenate([getattr(part, kind) for part in self.parts])
            for kind, name in self.columns.items()
        }
        return with_groups(self.groups, list(map(len, self.parts)), pd.DataFrame(demands))

    def split(self, holdout: float | str | date) -> tuple["Log", "Log"]:
        """The earlier rows of each group, and the later ones that are held out.

        A group with too few rows on one side is named in a warning, and left out of both. Another
        warning tells if demand has drifted between the two.

        Args:
            holdout: The share of each group's rows, or a time such as `"2025-09-01"` from which on
                they are held out.

        Raises:
            InputError: The share is not between 0 and 1, the log has no times, or no group has
                enough rows on both sides.
        """
        start = _first_held_out(holdout, self.parts[0])
        cuts = [
            len(part) - round(cast(float, holdout) * len(part))
            if start is None or part.times is None
            else int(np.count_nonzero(part.times < start))
            for part in self.parts
        ]
        is_short = [
            min(cut, len(part) - cut) < LEAST_ROWS
            for cut, part in zip(cuts, self.parts, strict=True)
        ]
        first = int(np.argmax(is_short))
        log = without_groups(
            self,
            is_short,
            f"A holdout of {brief(holdout)} splits {len(self.parts[first]):,} rows into "
            f"{cuts[first]:,} and "
            f"{len(self.parts[first]) - cuts[first]:,}, but each side needs at least {LEAST_ROWS}",
            "Hold out nearer to a half, or use more rows.",
        )
        kept = [cut for cut, short in zip(cuts, is_short, strict=True) if not short]
        earlier, later = (
            Log(
                [
                    part[cut:] if is_later else part[:cut]
                    for part, cut in zip(log.parts, kept, strict=True)
                ],
                log.groups,
                log.columns,
                0,
                log.other_columns,
            )
            for is_later in (False, True)
        )
        _warn_of_drift(earlier, later)
        return earlier, later


def without_groups(log: Log, is_refused: Sequence[bool], cause: str, remedy: str) -> Log:
    """The log without the groups that a function cannot answer. A warning names them.

    Raises `InputError` if none would be left.
    """
    if not any(is_refused):
        return log
    where = name_groups(log.groups, np.flatnonzero(is_refused).tolist())
    if all(is_refused):
        raise InputError(f"{cause}{where}. {remedy}")
    warnings.warn(
        f"{cause}{where}, which {'are' if sum(is_refused) > 1 else 'is'} left out. {remedy}",
        stacklevel=3,
    )
    kept = np.flatnonzero(np.logical_not(is_refused))
    groups = log.groups.iloc[kept].reset_index(drop=True)
    return Log(
        [log.parts[each] for each in kept], groups, log.columns, log.blank_cells, log.other_columns
    )


def _first_held_out(holdout: object, periods: Periods) -> np.datetime64 | None:
    """The time that a holdout names, or None if it is a share."""
    if isinstance(holdout, Real) and 0 < float(holdout) < 1:
        return None
    start = None
    if isinstance(holdout, date | np.datetime64) or re.match(r"\d{4}-\d\d", str(holdout)):
        with suppress(ValueError):
            start = pd.Timestamp(holdout)
    if start is None or start.tz is not None or start is pd.NaT:
        raise InputError(
            "The holdout is a share between 0 and 1, such as 0.3, or a time on the log's own "
            f"clock, such as 2025-09-01, not {holdout!r}."
        )
    if periods.times is None:
        raise InputError(
            "This log has no column of dates that is beyond doubt, so a holdout cannot begin at "
            "one. Write them as 2025-03-01 and name their column with --time (time= in Python), or "
            "hold out a share such as 0.3."
        )
    return start.to_datetime64()


def _warn_of_drift(earlier: Log, later: Log) -> None:
    """A change of the mean that is both large and beyond chance."""
    found = {}
    for group, parts in enumerate(zip(earlier.parts, later.parts, strict=True)):
        usual = parts[0].scheduled.mean() + parts[0].bursty.mean()
        for kind in ("bursty", "scheduled"):
            before, after = (getattr(part, kind) for part in parts)
            noise = np.sqrt(before.var() / len(before) + after.var() / len(after))
            if abs(after.mean() - before.mean()) > max(
                _LEAST_DRIFT * usual, _STANDARD_ERRORS * noise
            ):
                found[group] = (
                    f"{earlier.columns[kind]} went from {before.mean():.4g} to {after.mean():.4g}"
                )
    if found:
        where, first = name_groups(earlier.groups, list(found)), next(iter(found.values()))
        warnings.warn(
            f"Demand has drifted between the earlier rows and those held out{where}: the mean of "
            f"{first}{' in the first' * (len(found) > 1)}. A list from the earlier rows is then "
            "stale, even if it earns more than it claims. Compare it with one from the later "
            "rows, and make the real list from recent ones.",
            stacklevel=3,
        )


def check_log(log: object) -> None:
    if not isinstance(log, Log):
        raise InputError(
            f"Expected a log, not a {type(log).__name__}. Make one with "
            "read_log(table, scheduled=COLUMN, bursty=COLUMN)."
        )


def demands_of(log: Log) -> LogDemands:
    """Each group's own rows as the demand of a sweep."""
    check_log(log)

    def of_group(group: int, kind: str) -> Discrete:
        tally = log.parts[group].tally(kind)
        try:
            return Discrete(tally.values, np.diff(tally.below))
        except InputError as error:
            where = describe_group(log.groups, group, " for ")
            raise InputError(f"The column {log.columns[kind]}{where}: {error}") from None

    def is_taken(name: str) -> bool:
        return name in (*WITH_ITEMS, *RESULT_NAMES) or bool(nearest_parameter(name))

    labels = pa.Table.from_pandas(
        with_groups(log.groups, 1, no_groups()[:0], is_taken), preserve_index=False
    )
    return LogDemands(
        {name: labels[name].combine_chunks() for name in labels.column_names},
        {kind: [of_group(each, kind) for each in range(len(log.parts))] for kind in log.columns},
    )
