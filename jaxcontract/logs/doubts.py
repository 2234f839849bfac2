"""The warnings about a log that looks wrong but can be used. None of them changes a number.

`Doubts` runs the tests of `oddities.py` and `time_axis.py` on each group. It then gives one warning
for each kind of doubt, which names a few of the cells and the remedy, however many groups share it.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcontract.logs import oddities
from jaxcontract.logs.log import GroupRows, Periods, table_rows
from jaxcontract.logs.summaries import take_rows
from jaxcontract.logs.tally import IndexArray
from jaxcontract.logs.time_axis import TimeAxis, find_irregularities, find_repeats
from jaxcontract.system.text import brief, quoted
from jaxcontract.tables.cells import Cells
from jaxcontract.tables.groups import name_groups

_MOST_EXAMPLES = 4
"""A warning describes at most this many findings."""
_MOST_NAMED_CELLS = 8
"""A finding of wild values or of outages names at most this many cells."""
_MOST_COMPARED = 2**17
"""At most this many rows that repeat a time are compared with their neighbours, cell by cell."""

_MESSAGES = {
    "thousands": (
        "Some values have a dot and three digits, beside whole numbers that are far larger",
        "If the dots separate thousands, pass --decimal , (decimal= in Python). If not, "
        "--decimal .",
    ),
    "wild": (
        "Some values are far above all others, and will sway every answer",
        "If one marks a failed reading, name it with --missing (missing= in Python). If a row sums "
        "up others, remove it.",
    ),
    "outage": (
        "A lone value is far below all others, and sets the lower bound on which profits depend",
        "If it was an outage, leave its cell empty.",
    ),
    "total": (
        "A column never falls, so it seems to be a running total",
        "If so, take the differences between its rows, as pandas' diff() does.",
    ),
    "run": (
        "One value stands in a long run of rows",
        "If the reading was stuck, or those periods have not yet happened, remove the rows.",
    ),
    "repeated": (
        "Some periods are repeated, and so count twice",
        "Remove the copies, or group by the column that tells them apart (by=, or --by).",
    ),
    "change": (
        "The length of a period changes, so demands before and after cannot be compared",
        "Add up the shorter periods, or use the rows of one length.",
    ),
    "missing": (
        "Some periods are missing",
        "If they had no demand, add rows of 0, or every profit will be too high.",
    ),
}
"""For each kind of doubt, what was seen and what to do. Warnings come in this order."""


class _Finding(NamedTuple):
    """One kind of doubt about one column of one group."""

    group: int
    """The number of the group."""
    size: int
    """The number of cells or periods concerned."""
    describe: Callable[[], str]
    """Names the cells. It is called only for the few findings that a warning shows."""


@dataclass
class Doubts:
    """Gathers what is odd in each group of a log, and then warns of it."""

    cells: Cells
    """The whole table."""
    demand_columns: Mapping[str, int]
    """The indices of the table's columns of demand, under the keys "scheduled" and "bursty"."""
    groups: pd.DataFrame
    """The labels of each group."""
    axis: TimeAxis | None
    """The column that orders the rows, if any."""
    has_known_mark: bool
    """Whether the table's decimal mark is beyond doubt."""
    reordered: list[int] = field(default_factory=list)
    """The numbers of the groups whose rows were out of order, and have been sorted by time."""
    _findings: dict[str, list[_Finding]] = field(default_factory=lambda: defaultdict(list))
    """What has been found so far, under the keys of `_MESSAGES`."""

    def inspect_demand(self, group: int, rows: GroupRows, periods: Periods) -> None:
        """Note what is odd in the demands of a group, whose `periods` stand in these `rows`."""
        for kind, column in self.demand_columns.items():
            demand, tally = periods.demand(kind), periods.tally(kind)
            found = {"total": oddities.running_total(demand)}
            if not self.has_known_mark:
                found["thousands"] = oddities.dotted_thousands(demand, tally)
            # Either of those two flaws would set off the other tests too.
            if not any(map(len, found.values())):
                found["wild"] = oddities.wild_values(demand, tally)
                found["run"] = oddities.stuck_run(demand)
                if kind == "scheduled":
                    found["outage"] = oddities.outages(demand, tally)
                    found["wild"] = np.union1d(found["wild"], oddities.giant_row(periods))
            for doubt, positions in found.items():
                self._note(doubt, group, column, table_rows(rows, positions), demand[positions])

    def inspect_times(self, group: int, rows: GroupRows) -> None:
        """Note the repeated, uneven and missing periods of a group, given its sorted `rows`."""
        axis = self.axis
        if axis is None or axis.times is None:
            return
        if axis.is_known is not None:
            rows = table_rows(rows, np.flatnonzero(axis.is_known[rows]))
        times = axis.times[rows]
        change, missing = find_irregularities(times)
        for doubt, positions in (("repeated", self._find_copies(axis, rows)), ("change", change)):
            self._note(doubt, group, axis.column, table_rows(rows, positions), times[positions])
        if axis.is_known is not None:
            return  # the rows without a time may be the very periods that seem to be missing
        missing = self._not_in_other_groups(missing)
        if len(missing):
            text = f"the first at {_time_text(missing[0])}"
            self._findings["missing"].append(_Finding(group, len(missing), lambda: text))

    def warn(self) -> None:
        """Warn of rows that were sorted, of each kind of doubt, and of groups spelt alike."""
        if self.axis is not None and self.reordered:
            header = brief(self.cells.headers[self.axis.column])
            warnings.warn(
                f"{self.cells.source} was not in the order of {header}"
                f"{name_groups(self.groups, self.reordered)}, and has been sorted by it. To keep "
                "the table's order, pass --no-time (time=False in Python).",
                stacklevel=3,
            )
        for doubt, (seen, remedy) in _MESSAGES.items():
            findings = self._findings[doubt]
            if not findings:
                continue
            where = name_groups(self.groups, sorted({each.group for each in findings}))
            count = sum(each.size for each in findings)
            number = f", {count:,} in all" if count > 1 and doubt not in ("total", "change") else ""
            examples = _listed(
                [each.describe() for each in findings[:_MOST_EXAMPLES]], len(findings)
            )
            warnings.warn(
                f"{self.cells.source}: {seen}{where}{number}: {examples}. {remedy}", stacklevel=3
            )
        for text in _doubts_of_spelling(self.groups):
            warnings.warn(f"{self.cells.source}: {text}", stacklevel=3)

    def _note(
        self, doubt: str, group: int, column: int, rows: IndexArray, values: np.ndarray
    ) -> None:
        """Note a doubt about the cells of a column in some rows, if any, which hold `values`."""

        def name_cell(index: int) -> str:
            value = values[index]
            text = _time_text(value) if values.dtype.kind == "M" else brief(float(value))
            header = brief(self.cells.headers[column].strip())
            return f"{self.cells.locate(int(rows[index]), column)} ({header} = {text})"

        def describe() -> str:
            if doubt == "run":
                return f"from {name_cell(0)} to {name_cell(-1)}"
            shown = min(len(rows), _MOST_NAMED_CELLS) if doubt in ("wild", "outage") else 1
            return _listed([name_cell(index) for index in range(shown)], len(rows))

        if len(rows):
            self._findings[doubt].append(_Finding(group, len(rows), describe))

    def _find_copies(self, axis: TimeAxis, rows: GroupRows) -> IndexArray:
        """The positions among a group's sorted `rows` of those that are copies of another period.

        A copy repeats a time, and no other column, such as the hour, tells it apart. A column that
        numbers the rows tells all apart, so if nearly all repeats have equal demands, that decides.
        """
        repeats = find_repeats(axis.sort_keys[rows])
        demand_columns = self.demand_columns.values()
        other_columns = set(range(len(self.cells.columns))) - {axis.column, *demand_columns}
        if not (len(repeats) and other_columns):
            return repeats
        compared = repeats[:_MOST_COMPARED]
        tied = np.union1d(compared - 1, compared)
        tied_rows = table_rows(rows, tied)

        def is_duplicate_in(columns: Iterable[int]) -> np.ndarray:
            frame = pd.DataFrame({column: self._texts(column, tied_rows) for column in columns})
            return frame.assign(time=axis.sort_keys[tied_rows]).duplicated().to_numpy()

        is_copy = is_duplicate_in(demand_columns)
        if not is_copy.sum() >= 0.98 * len(compared) >= 10:
            is_copy = is_duplicate_in(other_columns)
        # If as many as can be compared are all copies, so are the rest taken to be.
        return repeats if is_copy.sum() >= _MOST_COMPARED else tied[is_copy]

    def _texts(self, column: int, rows: IndexArray) -> list[str]:
        """The cells of a column as texts, for distinct rows in any order."""
        values = self.cells.columns[column]
        if isinstance(values, list):
            return [str(values[row]) for row in rows]
        rising, ranks = np.unique(rows, return_inverse=True)
        return [str(value) for value in take_rows(values, rising).take(ranks).to_pylist()]

    def _not_in_other_groups(self, missing: np.ndarray) -> np.ndarray:
        """Of the times that one group lacks, those at which the whole table lacks a row too.

        Groups such as working days and holidays share the periods out, so each has gaps although
        every time has its usual number of rows.
        """
        if not (len(missing) and len(self.groups.columns)):
            return missing
        times, counts = self._rows_by_time
        nearest = times.searchsorted(missing).clip(max=len(times) - 1)
        return missing[(times[nearest] != missing) | (counts[nearest] < np.quantile(counts, 0.9))]

    @cached_property
    def _rows_by_time(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times of the whole table in rising order, and the number of rows at each."""
        assert self.axis is not None and self.axis.times is not None
        return np.unique(self.axis.times, return_counts=True)


def _doubts_of_spelling(groups: pd.DataFrame) -> Iterator[str]:
    """A message for each column of labels in which some differ only in letter case."""
    for name, labels in groups.items():
        spellings = defaultdict(list)
        for label in labels.drop_duplicates():
            folded = label.casefold() if isinstance(label, str) else label
            spellings[folded].append(quoted(label))
        twins = [" and ".join(each) for each in spellings.values() if len(each) > 1]
        if twins:
            yield (
                f"Some values of {name} differ only in letter case, and make separate groups: "
                f"{_listed(twins[:_MOST_EXAMPLES], len(twins))}. If they are one, spell them alike."
            )


def _listed(examples: Sequence[str], total: int) -> str:
    """The examples between semicolons, and an ellipsis if they are fewer than the `total`."""
    return "; ".join(examples) + ("; …" if len(examples) < total else "")


def _time_text(time: np.datetime64) -> str:
    """A time for a message. Midnight is written as the date alone."""
    return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
