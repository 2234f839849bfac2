"""Deciding what a picture shows: its axes, its lines or panels, and what it holds fixed."""

import math
from dataclasses import dataclass, replace

import pandas as pd

from jaxcontract.plots.against import differences
from jaxcontract.plots.selection import Choices, Selection
from jaxcontract.plots.words import axis_label, phrase
from jaxcontract.settings.parameters import WORDS
from jaxcontract.system.errors import InputError, suggest

MOST_LINES = 8
"""A further parameter with up to this many values can get a line for each."""
_MOST_PANELS, _MOST_NAMED_ROWS = 12, 40


@dataclass(frozen=True, kw_only=True)
class View:
    """Rows that differ only in `x`, `y` and `groups`, unless `is_scatter`."""

    table: pd.DataFrame
    x: str | None
    y: str | None
    """A second parameter, which makes a map."""
    value: str
    value_label: str
    is_difference: bool
    groups: list[str]
    """Columns with a line or a panel for each value."""
    is_scatter: bool
    others: list[str]
    """The parameters that vary unseen."""
    log_axes: frozenset[str]
    notes: list[str]
    """What was fixed or left out, for the title."""


def choose_view(rows: Selection, choices: Choices) -> View:
    x, y, color = choices[:3]
    if wants_lines := y in rows.values and color is None:
        y, color = None, y
    if color is not None and color not in rows.values:
        raise InputError(
            f"Only a result can give the colour, not {color!r}. {suggest(color, rows.values)}"
        )
    value = color or rows.values[0]
    value_label, compared = axis_label(value), []
    for name, base in choices.against.items():
        # On an axis, that value's own rows are the zeros between their neighbours.
        is_axis = name not in (*WORDS, *rows.labels, *rows.held, *choices.fixed)
        rows, base = differences(
            rows, name, base, value, keeps_base=is_axis and rows.table[name].nunique() > 2
        )
        value_label += f"\nless that with {phrase(name, base)}"
        compared = [name] * (rows.table[name].nunique() == 1)
    for name in choices.fixed.keys() - rows.held.keys():
        rows = rows.holding(name, choices.fixed[name])
    for name in compared:  # even a default must be named, as one side of the difference
        rows = rows.holding(name, rows.table[name].iloc[0])

    x, y, groups = _axes(rows, x, y, wants_lines, prefers_result=x is not None and color is None)
    drawn = [name for name in (x, y) if name]
    rows = _across_unused(rows, [name for name in drawn if name in rows.given])
    rows, groups = _set_apart(rows, drawn, groups, is_map=y is not None)
    table = rows.table
    has_repeats = table.duplicated([*drawn, *groups]).any() if drawn else len(table) > 1
    others = [name for name in _numbers(rows) if name not in (*drawn, *groups)]
    if x in rows.labels and not has_repeats:
        others = []  # each name stands for all of its row
    notes = rows.title([*drawn, *groups])
    if others:
        notes.append(f"{', '.join(others)} also var{'y' if others[1:] else 'ies'}")
    is_scatter = bool(others or has_repeats or x in rows.values or set(drawn) & set(rows.sampled))
    if y is not None and has_repeats:
        notes.append("rows at one place are rings")
    return View(
        table=table,
        x=x,
        y=y,
        value=value,
        value_label=value_label,
        is_difference=bool(choices.against),
        groups=groups,
        is_scatter=is_scatter or (y is not None and not _is_grid(table, drawn, groups)),
        others=others,
        log_axes=rows.log_axes,
        notes=notes,
    )


def _numbers(rows: Selection) -> list[str]:
    """The numeric parameters that vary, those with the most values first."""
    names = [name for name in rows.varying(rows.swept) if name not in (*WORDS, *rows.labels)]
    return sorted(names, key=lambda name: -rows.table[name].nunique())


