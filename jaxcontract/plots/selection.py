"""The rows that a picture is made from, be they a sweep's or a DataFrame's."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcontract.model.terms import OUTPUTS
from jaxcontract.plots.words import phrase
from jaxcontract.settings.parameters import NUMBERS, WORDS, is_default
from jaxcontract.system.errors import InputError, suggest
from jaxcontract.system.text import cell
from jaxcontract.tables.request import normalised


class Choices(NamedTuple):
    """What the user asked to see."""

    x: str | None = None
    y: str | None = None
    color: str | None = None
    fixed: Mapping[str, object] = {}
    against: Mapping[str, object] = {}
    """One column, with the value whose rows are subtracted from the others."""

    def in_columns(self, columns: Sequence[str]) -> "Choices":
        """With each name spelt as these columns are."""

        def column(name: str) -> str:
            for candidate in (name, normalised(name)):
                if candidate in columns:
                    return candidate
            raise InputError(f"The results have no column {name!r}. {suggest(name, columns)}")

        x, y, color = (None if name is None else column(name) for name in self[:3])
        fixed, against = ({column(name): each[name] for name in each} for each in self[3:])
        if (x is not None and x == y) or fixed.keys() & {x, y}:
            raise InputError(
                "A parameter can be on one axis or be held fixed, but only one of those."
            )
        return Choices(x, y, color, fixed, against)


@dataclass(frozen=True, kw_only=True)
class Selection:
    table: pd.DataFrame
    """Labels that do not fit a numeric axis are text here."""
    times: Mapping[str, pd.Series] = field(default_factory=dict)
    """Those that were times, as they were."""
    given: Sequence[str]
    """The parameters, without bounds that were only derived."""
    swept: Sequence[str]
    """The parameters and labels that may vary on their own."""
    labels: Sequence[str]
    values: Sequence[str] = OUTPUTS
    """The columns that can be drawn as results."""
    sampled: Sequence[str] = ()
    log_axes: frozenset[str] = frozenset()
    held: Mapping[str, object] = field(default_factory=dict)
    notes: Sequence[str] = ()
    """On rows that were left out."""

    def matching(self, name: str, value: object) -> np.ndarray:
        """Whether each row has this value."""
        if name in self.times:  # a time has many spellings
            with suppress(TypeError, ValueError):
                is_equal = (self.times[name][self.table.index] == value).to_numpy()
                value = next(iter(self.table[name][is_equal]), value)
        found = np.zeros(len(self.table), bool)
        found[matches(self.table[name].to_numpy(), name, value)] = True
        return found

    def holding(self, name: str, value: object) -> "Selection":
        table = self.table[self.matching(name, value)]
        return replace(self, table=table, held={**self.held, name: table[name].iloc[0]})

    def varying(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if self.table[name].nunique() > 1]

    def title(self, shown: Sequence[str | None]) -> list[str]:
        """What was held, and what all rows share that is neither `shown` nor the default."""
        shared = {
            name: values[0]
            for name in self.given
            if len(values := self.table[name].dropna().unique()) == 1
            and not (name in shown or is_default(name, values[0]))
        }
        named = {**self.held, **shared}
        return [*(phrase(*each, spelt_out=True) for each in named.items()), *self.notes]


def without_doubtful(table: pd.DataFrame, values: Sequence[str]) -> pd.DataFrame:
    """Answers that are not `ok` become NaN."""
    names = [name for name in values if name != "error_estimate"]
    return table.assign(**{name: table[name].where(table["status"] == "ok") for name in names})


def matches(values: np.ndarray, name: str, value: Any) -> np.ndarray:
    """The places that have a value which a user typed. There is at least one."""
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
        there = np.unique(texts)[:20].tolist()
        hint = f"They have {', '.join(there)}." if name in WORDS else suggest(value, there)
    if not len(found):
        raise InputError(f"No row has {name} = {value}. {hint}")
    return found
