"""Deciding what a picture shows: its axes, its lines or panels, and what it holds fixed.

Nothing is ever averaged, so every column that varies needs a role. The numeric parameters with the
most values get the axes: one gives lines, and two give a map. A word such as the policy gets a line
or a panel for each value, and so does a further number that has few values. If something varies
even then, the picture is a scatter, and its title says what varies.

With `against="policy=no_sharing"`, the rows of that policy are the *baselines*. From the result of
every other row, the result of the baseline that has the same parameters is subtracted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxcontract.model.terms import TOLERANCES
from jaxcontract.plots.selection import Choices, PlotRows
from jaxcontract.plots.style import LOG_DEMAND, axis_label, noun, phrase
from jaxcontract.results.summary import count_of_rows
from jaxcontract.settings.parameters import WORDS
from jaxcontract.system.errors import InputError, suggest

_MOST_LINES = 8
"""A further column with up to this many values can get a line or a panel for each."""
_MOST_PANELS = 12
"""A further parameter is held instead, if it would give more maps than this."""
_MOST_NAMED_ROWS = 40
"""A table with up to this many rows can have their labels along the horizontal axis."""
_CROSSED = 1.5
"""A column counts as crossed with others if it multiplies their combinations by this much."""


@dataclass(frozen=True, kw_only=True)
class View:
    """What to draw. Unless it is a scatter, rows differ only in `x`, `y` and the `groups`."""

    rows: PlotRows
    """The rows that remain once values are held and baselines subtracted."""
    x: str | None
    """The column on the horizontal axis. Without one, rows are drawn by their number."""
    y: str | None
    """The parameter on the vertical axis of a map. Without one, the result is on that axis."""
    result: str
    """The column that is drawn as height or as colour."""
    result_label: str
    """The label of the result's axis or colour bar."""
    is_difference: bool
    """Whether a baseline was subtracted from the result, so that zero is to be marked."""
    groups: list[str]
    """The columns that get a line or a panel for each value."""
    is_scatter: bool
    """Whether each row is a point by itself, and not part of a line or a cell of a grid."""
    unseen: list[str]
    """The numeric parameters that vary although they have neither an axis nor groups."""
    notes: list[str]
    """Phrases for the title on what was held or left out."""


def choose_view(rows: PlotRows, choices: Choices) -> View:
    """Give each column that varies a role in the picture, following the user's choices."""
    wants_lines = choices.y in rows.results and choices.color is None
    result = choices.y if wants_lines else choices.color
    if result is None:
        result = rows.results[0]
    if result not in rows.results:
        raise InputError(
            f"Only a result can give the colour, not {result!r}. {suggest(result, rows.results)}"
        )
    rows, result_label = _compare_and_hold(rows, choices, result)

    x, y, groups = _choose_axes(rows, choices, wants_lines=wants_lines)
    drawn = [name for name in (x, y) if name]
    rows = _repeat_along_unused(rows, [name for name in drawn if name in rows.parameters])
    rows, groups = _separate_crossed(rows, drawn, groups, is_map=y is not None)

    table, shown = rows.table, [*drawn, *groups]
    has_repeats = table.duplicated(shown).any() if drawn else len(table) > 1
    unseen = [name for name in _varying_numbers(rows) if name not in shown]
    if x in rows.labels and not has_repeats:
        unseen = []  # each label stands for all the parameters of its row
    is_scatter = (
        bool(unseen or has_repeats)
        or x in rows.results
        or any(name in rows.sampled for name in drawn)
        or (y is not None and not _is_grid(table, drawn, groups))
    )

    notes = rows.title_notes(shown)
    if unseen:
        verb = "varies" if len(unseen) == 1 else "vary"
        notes.append(f"{', '.join(map(noun, unseen))} also {verb}")
    if y is not None and has_repeats:
        notes.append("rows at one place are rings")
    if blank := int((table["status"] != "ok").sum()):
        notes.append(f"{count_of_rows(blank)} not solved, left blank")
    return View(
        rows=rows,
        x=x,
        y=y,
        result=result,
        result_label=result_label,
        is_difference=bool(choices.against),
        groups=groups,
        is_scatter=is_scatter,
        unseen=unseen,
        notes=notes,
    )


