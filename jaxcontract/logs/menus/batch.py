"""Answers for each group of a log and each set of prices."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax.core import Tracer

from jaxcontract.logs.tally import Floats
from jaxcontract.model.market import Market, checked, has_valid_prices
from jaxcontract.model.terms import ADVICE, BY_ITEM, PRICES, PROFITS, Status
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import cell, frame_text
from jaxcontract.tables.groups import describe_group, with_groups

_SHOWN_ROWS = 64


class Prices:
    """The five prices, broadcast to one shape whose first axis is that of the groups."""

    def __init__(self, given: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.arrays = {name: np.broadcast_to(given[name], shape) for name in PRICES}
        fields: PyTree = self.arrays
        self.is_valid = np.asarray(has_valid_prices(Market(**fields)))
        if self.is_valid.size and not self.is_valid.any():
            values = ", ".join(f"{name}={cell(each.flat[0])}" for name, each in self.arrays.items())
            raise InputError(f"The {ADVICE[Status.INVALID_PRICES]}, but they are {values}.")

    def valid(self) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
        """The place and the prices of each market that is within the model."""
        for place in map(tuple, np.argwhere(self.is_valid)):
            yield place, {name: each[place] for name, each in self.arrays.items()}


def price_arrays(given: Mapping[str, PyTree]) -> dict[str, Floats]:
    """Some prices as a user gave them, in float64."""
    market = checked(Market(**given))
    if any(isinstance(getattr(market, name), Tracer) for name in given):
        raise InputError(
            "Lists from logs are NumPy's, so they cannot be traced. Pass arrays of prices."
        )
    return {name: np.asarray(getattr(market, name), float) for name in given}


def blank_answers(prices: Prices, items: int) -> dict[str, np.ndarray]:
    """The arrays of `Outcomes`, as they stay for invalid prices."""
    answers = {name: np.full(prices.shape, np.nan) for name in (*PROFITS, "declined")}
    for name in BY_ITEM:
        answers[name] = np.full((*prices.shape, items), np.nan)
    status = np.where(prices.is_valid, Status.OK, Status.INVALID_PRICES).astype(np.int8)
    return (
        answers | {name: each.copy() for name, each in prices.arrays.items()} | {"status": status}
    )


def in_public_shape(answers: Mapping[str, np.ndarray], groups: pd.DataFrame) -> dict[str, Any]:
    """A log without groups has no axis for them."""
    return {name: each if len(groups.columns) else each[0] for name, each in answers.items()}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Outcomes:
    """What price lists earn on a log."""

    reservation: Floats
    """K. Fields up to `share` have a last axis of items."""
    fee: Floats
    """P, what each item costs."""
    lowest_type: Floats
    """The least scheduled demand of the rows that take each item, or NaN if none does."""
    highest_type: Floats
    """The greatest scheduled demand of those rows."""
    share: Floats
    """The share of periods in which the device takes each item."""
    declined: Floats
    """The share of periods in which it takes none, and nobody earns anything."""
    db_profit: Floats
    """The database's profit in the mean period."""
    wsd_profit: Floats
    """The device's profit in the mean period."""
    network_profit: Floats
    """The sum of the database's profit and the device's."""
    status: np.ndarray
    """Codes of `Status`. Where prices are invalid, the answers are NaN."""
    risk: str
    r: Floats
    """The price r of each list. It has its s, w, c and `min_profit` too."""
    s: Floats
    w: Floats
    c: Floats
    min_profit: Floats
    groups: pd.DataFrame
    """The groups of the log."""

    def to_pandas(self) -> pd.DataFrame:
        """A row for each list, with its group, its prices and its profits."""
        names = (*PRICES, *PROFITS, "declined")
        table = pd.DataFrame({name: np.ravel(getattr(self, name)) for name in names})
        table.insert(0, "risk", self.risk)
        table["status"] = [str(Status(code)) for code in np.ravel(self.status)]
        return with_groups(self.groups, len(table) // len(self.groups), table)

    def __repr__(self) -> str:
        table, title = self.to_pandas(), f"{type(self).__name__}(risk={self.risk!r})"
        if math.prod(np.shape(self.status)) == 1:
            items = {name: np.ravel(getattr(self, name)) for name in BY_ITEM}
            title += "\n" + frame_text(pd.DataFrame(items))
        alike = [name for name in ("risk", *PRICES) if table[name].nunique() == 1]
        more = f"\n… and {len(table) - _SHOWN_ROWS:,} more" * (len(table) > _SHOWN_ROWS)
        return f"{title}\n{frame_text(table.drop(columns=alike)[:_SHOWN_ROWS])}{more}"


def require_one_each(outcomes: Outcomes) -> None:
    """To be shown, each group needs one list, at valid prices."""
    if np.size(outcomes.status) != len(outcomes.groups):
        raise InputError("Only one list can be shown for each group. Give one set of prices.")
    for group in np.flatnonzero(outcomes.status):
        status = Status(np.ravel(outcomes.status)[group])
        which = describe_group(outcomes.groups, group, " for ")
        raise InputError(f"The list{which} has the status {status}: {ADVICE[status]}.")
