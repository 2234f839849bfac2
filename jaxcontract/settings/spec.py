"""Checks the values that a user gave for each parameter, and makes factors of them.

A *spec* maps names to values, as a sweep file does. An assignment on the command line is first
parsed into the same shape::

    w=0.5              w = 0.5                                       Listed
    w=0.4,0.5          w = [0.4, 0.5]                                Listed
    w=0.25:0.75:11     w = { from = 0.25, to = 0.75, count = 11 }    Range
    w=0.25:0.75        w = { from = 0.25, to = 0.75 }                an Interval of Samples

The names `samples`, `design` and `seed` are no parameters. They say how intervals are sampled.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from jaxcontract.demand.own import OwnDemand
from jaxcontract.settings.factors import Factor, Interval, Listed, Range, Samples, exact_decimal
from jaxcontract.settings.parameters import (
    SPREADS,
    WITH_ITEMS,
    WORDS,
    advice_on,
    as_codes,
    nearest_parameter,
)
from jaxcontract.system.errors import InputError, check_choice, check_count, suggest
from jaxcontract.system.text import brief, quoted
from jaxcontract.tables.request import normalised

Spec = dict[str, Any]
"""The values that a user gave, by normalised name, in the shape of a sweep file."""

_SAMPLING = ("samples", "design", "seed")
_NAMES = (*WITH_ITEMS, *_SAMPLING)
_RANGE_KEYS = ("from", "to", "count", "step", "log")
_DESIGNS = ("sobol", "random")
_MOST_SAMPLES, _MOST_RANGE_VALUES = 2**31, 10**10
_MOST_GENERATED = 10**7
"""How many values are taken from a generator, which may never end."""


def named(entries: Iterable[tuple[object, object]]) -> Spec:
    """Make a spec of pairs of a name and a value. An unknown or repeated name is refused."""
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
    """Say which parameter an unknown name may have been meant for."""
    # A table may have a label called spread, so only here is such a word taken for a parameter.
    near = nearest_parameter(f"scheduled_{name}" if name in SPREADS else name)
    if near is None:
        return suggest(name, _NAMES)
    if near.endswith("_std") and name.endswith(("variance", "var")):
        return f"Did you mean {near!r}? That is the square root of the variance."
    return f"Did you mean {near!r}?"


def parse_assignments(assignments: Iterable[str]) -> Spec:
    """Make a spec of texts such as NAME=0.5, NAME=0.1,0.2 and NAME=FROM:TO[:COUNT][:log]."""
    spec = named(assignment.partition("=")[::2] for assignment in assignments)
    return {name: _parse_values(name, text.strip()) for name, text in spec.items()}


def _parse_values(name: str, text: str) -> object:
    """Parse the text after NAME= into the value that a sweep file would have for it."""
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
        numbers = [float(part) for part in (parts[:-1] if is_log else parts)]
        keys = ("from", "to") if len(numbers) == 2 else ("from", "to", "count")
        return dict(zip(keys, numbers, strict=True)) | {"log": is_log}
    except ValueError:
        raise InputError(
            f"Cannot read {name}={brief(text)}. Write a number (0.5), a list (0.1,0.2) or a range "
            "as FROM:TO:COUNT (0.25:0.75:101)."
        ) from None


def factors_of(spec: Spec, choices: Mapping[str, Sequence[str]]) -> list[Factor]:
    """Make the factors of a spec, in its order. `choices` has the words that each word allows.

    All intervals together make one sampled design, which takes the place of the first. A value that
    is text is read as on the command line.
    """
    spec = {
        name: _parse_values(name, value.strip()) if isinstance(value, str) else value
        for name, value in spec.items()
    }
    found = {
        name: _factor(name, value, choices.get(name, ()))
        for name, value in spec.items()
        if name not in _SAMPLING
    }
    if intervals := {name: each for name, each in found.items() if isinstance(each, Interval)}:
        first = next(iter(intervals))
        if "samples" not in spec:
            raise InputError(
                f"The range of {first} needs a count or a step (NAME=FROM:TO:COUNT on the command "
                "line). To sample it instead, give `samples`, the number of points."
            )
        design = normalised(spec.get("design", _DESIGNS[0]))
        check_choice("design", design, _DESIGNS)
        count = check_count("samples", _int_if_whole(spec["samples"]), 1, _MOST_SAMPLES)
        seed = check_count("seed", _int_if_whole(spec.get("seed", 0)), 0, 2**63 - 1)
        found[first] = Samples(intervals, count, design, seed)
    elif unused := [name for name in _SAMPLING if name in spec]:
        raise InputError(
            f"{unused[0]} is given, but no range is sampled. A sampled range has `from` and `to` "
            "but no count or step: NAME=FROM:TO on the command line."
        )
    return [each for each in found.values() if not isinstance(each, Interval)]


def _factor(name: str, value: object, choices: Sequence[str]) -> Factor | Interval:
    """Make a factor of one parameter's value: a range, an array, any collection, or one value."""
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
    values = _as_list(name, value)
    if not values:
        raise InputError(f"{name} has no values. Give it at least one, or leave it out.")
    # A set is sorted, because its own order can change from run to run.
    in_order: Any = np.sort if isinstance(value, set | frozenset) else np.array
    if name not in WORDS:
        return Listed(name, in_order([_number(name, each) for each in values]))
    words = in_order([_word(name, each, choices) for each in values])
    return Listed(name, as_codes([choices.index(word) for word in words], choices), choices)


def _word(name: str, value: object, choices: Sequence[str]) -> str:
    """Check that a value of the parameter `name` is one of its `choices`, and normalise it."""
    if hasattr(value, "cdf") or isinstance(value, OwnDemand):
        raise InputError(f"{name} takes words. Name the demand in demands=, and list that name.")
    word = normalised(value) if isinstance(value, str) else value
    if not isinstance(word, str) or word not in choices:
        raise InputError(f"Unknown {name} {quoted(word)}. {advice_on(name, word, choices)}")
    return word


def _as_list(name: str, value: object) -> list[object]:
    """List the values in a collection or a generator. Anything else is a single value."""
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
    """Check the `keys` of a range. With neither a count nor a step, it is an interval to sample.

    A range with a step ends at `to` if a whole number of steps leads there, and otherwise at the
    last step before it. So 0 to 0.3 by 0.1 has four values, and 1.3 to 0 by −0.5 has three.
    """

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
        steps = (exact_decimal(stop) - exact_decimal(start)) / exact_decimal(step)
        # A step such as 1/3, computed in Python, reaches the end only within rounding error.
        reaches_end = abs(steps - round(steps)) * 10**13 <= steps
        count = 1 + (round(steps) if reaches_end else math.floor(steps))
        if not reaches_end:
            stop = float(exact_decimal(start) + (count - 1) * exact_decimal(step))
    elif "count" in keys:
        count = keys["count"]
    else:
        return Interval(start, stop, is_log)
    remedy = "Use a larger step." if "step" in keys else "A range is FROM:TO:COUNT, not a step."
    what = f"The number of values of {name}"
    count = check_count(what, _int_if_whole(count), 1, _MOST_RANGE_VALUES, remedy)
    if count == 1 and start != stop:
        raise refuse("includes both ends, so its count must be at least 2.")
    return Range(name, start, stop, count, is_log)


def _number(what: str, value: object) -> float:
    """Convert a real number of any type to a float. Messages call the value `what`."""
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


def _int_if_whole(value: object) -> object:
    """Convert a float such as 1e6 to an integer, and leave any other value for its check."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
