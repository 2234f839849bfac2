"""What price lists earn on a log, for each of its groups and each set of prices.

`fit_menu` and `replay` both lay their prices out as a `PriceBatch`, `play` one list at each of its
valid entries, and return the results as `Outcomes`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from jax.core import Tracer

from jaxcontract.lists.offer import Offer
from jaxcontract.logs.log import Log, Periods
from jaxcontract.logs.tally import Floats, IndexArray
from jaxcontract.model.market import Market, checked, has_valid_prices
from jaxcontract.model.profits import Usage
from jaxcontract.model.terms import ADVICE, BY_ITEM, PRICES, PROFITS, Status
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import cell, frame_text
from jaxcontract.tables.groups import describe_group, with_groups

_SHOWN_LISTS = 64
"""Printed outcomes show at most this many lists."""
_ROWS_AT_ONCE = 2**16
"""Sums over a long log take this many rows at a time, so that temporary arrays stay small."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Outcomes:
    """A batch of price lists, and what they earn on a log.

    The arrays have an axis of groups, if the log has any, and then the shape of the prices. Those
    with a value for each item have a last axis of items as well.
    """

    reservation: Floats
    """The reservation K of each item, along a last axis of items."""
    fee: Floats
    """The fee P of each item, along a last axis of items."""
    lowest_type: Floats
    """For each item, the least scheduled demand of the rows that take it, or NaN if none does."""
    highest_type: Floats
    """For each item, the largest scheduled demand of the rows that take it, or NaN if none does."""
    share: Floats
    """For each item, the share of periods in which the device takes it."""
    declined: Floats
    """The share of periods in which the device takes no item, and nobody earns anything."""
    db_profit: Floats
    """The database's profit in the mean period."""
    wsd_profit: Floats
    """The device's profit in the mean period."""
    network_profit: Floats
    """The sum of the database's profit and the device's."""
    status: np.ndarray
    """The code of each list's `Status`. Where prices are invalid, the profits are NaN."""
    risk: str
    """Who pays for reserved spectrum that goes unused, as `db` or `wsd`."""
    r: Floats
    """For each list, what the device earns for each unit of scheduled demand."""
    s: Floats
    """For each list, what the device earns for each unit of bursty demand."""
    w: Floats
    """For each list, the wholesale price that the device pays the database."""
    c: Floats
    """For each list, the database's cost for each unit reserved."""
    min_profit: Floats
    """For each list, the least profit at which a device accepts an item."""
    groups: pd.DataFrame
    """The labels of the log's groups, with a row for each."""
    _log_path: Path | None = None
    """The file or folder that the log was read from, which no export may replace."""

    @classmethod
    def _from_fields(cls, fields: Mapping[str, Any], risk: str, log: Log) -> Self:
        """Outcomes from arrays with a first axis of groups, which a log without groups drops."""
        if not log.by:
            fields = {name: values[0] for name, values in fields.items()}
        return cls(**fields, risk=risk, groups=log.groups, _log_path=log.path)

    def to_pandas(self) -> pd.DataFrame:
        """A table with a row for each list: its group, risk, prices, profits and status."""
        names = (*PRICES, *PROFITS, "declined")
        table = pd.DataFrame({name: np.ravel(getattr(self, name)) for name in names})
        table.insert(0, "risk", self.risk)
        table["status"] = [str(Status(code)) for code in np.ravel(self.status)]
        return with_groups(self.groups, len(table) // len(self.groups), table)

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}(risk={self.risk!r})"]
        if np.size(self.status) == 1:
            items = {name: np.ravel(getattr(self, name)) for name in BY_ITEM}
            lines.append(frame_text(pd.DataFrame(items)))
        table = self.to_pandas()
        constant = [name for name in ("risk", *PRICES) if table[name].nunique() == 1]
        lines.append(frame_text(table.drop(columns=constant)[:_SHOWN_LISTS]))
        if len(table) > _SHOWN_LISTS:
            lines.append(f"… and {len(table) - _SHOWN_LISTS:,} more")
        return "\n".join(lines)


def require_one_each(outcomes: Outcomes) -> None:
    """Refuse outcomes that cannot be drawn: each group needs exactly one list, which is `ok`."""
    statuses = np.ravel(outcomes.status)
    if len(statuses) != len(outcomes.groups):
        raise InputError("Only one list can be shown for each group. Give one set of prices.")
    for group, code in enumerate(statuses):
        if code != Status.OK:
            status = Status(code)
            which = describe_group(outcomes.groups, group, " for ")
            raise InputError(f"The list{which} has the status {status}: {ADVICE[status]}.")


def price_arrays(given: Mapping[str, PyTree]) -> dict[str, Floats]:
    """Check some prices as a user gave them, and return them as NumPy arrays of float64."""
    market = checked(Market(**given))
    if any(isinstance(getattr(market, name), Tracer) for name in given):
        raise InputError(
            "Lists from logs are NumPy's, so they cannot be traced. Pass arrays of prices."
        )
    return {name: np.asarray(getattr(market, name), float) for name in given}


