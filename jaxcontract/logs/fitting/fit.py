"""`fit`: from a log to settings that a sweep can solve.

Each family is fitted to each demand of each group, and the one with the least BIC is chosen. The
chosen families are fitted again to any bootstrap resamples. Remarks tell where the log does not
look like the model, but only if the departure is both large and beyond chance.
"""

import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcontract.logs.fitting.bootstrap import block_length, resampled
from jaxcontract.logs.fitting.estimate import Estimate, Intervals, estimate
from jaxcontract.logs.fitting.families import PARAMETRISATIONS
from jaxcontract.logs.log import Log, Periods, check_export_spares_log, check_log, without_groups
from jaxcontract.results.export import export_table
from jaxcontract.settings.parameters import PARAMETERS, RESULT_NAMES, nearest_parameter
from jaxcontract.system.errors import InputError, check_choice, check_count
from jaxcontract.system.progress import counted
from jaxcontract.system.text import frame_text
from jaxcontract.tables.groups import name_groups, with_groups
from jaxcontract.tables.labels import from_frame
from jaxcontract.tables.request import normalised

MOMENTS_TITLE = (
    "A normal's parameters are those before it is cut off. The fitted demand itself has:"
)
"""The line above a printed table of `Fit.moments`."""

_MOST_RESAMPLES = 10**6
_LEAST_GAP = 0.03
"""A smaller gap between the fitted and the observed cdf gets no remark."""
_KOLMOGOROV = 1.36
"""One sample in twenty has a gap of over this number / √rows from its true cdf."""
_LEAST_CORRELATION = 0.15
"""A smaller rank correlation between the two demands gets no remark."""
_CORRELATION_STANDARD_ERRORS = 3
"""A rank correlation within this many standard errors of 0 gets no remark."""
_MOST_RANKED_ROWS = 2**17
"""A longer group is sampled for its rank correlation."""

_FROM_THE_ROWS = "a price list from the rows themselves (fit_menu, or `menu --log`)"
_SPLIT = "Split the log into groups that are more alike (by=, or --by), such as sites or hours"