def _axes(
    rows: Selection, x: str | None, y: str | None, wants_lines: bool, *, prefers_result: bool
) -> tuple[str | None, str | None, list[str]]:
    """x, y and the groups. One who names only x gets a result on y, unless the rows are a grid."""
    table, varying, numbers = rows.table, rows.varying(rows.swept), _numbers(rows)
    groups = [name for name in varying if name in WORDS and name not in (x, y)]
    labels = [name for name in varying if name in rows.labels]
    if (
        labels
        and table.get("bursty_family", pd.Series()).astype(str).str.startswith("log_bursty_").any()
    ):
        # The groups of a log are known by their labels, and not by the names of their demands.
        groups = [name for name in groups if not name.endswith("_family")]
        groups += [name for name in labels if name not in (x, y)] if numbers or x else []
    has_names = labels and len(table) <= _MOST_NAMED_ROWS
    is_free = x is None and y is None and len(numbers) != 1
    if (
        is_free
        and has_names
        and labels[0] not in groups
        and not table.duplicated([labels[0], *groups]).any()
    ):
        x = labels[0]
    x = x or next((name for name in numbers if name != y), None)
    if x is None and groups:
        x = groups.pop(groups.index("policy") if "policy" in groups else 0)

    def is_number(name: str | None) -> bool:
        return name in table and name not in (*WORDS, *rows.labels, *rows.values, "row", "status")

    second = next((name for name in numbers if name != x), None)
    if x is not None and is_number(x) and y is None and second is not None:
        is_grid = not rows.varying(rows.sampled) and _is_grid(table, [x, second], groups)
        # Rows in which more varies than those two are markets, and no grid to map.
        is_grid &= not (wants_lines or prefers_result) or len(numbers) == 2
        if is_grid and wants_lines and table[second].nunique() <= MOST_LINES:
            groups.append(second)
        elif is_grid or not (wants_lines or prefers_result):
            y = second
    if y is not None and not (is_number(x) and is_number(y)):
        raise InputError(
            f"A map needs two numeric parameters, not {x} and {y}. For lines, give a result as y."
        )
    return x, y, groups


def _across_unused(rows: Selection, drawn: list[str]) -> Selection:
    """A row that lacks a drawn parameter, as a contract does `items`, holds at every value."""
    table = rows.table
    for name in drawn:
        is_unused = table[name].isna() & (table["status"] == "ok")
        if is_unused.any() and len(values := table[[name]].dropna().drop_duplicates()):
            unused = (
                table[is_unused]
                .drop(columns=name)
                .drop_duplicates([each for each in rows.swept if each != name] or None)
            )
            table = pd.concat(
                [table[~is_unused], unused.merge(values, how="cross")], ignore_index=True
            )
    return replace(rows, table=table)


def _set_apart(
    rows: Selection, drawn: list[str], groups: list[str], *, is_map: bool
) -> tuple[Selection, list[str]]:
    """A parameter that is crossed with the axes gets lines or panels, or else is held.

    On a map its rows would cover each other. In a scatter of a result they do not, and may stay.
    """

    def places(*more: str) -> int:
        return len(rows.table.drop_duplicates([*drawn, *groups, *more]))

    def is_crossed(name: str) -> bool:
        """Each of its values goes with the same values of the other numbers, by and large."""
        rest = [each for each in _numbers(rows) if each != name and each not in rows.labels]
        without = len(rows.table.drop_duplicates([*drawn, *groups, *rest]))
        return len(rows.table.drop_duplicates([*drawn, *groups, *rest, name])) >= 1.5 * without

    labels = sorted(
        rows.varying([each for each in rows.swept if each in rows.labels]),
        key=lambda name: rows.table[name].nunique(),
    )
    for name in labels[:1] if drawn and not is_map else []:  # such as the site of many resamples
        count = rows.table[name].nunique()
        if name not in drawn and count <= MOST_LINES and places(name) >= 1.5 * places():
            groups = [*groups, name]
    for name in reversed(_numbers(rows) if drawn else []):
        if name in (*drawn, *groups) or not is_crossed(name):
            continue
        values = rows.table[name].drop_duplicates().dropna().sort_values()
        parts = len(rows.table.drop_duplicates([*groups, name]))
        if len(values) <= MOST_LINES and (not is_map or parts <= _MOST_PANELS):
            groups = [*groups, name]
        elif is_map:
            rows = rows.holding(name, values.iloc[(len(values) - 1) // 2])
    return rows, groups


def _is_grid(table: pd.DataFrame, names: list[str], groups: list[str]) -> bool:
    """Whether each pair of values comes at most once, and most pairs do."""
    pairs = math.prod(table[name].nunique() for name in names)
    has_most = pairs < 2 * len(table.drop_duplicates(names))
    return has_most and not table.duplicated([*names, *groups]).any()
