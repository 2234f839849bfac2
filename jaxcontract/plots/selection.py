"""The rows that a picture is made from, taken from a sweep's results or from a DataFrame.

A sweep may be far too large to draw or to load. Its rows are the product of its axes, so some
positions are chosen along each axis, and only the rows at those positions are read. A DataFrame
has no record of its axes, so the role of each column is told from its name, type and place.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.model.terms import FINITE_MENU, ITEMS, MENU_FIELDS, OUTPUTS
from jaxcontract.plots.style import noun, phrase
from jaxcontract.results.results import Results
from jaxcontract.results.rows import axis_positions, bounds_left_empty, columns_without_menus
from jaxcontract.settings.factors import axis_length, axis_names, axis_values, sample_column_of
from jaxcontract.settings.parameters import BOUNDS, NUMBERS, PARAMETERS, WORDS, is_default
from jaxcontract.store.columns import label_names, parameter_names
from jaxcontract.system.errors import InputError, suggest
from jaxcontract.system.text import cell
from jaxcontract.tables.labels import Column, printed
from jaxcontract.tables.request import normalised

_MOST_POINTS = 50_000
"""The most values that are drawn of a single axis, and the most rows of a table or a design."""
_MOST_CELLS_ACROSS = 600
"""The most values that are drawn of each axis of a map."""
_MOST_ROWS_TO_LOCATE = 2**22
"""An unfinished sweep with up to this many rows is searched for the positions that they cover."""


class Choices(NamedTuple):
    """What the user asked to see."""

    x: str | None = None
    """The column on the horizontal axis."""
    y: str | None = None
    """A result to draw, or the second parameter of a map."""
    color: str | None = None
    """The result that colours a map."""
    fixed: Mapping[str, object] = {}
    """Columns to hold at one value each."""
    against: Mapping[str, object] = {}
    """At most one column, with the value whose rows are subtracted from the other rows."""

    def in_columns(self, columns: Sequence[str]) -> "Choices":
        """Spell each name as it is in `columns`. Refuse an unknown name, or one with two roles."""

        def column(name: str) -> str:
            for candidate in (name, normalised(name)):
                if candidate in columns:
                    return candidate
            raise InputError(f"The results have no column {name!r}. {suggest(name, columns)}")

        x, y, color = (
            None if name is None else column(name) for name in (self.x, self.y, self.color)
        )
        fixed = {column(name): value for name, value in self.fixed.items()}
        against = {column(name): value for name, value in self.against.items()}
        if (x is not None and x == y) or x in fixed or y in fixed:
            raise InputError(
                "A parameter can be on one axis or be held fixed, but only one of those."
            )
        return Choices(x, y, color, fixed, against)


def parse_against(against: str | Mapping[str, object] | None) -> Mapping[str, object]:
    """Turn "NAME=VALUE" into a mapping with that one entry, and None into an empty mapping."""
    if against is None:
        return {}
    if isinstance(against, str) and "=" in against:
        name, _, value = against.partition("=")
        return {name: value}
    if isinstance(against, Mapping) and len(against) == 1:
        return against
    raise InputError(f"against takes one NAME=VALUE, such as policy=no_sharing, not {against!r}.")


@dataclass(frozen=True, kw_only=True)
class PlotRows:
    """Rows to draw, with the role of each column."""

    table: pd.DataFrame
    """The rows. Answers that are not `ok` are NaN, and labels that fit no numeric axis are text."""
    times: Mapping[str, pd.Series]
    """The labels that are times or durations, as they were before they became text."""
    parameters: Sequence[str]
    """The columns of parameters, without any bound that was derived in every row."""
    labels: Sequence[str]
    """The columns that only name rows, including the number of a sample."""
    swept: Sequence[str]
    """The parameters and labels that may vary independently of the others."""
    results: Sequence[str] = OUTPUTS
    """The columns that can be drawn as results. The first is the default."""
    sampled: Sequence[str] = ()
    """The parameters of a sampled design."""
    log_axes: frozenset[str] = frozenset()
    """The parameters whose values were spaced by equal ratios."""
    held: Mapping[str, object] = field(default_factory=dict)
    """The columns that were narrowed to one value, with that value."""
    notes: Sequence[str] = ()
    """Remarks for the title on rows that were left out."""

    def matching(self, name: str, value: object) -> np.ndarray:
        """Whether each row has this value in the column `name`. Raises `InputError` if none has."""
        if name in self.times:
            # A time has many spellings, so find the text that the table has for this one.
            with suppress(TypeError, ValueError):
                is_equal = (self.times[name][self.table.index] == value).to_numpy()
                value = next(iter(self.table[name][is_equal]), value)
        is_match = np.zeros(len(self.table), bool)
        is_match[_places_of(self.table[name].to_numpy(), name, value)] = True
        return is_match

    def holding(self, name: str, value: object) -> "PlotRows":
        """Keep only the rows that have this value in the column `name`."""
        table = self.table[self.matching(name, value)]
        return replace(self, table=table, held={**self.held, name: table[name].iloc[0]})

    def varying(self, names: Sequence[str]) -> list[str]:
        """The columns among `names` that have more than one value."""
        return [name for name in names if self.table[name].nunique() > 1]

    def title_notes(self, shown: Sequence[str]) -> list[str]:
        """Phrases for the title, so that the picture tells which settings it is for.

        They name each held value, and each parameter that has one value other than its default,
        unless the parameter is `shown` elsewhere in the picture. The `notes` follow.
        """
        named = dict(self.held)
        for name in self.parameters:
            values = self.table[name].dropna().unique()
            if len(values) == 1 and name not in shown and not is_default(name, values[0]):
                named[name] = values[0]
        phrases = [phrase(name, named[name], digits=6) for name in named]
        return [*phrases, *self.notes]


def select_from_sweep(results: Results, choices: Choices) -> PlotRows:
    """Read the rows of a sweep that a picture needs, including any to compare against.

    A fixed column is held here only if it is a whole axis of the sweep. `choose_view` holds the
    others, such as a column of a table of settings.
    """
    axes = results.sweep["axes"]
    positions, held, notes = _choose_positions(results, choices)
    lengths = [axis_length(axis) for axis in axes]
    numbers = np.ravel(np.ravel_multi_index(np.ix_(*positions), lengths)) if axes else [0]
    table = results.rows(numbers, columns_without_menus(results))
    if not len(table):
        raise InputError("None of the rows to draw is finished yet. Run the sweep's command again.")
    rows = select_from_table(results, table)
    # A parameter that a row does not use is null in results, but still has its place on an axis.
    for axis, places in zip(axes, axis_positions(results, rows.table["row"]), strict=True):
        if "name" in axis:
            rows.table[axis["name"]] = axis_values(axis)[places]
    return replace(rows, held=held, notes=notes)


def select_from_table(results: Results, table: pa.Table) -> PlotRows:
    """Prepare some rows that were read from `results`, with all their columns but the menus."""
    axes = results.sweep["axes"]
    labels = label_names(results.columns)
    times = {}
    for name in labels:
        label = table[name]
        if pa.types.is_timestamp(label.type) or pa.types.is_duration(label.type):
            times[name] = label.to_pandas()
        if not _fits_a_numeric_axis(label):
            table = table.set_column(table.column_names.index(name), name, printed(label))

    left_empty = bounds_left_empty(results, table["row"].to_numpy())
    derived = [name for name, is_empty in left_empty.items() if is_empty.all()]
    parameters = [name for name in parameter_names(results.columns) if name not in derived]
    ranges = [each for axis in axes for each in axis.get("ranges", [axis])]
    return PlotRows(
        table=_blank_unless_ok(table.to_pandas(), OUTPUTS),
        times=times,
        parameters=parameters,
        labels=labels,
        swept=[name for axis in axes for name in axis_names(axis) if name in parameters + labels],
        sampled=[name for axis in axes if "samples" in axis for name in axis_names(axis)],
        log_axes=frozenset(each["name"] for each in ranges if each.get("log") and each["from"] > 0),
    )


def select_from_frame(frame: pd.DataFrame) -> PlotRows:
    """Prepare a DataFrame of results, which may have lost rows and columns, or gained some.

    A column of floats that stands after the first result, such as a ratio of two profits, is a
    result too. Any other unknown column is a label.
    """
    in_index = [name for name in frame.index.names if name is not None and name not in frame]
    table = (frame.reset_index(in_index) if in_index else frame).reset_index(drop=True)
    table = table.drop(columns=[name for name in MENU_FIELDS if name in table]).rename(columns=str)
    answers = [name for name in OUTPUTS if name in table]
    if not answers or table.empty or table.columns.has_duplicates:
        raise InputError(
            "To be drawn, a DataFrame needs rows, a result such as db_profit, and no two columns "
            "with one name. If it holds settings, draw jc.sweep of it."
        )
    has_lists = "policy" not in table or FINITE_MENU in set(table["policy"])
    parameters = [name for name in table if name in PARAMETERS or (name == ITEMS and has_lists)]
    unknown = [name for name in table if name not in (*parameters, *answers, "row", "status")]
    after_answers = table.columns[table.columns.get_loc(answers[0]) :]
    added = [name for name in unknown if name in after_answers and table[name].dtype.kind == "f"]
    labels = [name for name in unknown if name not in added]
    times = {name: table[name] for name in labels if table[name].dtype.kind in "mM"}

    # Whatever types pandas had, each of these columns becomes NumPy's numbers or text.
    for name in (*parameters, *labels, *answers):
        column = table[name]
        is_number = name not in WORDS and column.dtype.kind in "fiu"
        if not (is_number and isinstance(column.dtype, np.dtype)):
            table[name] = column.astype(float if is_number else str).where(column.notna())
    table = pd.DataFrame({"row": table.index, "status": "ok"}).assign(**table)
    parameters = [name for name in parameters if not _is_default_bound(table, name)]
    return PlotRows(
        table=_blank_unless_ok(table, answers),
        times=times,
        parameters=parameters,
        labels=labels,
        swept=[*parameters, *labels],
        results=[*answers, *added],
    )


def _is_default_bound(table: pd.DataFrame, name: str) -> bool:
    """Whether a column is a bound that has, in every row, the value that its family would derive.

    A DataFrame does not record which bounds were left empty, so only their values can tell.
    """
    if name not in BOUNDS:
        return False

    from jaxcontract.engine.compiler import own_settings

    bound = name.removeprefix("scheduled_")
    default_family = pd.Series(WORDS["scheduled_family"][0], table.index)
    for family_name, rows in table.groupby(table.get("scheduled_family", default_family)):
        family = FAMILIES["scheduled"].get(family_name)
        if family is None or bound not in family.derived_bounds:
            return False
        fields = {
            each: np.asarray(rows.get(f"scheduled_{each}", np.nan), float) for each in family.fields
        }
        with own_settings():
            derived = np.asarray(family.default_bound(bound, fields))
        if not np.allclose(rows[name], derived, rtol=1e-9, atol=0, equal_nan=True):
            return False
    return True


def _blank_unless_ok(table: pd.DataFrame, answers: Sequence[str]) -> pd.DataFrame:
    """Set the answers of rows that are not `ok` to NaN. The error estimate says why, and stays."""
    is_ok = table["status"] == "ok"
    names = [name for name in answers if name != "error_estimate"]
    return table.assign(**{name: table[name].where(is_ok) for name in names})


def _fits_a_numeric_axis(label: Column) -> bool:
    """Whether a label consists of numbers that a float64 holds exactly."""
    if pa.types.is_integer(label.type):
        return not (np.abs(label.to_numpy().astype(float)) >= 2**53).any()
    return pa.types.is_floating(label.type)


def _choose_positions(
    results: Results, choices: Choices
) -> tuple[list[np.ndarray], dict[str, object], list[str]]:
    """Choose the positions to draw along each axis of a sweep.

    Also returns the value of each axis that is held, and notes on the axes that were thinned out.
    """
    axes = results.sweep["axes"]
    # A list or a range is named after its parameter, and a design after its column of numbers.
    sample = sample_column_of(axes)
    names = [axis.get("name", sample if "samples" in axis else None) for axis in axes]
    unfixed = [axis for axis, name in zip(axes, names, strict=True) if name not in choices.fixed]
    surplus, is_map = _surplus_parameters(unfixed, choices)
    most_values = _MOST_CELLS_ACROSS if is_map else _MOST_POINTS

    positions, held, notes = [], {}, []
    for axis, name, available in zip(axes, names, _finished_positions(results), strict=True):
        baseline = np.zeros(0, int)
        if name in choices.against:
            baseline = _position_of(axis, name, choices.against[name])

        if name in choices.fixed:
            chosen = _position_of(axis, name, choices.fixed[name])
        elif name in surplus:
            middle = (len(available) - 1) // 2
            if available[middle] in baseline:  # its difference from itself would be 0 everywhere
                middle = (middle + 1) % len(available)
            chosen = np.array([available[middle]])
        elif "name" in axis:
            chosen = np.array(available[:: math.ceil(len(available) / most_values)])
            if len(chosen) < len(available):
                notes.append(f"{len(chosen):,} of {axis_length(axis):,} values of the {noun(name)}")
        else:
            chosen = np.array(available[:_MOST_POINTS])
            if len(chosen) < len(available):
                notes.append(f"first {len(chosen):,} of {axis_length(axis):,} rows")

        if name in choices.fixed or name in surplus:
            held[name] = (axis_values(axis)[chosen] if "name" in axis else chosen).item()
        positions.append(np.union1d(chosen, baseline))
    return positions, held, notes


def _surplus_parameters(axes: list[dict[str, Any]], choices: Choices) -> tuple[list[str], bool]:
    """The numeric axes for which a picture has no room, and whether two dimensions remain.

    A picture has two dimensions, of which a table or a design takes one. What is left goes to the
    axes that the user asked for, and then to the longest.
    """
    asked = {choices.x, choices.y}
    numeric = [axis for axis in axes if "name" in axis and axis["name"] not in WORDS]
    numeric.sort(key=lambda axis: (axis["name"] not in asked, -axis_length(axis)))
    names = [axis["name"] for axis in numeric]
    tables_and_designs = sum("name" not in axis for axis in axes)
    room = max(2 - tables_and_designs, len(asked.intersection(names)))
    dimensions = len(names[:room]) + bool(tables_and_designs)
    return names[room:], dimensions > 1


def _finished_positions(results: Results) -> list[range | np.ndarray]:
    """Along each axis, the positions that have a finished row.

    If only a few rows are finished, an even choice from all positions could miss every one of them.
    """
    if results.is_finished or not 0 < len(results) <= _MOST_ROWS_TO_LOCATE:
        return [range(axis_length(axis)) for axis in results.sweep["axes"]]
    numbers = results.to_arrow(["row"])["row"]
    return [np.unique(places) for places in axis_positions(results, numbers)]


def _position_of(axis: dict[str, Any], name: str, value: object) -> np.ndarray:
    """The position along an axis of a parameter's value or a sample's number, with shape (1,)."""
    if "name" in axis:
        return _places_of(axis_values(axis), name, value)[:1]
    if not (str(value).isdecimal() and int(str(value)) < axis["samples"]):
        raise InputError(f"Samples are numbered from 0 to {axis['samples'] - 1:,}, not {value!r}.")
    return np.array([int(str(value))])


def _places_of(values: np.ndarray, name: str, value: Any) -> np.ndarray:
    """The places at which the column `name` has a value that the user typed.

    Floats match within rounding. If there is no match, an `InputError` suggests other values.
    """
    if values.dtype.kind in "fiu":
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise InputError(f"Expected one number for {name}, not {value!r}.") from None
        # Labels such as serial numbers can be close and yet distinct, so an exact match wins.
        is_exact = values.dtype.kind != "f" or (name not in NUMBERS and number in values)
        places = np.flatnonzero(np.isclose(values, number, rtol=0 if is_exact else 1e-9, atol=0))
        nearest = sorted(set(values[np.isfinite(values)].tolist()), key=lambda x: abs(x - number))
        hint = f"The nearest values are {', '.join(map(cell, sorted(nearest[:3])))}."
    else:
        texts = values.astype(str)
        places = np.flatnonzero(texts == (normalised(value) if name in WORDS else str(value)))
        present = np.unique(texts)[:20].tolist()
        hint = f"They have {', '.join(present)}." if name in WORDS else suggest(value, present)
    if not len(places):
        raise InputError(f"No row has {name} = {value}. {hint}")
    return places
