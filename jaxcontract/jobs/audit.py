"""Auditing a sweep's results, which is what `jaxcontract verify` does. Importing loads no JAX.

This module chooses the rows and adds up the outcome. `audit_rows.py` checks each row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.analysis.checks.report import CHECKS, USUAL_ALLOWANCE, describe
from jaxcontract.model.terms import DEFAULT_TYPES, Status
from jaxcontract.results.results import Results
from jaxcontract.system.errors import InputError
from jaxcontract.system.progress import progress_bar

DEFAULT_SAMPLE = 1000
"""The number of rows that are solved again and checked when the results hold no menus."""

_NAMED_FAILURES = 10
"""The most failed rows that a report names."""
_TYPES_AT_ONCE = 2**20
"""Rows are gathered until their menus have this many types in all, and then solved together."""


@dataclass(frozen=True, kw_only=True)
class Audit:
    """The outcome of `audit`. `str` gives it in words."""

    checked: int
    """The number of rows that were checked."""
    skipped: int
    """The number of rows whose status is not `ok`, or whose menu had to be solved again and did not
    come out `ok`."""
    not_sampled: int
    """The number of rows that are `ok`, but outside the sample."""
    failed: int
    """The number of checked rows that fail at least one check."""
    failed_rows: tuple[int, ...]
    """The row numbers of the first few rows that fail a check."""
    worst: dict[str, float]
    """Each check's worst violation as a share of what the tolerances allow. It passes up to 1."""
    widened: int
    """The number of rows whose profits were checked less closely than `USUAL_ALLOWANCE`."""
    widest_allowance: float
    """The greatest error in a profit that could have passed, as a share of the network's profit."""

    @property
    def ok(self) -> bool:
        """Whether no row failed. This is also true if no row was checked."""
        return self.failed == 0

    def __str__(self) -> str:
        counts = self.checked, self.skipped, self.failed, self.widened
        lines = [describe(self.worst, *counts, self.widest_allowance)]
        if self.not_sampled:
            lines.append(f"The sample left out {self.not_sampled:,} other ok rows.")
        if self.failed:
            more = ", ..." if self.failed > len(self.failed_rows) else ""
            lines.append(f"Failed rows: {', '.join(map(str, self.failed_rows))}{more}")
        return "\n".join(lines)


def audit(results: Results, *, sample: int | None = None, progress: bool = False) -> Audit:
    """Run `verify` on the `ok` rows, and compare their stored answers with a fresh solution.

    Stored menus are checked as they are, by default all of them. Results without menus are checked
    through the fresh menus of `DEFAULT_SAMPLE` rows. `sample` sets another number of rows, which
    are the same on every run. `progress` shows a bar.
    """
    if sample is not None and sample < 1:
        raise InputError(f"The sample must be at least 1 row, not {sample}.")
    options = results.options
    if not options.menus:
        options = replace(options, menus=True, types=min(options.types, DEFAULT_TYPES))
        sample = sample or DEFAULT_SAMPLE
    ok_count = results.counts.get(str(Status.OK), 0)
    sample_size = min(sample or ok_count, ok_count)

    from jaxcontract.jobs.audit_rows import RowAuditor

    auditor = RowAuditor(options, results.demands)
    checked = failed = widened = 0
    widest_allowance = 0.0
    failed_rows: list[int] = []
    worst: dict[str, float] = {}
    with progress_bar(sample_size, 0, shown=progress) as advance:
        tables = _sample_ok_rows(results, ok_count, sample_size)
        for table in _regroup(tables, _TYPES_AT_ONCE // options.types):
            for rows, figures, allowance in auditor.check(table):
                fails = np.max(list(figures.values()), axis=0) > 1
                checked += len(rows)
                failed += int(fails.sum())
                failed_rows = sorted(failed_rows + rows[fails].tolist())[:_NAMED_FAILURES]
                for name, figure in figures.items():
                    worst[name] = float(figure.max(initial=worst.get(name, 0.0)))
                widened += int((allowance > USUAL_ALLOWANCE).sum())
                widest_allowance = float(allowance.max(initial=widest_allowance))
                advance(len(rows))
    not_ok = sum(results.counts.values()) - ok_count
    return Audit(
        checked=checked,
        skipped=not_ok + (sample_size - checked),
        not_sampled=ok_count - sample_size,
        failed=failed,
        failed_rows=tuple(failed_rows),
        worst={name: worst[name] for name in CHECKS if name in worst},
        widened=widened,
        widest_allowance=widest_allowance,
    )


def _sample_ok_rows(results: Results, ok_count: int, sample_size: int) -> Iterator[pa.Table]:
    """Yield, part by part, a fixed random sample of the `ok_count` rows whose status is `ok`.

    Every part is read, so damage shows even outside the sample.
    """
    ranks = None  # of the sampled rows among all `ok` rows
    if sample_size < ok_count:
        ranks = np.sort(np.random.default_rng(0).choice(ok_count, sample_size, replace=False))
    next_rank = 0
    for table in results.batches():
        rows = np.flatnonzero(pc.equal(table["status"], str(Status.OK)))
        first_rank = next_rank
        next_rank += len(rows)
        if ranks is not None:
            start, stop = np.searchsorted(ranks, [first_rank, next_rank])
            rows = rows[ranks[start:stop] - first_rank]
        if len(rows):
            yield table.take(rows)


def _regroup(tables: Iterator[pa.Table], least_rows: int) -> Iterator[pa.Table]:
    """Join tables until each but the last has `least_rows`, since each solve has a fixed cost."""
    waiting: list[pa.Table] = []
    for table in tables:
        waiting.append(table)
        if sum(map(len, waiting)) >= least_rows:
            yield pa.concat_tables(waiting)
            waiting = []
    if waiting:
        yield pa.concat_tables(waiting)
