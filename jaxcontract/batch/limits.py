"""Sizes past which a request is refused at once, before anything is allocated."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxcontract.batch.block import Options
from jaxcontract.batch.machine import usable_memory
from jaxcontract.errors import InputError, check_choice, check_count
from jaxcontract.model.terms import MOST_TYPES, TOLERANCES

MOST_ROWS = 10**12
MOST_AXIS_VALUES = 10**10
MOST_FILE_BYTES = {"sweep file": 2**26, "table": 2**32, "workbook": 2**31}
"""A workbook counts as unpacked."""
MOST_TABLE_ROWS = 10**8

_ROW_BYTES = 400
"""A row of results in memory, with its copy in a DataFrame."""


def check_options(options: Options) -> Options:
    """The options in plain values, from whatever a user gave."""
    remedy = "The default of 257 is accurate, and sweeps refine hard rows by themselves."
    types, dtype = check_count("types", options.types, 2, MOST_TYPES, remedy), options.dtype
    with suppress(TypeError):
        dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    check_choice("dtype", dtype, TOLERANCES)
    return Options(menus=bool(options.menus), types=types, dtype=dtype)


def check_rows(rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"This sweep has {rows:,} rows, and the limit is {MOST_ROWS:,}. Use fewer values for "
            "each parameter, or sample the ranges: samples=1000000 with NAME=FROM:TO."
        )


def check_file(path: Path, size: int, kind: str) -> None:
    if size > MOST_FILE_BYTES[kind]:
        raise InputError(
            f"{path} takes {size / 2**20:,.0f} MiB, and the limit for a {kind} is "
            f"{MOST_FILE_BYTES[kind] / 2**20:,.0f} MiB. Split it, save it as Parquet, or describe "
            "the settings by ranges."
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
