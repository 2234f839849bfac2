"""One list of doubts about a log. Each is one warning for all groups, and changes no number."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.logs import oddities
from jaxcontract.logs.axis import Axis, repeats, spacing
from jaxcontract.logs.log import Periods
from jaxcontract.logs.summaries import take_rows
from jaxcontract.logs.tally import Places
from jaxcontract.system.text import brief, quoted
from jaxcontract.tables.cells import Cells
from jaxcontract.tables.groups import name_groups

_NAMED_CELLS, _MOST_COMPARED = 8, 2**17

_TEXTS = {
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
"""For each kind of doubt, what was seen and what to do."""


@dataclass
class Doubts:
    """Gathers what is odd in each group, and then warns."""

    cells: Cells
    columns: Mapping[str, int]
    """The places of the `scheduled` and the `bursty` demand among the table's columns."""
    groups: pd.DataFrame
    axis: Axis | None
    has_known_mark: bool
    """Whether the table's decimal mark is beyond doubt."""
    _found: dict[str, list[tuple[int, int, Callable[[], str]]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    """For each kind, the group, the number of cells, and a function that names them."""

    def look_at_demand(self, group: int, periods: Periods, rows: Places | slice) -> None:
        """`rows` are the table's rows of these periods."""
        for kind, column in self.columns.items():
            series = getattr(periods, kind), periods.tally(kind)
            # Each of the first two would make the later tests cry out too.
            first = {"thousands": oddities.thousands, "total": oddities.running_total}
            if self.has_known_mark:
                del first["thousands"]
            found = {name: test(*series) for name, test in first.items()}
            if not any(map(len, found.values())):
                found = {"wild": oddities.wild_values(*series), "run": oddities.stuck_run(*series)}
                if kind == "scheduled":
                    found["outage"] = oddities.outages(*series)
                    found["wild"] = np.union1d(found["wild"], oddities.giant_row(periods))
            for name, places in found.items():
                self._add_cells(name, group, places, rows, column, series[0])

    def look_at_times(self, group: int, rows: Places | slice) -> None:
        """`rows` are all the table's rows of the group in order, with those that lack a demand."""
        if self.axis is None or self.axis.times is None:
            return
        if self.axis.is_known is not None:
            rows = np.arange(len(self.axis.times))[rows]
            rows = rows[self.axis.is_known[rows]]
        times, column = self.axis.times[rows], self.axis.column
        self._add_cells(
            "repeated",
            group,
            self._copies(repeats(self.axis.order[rows]), rows),
            rows,
            column,
            times,
        )
        change, missing = spacing(times)
        if change is not None:
            self._add_cells("change", group, np.array([change]), rows, column, times)
        if len(missing) and self.axis.is_known is not None:
            return  # the rows without a time may be those very periods
        if len(missing := self._really_missing(missing)):
            first = _time_text(missing[0])
            self._found["missing"].append((group, len(missing), lambda: f"the first at {first}"))

    def warn(self) -> None:
        for kind, (seen, remedy) in _TEXTS.items():
            if found := self._found.get(kind):
                count, groups = sum(each[1] for each in found), sorted({each[0] for each in found})
                cells = "; ".join(each[2]() for each in found[:4]) + "; …" * (len(found) > 4)
                number = f", {count:,} in all" * (count > 1 and kind not in ("total", "change"))
                where = name_groups(self.groups, groups)
                warnings.warn(
                    f"{self.cells.source}: {seen}{where}{number}: {cells}. {remedy}", stacklevel=3
                )
        for text in self._spellings():
            warnings.warn(f"{self.cells.source}: {text}", stacklevel=3)

    def _add_cells(
        self,
        kind: str,
        group: int,
        places: Places,
        rows: Places | slice,
        column: int,
        values: np.ndarray,
    ) -> None:
        def name(place: int) -> str:
            row = place if isinstance(rows, slice) else int(rows[place])
            value = (
                _time_text(values[place])
                if values.dtype.kind == "M"
                else brief(float(values[place]))
            )
            header = brief(self.cells.headers[column].strip())
            return f"{self.cells.locate(row, column)} ({header} = {value})"

        def names() -> str:
            if kind == "run":
                return f"from {name(places[0])} to {name(places[-1])}"
            shown = places[: _NAMED_CELLS if kind in ("wild", "outage") else 1]
            return "; ".join(map(name, shown.tolist())) + "; …" * (len(shown) < len(places))

        if len(places):
            self._found[kind].append((group, len(places), names))

    def _copies(self, places: Places, rows: Places | slice) -> Places:
        """Of rows that repeat a time, those that no other column, such as the hour, tells apart.

        A column that numbers the rows tells all apart, so equal demands count as copies too.
        """
        axis = self.axis
        assert axis is not None
        others = set(range(len(self.cells.columns))) - {axis.column, *self.columns.values()}
        if not (len(places) and others):
            return places
        tied = np.union1d(places[:_MOST_COMPARED] - 1, places[:_MOST_COMPARED])
        numbers = tied if isinstance(rows, slice) else rows[tied]

        def is_repeat(columns: Sequence[int]) -> np.ndarray:
            frame = pd.DataFrame({at: self._texts(at, numbers) for at in columns})
            return frame.assign(time=axis.order[numbers]).duplicated().to_numpy()

        is_copy, has_same_demand = is_repeat(sorted(others)), is_repeat(list(self.columns.values()))
        if has_same_demand.sum() >= 0.98 * min(len(places), _MOST_COMPARED) >= 10:
            is_copy = has_same_demand
        return places if is_copy.sum() >= _MOST_COMPARED else tied[is_copy]

    def _texts(self, column: int, rows: Places) -> list[str]:
        cells = self.cells.columns[column]
        some = (
            [cells[row] for row in rows]
            if isinstance(cells, list)
            else take_rows(cells, np.sort(rows))
            .take(pa.array(np.argsort(np.argsort(rows))))
            .to_pylist()
        )
        return list(map(str, some))

    def _really_missing(self, missing: np.ndarray) -> np.ndarray:
        """Where groups such as working days share the periods out, no time lacks a row."""
        if not (len(missing) and len(self.groups.columns)):
            return missing
        times, counts = self._rows_by_time
        places = times.searchsorted(missing).clip(max=len(times) - 1)
        return missing[(times[places] != missing) | (counts[places] < np.quantile(counts, 0.9))]

    @cached_property
    def _rows_by_time(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.axis is not None and self.axis.times is not None
        return np.unique(self.axis.times, return_counts=True)

    def _spellings(self) -> Iterator[str]:
        """Groups that differ only in letter case."""
        for name, labels in self.groups.items():
            spellings = defaultdict(list)
            for label in labels.drop_duplicates():
                spellings[label.casefold() if isinstance(label, str) else label].append(
                    quoted(label)
                )
            if twins := [" and ".join(each) for each in spellings.values() if len(each) > 1]:
                yield (
                    f"Some values of {name} differ only in letter case, and make separate groups: "
                    f"{'; '.join(twins[:4])}{'; …' * (len(twins) > 4)}. If they are one, "
                    f"spell them alike."
                )


def _time_text(time: np.datetime64) -> str:
    return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