def _compare_and_hold(rows: PlotRows, choices: Choices, result: str) -> tuple[PlotRows, str]:
    """Subtract any baselines and hold the fixed columns. Also returns the label of the result."""
    label = axis_label(result)
    single_valued = []
    for name, value in choices.against.items():
        # Along a numeric axis the baselines stay, as the zeros between their neighbours.
        is_axis = name not in (*WORDS, *rows.labels, *rows.held, *choices.fixed)
        keeps_baselines = is_axis and rows.table[name].nunique() > 2
        rows, value = _subtract_baselines(
            rows, name, value, result, keeps_baselines=keeps_baselines
        )
        baseline = phrase(name, value)
        label = f"Difference in {noun(result)}\n(baseline: {baseline})"
        if rows.table[name].nunique() == 1:
            single_valued.append(name)
    for name, value in choices.fixed.items():
        if name not in rows.held:
            rows = rows.holding(name, value)
    # Holding puts the other side of the difference in the title, even if that is the default.
    for name in single_valued:
        rows = rows.holding(name, rows.table[name].iloc[0])
    return rows, label


def _varying_numbers(rows: PlotRows) -> list[str]:
    """The numeric parameters that vary, those with the most values first."""
    names = [name for name in rows.varying(rows.swept) if name not in (*WORDS, *rows.labels)]
    return sorted(names, key=lambda name: -rows.table[name].nunique())


def _choose_axes(
    rows: PlotRows, choices: Choices, *, wants_lines: bool
) -> tuple[str | None, str | None, list[str]]:
    """Choose the `x`, `y` and `groups` of a view. `wants_lines` says that `choices.y` is a result.

    A second numeric parameter usually makes a map. If the user named a result as y, or named only
    x, it does so only where the two parameters form a grid and no third one varies.
    """
    x, y = choices.x, None if wants_lines else choices.y
    x, groups = _choose_x(rows, x, y)

    def is_numeric_parameter(name: str | None) -> bool:
        others = (*WORDS, *rows.labels, *rows.results, "row", "status")
        return name in rows.table and name not in others

    numbers = _varying_numbers(rows)
    second = next((name for name in numbers if name != x), None)
    if x is not None and is_numeric_parameter(x) and y is None and second is not None:
        prefers_result = wants_lines or (choices.x is not None and choices.color is None)
        is_grid = (
            len(numbers) == 2
            and not rows.varying(rows.sampled)
            and _is_grid(rows.table, [x, second], groups)
        )
        if is_grid and wants_lines and rows.table[second].nunique() <= _MOST_LINES:
            groups.append(second)
        elif is_grid or not prefers_result:
            y = second
    if y is not None and not (is_numeric_parameter(x) and is_numeric_parameter(y)):
        raise InputError(
            f"A map needs two numeric parameters, not {x} and {y}. For lines, give a result as y."
        )
    return x, y, groups


def _choose_x(rows: PlotRows, x: str | None, y: str | None) -> tuple[str | None, list[str]]:
    """Choose the horizontal axis, unless the user named `x`. Also returns the first groups.

    The candidates are, in order: the labels of a short table, the numeric parameter with the most
    values, the policy, and any other word.
    """
    table, varying, numbers = rows.table, rows.varying(rows.swept), _varying_numbers(rows)
    groups = [name for name in varying if name in WORDS and name not in (x, y)]
    labels = [name for name in varying if name in rows.labels]
    if labels and _has_demand_from_a_log(table):
        # The groups of a log are known by their labels, and not by the names of their demands.
        groups = [name for name in groups if not name.endswith("_family")]
        if numbers or x:
            groups += [name for name in labels if name not in (x, y)]
    if x is not None:
        return x, groups

    is_short_table = y is None and len(numbers) != 1 and len(table) <= _MOST_NAMED_ROWS
    if is_short_table and labels and labels[0] not in groups:
        names_each_row = not table.duplicated([labels[0], *groups]).any()
        if names_each_row:
            return labels[0], groups
    x = next((name for name in numbers if name != y), None)
    if x is None and groups:
        x = "policy" if "policy" in groups else groups[0]
        groups.remove(x)
    return x, groups


