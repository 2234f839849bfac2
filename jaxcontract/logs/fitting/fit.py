"""From a log to settings."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.logs.fitting.bootstrap import block_length, resampled
from jaxcontract.logs.fitting.doubts import doubts
from jaxcontract.logs.fitting.estimate import Estimate, estimate
from jaxcontract.logs.fitting.families import FAMILIES
from jaxcontract.logs.fitting.intervals import Intervals
from jaxcontract.logs.log import Log, Periods, check_log, without_groups
from jaxcontract.logs.tally import Tally
from jaxcontract.results.export import export_table
from jaxcontract.settings.parameters import PARAMETERS, RESULT_NAMES, nearest_parameter
from jaxcontract.system.errors import InputError, check_choice, check_count
from jaxcontract.system.progress import counted
from jaxcontract.system.text import frame_text
from jaxcontract.tables.groups import with_groups
from jaxcontract.tables.request import normalised

MOST_RESAMPLES = 10**6
MOMENTS_TITLE = (
    "A normal's parameters are those before it is cut off. The fitted demand itself has:"
)

Choice = tuple[str, Estimate]
"""A family, and its fit."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """What `fit` returns. It prints as its estimates, their moments and its remarks.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors", by="site")
        >>> jc.sweep(jc.fit(log, resamples=3).settings).counts
        {'ok': 6}
    """

    settings: pd.DataFrame
    """For `sweep`: a row for each group, or for each `resample` of it."""
    estimates: pd.DataFrame
    """A row for each group, fitted to the log itself. Without resamples, these are `settings`."""
    scores: pd.DataFrame
    """Each family that was tried, with its `log_likelihood`, its `bic`, and the largest `gap`
    between its cdf and the observed one. Also the demand's `rows` and `resolution`."""
    remarks: list[str]
    """Where no family fits well, or the two demands are correlated."""
    blocks: list[int]
    """For each group, the periods in a block of a resample. Empty without resamples."""
    log: Log
    """The log that was fitted, without any group that was left out."""
    _chosen: Mapping[str, Sequence[Choice]]

    @cached_property
    def moments(self) -> pd.DataFrame:
        """For each group, the real mean and standard deviation of the two fitted demands.

        A normal's `mean` and `std` in `settings` are its parameters before it is cut off at its
        bounds, or at 0. They can be far from these, and even negative.
        """
        columns = {
            f"{name} of {kind}": values
            for kind, chosen in self._chosen.items()
            for name, values in zip(
                ("mean", "std"),
                zip(*(each.moments() for _, each in chosen), strict=True),
                strict=True,
            )
        }
        return with_groups(self.log.groups, 1, pd.DataFrame(columns))

    def export(self, file: str | Path, *, overwrite: bool = False) -> None:
        """Write `settings` to a file that ends in `.csv`, `.tsv`, `.xlsx` or `.parquet`.

        Raises:
            InputError: The file is in the way.
            JobError: Writing failed.
        """
        table = pa.Table.from_pandas(self.settings, preserve_index=False)
        export_table(table, file, overwrite=overwrite)

    def __repr__(self) -> str:
        return "\n".join(
            [frame_text(self.estimates), MOMENTS_TITLE, frame_text(self.moments), *self.remarks]
        )


