"""The options that change what a sweep computes, and the limit on results that stay in memory."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from jaxcontract.model.terms import DEFAULT_TYPES, MOST_TYPES, TOLERANCES
from jaxcontract.system.errors import InputError, check_choice, check_count
from jaxcontract.system.machine import usable_memory

_ROW_BYTES = 400
"""The memory that a row of results takes without menus, including its copy in a DataFrame."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that change what a sweep computes."""

    menus: bool = False
    """Whether the results hold each row's menu, besides its expected profits."""
    types: int = DEFAULT_TYPES
    """The number of types in the grid on which a row is solved and its menu is given."""
    dtype: str = "float64"
    """The precision of the computation, "float64" or "float32"."""


def check_options(menus: object, types: object, dtype: DTypeLike) -> Options:
    """Check the options as a user gave them, and convert them to plain Python values."""
    remedy = "The default of 257 is accurate, and sweeps refine hard rows by themselves."
    types = check_count("types", types, 2, MOST_TYPES, remedy)
    with suppress(TypeError):
        dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    check_choice("dtype", dtype, TOLERANCES)
    return Options(menus=bool(menus), types=types, dtype=str(dtype))


def check_in_memory(
    rows: int, options: Options, remedy: str = "Write them to a folder with --out (out= in Python)."
) -> None:
    """Refuse results that would take more than half of the memory that this process may use."""
    menu_values = 3 * options.types if options.menus else 0  # the types, reservations and fees
    menu_bytes = menu_values * np.dtype(options.dtype).itemsize
    needed, most = rows * (_ROW_BYTES + menu_bytes), usable_memory() // 2
    if needed > most:
        raise InputError(
            f"{rows:,} rows{' with menus' * options.menus} need {needed / 1e9:,.1f} GB, and the "
            f"limit for results in memory is {most / 1e9:,.1f} GB, half of what this process "
            f"may use. {remedy}"
        )
