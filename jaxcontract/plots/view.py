"""Deciding what a picture of results shows, and fetching just those rows."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.model.terms import MENUS, OUTPUTS
from jaxcontract.plots.words import phrase
from jaxcontract.results.results import Results
from jaxcontract.settings.factors import axis_length, axis_names, axis_values
from jaxcontract.settings.parameters import NUMBERS, WORDS
from jaxcontract.store.columns import label_names
from jaxcontract.system.errors import InputError, suggest
from jaxcontract.system.text import cell
from jaxcontract.tables.labels import Column, printed
from jaxcontract.tables.request import normalised

MOST_LINES = 8
"""A second parameter with up to this many values can get a line for each."""
_FEW_VALUES = 3
_MOST_POINTS, _MOST_CELLS_ACROSS = 50_000, 600
_FEW_FINISHED = 2**22


class Choices(NamedTuple):
    """What the user asked to see."""

    x: str | None = None
    y: str | None = None
    color: str | None = None
    fixed: Mapping[str, object] = {}


@dataclass(frozen=True, kw_only=True)
class View:
    """Rows that differ only in `x`, `y` and `groups`, unless `is_scatter`."""

    table: pd.DataFrame
    x: str | None
    y: str | None
    """A second parameter, which makes a map."""
    value: str
    groups: list[str]
    """Columns with a line or a panel for each value."""
    is_scatter: bool
    log_axes: set[str]
    notes: list[str]
    """What was held fixed or left out, for the title."""


def choose_view(results: Results, choices: Choices) -> View:
    x, y, color = (None if name is None else _column(results, name) for name in choices[:3])
    held = {_column(results, name): value for name, value in choices.fixed.items()}
    if wants_lines := y in OUTPUTS and color is None:
        y, color = None, y
    if color is not None and color not in OUTPUTS:
        raise InputError(
            f"Only a result can give the colour, not {color!r}. {suggest(color, OUTPUTS)}"
        )
    if (x is not None and x == y) or held.keys() & {x, y}:
        raise InputError("A parameter can be on one axis or be held fixed, but only one of those.")

    axes, (table, notes) = results.sweep["axes"], _rows_to_draw(results, held, {x, y})
    swept = [name for axis in axes for name in axis_names(axis)]
    varying = [name for name in swept if table[name].nunique() > 1]
    numbers = sorted(filter(NUMBERS.__contains__, varying), key=lambda name: -table[name].nunique())
    groups = [name for name in varying if name in WORDS and name not in (x, y)]
    labels = [name for name in varying if name in label_names(results.columns)]
    has_names = labels and len(table) <= 40 and not table.duplicated([labels[0], *groups]).any()
    if x is None and y is None and has_names and len(numbers) != 1:
        x = labels[0]
    x = x or next((name for name in numbers if name != y), None)
    if x is None and groups:
        x = groups.pop(groups.index("policy") if "policy" in groups else 0)
    others = [name for name in numbers if name not in (x, y)]
    is_sampled = any("samples" in axis for axis in axes)
    if x in NUMBERS and y is None and others:
        is_grid = not is_sampled and _is_grid(table, [x, others[0]], groups)
        has_few = table[others[0]].nunique() <= (MOST_LINES if wants_lines else _FEW_VALUES)
        if is_grid and wants_lines and has_few:
            groups.append(others.pop(0))
        elif is_grid or not wants_lines:
            y = others.pop(0)
    if y is not None and (x not in NUMBERS or y not in NUMBERS):
        raise InputError(
            f"A map needs two numeric parameters, not {x} and {y}. For lines, give a result as y."
        )
    drawn = [name for name in (x, y) if name]
    has_repeats = table.duplicated([*drawn, *groups]).any() if drawn else len(table) > 1
    if x in labels and not has_repeats:
        others = []  # each name stands for all of its row
    if others:
        notes.append(f"{', '.join(others)} also var{'y' if others[1:] else 'ies'}")
    is_scatter = is_sampled or bool(others) or has_repeats or x in OUTPUTS
    if y is not None and not is_scatter:
        is_scatter = not _is_grid(table, drawn, groups)
    ranges = [each for axis in axes for each in axis.get("ranges", [axis])]
    return View(
        table=table,
        x=x,
        y=y,
        value=color or OUTPUTS[0],
        groups=groups,
        is_scatter=is_scatter,
        log_axes={each["name"] for each in ranges if each.get("log") and each["from"] > 0},
        notes=notes,
    )


def _rows_to_draw(
    results: Results, held: Mapping[str, object], asked: set[str | None]
) -> tuple[pd.DataFrame, list[str]]:
    """With notes on what was held or left out. Answers that are not `ok` are NaN."""
    axes, lengths = results.sweep["axes"], [axis_length(axis) for axis in results.sweep["axes"]]
    positions, notes = _positions(results, held, asked)
    numbers = np.ravel(np.ravel_multi_index(np.ix_(*positions), lengths))
    found = results.rows(numbers, [name for name in results.columns if name not in MENUS])
    for at, name in enumerate(label_names(results.columns), 1):
        if not _fits_an_axis(found[name]):
            found = found.set_column(at, name, printed(found[name]))
    table = found.to_pandas()
    for name in held.keys() - {axis.get("name") for axis in axes}:
        value = _as_stored(held[name], results, name, table)
        table = table.iloc[_matches(table[name].to_numpy(), name, value)].copy()
        notes.append(phrase(name, table[name].iloc[0]))
    if table.empty:
        raise InputError("None of the rows to draw is finished yet. Run the sweep's command again.")
    # A parameter that a row's family does not use is null in results, but still has its place.
    for axis, place in zip(axes, np.unravel_index(table["row"], lengths), strict=True):
        if "name" in axis:
            table[axis["name"]] = axis_values(axis)[place]
    table.loc[table["status"] != "ok", list(set(OUTPUTS) - {"error_estimate"})] = np.nan
    return table, notes


def _fits_an_axis(label: Column) -> bool:
    if pa.types.is_integer(label.type):
        return not (np.abs(label.to_numpy().astype(float)) >= 2**53).any()
    return pa.types.is_floating(label.type)


def _column(results: Results, name: str) -> str:
    known = [column for column in results.columns if column not in MENUS]
    for candidate in (name, normalised(name)):
        if candidate in known:
            return candidate
    raise InputError(f"The results have no column {name!r}. {suggest(name, known)}")


def _finished_positions(results: Results) -> list[range | np.ndarray]:
    """Those along each axis. An even choice from all of them could miss a few finished rows."""
    lengths = [axis_length(axis) for axis in results.sweep["axes"]]
    if results.is_finished or not 0 < len(results) <= _FEW_FINISHED:
        return list(map(range, lengths))
    return list(map(np.unique, np.unravel_index(results.to_arrow(["row"])["row"], lengths)))


def _positions(
    results: Results, held: Mapping[str, object], asked: set[str | None]
) -> tuple[list[np.ndarray], list[str]]:
    """The positions to draw along each axis. Beyond two numeric axes, the middle value is held."""
    axes, finished = results.sweep["axes"], _finished_positions(results)
    numeric = [axis for axis in axes if axis.get("name") in NUMBERS and axis["name"] not in held]
    numeric.sort(key=lambda axis: (axis["name"] not in asked, -axis_length(axis)))
    unnamed = sum("name" not in axis for axis in axes)
    free = numeric[: max(2 - unnamed, sum(axis["name"] in asked for axis in numeric))]
    most = _MOST_CELLS_ACROSS if len(free) + bool(unnamed) > 1 else _MOST_POINTS
    positions, notes = [], []
    for axis, places in zip(axes, finished, strict=True):
        name, length = axis.get("name"), axis_length(axis)
        if name is None:
            found = np.array(places[:_MOST_POINTS])
            notes += [f"first {len(found):,} of {length:,} rows"] * (len(found) < len(places))
        elif name in held or (axis in numeric and axis not in free):
            values, middle = axis_values(axis), np.array([places[(len(places) - 1) // 2]])
            found = _matches(values, name, held[name])[:1] if name in held else middle
            notes.append(phrase(name, values[found[0]].item()))
        else:
            found = np.array(places[:: -(-len(places) // most)])
            notes += [f"{len(found):,} of {length:,} values of {name}"] * (len(found) < len(places))
        positions.append(found)
    return positions, notes


def _as_stored(value: object, results: Results, name: str, table: pd.DataFrame) -> object:
    """A time has many spellings. This is the one that the table has."""
    label = results.rows(table["row"].to_numpy(), [name])[name]
    if pa.types.is_timestamp(label.type) or pa.types.is_duration(label.type):
        with suppress(TypeError, ValueError):
            return next(iter(table[name][(label.to_pandas() == value).to_numpy()]), value)
    return value


def _matches(values: np.ndarray, name: str, value: Any) -> np.ndarray:
    if values.dtype.kind in "fiu":
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise InputError(f"Expected one number for {name}, not {value!r}.") from None
        is_near = np.isclose(values, number, rtol=1e-9 * (values.dtype.kind == "f"), atol=0)
        is_exact = name not in NUMBERS and number in values
        found = np.flatnonzero(values == number if is_exact else is_near)
        nearest = sorted(set(values[np.isfinite(values)].tolist()), key=lambda x: abs(x - number))
        hint = f"The nearest values are {', '.join(map(cell, sorted(nearest[:3])))}."
    else:
        texts = values.astype(str)
        found = np.flatnonzero(texts == (normalised(value) if name in WORDS else str(value)))
        hint = suggest(value, np.unique(texts)[:20].tolist())
    if not len(found):
        raise InputError(f"No row has {name} = {value}. {hint}")
    return found


def _is_grid(table: pd.DataFrame, names: list[str], groups: list[str]) -> bool:
    """Whether each pair of values comes at most once, and most pairs do."""
    pairs = math.prod(table[name].nunique() for name in names)
    has_most = pairs < 2 * len(table.drop_duplicates(names))
    return has_most and not table.duplicated([*names, *groups]).any()
