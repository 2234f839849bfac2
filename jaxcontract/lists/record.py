"""A price list as the user gave it, checked. Reading one from a table loads no JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from jaxcontract.model.terms import MENU_FIELDS, PRICES
from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

LONGEST_LIST = 2049
"""The most items of a list. Finding which types take them takes time that grows as the square."""

TIE_IN_A_TABLE = 1e-9
"""The `tie` of a list that is read from a table, since a spreadsheet may keep only ten digits."""


def tie_in(dtype: DTypeLike) -> float:
    """The `tie` of a list whose numbers have this type: the share that counts as rounding."""
    kind = np.dtype(dtype)
    return 2.0**-20 if kind.kind == "f" and kind.itemsize < 8 else 1e-11


@dataclass(frozen=True, kw_only=True)
class PriceList:
    """One list or a batch of them, with whatever is known of the market that it was made for."""

    reservation: Any
    """K, with a last axis of items in any order. The array is NumPy's, unless it is traced."""
    fee: Any
    """P, with a last axis of items. It is NaN throughout a list made for an invalid market."""
    tie: float
    """The share of r·K + |P| by which a device's profit from an item may be off by rounding."""
    risk: str | None = None
    """The risk that the list was made for, if it is known."""
    policy: str | None = None
    """The policy that made the list, if it is known."""
    prices: Mapping[str, Any] = field(default_factory=dict)
    """The prices that the list was made for, by name, as far as they are known."""
    status: Any = 0
    """The code of `Status` with which each list was solved."""
    groups: "pd.DataFrame | None" = None
    """If there is a list for each group of a log, those groups. They are the first axis."""

    @classmethod
    def of(cls, menu: Any) -> Self:
        """The list of any object with `reservation` and `fee`, or `InputError` if malformed."""
        if not all(hasattr(menu, name) for name in MENU_FIELDS):
            raise InputError(
                f"A price list needs .reservation and .fee, which a {type(menu).__name__} lacks. "
                "Give what fit_menu or finite_menu returned, a DataFrame, or the path of a table."
            )
        reservation, fee = (_numbers(getattr(menu, name), name) for name in MENU_FIELDS)
        if reservation.shape != fee.shape or not 1 <= fee.shape[-1] <= LONGEST_LIST:
            raise InputError(
                f"A price list has from 1 to {LONGEST_LIST:,} items, each with a reservation and a "
                f"fee, but here those have the shapes {reservation.shape} and {fee.shape}. Give it "
                "at least one item, or solve for fewer types."
            )
        status: Any = getattr(menu, "status", 0)
        if np.shape(status) == fee.shape:  # the function `item` gives a status for each item
            status = status.max(axis=-1)
        if all(isinstance(each, np.ndarray) for each in (reservation, fee)):
            _check_items(reservation, fee, is_solved=hasattr(menu, "status"))
        groups = getattr(menu, "groups", None)
        carried = {name: getattr(menu, name, None) for name in PRICES}
        return cls(
            reservation=reservation,
            fee=fee,
            tie=max(tie_in(reservation.dtype), tie_in(fee.dtype)),
            risk=getattr(menu, "risk", None),
            policy=getattr(menu, "policy", None),
            prices={name: each for name, each in carried.items() if each is not None},
            status=status,
            groups=groups if len(getattr(groups, "columns", ())) else None,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.fee.shape[:-1]


def _numbers(values: Any, name: str) -> Any:
    """The reservations or the fees as an array of floats. `name` says which, for messages."""
    import jax

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jax.numpy.array(values, ndmin=1)
    try:
        array = np.array(values, ndmin=1)
    except ValueError:
        raise InputError(f"The lists of a batch need equally many items in their {name}.") from None
    if array.dtype.kind in "fiu":
        return array if array.dtype.kind == "f" else array.astype(float)
    for place, value in np.ndenumerate(np.array(values, object, ndmin=1)):
        try:
            float(np.nan if value is None else value)
        except (TypeError, ValueError):
            raise InputError(
                f"The {name} of item {place[-1] + 1} is {value!r}. Write it as a number."
            ) from None
    return array.astype(float)


def _check_items(reservation: np.ndarray, fee: np.ndarray, *, is_solved: bool) -> None:
    """Refuse the first item that is not finite or has a negative reservation.

    A list whose fees are all NaN stands for an invalid market. It passes if it came from a solver,
    or if its batch holds other lists that have fees.
    """
    is_blank = np.isnan(fee).all(axis=-1, keepdims=True)
    is_blank &= is_solved or not is_blank.all()
    is_bad = ~(np.isfinite(reservation + fee) & (reservation >= 0)) & ~is_blank
    for *batch, item in np.argwhere(is_bad).tolist():
        which = f" of the list at {tuple(batch)}" * bool(batch)
        raise InputError(
            f"Item {item + 1}{which} has the reservation {reservation[*batch, item]:g} and the fee "
            f"{fee[*batch, item]:g}. Give each item a finite fee and a finite reservation of 0 or "
            "more. If the list was solved for, see its status."
        )
