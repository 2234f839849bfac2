"""The parameter `items`, which only sweeps of price lists have."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxcontract.model.terms import FINITE_MENU, MOST_ITEMS
from jaxcontract.settings.parameters import WORDS
from jaxcontract.system.errors import InputError
from jaxcontract.system.text import cell


def is_finite_menu(policies: ArrayLike) -> NDArray[np.bool_]:
    """From their codes."""
    return np.asarray(np.equal(policies, WORDS["policy"].index(FINITE_MENU)))


def check_items(values: np.ndarray, is_used: ArrayLike, locate: Callable[[int], str]) -> None:
    """Only a row that does not use it may leave it empty."""
    is_bad = ~np.isin(values, range(1, MOST_ITEMS + 1)) & (is_used | ~np.isnan(values))
    if is_bad.any():
        row = int(is_bad.argmax())
        raise InputError(
            f"{locate(row)}: finite_menu needs a whole number of items from 1 to {MOST_ITEMS}, "
            f"not {cell(float(values[row])) or 'an empty value'}."
        )
