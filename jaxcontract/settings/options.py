"""The options of a sweep, and the sizes past which it is refused before anything is allocated."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from jaxcontract.model.terms import DEFAULT_TYPES, MOST_TYPES, TOLERANCES
from jaxcontract.system.errors import InputError, check_choice, check_count
from jaxcontract.system.machine import usable_memory

MOST_ROWS = 10**12
MOST_AXIS_VALUES = 10**10

_ROW_BYTES = 400
"""A row of results in memory, with its copy in a DataFrame."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those that change what it computes."""

    menus: bool = False
    types: int = DEFAULT_TYPES
    dtype: str = "float64"


def check_options(menus: object, types: object, dtype: DTypeLike) -> Options:
    """The options in plain values, from whatever a user gave."""
    remedy = "The default of 257 is accurate, and sweeps refine hard rows by themselves."
    types = check_count("types", types, 2, MOST_TYPES, remedy)
    with suppress(TypeError):
        dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    check_choice("dtype", dtype, TOLERANCES)
    return Options(menus=bool(menus), types=types, dtype=str(dtype))


def check_rows(rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"This sweep has {rows:,} rows, and the limit is {MOST_ROWS:,}. Use fewer values for "
            "each parameter, or sample the ranges: samples=1000000 with NAME=FROM:TO."
        )


def check_in_memory(
    rows: int, options: Options, remedy: str = "Write them to a folder with --out (out= in Python)."
) -> None:
    """Results may take half of the memory that this process may use."""
    menu_bytes = 3 * options.types * np.dtype(options.dtype).itemsize * options.menus
    needed, most = rows * (_ROW_BYTES + menu_bytes), usable_memory() // 2
    if needed > most:
        raise InputError(
            f"{rows:,} rows{' with menus' * options.menus} need {needed / 1e9:,.1f} GB, and the "
            f"limit for results in memory is {most / 1e9:,.1f} GB, half of what this process "
            f"may use. {remedy}"
        )
