"""The evenly spaced types at which a menu is reported. Imports no JAX."""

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
"""About how many types `types_of_menus` writes in one matrix product."""


def even_types(low: Values, high: Values, count: int) -> Values:
    """Return `count` evenly spaced types for each row, which end exactly on both bounds.

    The bounds have the shape (rows, 1), and are arrays of either NumPy or JAX.
    """
    shares = np.linspace(0, 1, count, dtype=low.dtype)[None]
    types = (high - low) * shares + low
    return types.__array_namespace__().where(shares == 1, high, types)


def types_of_menus(low: np.ndarray, high: np.ndarray, reservation: np.ndarray) -> np.ndarray:
    """Return the even types of many solved menus, with NaN in each row that has no menu.

    The bounds have the shape (rows,), and the result has the shape and precision of `reservation`.
    This is a faster `even_types` for arrays so large that writing them takes most of the time.
    """
    rows, count = reservation.shape
    xi = aligned_empty((rows, count), reservation.dtype)
    block_rows = max(_TYPES_AT_ONCE // count, 1)
    has_menu = ~np.isnan(reservation[:, -1])
    low, high = np.where(has_menu, low, np.nan), np.where(has_menu, high, np.nan)
    # As a matrix product, low + (high − low)·share takes one pass and no temporary array.
    with np.errstate(all="ignore"):
        low_span_high = np.column_stack([low, high - low, high]).astype(xi.dtype)
    ones_and_shares = np.vstack([np.ones(count), np.linspace(0, 1, count)]).astype(xi.dtype)

    def fill(starts: np.ndarray) -> None:
        for start in starts:
            block = slice(start, start + block_rows)
            with np.errstate(all="ignore"):
                np.matmul(low_span_high[block, :2], ones_and_shares, out=xi[block])
            xi[block, -1] = low_span_high[block, 2]

    # One core cannot write as fast as memory can take it, so all cores get some blocks.
    starts = np.arange(0, rows, block_rows)
    starts_by_core = np.array_split(starts, max(min(usable_cores(), len(starts)), 1))
    with ThreadPoolExecutor(usable_cores()) as pool:
        share(pool, fill, starts_by_core)
    return xi