def _has_demand_from_a_log(table: pd.DataFrame) -> bool:
    families = table["bursty_family"].unique() if "bursty_family" in table else ()
    return any(LOG_DEMAND.fullmatch(str(family)) for family in families)


def _repeat_along_unused(rows: PlotRows, parameters: list[str]) -> PlotRows:
    """Repeat a row at every value of a drawn parameter that it does not use.

    A contract has no `items`, for example, and so becomes a level line across that axis.
    """
    table = rows.table
    for name in parameters:
        is_unused = table[name].isna() & (table["status"] == "ok")
        values = table[[name]].dropna().drop_duplicates()
        if is_unused.any() and len(values):
            other_swept = [each for each in rows.swept if each != name]
            distinct = table[is_unused].drop(columns=name).drop_duplicates(other_swept or None)
            repeated = distinct.merge(values, how="cross")
            table = pd.concat([table[~is_unused], repeated], ignore_index=True)
    return replace(rows, table=table)


def _separate_crossed(
    rows: PlotRows, drawn: list[str], groups: list[str], *, is_map: bool
) -> tuple[PlotRows, list[str]]:
    """Add to the groups each further column that is crossed with the `drawn` ones.

    A parameter with too many values for that is held at its middle value on a map, where its rows
    would cover each other. Elsewhere its rows stay, and make the picture a scatter.
    """
    if not drawn:
        return rows, groups

    def combinations(*names: str) -> int:
        return len(rows.table.drop_duplicates([*drawn, *groups, *names]))

    def is_crossed(name: str, others: list[str]) -> bool:
        return combinations(*others, name) >= _CROSSED * combinations(*others)

    labels = rows.varying([name for name in rows.swept if name in rows.labels])
    if labels and not is_map:
        coarsest = min(labels, key=lambda name: rows.table[name].nunique())  # such as a site
        has_few_values = rows.table[coarsest].nunique() <= _MOST_LINES
        if coarsest not in drawn and has_few_values and is_crossed(coarsest, []):
            groups = [*groups, coarsest]

    for name in reversed(_varying_numbers(rows)):
        others = [each for each in _varying_numbers(rows) if each != name]
        if name in (*drawn, *groups) or not is_crossed(name, others):
            continue
        values = rows.table[name].drop_duplicates().dropna().sort_values()
        panels = len(rows.table.drop_duplicates([*groups, name]))
        if len(values) <= _MOST_LINES and (not is_map or panels <= _MOST_PANELS):
            groups = [*groups, name]
        elif is_map:
            rows = rows.holding(name, values.iloc[(len(values) - 1) // 2])
    return rows, groups


def _is_grid(table: pd.DataFrame, names: list[str], groups: list[str]) -> bool:
    """Whether most pairs of values of two columns occur, and none occurs twice within a group."""
    possible_pairs = math.prod(table[name].nunique() for name in names)
    has_most_pairs = 2 * len(table.drop_duplicates(names)) > possible_pairs
    return has_most_pairs and not table.duplicated([*names, *groups]).any()


def _subtract_baselines(
    rows: PlotRows, name: str, value: object, result: str, *, keeps_baselines: bool
) -> tuple[PlotRows, object]:
    """Replace each row's `result` by its difference from the result of its baseline.

    The baselines are the rows whose column `name` has `value`. They are dropped, unless
    `keeps_baselines`. A row that has no baseline gets NaN. Also returns `value` as the table holds
    it, since the user may have typed a number as text.
    """
    is_baseline = rows.matching(name, value)
    baselines = rows.table[is_baseline]
    compared = rows.table if keeps_baselines else rows.table[~is_baseline]

    keys = [key for key in rows.swept if key != name]
    if name in rows.labels:
        # What a label brings along, as a site does its demand, must not keep rows from matching.
        keys = [key for key in keys if not _is_decided_by(rows.table, key, name)]
    labels = [key for key in keys if key in rows.labels]
    parameters = [key for key in keys if key not in labels and baselines[key].notna().any()]

    # Rows are matched only on the parameters that both sides use. A contract has no `items`, for
    # example. So the rows are taken in groups that use the same parameters, with a bit for each.
    subtracted = pd.Series(np.nan, compared.index, baselines[result].dtype)
    has_baseline = pd.Series(False, compared.index)
    usage = compared[parameters].notna().to_numpy() @ 2 ** np.arange(len(parameters))
    for _, group in compared.groupby(usage):
        used = [key for key in parameters if group[key].notna().all()]
        matched = _match_baselines(group, baselines, used, labels, result)
        if matched is None:
            raise InputError(
                f"Several rows with {name} = {value} differ in {result} and in nothing that the "
                "others have, so it is not clear which to subtract. Keep the columns that tell "
                "them apart, or hold one."
            )
        subtracted[group.index] = matched[result].to_numpy()
        has_baseline[group.index] = matched["_merge"].to_numpy() == "both"
    if not has_baseline.drop(baselines.index, errors="ignore").any():
        raise InputError(
            f"No other row is like one with {name} = {value} in all its other parameters, so there "
            "is nothing to compare. Cross the same settings with two values, as in "
            "policy=contract,no_sharing."
        )

    table = compared.assign(**{result: _difference(compared[result], subtracted)})
    notes = list(rows.notes)
    if unmatched := int((subtracted.isna() & compared[result].notna()).sum()):
        notes.append(f"{count_of_rows(unmatched)} with nothing to compare, left blank")
    return replace(rows, table=table, notes=notes), baselines[name].iloc[0]


def _difference(values: pd.Series, subtracted: pd.Series) -> pd.Series:
    """Subtract, with 0 for a difference that is within the solver's tolerance.

    The sign of such a difference is noise, and would draw a break-even line where there is none.
    """
    tolerance = TOLERANCES.get(values.dtype.name, TOLERANCES["float64"]).money
    noise = tolerance * np.maximum(values.abs(), subtracted.abs())
    difference = values - subtracted
    return difference.mask(difference.abs() <= noise, 0)


def _is_decided_by(table: pd.DataFrame, column: str, label: str) -> bool:
    """Whether all rows with the same `label` have the same value in `column`."""
    return len(table.drop_duplicates([column, label])) == len(table.drop_duplicates(label))


def _match_baselines(
    rows: pd.DataFrame,
    baselines: pd.DataFrame,
    parameters: list[str],
    labels: Sequence[str],
    result: str,
) -> pd.DataFrame | None:
    """For each row, the `result` of its baseline, or None if some row has several baselines.

    Rows are matched on the parameters, and on the labels too if the parameters leave a doubt. The
    column `_merge` is "both" for the rows that have a baseline.
    """
    for keys in (parameters, [*parameters, *labels]):
        candidates = baselines[[*keys, result]].drop_duplicates()
        if not keys:
            matched = rows[keys].merge(candidates, how="cross", indicator=True)
        elif candidates.merge(rows[keys].drop_duplicates()).duplicated(keys).any():
            continue
        else:
            matched = rows[keys].merge(candidates, how="left", on=keys, indicator=True)
        if len(matched) == len(rows):
            return matched
    return None