class ChosenFamily(NamedTuple):
    """The name of the family that was chosen for one demand of one group, and its fit."""

    name: str
    estimate: Estimate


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
    """A table for `sweep`, with the families and parameters of both demands. It has a row for each
    group, or with resamples a row for each `resample` of each group."""
    estimates: pd.DataFrame
    """The families and parameters that fit the log itself, with a row for each group. Without
    resamples, this table equals `settings`."""
    scores: pd.DataFrame
    """A row for each group, `demand` and `family` that was tried. It tells whether the family was
    `chosen`, its `log_likelihood`, its `bic`, the largest `gap` between its cdf and the observed
    one, and the demand's `rows` and `resolution`."""
    remarks: list[str]
    """The warnings of `fit` that a demand fits poorly, or that the two demands are correlated."""
    blocks: list[int]
    """For each group, the number of periods in a block of a resample. Empty without resamples."""
    log: Log
    """The log that was fitted, without any group that was left out."""
    _chosen: Mapping[str, Sequence[ChosenFamily]]
    """For "scheduled" and for "bursty" demand, the family and fit of each group."""

    @cached_property
    def moments(self) -> pd.DataFrame:
        """For each group, the real mean and standard deviation of the two fitted demands.

        A normal's `mean` and `std` in `settings` are its parameters before it is cut off at its
        bounds, or at 0. They can be far from its moments, and that `mean` can even be negative.
        """
        columns: dict[str, np.ndarray] = {}
        for kind, families in self._chosen.items():
            means, stds = np.transpose([family.estimate.moments() for family in families])
            columns |= {f"mean of {kind}": means, f"std of {kind}": stds}
        return with_groups(self.log.groups, 1, pd.DataFrame(columns))

    def export(self, file: str | Path, *, overwrite: bool = False) -> None:
        """Write `settings` to a file that `sweep` can read.

        Args:
            file: A path that ends in `.csv`, `.tsv`, `.xlsx` or `.parquet`.
            overwrite: Replace the file if it exists. The log's own file is never replaced.

        Raises:
            InputError: The file exists and may not be replaced, or is part of the log.
            JobError: Writing failed.
        """
        check_export_spares_log(file, self.log.path)
        export_table(from_frame(self.settings), file, overwrite=overwrite)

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
        log: A log from `read_log`.
        resamples: The number of block bootstrap samples of each group. Each sample is fitted with
            the families that were chosen for its group.
        seed: The random seed of the resamples.
        block: The number of consecutive periods in a block of a resample. By default it follows
            from how long correlation lasts.
        scheduled_family: The family to fit to scheduled demand: `normal`, `uniform` or
            `exponential`. By default the best is chosen.
        bursty_family: The family to fit to bursty demand: `chi_square` or `normal`. By default the
            best is chosen.

    Returns:
        A `Fit`, whose `settings` go straight into `sweep`.

    Raises:
        InputError: An option is out of range, or a demand is constant within every group. If it
            is constant within only some, a warning names those groups, and they are left out.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors", by="site")
        >>> jc.fit(log).settings["scheduled_family"].tolist()
        ['normal', 'normal']
    """
    check_log(log)
    resamples = check_count("resamples", resamples, 0, _MOST_RESAMPLES)
    seed = check_count("seed", seed, 0, 2**63 - 1)
    for kind, name in log.columns.items():
        is_constant = [len(periods.tally(kind)) == 1 for periods in log.periods]
        cause = f"No family can be fitted, since {name} is constant"
        log = without_groups(log, is_constant, cause, "fit_menu takes such demand.")
    if block is not None:
        block = check_count("block", block, 1, min(map(len, log.periods)) // 2)
    named = {"scheduled": scheduled_family, "bursty": bursty_family}
    candidates = {kind: _families_to_try(kind, name) for kind, name in named.items()}

    by_group, scores = _choose_families(log, candidates)
    settings = estimates = _settings_table(log, [_settings_row(each) for each in by_group])
    blocks = []
    if resamples:
        blocks = [block or block_length(periods) for periods in log.periods]
        streams = np.random.default_rng(seed).spawn(len(log.groups))
        rows: list[dict[str, object]] = []
        for periods, families, length, random in zip(
            log.periods, by_group, blocks, streams, strict=True
        ):
            rows += islice(_refits(periods, families, length, random), resamples)
        settings = _settings_table(log, rows)

    chosen = {kind: [families[kind] for families in by_group] for kind in named}
    poor_fits = [_remark_on_fit(log, kind, chosen[kind], bool(named[kind])) for kind in named]
    remarks = [remark for remark in (*poor_fits, _remark_on_correlation(log)) if remark]
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return Fit(
        settings=settings,
        estimates=estimates.copy(),
        scores=scores,
        remarks=remarks,
        blocks=blocks,
        log=log,
        _chosen=chosen,
    )


def _families_to_try(kind: str, name: str | None) -> Collection[str]:
    """The family that the user named for a kind of demand, once checked, or else all of them."""
    if name is None:
        return PARAMETRISATIONS[kind]
    name = normalised(name)
    if kind == "bursty" and name == "rayleigh":
        raise InputError(
            "Rayleigh demand is a chi-square with df = 2 × users, and a log cannot tell its other "
            "parameters apart. Fit chi_square."
        )
    check_choice(f"{kind}_family", name, PARAMETRISATIONS[kind])
    return [name]


def _choose_families(
    log: Log, candidates: Mapping[str, Collection[str]]
) -> tuple[list[dict[str, ChosenFamily]], pd.DataFrame]:
    """Fit the `candidates` for each kind of demand to each group.

    Returns each group's best family for each kind of demand, and the table `Fit.scores`.
    """
    by_group, scores = [], []
    for periods in counted(log.periods, len(log.groups), "Fitting"):
        chosen = {}
        for kind, names in candidates.items():
            tally = periods.tally(kind)
            data = Intervals.of(tally, tally.resolution)
            tried = {name: estimate(PARAMETRISATIONS[kind][name], data, tally) for name in names}
            best = min(tried, key=lambda name: tried[name].bic)
            chosen[kind] = ChosenFamily(best, tried[best])
            scores += [
                {
                    "demand": kind,
                    "family": name,
                    "chosen": name == best,
                    "log_likelihood": fitted.log_likelihood,
                    "bic": fitted.bic,
                    "gap": fitted.gap,
                    "rows": tally.rows,
                    "resolution": tally.resolution,
                }
                for name, fitted in tried.items()
            ]
        by_group.append(chosen)
    return by_group, with_groups(log.groups, len(scores) // len(log.groups), pd.DataFrame(scores))


def _refits(
    periods: Periods, chosen: Mapping[str, ChosenFamily], block: int, random: np.random.Generator
) -> Iterator[dict[str, object]]:
    """Endless rows of settings, each from fitting a group's chosen families to a new resample."""
    for number, sample in enumerate(resampled(periods, block, random)):
        refitted = {}
        for kind, (name, _) in chosen.items():
            tally = sample.tally(kind)
            # A resample has fewer distinct values, so the log itself tells the resolution.
            data = Intervals.of(tally, periods.tally(kind).resolution)
            refitted[kind] = ChosenFamily(name, estimate(PARAMETRISATIONS[kind][name], data, tally))
        yield {"resample": number} | _settings_row(refitted)


