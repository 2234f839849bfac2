"""Check a sweep's stored results. Importing this loads no JAX."""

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
"""Rows to solve again when the results hold no menus."""

_NAMED_FAILURES = 10
_ITEMS_AT_ONCE = 2**20


@dataclass(frozen=True, kw_only=True)
class Audit:
    """What `audit` found. `str` gives it in words."""

    checked: int
    skipped: int
    """Rows whose status is not `ok`."""
    not_sampled: int
    """Rows that are `ok`, but outside the sample."""
    failed: int
    failed_rows: tuple[int, ...]
    """The first few rows that fail a check."""
    worst: dict[str, float]
    """Each check's worst violation as a share of what the tolerances allow. It passes up to 1."""
    widened: int
    """Rows whose profits were checked less closely than usual."""
    widest_allowance: float
    """The greatest error in a profit that could have passed, as a share of the network's profit."""

    @property
    def ok(self) -> bool:
        """Whether no row failed. `checked` says how many could have."""
        return self.failed == 0

    def __str__(self) -> str:
        counts = self.checked, self.skipped, self.failed, self.widened
        lines = [describe(self.worst, *counts, self.widest_allowance)]
        if self.not_sampled:
            lines.append(f"The sample left out {self.not_sampled:,} other ok rows.")
        if self.failed:
            more = ", ..." * (self.failed > len(self.failed_rows))
            lines.append(f"Failed rows: {', '.join(map(str, self.failed_rows))}{more}")
        return "\n".join(lines)


def audit(results: Results, *, sample: int | None = None, progress: bool = False) -> Audit:
    """Run `verify` on the `ok` rows, and compare their stored answers with a fresh solution.

    Stored menus are checked as they are, by default all of them. Results without menus are checked
    through the fresh menus of `DEFAULT_SAMPLE` rows. A sample is the same on every run.
    """
    if sample is not None and sample < 1:
        raise InputError(f"The sample must be at least 1 row, not {sample}.")
    options = results.options
    if not options.menus:
        options = replace(options, menus=True, types=min(options.types, DEFAULT_TYPES))
        sample = sample or DEFAULT_SAMPLE
    candidates = results.counts.get(str(Status.OK), 0)
    chosen = min(sample or candidates, candidates)

    from jaxcontract.jobs.audit_rows import RowAuditor

    auditor = RowAuditor(options, results.demands)
    checked, failed, widened, widest = 0, 0, 0, 0.0
    failed_rows: list[int] = []
    worst: dict[str, float] = {}
    with progress_bar(chosen, 0, shown=progress) as advance:
        tables = _ok_rows(results, candidates, chosen)
        for table in _gathered(tables, _ITEMS_AT_ONCE // options.types):
            for rows, figures, allowance in auditor.check(table):
                fails = np.max(list(figures.values()), axis=0) > 1
                checked, failed = checked + len(rows), failed + int(fails.sum())
                failed_rows = sorted(failed_rows + rows[fails].tolist())[:_NAMED_FAILURES]
                for name, figure in figures.items():
                    worst[name] = float(figure.max(initial=worst.get(name, 0.0)))
                widened += int((allowance > USUAL_ALLOWANCE).sum())
                widest = float(allowance.max(initial=widest))
                advance(len(rows))
    return Audit(
        checked=checked,
        skipped=sum(results.counts.values()) - candidates + chosen - checked,
        not_sampled=candidates - chosen,
        failed=failed,
        failed_rows=tuple(failed_rows),
        worst={name: worst[name] for name in CHECKS if name in worst},
        widened=widened,
        widest_allowance=widest,
    )


def _ok_rows(results: Results, candidates: int, chosen: int) -> Iterator[pa.Table]:
    """`chosen` of the `ok` rows. Every part is read, so damage shows even outside a sample."""
    places = None
    if chosen < candidates:
        places = np.sort(np.random.default_rng(0).choice(candidates, chosen, replace=False))
    passed = 0
    for table in results.batches():
        rows = np.flatnonzero(pc.equal(table["status"], str(Status.OK)))
        first, passed = passed, passed + len(rows)
        if places is not None:
            rows = rows[places[slice(*np.searchsorted(places, [first, passed]))] - first]
        if len(rows):
            yield table.take(rows)


def _gathered(tables: Iterator[pa.Table], rows: int) -> Iterator[pa.Table]:
    """The same rows in tables of at least `rows`, since each call of the engine has a set cost."""
    waiting: list[pa.Table] = []
    for table in tables:
        waiting.append(table)
        if sum(map(len, waiting)) >= rows:
            yield pa.concat_tables(waiting)
            waiting = []
    if waiting:
        yield pa.concat_tables(waiting)