def fit(
    log: Log,
    *,
    resamples: int = 0,
    seed: int = 0,
    block: int | None = None,
    scheduled_family: str | None = None,
    bursty_family: str | None = None,
) -> Fit:
    """Fit each group's two demands by maximum likelihood, and pick the families with least BIC.

    A value counts as an interval as wide as the log's resolution. Warnings tell of a poor fit, and
    of demands that are correlated.

    Args:
        log: From `read_log`.
        resamples: The number of block bootstrap samples. Each is fitted with its group's families.
        seed: For the resamples.
        block: The periods in a block. By default it follows from how long correlation lasts.
        scheduled_family: `normal`, `uniform` or `exponential`, in place of the best.
        bursty_family: `chi_square` or `normal`, likewise.

    Returns:
        A `Fit`, whose `settings` go straight into `sweep`.

    Raises:
        InputError: An option is out of range, or a demand is constant within every group. Where
            it is within some, a warning names those, and they are left out.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors", by="site")
        >>> jc.fit(log).settings["scheduled_family"].tolist()
        ['normal', 'normal']
    """
    check_log(log)
    resamples = check_count("resamples", resamples, 0, MOST_RESAMPLES)
    seed = check_count("seed", seed, 0, 2**63 - 1)
    for kind, name in log.columns.items():
        is_constant = [len(part.tally(kind)) == 1 for part in log.parts]
        log = without_groups(
            log,
            is_constant,
            f"No family can be fitted, since {name} is constant",
            "fit_menu takes such demand.",
        )
    if block is not None:
        block = check_count("block", block, 1, min(map(len, log.parts)) // 2)
    named = {"scheduled": scheduled_family, "bursty": bursty_family}
    candidates = {kind: check_family(kind, name) for kind, name in named.items()}

    scores: list[dict[str, object]] = []
    chosen: dict[str, list[Choice]] = {kind: [] for kind in candidates}
    for part in counted(log.parts, len(log.parts), "Fitting"):
        for kind, families in candidates.items():
            tally = part.tally(kind)
            tried = _estimates(kind, families, tally, tally.resolution)
            best = min(tried, key=lambda name: tried[name].bic)
            chosen[kind].append((best, tried[best]))
            scores += _scores(kind, tried, best, tally)

    by_group = [dict(zip(chosen, each, strict=True)) for each in zip(*chosen.values(), strict=True)]
    settings = estimates = _settings(log, list(map(_setting, by_group)))
    blocks = [block or block_length(part) for part in log.parts] if resamples else []
    if resamples:
        streams = np.random.default_rng(seed).spawn(len(log.parts))
        refits = (_refits(*each) for each in zip(log.parts, by_group, blocks, streams, strict=True))
        settings = _settings(log, [row for each in refits for row in islice(each, resamples)])
    remarks = doubts(log, chosen, {kind for kind, name in named.items() if name})
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return Fit(
        settings=settings,
        estimates=estimates.copy(),
        scores=with_groups(log.groups, len(scores) // len(log.parts), pd.DataFrame(scores)),
        remarks=remarks,
        blocks=blocks,
        log=log,
        _chosen=chosen,
    )


def check_family(kind: str, name: str | None) -> Collection[str]:
    """The families to try."""
    if name is None:
        return FAMILIES[kind]
    if (kind, normalised(name)) == ("bursty", "rayleigh"):
        raise InputError(
            "Rayleigh demand is a chi-square with df = 2 × users, and a log cannot tell its other "
            "parameters apart. Fit chi_square."
        )
    check_choice(f"{kind}_family", normalised(name), FAMILIES[kind])
    return [normalised(name)]


def _estimates(
    kind: str, families: Collection[str], tally: Tally, resolution: float
) -> dict[str, Estimate]:
    data = Intervals.of(tally, resolution)
    return {name: estimate(FAMILIES[kind][name], data, tally) for name in families}


def _refits(
    periods: Periods, chosen: Mapping[str, Choice], block: int, random: np.random.Generator
) -> Iterator[dict[str, object]]:
    for number, sample in enumerate(resampled(periods, block, random)):
        found = {
            kind: _estimates(kind, [name], sample.tally(kind), periods.tally(kind).resolution)
            for kind, (name, _) in chosen.items()
        }
        yield {"resample": number} | _setting({kind: found[kind].popitem() for kind in found})


def _setting(chosen: Mapping[str, Choice]) -> dict[str, object]:
    return {
        f"{kind}_{field}": value
        for kind, (name, found) in chosen.items()
        for field, value in {"family": name, **found.fields}.items()
    }


def _settings(log: Log, rows: list[dict[str, object]]) -> pd.DataFrame:
    def means_something(name: str) -> bool:
        return name in (*PARAMETERS, *RESULT_NAMES) or nearest_parameter(name) is not None

    table = pd.DataFrame(rows)
    table = table[[name for name in ("resample", *PARAMETERS) if name in table]]
    return with_groups(log.groups, len(rows) // len(log.parts), table, means_something)


def _scores(
    kind: str, tried: Mapping[str, Estimate], best: str, tally: Tally
) -> Iterator[dict[str, object]]:
    for name, each in tried.items():
        figures = {"log_likelihood": each.log_likelihood, "bic": each.bic, "gap": each.gap}
        facts = {"rows": tally.rows, "resolution": tally.resolution}
        yield {"demand": kind, "family": name, "chosen": name == best, **figures, **facts}
