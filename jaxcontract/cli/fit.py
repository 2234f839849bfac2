"""The command `fit`, which turns a demand log into settings for a sweep."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import jaxcontract as jc
from jaxcontract.cli.options import (
    FormatOptions,
    LogArgument,
    LogOptions,
    OverwriteFlag,
    option,
    with_option_groups,
)
from jaxcontract.cli.output import check_outputs, remark, save_picture, show, show_csv
from jaxcontract.system.progress import spinner
from jaxcontract.system.text import frame_text


@with_option_groups
def fit(
    *,
    log: LogArgument,
    log_options: LogOptions,
    scheduled_family: Annotated[
        str | None,
        option("NAME", "Fit only this family to scheduled demand: normal, uniform or exponential."),
    ] = None,
    bursty_family: Annotated[
        str | None, option("NAME", "Fit only this family to bursty demand: chi_square or normal.")
    ] = None,
    resamples: Annotated[
        int, option("N", "Give a row of settings for each of N bootstrap samples.")
    ] = 0,
    block: Annotated[
        int | None, option("N", "The number of periods in a block of a bootstrap sample.")
    ] = None,
    seed: Annotated[int, option("N", "The random seed of the bootstrap samples.")] = 0,
    out: Annotated[Path | None, option("FILE", "Write a table of settings for `sweep`.")] = None,
    overwrite: OverwriteFlag = False,
    plot: Annotated[Path | None, option("FILE", "Draw each demand's histogram and fit.")] = None,
    table_format: FormatOptions,
) -> None:
    """Fit the demand families to a log, and pick those with the least BIC.

    BIC is the Bayesian information criterion. Without --out the fitted settings are printed, as CSV
    when they are piped.

    \b
    Example:
      jaxcontract fit usage.csv --scheduled subscribers --bursty visitors --out demand.csv
      jaxcontract sweep demand.csv w=0.3:0.7:5
    """
    check_outputs({"log": log}, {"--plot": plot}, out, overwrite)
    demand_log = jc.read_log(log, **log_options.keywords(), **asdict(table_format))
    with spinner("Fitting"):
        fitted = jc.fit(
            demand_log,
            resamples=resamples,
            seed=seed,
            block=block,
            scheduled_family=scheduled_family,
            bursty_family=bursty_family,
        )
    _show_fit(fitted, goes_to_file=out is not None)
    are_both_named = scheduled_family and bursty_family
    remark(str(demand_log) if are_both_named else f"{demand_log} Families are chosen by least BIC.")
    if fitted.blocks:
        per_group = " a group" if demand_log.by else ""
        lengths = " to ".join(map(str, sorted({min(fitted.blocks), max(fitted.blocks)})))
        remark(f"Resamples: {resamples:,}{per_group}. Periods in a block: {lengths}.")
    if out is not None:
        fitted.export(out, overwrite=overwrite)
        remark(f"Wrote {out}.")
    if plot is not None:
        from jaxcontract.plots.logs import draw_fit

        save_picture(plot, lambda figure: draw_fit(fitted, figure))


def _show_fit(fitted: "jc.Fit", *, goes_to_file: bool) -> None:
    """Print the settings, or only the estimates if the settings go to a file, and the moments."""
    from jaxcontract.logs.fitting.fit import MOMENTS_TITLE
    from jaxcontract.tables.labels import from_frame

    moments = f"{MOMENTS_TITLE}\n{frame_text(fitted.moments)}"
    if goes_to_file or sys.stdout.isatty():
        show(frame_text(fitted.estimates if goes_to_file else fitted.settings))
        show(moments)
    else:
        show_csv(from_frame(fitted.settings))
        remark(moments)  # so that the output stays one table
