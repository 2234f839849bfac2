"""The types at which a menu is given. Imports no JAX."""

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxcontract.system.machine import usable_cores
from jaxcontract.system.memory import aligned_empty
from jaxcontract.system.sharing import share

if TYPE_CHECKING:
    from jax import Array

Values = TypeVar("Values", np.ndarray, "Array")

_TYPES_AT_ONCE = 2**16


def even_types(low: Values, high: Values, count: int) -> Values:
    """From two columns of bounds to a row of types for each, which ends exactly on both."""
    shares = np.linspace(0, 1, count, dtype=low.dtype)[None]
    types = (high - low) * shares
    types += low
    if not isinstance(types, np.ndarray):
        return types.__array_namespace__().where(shares == 1, high, types)
    types[:, -1:] = high  # in place, since menus are most of a sweep's memory
    return types


def types_of_menus(low: np.ndarray, high: np.ndarray, reservation: np.ndarray) -> np.ndarray:
    """`even_types` for many solved menus, from each row's bounds. A row without a menu is NaN."""
    rows, count = reservation.shape
    xi, size = aligned_empty((rows, count), reservation.dtype), max(_TYPES_AT_ONCE // count, 1)
    has_menu = ~np.isnan(reservation[:, -1])
    low, high = np.where(has_menu, low, np.nan), np.where(has_menu, high, np.nan)
    with np.errstate(all="ignore"):
        ends = np.column_stack([low, high - low, high]).astype(xi.dtype)
    shares = np.vstack([np.ones(count), np.linspace(0, 1, count)]).astype(xi.dtype)

    def fill(starts: np.ndarray) -> None:
        for at in (slice(start, start + size) for start in starts):
            with np.errstate(all="ignore"):
                np.matmul(ends[at, :2], shares, out=xi[at])  # one pass, and no temporary
            xi[at, -1] = ends[at, 2]

    # One core cannot write as fast as memory can take it, so all cores get a share.
    starts = np.arange(0, rows, size)
    shares_of_cores = np.array_split(starts, max(min(usable_cores(), len(starts)), 1))
    with ThreadPoolExecutor(usable_cores()) as pool:
        share(pool, fill, shares_of_cores)
    return xi