def _settings_row(chosen: Mapping[str, ChosenFamily]) -> dict[str, object]:
    """The family and parameters of each kind of demand, under names such as `bursty_df`."""
    return {
        f"{kind}_{field}": value
        for kind, family in chosen.items()
        for field, value in {"family": family.name, **family.estimate.parameters}.items()
    }


def _settings_table(log: Log, rows: list[dict[str, object]]) -> pd.DataFrame:
    """Rows of settings, equally many for each group in turn, after the labels of their group.

    A label that a sweep would take for a parameter or a result gets another name.
    """

    def is_taken(name: str) -> bool:
        return name in (*PARAMETERS, *RESULT_NAMES) or nearest_parameter(name) is not None

    table = pd.DataFrame(rows)
    table = table[[name for name in ("resample", *PARAMETERS) if name in table]]
    return with_groups(log.groups, len(rows) // len(log.groups), table, is_taken)


def _remark_on_fit(
    log: Log, kind: str, families: Sequence[ChosenFamily], is_named: bool
) -> str | None:
    """A remark on the groups in which one kind of demand fits poorly, if there are any.

    `families` has each group's fit, and `is_named` tells whether the user chose the family.
    """
    gaps = {
        group: family.estimate.gap
        for group, (periods, family) in enumerate(zip(log.periods, families, strict=True))
        if family.estimate.gap > max(_LEAST_GAP, _KOLMOGOROV / math.sqrt(len(periods)))
    }
    if not gaps:
        return None
    subject = f"The {families[0].name} family does not fit" if is_named else "No family fits"
    return (
        f"{subject} {kind} demand ({log.columns[kind]}) well{_name_worst_first(log, gaps)}: the "
        f"fitted cdf is off by up to {max(gaps.values()):.0%} of the rows, so profits from this "
        f"fit may mislead. {_SPLIT}, or make {_FROM_THE_ROWS}."
    )


def _remark_on_correlation(log: Log) -> str | None:
    """A remark on the groups in which the two demands are correlated, if there are any."""
    correlations = {}
    for group, periods in enumerate(log.periods):
        correlation = _rank_correlation(periods)
        by_chance = _CORRELATION_STANDARD_ERRORS / math.sqrt(len(periods))
        if abs(correlation) > max(_LEAST_CORRELATION, by_chance):
            correlations[group] = correlation
    if not correlations:
        return None
    up_to = "up to " if len(correlations) > 1 else ""
    return (
        f"The two demands are correlated{_name_worst_first(log, correlations)}, with a rank "
        f"correlation of {up_to}{max(correlations.values(), key=abs):.2f}, but the model takes "
        f"them to be independent. {_SPLIT}, or replay {_FROM_THE_ROWS} to see what it earns."
    )


def _rank_correlation(periods: Periods) -> float:
    """Spearman's correlation between the two demands of a group, which no outlier sways."""
    if len(periods) > _MOST_RANKED_ROWS:
        # An even stride could fall in step with the hours of the day.
        periods = periods[np.random.default_rng(0).integers(len(periods), size=_MOST_RANKED_ROWS)]
    demands = pd.DataFrame({"scheduled": periods.scheduled, "bursty": periods.bursty})
    return float(demands.corr("spearman").iloc[0, 1])


def _name_worst_first(log: Log, departures: Mapping[int, float]) -> str:
    """Name the groups that are the keys of `departures`, from the largest absolute value down."""
    return name_groups(log.groups, sorted(departures, key=lambda group: -abs(departures[group])))
