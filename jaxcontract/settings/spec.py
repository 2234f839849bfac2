"""From a mapping shaped like a sweep file, and from NAME=VALUES, to factors."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from jaxcontract.demand.own import OwnDemand
from jaxcontract.settings.factors import Listed, Range, TableRows, typed
from jaxcontract.settings.options import MOST_AXIS_VALUES
from jaxcontract.settings.parameters import (
    SPREADS,
    WITH_ITEMS,
    WORDS,
    advice_on,
    as_codes,
    nearest_parameter,
)
from jaxcontract.settings.samples import DESIGNS, MOST_SAMPLES, Interval, Samples
from jaxcontract.system.errors import InputError, check_choice, check_count, suggest
from jaxcontract.system.text import brief, quoted
from jaxcontract.tables.request import normalised

Factor = Listed | Range | Samples | TableRows
Spec = dict[str, Any]
"""Shaped like a sweep file."""

_SAMPLING = ("samples", "design", "seed")
_NAMES = (*WITH_ITEMS, *_SAMPLING)
_RANGE_KEYS = ("from", "to", "count", "step", "log")
_MOST_GENERATED = 10**7
"""A generator may never end."""


def named(entries: Iterable[tuple[object, object]]) -> Spec:
    """The entries under their proper names."""
    spec: Spec = {}
    for key, value in entries:
        name = normalised(key)
        if name not in _NAMES:
            raise InputError(f"Unknown parameter {quoted(key)}. {_hint(name)}")
        if name in spec:
            raise InputError(f"{name} is given twice. Give it once, with a list of values.")
        spec[name] = value
    return spec


def _hint(name: str) -> str:
    # A table may have a label called spread, so only here is such a word taken for a parameter.
    near = nearest_parameter(f"scheduled_{name}" if name in SPREADS else name)
    if near is None:
        return suggest(name, _NAMES)
    is_variance = near.endswith("_std") and name.endswith(("variance", "var"))
    return f"Did you mean {near!r}?" + " That is the square root of the variance." * is_variance


def parse_assignments(assignments: Iterable[str]) -> Spec:
    """NAME=0.5, NAME=0.1,0.2 or NAME=FROM:TO[:COUNT][:log], in the shape of a sweep file."""
    spec = named(assignment.partition("=")[::2] for assignment in assignments)
    return {name: _parse_values(name, text.strip()) for name, text in spec.items()}


def _parse_values(name: str, text: str) -> object:
    if name == "design":
        return text
    if name in WORDS:
        return text.split(",")
    try:
        if name in _SAMPLING:
            return int(text) if text.isdecimal() else float(text)
        if ":" not in text:
            return [float(value) for value in text.split(",")]
        parts = text.split(":")
        is_log = normalised(parts[-1]) == "log"
        numbers = [float(part) for part in parts[: len(parts) - is_log]]
        keys = _RANGE_KEYS[: max(2, min(3, len(numbers)))]
        return dict(zip(keys, numbers, strict=True)) | {"log": is_log}
    except ValueError:
        raise InputError(
            f"Cannot read {name}={brief(text)}. Write a number (0.5), a list (0.1,0.2) or a range "
            "as FROM:TO:COUNT (0.25:0.75:101)."
        ) from None


def factors_of(spec: Spec, words: Mapping[str, Sequence[str]] = WORDS) -> list[Factor]:
    """In the order given. A sampled design stands where its first range does.

    Text is read as on the command line.
    """
    spec = {
        name: _parse_values(name, value.strip()) if isinstance(value, str) else value
        for name, value in spec.items()
    }
    found = {
        name: _factor(name, value, words.get(name, ()))
        for name, value in spec.items()
        if name not in _SAMPLING
    }
    intervals = {name: each for name, each in found.items() if isinstance(each, Interval)}
    if not intervals:
        for name in _SAMPLING:
            if name in spec:
                raise InputError(
                    f"{name} is given, but no range is sampled. A sampled range has `from` and "
                    "`to` but no count or step: NAME=FROM:TO on the command line."
                )
    elif "samples" not in spec:
        raise InputError(
            f"The range of {next(iter(intervals))} needs a count or a step (NAME=FROM:TO:COUNT on "
            "the command line). To sample it instead, give `samples`, the number of points."
        )
    else:
        design = normalised(spec.get("design", DESIGNS[0]))
        check_choice("design", design, DESIGNS)
        count = check_count("samples", _whole(spec["samples"]), 1, MOST_SAMPLES)
        seed = check_count("seed", _whole(spec.get("seed", 0)), 0, 2**63 - 1)
        found[next(iter(intervals))] = Samples(intervals, count, design, seed)
    return [each for each in found.values() if not isinstance(each, Interval)]


def _factor(name: str, value: object, choices: Sequence[str]) -> Factor | Interval:
    if isinstance(value, Mapping):
        if name in WORDS:
            raise InputError(f"{name} cannot be a range. List words from {', '.join(WORDS[name])}.")
        return _range(name, {normalised(key): each for key, each in value.items()})
    if isinstance(value, range) and len(value) > 1:
        return _range(name, {"from": value[0], "to": value[-1], "count": len(value)})
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if name not in WORDS and array.dtype.kind in "fiu" and array.ndim <= 1 and array.size:
            return Listed(name, np.array(array, float, ndmin=1))
        value = array.tolist()
    values = _listed(name, value)
    if not values:
        raise InputError(f"{name} has no values. Give it at least one, or leave it out.")
    # A set's own order can change from run to run.
    in_order: Callable[..., np.ndarray] = (
        np.sort if isinstance(value, set | frozenset) else np.array
    )
    if name not in WORDS:
        return Listed(name, in_order([_number(name, each) for each in values]))
    words = [normalised(each) if isinstance(each, str) else each for each in values]
    for word in words:
        if hasattr(word, "cdf") or isinstance(word, OwnDemand):
            raise InputError(
                f"{name} takes words. Name the demand in demands=, and list that name."
            )
        if not isinstance(word, str) or word not in choices:
            raise InputError(f"Unknown {name} {quoted(word)}. {advice_on(name, word, choices)}")
    return Listed(name, as_codes(list(map(choices.index, in_order(words))), choices), choices)


def _listed(name: str, value: object) -> list[object]:
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        return [value]
    if not isinstance(value, Iterator):
        return list(value)
    values = list(islice(value, _MOST_GENERATED + 1))
    if len(values) > _MOST_GENERATED:
        raise InputError(
            f"The generator for {name} gives more than {_MOST_GENERATED:,} values. Give an array "
            "or a range."
        )
    if not values:
        raise InputError(f"The generator for {name} is empty. If it was used up, make it again.")
    return values


def _range(name: str, keys: Spec) -> Range | Interval:
    def refuse(problem: str) -> InputError:
        return InputError(f"The range of {name} {problem}")

    for key in keys:
        if key not in _RANGE_KEYS:
            raise refuse(f"has the unknown key {quoted(key)}. {suggest(key, _RANGE_KEYS)}")
    if "from" not in keys or "to" not in keys:
        raise refuse("needs both `from` and `to`.")
    start, stop = (_number(f"`{key}` of {name}", keys[key]) for key in ("from", "to"))
    is_log = keys.get("log", False)
    if not (math.isfinite(start) and math.isfinite(stop)):
        raise refuse("needs finite ends.")
    if not isinstance(is_log, bool):
        raise refuse(f"has log = {quoted(is_log)}. Write true or false.")
    if is_log and not (min(start, stop) > 0 or max(start, stop) < 0):
        raise refuse("is logarithmic, so it cannot start at 0, end there or cross it.")

    if "step" in keys:
        if "count" in keys or is_log:
            raise refuse("has a step, which goes with neither count nor log. Leave one out.")
        step = _number(f"the step of {name}", keys["step"])
        if not math.isfinite(step) or step == 0 or (stop != start and (stop > start) != (step > 0)):
            raise refuse(f"never gets from {start:g} to {stop:g} by {step:g}. Change the step.")
        steps = (typed(stop) - typed(start)) / typed(step)
        # A step such as 1/3, computed in Python, lands only within rounding.
        lands = abs(steps - round(steps)) * 10**13 <= steps
        count = 1 + (round(steps) if lands else math.floor(steps))
        stop = stop if lands else float(typed(start) + (count - 1) * typed(step))
    elif "count" in keys:
        count = keys["count"]
    else:
        return Interval(start, stop, is_log)
    remedy = "Use a larger step." if "step" in keys else "A range is FROM:TO:COUNT, not a step."
    count = check_count(
        f"The number of values of {name}", _whole(count), 1, MOST_AXIS_VALUES, remedy
    )
    if count == 1 and start != stop:
        raise refuse("includes both ends, so its count must be at least 2.")
    return Range(name, start, stop, count, is_log)


def _number(what: str, value: object) -> float:
    if hasattr(value, "__array__") and np.ndim(value) == 0:
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        is_text = isinstance(value, str) and re.search(r"\d", value)
        hint = " Give the number itself, such as 0.5, and not its text." if is_text else ""
        raise InputError(f"Expected a number for {what}, not {quoted(value)}.{hint}")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"The value of {what} is too large for a float.") from None


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value