class PriceBatch:
    """The five prices of a batch of lists. Raises `InputError` if no set of them is valid.

    Attributes:
        shape: The shape of the batch, whose first axis runs over the groups of a log.
        prices: Each price by name, broadcast to the batch's shape.
        is_valid: A mask of the entries whose prices are within the model.
    """

    def __init__(self, prices: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.prices: dict[str, Any] = {
            name: np.broadcast_to(prices[name], shape) for name in PRICES
        }
        self.is_valid = np.asarray(has_valid_prices(Market(**self.prices)))
        if self.is_valid.size and not self.is_valid.any():
            values = ", ".join(f"{name}={cell(each.flat[0])}" for name, each in self.prices.items())
            raise InputError(f"The {ADVICE[Status.INVALID_PRICES]}, but they are {values}.")

    def valid(self) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
        """The index and the prices of each valid entry. An index starts with the group."""
        for index in map(tuple, np.argwhere(self.is_valid)):
            yield index, {name: values[index] for name, values in self.prices.items()}

    def blank_fields(self, items: int) -> dict[str, np.ndarray]:
        """New arrays for the fields of `Outcomes`: the prices, their status, and NaN elsewhere."""
        fields = {name: values.copy() for name, values in self.prices.items()}
        fields["status"] = np.where(self.is_valid, Status.OK, Status.INVALID_PRICES).astype(np.int8)
        fields |= {name: np.full(self.shape, np.nan) for name in (*PROFITS, "declined")}
        fields |= {name: np.full((*self.shape, items), np.nan) for name in BY_ITEM}
        return fields


def play(offer: Offer, periods: Periods, *, is_paired: bool) -> dict[str, Floats]:
    """Let the type of each period choose from one price list, and work out what that earns.

    Args:
        offer: The list and its prices.
        periods: One group of a log.
        is_paired: Whether each period's type meets that period's own burst. Otherwise every type
            meets every burst, as if the two demands were independent.

    Returns:
        Fields of `Outcomes`: the three profits and `declined` as means over all periods, and each
        item's `share`, `lowest_type` and `highest_type`.
    """
    types = periods.types
    cuts = _find_cuts(offer, periods)
    rows_below = types.below[cuts]
    share = np.diff(rows_below) / len(periods)
    total_served = _served_in_pairs if is_paired else _served_if_independent
    scheduled, bursty = total_served(offer, periods, cuts) / len(periods)
    profits = offer.profits(share, Usage(scheduled, bursty, share @ offer.reservation))
    return {
        **{name: np.squeeze(profit) for name, profit in profits._asdict().items()},
        "declined": rows_below[0] / len(periods),
        "share": share,
        "lowest_type": np.where(share > 0, types.values.take(cuts[:-1], mode="clip"), np.nan),
        "highest_type": np.where(share > 0, types.values.take(cuts[1:] - 1, mode="clip"), np.nan),
    }


def _find_cuts(offer: Offer, periods: Periods) -> IndexArray:
    """Indices into the distinct types, such that item i is taken from cuts[i] up to cuts[i + 1].

    The types below cuts[0] decline, and the last cut is the number of types. A higher type never
    prefers a smaller item, so one bisection for each item finds its cut.
    """
    types = periods.types.values
    items = np.arange(len(offer.fee))
    offer = offer._replace(reservation=offer.reservation[:, None], fee=offer.fee[:, None])
    low, high = np.zeros_like(items), np.full_like(items, len(types))
    while (low < high).any():
        is_open = low < high
        middle = np.minimum((low + high) // 2, len(types) - 1)
        xi = types[middle]
        has_reached = offer.favourite(xi, periods.bursts.served(offer.reservation - xi)) >= items
        high = np.where(is_open & has_reached, middle, high)
        low = np.where(is_open & ~has_reached, middle + 1, low)
    return np.maximum.accumulate(np.append(low, len(types)))


def _served_if_independent(offer: Offer, periods: Periods, cuts: IndexArray) -> Floats:
    """The scheduled and the expected bursty demand served: Σ min(K, ξ) and Σ L(K − ξ) over rows."""
    types = periods.types
    sums = np.zeros(2)
    for reservation, first, end in zip(offer.reservation, cuts[:-1], cuts[1:], strict=True):
        for start in range(first, end, _ROWS_AT_ONCE):
            stop = min(start + _ROWS_AT_ONCE, end)
            xi = types.values[start:stop]
            counts = np.diff(types.below[start : stop + 1])
            served = np.array(
                [np.minimum(xi, reservation), periods.bursts.served(reservation - xi)]
            )
            sums += (served * counts).sum(axis=1)
    return sums


def _served_in_pairs(offer: Offer, periods: Periods, cuts: IndexArray) -> Floats:
    """The scheduled and the bursty demand served in total, when each row meets its own burst."""
    types = periods.types.values
    lowest_types = types[cuts[cuts < len(types)]]
    reservations = np.append(0, offer.reservation)  # the first is for the types that decline
    sums = np.zeros(2)
    for start in range(0, len(periods), _ROWS_AT_ONCE):
        rows = periods[start : start + _ROWS_AT_ONCE]
        reserved = reservations[lowest_types.searchsorted(rows.scheduled, "right")]
        scheduled = np.minimum(reserved, rows.scheduled)
        bursty = np.minimum(reserved - scheduled, rows.bursty)
        sums += scheduled.sum(), bursty.sum()
    return sums
