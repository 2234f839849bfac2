"""The four kinds of factor, whose Cartesian product is the rows of a sweep.

A factor is a sequence of values for one parameter (`Listed`, `Range`) or for several at once
(`Samples`, `TableRows`). Every factor has these members:

- `names` are the parameters that it gives, and `len` counts its values.
- `take(positions)` gives the values at any positions. They never depend on which other positions
  are asked for, so a row is the same however a sweep is cut into blocks.
- `describe()` gives an `Axis`, by which a results folder recognises its sweep. An axis is stored,
  so its form must not change. The functions at the end of this file read it.
"""

import hashlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcontract.settings.parameters import WORDS

if TYPE_CHECKING:
    import pyarrow as pa

Axis = dict[str, Any]
"""The description of a factor in JSON's types, as the manifest of a results folder holds it."""
Positions = NDArray[np.int64]
"""Positions among a factor's values, counted from 0."""
Columns = dict[str, np.ndarray]
"""The values of some parameters by name. Numbers are float64, and words are codes."""

_SPLITMIX_STEP = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class _OneParameter:
    """A factor that gives the values of a single parameter."""

    name: str
    """The parameter's name."""

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)


@dataclass(frozen=True)
class Listed(_OneParameter):
    """The values of one parameter, as the user listed them."""

    values: np.ndarray
    """The numbers as float64, or the codes of the words."""
    choices: Sequence[str] = ()
    """The words that the codes stand for, if the parameter is a word."""

    def __len__(self) -> int:
        return len(self.values)

    def take(self, positions: Positions) -> Columns:
        return {self.name: self.values[positions]}

    def describe(self) -> Axis:
        values = self.values.tolist()
        if self.name in WORDS:
            values = [self.choices[code] for code in values]
        else:  # JSON has no NaN or infinity.
            values = [value if math.isfinite(value) else str(value) for value in values]
        return {"name": self.name, "values": values}


@dataclass(frozen=True)
class Range(_OneParameter):
    """Evenly spaced values of one parameter, which include both ends.

    The values are the decimals that a person would type: 0.3, and not 0.30000000000000004.
    """

    start: float
    """The first value."""
    stop: float
    """The last value."""
    count: int
    """The number of values."""
    log: bool = False
    """Whether the logarithms of the values are evenly spaced, instead of the values."""

    def __len__(self) -> int:
        return self.count

    def take(self, positions: Positions) -> Columns:
        steps = max(self.count - 1, 1)
        start = exact_decimal(self.start)
        step = (exact_decimal(self.stop) - start) / steps
        denominator = math.lcm(start.denominator, step.denominator)
        largest = max(1, abs(self.start), abs(self.stop))
        # The first comparison keeps a huge denominator from overflowing a float in the second.
        if not self.log and denominator < 2**53 and denominator * largest < 2**53:
            # Floats hold these integers exactly, so the division is the only rounding.
            numerators = int(start * denominator) + int(step * denominator) * positions
            return {self.name: numerators / denominator}
        inner = _snapped(_interpolate(self.start, self.stop, positions / steps, self.log))
        values = np.select([positions == 0, positions == steps], [self.start, self.stop], inner)
        return {self.name: values}

    def describe(self) -> Axis:
        ends = {"from": self.start, "to": self.stop}
        return {"name": self.name, **ends, "count": self.count, "log": self.log}


class Interval(NamedTuple):
    """The range of one parameter in a sampled design."""

    start: float
    """The end that the user gave as `from`. It may be the higher one."""
    stop: float
    """The end that the user gave as `to`."""
    log: bool
    """Whether the logarithm of the parameter is uniform, instead of the parameter."""


