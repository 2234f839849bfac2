"""The types at which a menu is given. Imports no JAX."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from jax import Array

Values = TypeVar("Values", np.ndarray, "Array")


def even_types(low: Values, high: Values, count: int) -> Values:
    """From two columns of bounds to a row of types for each, which ends exactly on both."""
    shares = np.linspace(0, 1, count, dtype=low.dtype)[None]
    types = (high - low) * shares
    types += low
    if not isinstance(types, np.ndarray):
        return types.__array_namespace__().where(shares == 1, high, types)
    types[:, -1:] = high  # in place, since menus are most of a sweep's memory
    return types
