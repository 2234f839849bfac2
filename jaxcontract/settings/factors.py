"""The factors whose product is a sweep.

Each has `names` and a length, can `take` its values at any positions, and can `describe` itself in
plain values that tell it from any other.
"""

import hashlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxcontract.settings.parameters import WORDS

if TYPE_CHECKING:
    import pyarrow as pa

Axis = dict[str, Any]
"""A factor as the manifest describes it, in JSON's types."""
Positions = NDArray[np.int64]
Columns = dict[str, np.ndarray]
"""Numbers as float64, and words as their places among the sweep's choices."""


@dataclass(frozen=True)
class Listed:
    """One parameter's values, as they were given."""

    name: str
    values: np.ndarray
    words: Sequence[str] = ()
    """If the parameter is a word, the choices among which the values are places."""

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, positions: Positions) -> Columns:
        return {self.name: self.values[positions]}

    def describe(self) -> Axis:
        values = self.values.tolist()
        if self.name in WORDS:
            values = [self.words[code] for code in values]
        else:  # JSON has no NaN or infinity
            values = [value if math.isfinite(value) else str(value) for value in values]
        return {"name": self.name, "values": values}


@dataclass(frozen=True)
class Range:
    """Evenly spaced values, or with `log` evenly spaced ratios. Both ends are included."""

    name: str
    start: float
    stop: float
    count: int
    log: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def __len__(self) -> int:
        return self.count

    def take(self, positions: Positions) -> Columns:
        steps = max(self.count - 1, 1)
        start, step = typed(self.start), (typed(self.stop) - typed(self.start)) / steps
        unit = math.lcm(start.denominator, step.denominator)
        if not self.log and unit < 2**53 and unit * max(1, abs(self.start), abs(self.stop)) < 2**53:
            # One division of exact integers gives the float that a person would type.
            return {self.name: (int(start * unit) + int(step * unit) * positions) / unit}
        values = _tidied(between(self.start, self.stop, positions / steps, self.log))
        ends = np.select([positions == 0, positions == steps], [self.start, self.stop], values)
        return {self.name: ends}

    def describe(self) -> Axis:
        ends = {"from": self.start, "to": self.stop}
        return {"name": self.name, **ends, "count": self.count, "log": self.log}


@dataclass(frozen=True)
class TableRows:
    """Rows of settings, and the labels (Arrow arrays) that go with them."""

    columns: Columns
    labels: Mapping[str, "pa.Array"] = field(default_factory=dict)
    words: Mapping[str, Sequence[str]] = field(default_factory=lambda: WORDS)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def take(self, positions: Positions) -> Columns:
        return {name: column[positions] for name, column in self.columns.items()}

    def describe(self) -> Axis:
        from jaxcontract.tables.labels import to_objects

        digests = {}
        for name, column in self.columns.items():
            if name in WORDS:
                content = np.array(self.words[name], "S32")[column].tobytes()
            else:
                content = np.where(np.isnan(column), np.nan, column).astype("<f8").tobytes()
            digests[name] = hashlib.sha256(content).hexdigest()[:16]
        for name, label in self.labels.items():
            digest = hashlib.sha256()
            for start in range(0, len(label), 2**16):
                digest.update(repr(to_objects(label[start : start + 2**16])).encode())
            digests[name] = digest.hexdigest()[:16]
        return {"table": len(self), "columns": digests}


def axis_values(description: Axis) -> np.ndarray:
    """All values of a described list or range, with words spelt out."""
    name = description["name"]
    if "values" in description:
        return np.array(description["values"], str if name in WORDS else float)
    whole = Range(name, *(description[key] for key in ("from", "to", "count", "log")))
    return whole.take(np.arange(len(whole)))[name]


def axis_names(description: Axis) -> list[str]:
    """The parameters and labels that a described factor gives."""
    if "columns" in description:
        return list(description["columns"])
    return [each["name"] for each in description.get("ranges", [description])]


def sample_column(labels: Collection[str]) -> str | None:
    """The name under which results number the samples, beside a table with these labels."""
    return next((name for name in ("sample", "sample_index") if name not in labels), None)


def sample_column_of(axes: Sequence[Axis]) -> str | None:
    """The column that numbers the samples, if these described factors have a design."""
    labels = [name for axis in axes for name in axis.get("columns", ())]
    return sample_column(labels) if any("samples" in axis for axis in axes) else None


def axis_length(description: Axis) -> int:
    """The length of any described factor."""
    if "values" in description:
        return len(description["values"])
    return next(description[key] for key in ("count", "table", "samples") if key in description)


def typed(number: float) -> Fraction:
    """The decimal that was typed for a float: 1/10 for 0.1."""
    return Fraction(repr(float(number)))


def between(
    start: float, stop: float, shares: NDArray[np.float64], log: bool
) -> NDArray[np.float64]:
    if log:
        logs = between(math.log(abs(start)), math.log(abs(stop)), shares, False)
        return np.copysign(np.exp(logs), start)
    return start * (1 - shares) + stop * shares


def _tidied(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Values within rounding of a 12-digit decimal, moved onto it."""
    with np.errstate(all="ignore"):
        digits = 11 - np.floor(np.log10(np.abs(values)))
        up, down = 10 ** np.maximum(digits, 0), 10 ** np.maximum(-digits, 0)
        short = np.round(values * up / down) * down / up
        return np.where(np.abs(short - values) <= 1e-14 * np.abs(values), short, values)