@dataclass(frozen=True)
class Samples:
    """A sampled design: points that are spread over the intervals of some parameters."""

    intervals: Mapping[str, Interval]
    """The interval of each sampled parameter."""
    count: int
    """The number of points."""
    design: str
    """Either "sobol", for a Sobol sequence, or "random", for independent points."""
    seed: int
    """The seed. A point depends only on the seed and on the point's position."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.intervals)

    def __len__(self) -> int:
        return self.count

    def take(self, positions: Positions) -> Columns:
        # The position is a scalar if all rows of a block share one point.
        points = np.atleast_1d(positions).astype(np.uint64)
        dimensions, columns = len(self.intervals), {}
        seed = _splitmix(np.array([self.seed], np.uint64))
        keys = _splitmix(seed + np.arange(dimensions, dtype=np.uint64))
        for dimension, (name, (start, stop, log)) in enumerate(self.intervals.items()):
            if self.design == "random":
                bits = _splitmix(keys[dimension] + points * _SPLITMIX_STEP)
            else:
                # A Sobol point is the XOR of the direction numbers that its Gray code selects.
                # The XOR with a random key shifts the sequence and keeps its balance.
                bits, gray_code = np.full(len(points), keys[dimension]), points ^ (points >> 1)
                directions = _sobol_directions(dimensions, self.count)[:, dimension]
                for bit, direction in enumerate(directions):
                    bits ^= (gray_code >> bit & 1) * direction
            shares = (bits >> 11) / 2**53  # The top 53 bits make a float in [0, 1).
            values = _interpolate(start, stop, shares, log)
            columns[name] = values.clip(min(start, stop), max(start, stop)).reshape(positions.shape)
        return columns

    def describe(self) -> Axis:
        ranges = [
            {"name": name, "from": start, "to": stop, "log": log}
            for name, (start, stop, log) in self.intervals.items()
        ]
        return {"samples": self.count, "design": self.design, "seed": self.seed, "ranges": ranges}


@dataclass(frozen=True)
class TableRows:
    """The rows of a table of settings. Its description holds only a digest of each column."""

    columns: Columns
    """The table's parameters."""
    labels: Mapping[str, "pa.Array"]
    """The table's other columns, which are carried into the results."""
    choices: Mapping[str, Sequence[str]]
    """For each word parameter, the words that its codes stand for."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def take(self, positions: Positions | slice) -> Columns:
        return {name: column[positions] for name, column in self.columns.items()}

    def describe(self) -> Axis:
        from jaxcontract.tables.labels import to_objects

        digests = {}
        for name, column in self.columns.items():
            if name in WORDS:
                content = np.array(self.choices[name], "S32")[column].tobytes()
            else:  # NaN has many bit patterns, which must all give one digest.
                content = np.where(np.isnan(column), np.nan, column).astype("<f8").tobytes()
            digests[name] = hashlib.sha256(content).hexdigest()[:16]
        for name, label in self.labels.items():
            digest = hashlib.sha256()
            for start in range(0, len(label), 2**16):
                digest.update(repr(to_objects(label[start : start + 2**16])).encode())
            digests[name] = digest.hexdigest()[:16]
        return {"table": len(self), "columns": digests}


Factor = Listed | Range | Samples | TableRows


def exact_decimal(number: float) -> Fraction:
    """Give the decimal that a person typed for a float, exactly: 1/10 for 0.1."""
    return Fraction(repr(float(number)))


def _interpolate(start: float, stop: float, shares: np.ndarray, log: bool) -> np.ndarray:
    """Go these `shares` of the way from `start` to `stop`, on a logarithmic scale if `log`."""
    if log:
        logs = _interpolate(math.log(abs(start)), math.log(abs(stop)), shares, log=False)
        return np.copysign(np.exp(logs), start)
    return start * (1 - shares) + stop * shares


def _snapped(values: np.ndarray) -> np.ndarray:
    """Move each value that is within rounding error of a 12-digit decimal onto that decimal."""
    with np.errstate(all="ignore"):
        decimals = 11 - np.floor(np.log10(np.abs(values)))
        # Negative powers of ten are not exact as floats, so the scale is a ratio of positive ones.
        up, down = 10 ** np.maximum(decimals, 0), 10 ** np.maximum(-decimals, 0)
        rounded = np.round(values * up / down) * down / up
        return np.where(np.abs(rounded - values) <= 1e-14 * np.abs(values), rounded, values)


@cache
def _sobol_directions(dimensions: int, count: int) -> np.ndarray:
    """Give Sobol's direction numbers for `count` points, as uint64 of shape (bits, dimensions).

    SciPy can reach a far point only by passing all points before it, which is too slow to repeat
    for each block. The point whose Gray code has a single bit is that bit's direction number.
    """
    from scipy.stats import qmc

    sequence, directions = qmc.Sobol(dimensions, scramble=False, bits=32), []
    for bit in range(max(count - 1, 1).bit_length()):
        position = 2 ** (bit + 1) - 1  # Its Gray code is 2**bit.
        sequence.fast_forward(position - sequence.num_generated)
        directions.append(sequence.random(1)[0] * 2**32)
    return np.array(directions).astype(np.uint64) << 32


def _splitmix(state: np.ndarray) -> np.ndarray:
    """Hash some uint64 by SplitMix64. NumPy's own random streams may change between releases."""
    state = state + _SPLITMIX_STEP
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> shift)) * np.uint64(multiplier)
    return state ^ (state >> 31)


def axis_length(axis: Axis) -> int:
    """Count the values of the factor that an axis describes."""
    if "values" in axis:
        return len(axis["values"])
    return next(axis[key] for key in ("count", "table", "samples") if key in axis)


def axis_names(axis: Axis) -> list[str]:
    """List the parameters and labels of the factor that an axis describes."""
    if "columns" in axis:
        return list(axis["columns"])
    return [each["name"] for each in axis.get("ranges", [axis])]


def axis_values(axis: Axis) -> np.ndarray:
    """Give all values of the list or range that an axis describes, with words as text."""
    name = axis["name"]
    if "values" in axis:
        return np.array(axis["values"], str if name in WORDS else float)
    factor = Range(name, axis["from"], axis["to"], axis["count"], axis["log"])
    return factor.take(np.arange(len(factor)))[name]


def sample_column(labels: Collection[str]) -> str | None:
    """Name the result column that numbers the samples, or None if `labels` take both its names."""
    return next((name for name in ("sample", "sample_index") if name not in labels), None)


def sample_column_of(axes: Sequence[Axis]) -> str | None:
    """Name the result column that numbers the samples, or None if no axis is a sampled design."""
    labels = [name for axis in axes for name in axis.get("columns", ())]
    return sample_column(labels) if any("samples" in axis for axis in axes) else None
