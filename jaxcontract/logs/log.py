"""A demand log, once it has been read and checked."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.demand.own import Discrete
from jaxcontract.logs.tally import Floats, Tally
from jaxcontract.settings.demands import LogDemands
from jaxcontract.settings.parameters import RESULT_NAMES, WITH_ITEMS, nearest_parameter
from jaxcontract.system.errors import InputError
from jaxcontract.tables.groups import describe_group, no_groups, with_groups

LEAST_ROWS = 5
"""One more than a truncated normal has parameters."""


class Periods:
    """The rows of one group, in their order."""

    def __init__(self, scheduled: Floats, bursty: Floats) -> None:
        self.scheduled, self.bursty = scheduled, bursty

    def __len__(self) -> int:
        return len(self.scheduled)

    def __getitem__(self, rows: slice | np.ndarray) -> "Periods":
        return Periods(self.scheduled[rows], self.bursty[rows])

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
    """The empty cells for which a row was left out."""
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

    def split(self, holdout: float) -> tuple["Log", "Log"]:
        """The earlier rows of each group, and the share `holdout` of later ones.

        Raises:
            InputError: The share is not between 0 and 1, or it leaves too few rows on one side.
        """
        check_holdout(holdout)
        earlier, later = [], []
        for group, part in enumerate(self.parts):
            held = round(holdout * len(part))
            if min(held, len(part) - held) < LEAST_ROWS:
                raise InputError(
                    f"A holdout of {holdout:g} splits the {len(part):,} rows"
                    f"{describe_group(self.groups, group, ' with ')} into {len(part) - held:,} and "
                    f"{held:,}, but each side needs at least {LEAST_ROWS}. Choose a share nearer "
                    "to 0.5, or use more rows."
                )
            earlier.append(part[:-held])
            later.append(part[-held:])
        first, second = (
            Log(each, self.groups, self.columns, 0, self.other_columns) for each in (earlier, later)
        )
        return first, second


def check_holdout(share: object) -> None:
    if not (isinstance(share, Real) and 0 < float(share) < 1):
        raise InputError(f"The holdout is a share between 0 and 1, such as 0.3, not {share!r}.")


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
