"""A picture of what `jaxcontract bench` measured."""

import shlex
from itertools import groupby

from matplotlib.figure import Figure

from jaxcontract.jobs.bench import RANDOM_WORKLOAD, BenchReport
from jaxcontract.plots.style import (
    MARKED,
    add_legend,
    as_typed,
    label_axes,
    line_style,
    new_figure,
    noun,
    term_words,
    tidy,
    typeset,
    value_words,
)
from jaxcontract.system.text import brief, shortened
from jaxcontract.tables.request import normalised


def draw_bench(report: BenchReport) -> Figure:
    """Draw the speed against the batch size, with a line for each precision."""
    figure = new_figure()
    ax = figure.subplots()
    for number, (dtype, group) in enumerate(groupby(report.measurements, lambda each: each.dtype)):
        measurements = list(group)
        sizes = [each.rows for each in measurements]
        rates = [each.settings_per_second for each in measurements]
        ax.plot(sizes, rates, label=term_words("dtype", dtype), **line_style(number))
    ax.set_xscale("log")
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    label_axes(ax, "Batch size (rows)", "Settings per second, once compiled")
    machine = as_typed("{processor}, {cores} cores, {devices}".format(**report.machine))
    title = f"{report.work}\n{_workload_words(report.workload)}\n{machine}"
    ax.set_title(typeset(title, 72), fontsize="medium", **MARKED)
    add_legend(ax, ax.lines, frameon=False)
    tidy(ax)
    return figure


def _workload_words(workload: str) -> str:
    """The settings that were timed, from the command's file name and NAME=VALUES arguments."""
    if workload == RANDOM_WORKLOAD:
        return f"random prices and demand; contract; {term_words('risk', 'db')}"
    parts = []
    for argument in shlex.split(workload):
        name, has_values, values = argument.partition("=")
        if has_values:
            column = normalised(name)
            words = ", ".join(value_words(column, value) for value in values.split(","))
            parts.append(f"{noun(column)}: {as_typed(shortened(words, 60))}")
        else:
            parts.append(as_typed(brief(argument)))
    return "; ".join(parts)
