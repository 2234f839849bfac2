"""A picture of what `jaxcontract bench` measured."""

from itertools import groupby

from matplotlib.figure import Figure

from jaxcontract.jobs.bench import BenchReport
from jaxcontract.plots.style import COLORS, MARKERS, PLAIN, new_figure, tidy
from jaxcontract.system.text import shortened


def draw_bench(report: BenchReport) -> Figure:
    figure = new_figure()
    ax = figure.subplots()
    for place, (dtype, group) in enumerate(groupby(report.measurements, lambda each: each.dtype)):
        rows, rates = zip(*((each.rows, each.settings_per_second) for each in group), strict=True)
        ax.plot(rows, rates, label=dtype, color=COLORS[place], marker=MARKERS[place])
    ax.set(xscale="log", xlabel="Batch size (rows)", ylabel="Settings a second, warm")
    ax.set_ylim(bottom=0)
    machine = "{processor}, {cores} cores, {devices}".format(**report.machine)
    ax.set_title(f"{report.work}\n{shortened(report.workload, 60)}\n{machine}", **PLAIN)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.legend(frameon=False)
    tidy(ax)
    return figure
