"""Fetching just those rows of a sweep that a picture needs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcontract.model.terms import MENUS, OUTPUTS
from jaxcontract.plots.selection import Choices, Selection, matches, without_doubtful
from jaxcontract.results.given import derived_bounds
from jaxcontract.results.results import Results
from jaxcontract.settings.factors import axis_length, axis_names, axis_values, sample_column_of
from jaxcontract.settings.parameters import WORDS
from jaxcontract.store.columns import label_names, parameter_names
from jaxcontract.system.errors import InputError
from jaxcontract.tables.labels import Column, printed

_MOST_POINTS, _MOST_CELLS_ACROSS = 50_000, 600
_FEW_FINISHED = 2**22


def columns_of(results: Results) -> list[str]:
    return [name for name in results.columns if name not in MENUS]


def select_from_sweep(results: Results, choices: Choices) -> Selection:
    """With any rows to compare against. Other fixed values than those of whole axes are left."""
    axes = results.sweep["axes"]
    positions, held, notes = _positions(results, choices)
    lengths = [axis_length(axis) for axis in axes]
    numbers = np.ravel(np.ravel_multi_index(np.ix_(*positions), lengths)) if axes else [0]
    found = results.rows(numbers, columns_of(results))
    if not len(found):
        raise InputError("None of the rows to draw is finished yet. Run the sweep's command again.")
    rows = selection_of(results, found)
    _fill_unused(rows.table, axes)
    return replace(rows, held=held, notes=notes)


def selection_of(results: Results, found: pa.Table) -> Selection:
    """From some of the rows."""
    axes, labels, times = results.sweep["axes"], label_names(results.columns), {}
    for at, name in enumerate(labels, 1):
        if pa.types.is_timestamp(found[name].type) or pa.types.is_duration(found[name].type):
            times[name] = found[name].to_pandas()
        if not _fits_an_axis(found[name]):
            found = found.set_column(at, name, printed(found[name]))
    table = without_doubtful(found.to_pandas(), OUTPUTS)
    derived = derived_bounds(results, table["row"].to_numpy())
    given = [name for name in parameter_names(results.columns) if not np.all(derived.get(name))]
    ranges = [each for axis in axes for each in axis.get("ranges", [axis])]
    return Selection(
        table=table,
        times=times,
        given=given,
        swept=[name for axis in axes for name in axis_names(axis) if name in (*given, *labels)],
        labels=labels,
        sampled=[name for axis in axes if "samples" in axis for name in axis_names(axis)],
        log_axes=frozenset(each["name"] for each in ranges if each.get("log") and each["from"] > 0),
    )


def _fill_unused(table: pd.DataFrame, axes: list[dict]) -> None:
    """A parameter that a row does not use is null in results, but has its place on an axis."""
    places = np.unravel_index(table["row"], [axis_length(axis) for axis in axes]) if axes else ()
    for axis, place in zip(axes, places, strict=True):
        if "name" in axis:
            table[axis["name"]] = axis_values(axis)[place]


def _fits_an_axis(label: Column) -> bool:
    if pa.types.is_integer(label.type):
        return not (np.abs(label.to_numpy().astype(float)) >= 2**53).any()
    return pa.types.is_floating(label.type)


def _finished_positions(results: Results) -> list[range | np.ndarray]:
    """Those along each axis. An even choice from all of them could miss a few finished rows."""
    lengths = [axis_length(axis) for axis in results.sweep["axes"]]
    if results.is_finished or not 0 < len(results) <= _FEW_FINISHED:
        return list(map(range, lengths))
    return list(map(np.unique, np.unravel_index(results.to_arrow(["row"])["row"], lengths)))


def _positions(
    results: Results, choices: Choices
) -> tuple[list[np.ndarray], Mapping[str, object], list[str]]:
    """The positions to draw along each axis, the values that are held, and notes on the rest.

    Beyond two numeric axes, the middle value is held.
    """
    axes, asked, fixed = results.sweep["axes"], {choices.x, choices.y}, choices.fixed
    sample = sample_column_of(axes)
    names = [axis.get("name", sample if "samples" in axis else None) for axis in axes]
    loose = [axis for axis, name in zip(axes, names, strict=True) if name not in fixed]
    numeric = [axis for axis in loose if "name" in axis and axis["name"] not in WORDS]
    numeric.sort(key=lambda axis: (axis["name"] not in asked, -axis_length(axis)))
    unnamed = sum("name" not in axis for axis in loose)
    free = numeric[: max(2 - unnamed, sum(axis["name"] in asked for axis in numeric))]
    most = _MOST_CELLS_ACROSS if len(free) + bool(unnamed) > 1 else _MOST_POINTS
    positions, held, notes = [], {}, []
    for axis, name, places in zip(axes, names, _finished_positions(results), strict=True):
        length, base = axis_length(axis), np.zeros(0, int)
        if name in choices.against:
            base = _place_of(axis, name, choices.against[name])
        if name in fixed:
            found = _place_of(axis, name, fixed[name])
        elif "name" not in axis:
            found = np.array(places[:_MOST_POINTS])
            notes += [f"first {len(found):,} of {length:,} rows"] * (len(found) < len(places))
        elif axis in numeric and axis not in free:
            middle = (len(places) - 1) // 2
            found = np.array([places[(middle + (places[middle] in base)) % len(places)]])
        else:
            found = np.array(places[:: -(-len(places) // most)])
            notes += [f"{len(found):,} of {length:,} values of {name}"] * (len(found) < len(places))
        if name in fixed or (axis in numeric and axis not in free):
            held[name] = (axis_values(axis)[found] if "name" in axis else found).item()
        positions.append(np.union1d(found, base))
    return positions, held, notes


def _place_of(axis: dict, name: str, value: object) -> np.ndarray:
    if "name" in axis:
        return matches(axis_values(axis), name, value)[:1]
    if not (str(value).isdecimal() and int(str(value)) < axis["samples"]):
        raise InputError(f"Samples are numbered from 0 to {axis['samples'] - 1:,}, not {value!r}.")
    return np.array([int(str(value))])
