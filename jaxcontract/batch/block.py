"""What passes between the readers of settings, the engine and the store. Imports no JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.model.terms import DEFAULT_TYPES, OUTPUTS, POLICIES, RISKS

WORDS: Mapping[str, tuple[str, ...]] = {
    "risk": RISKS,
    "policy": POLICIES,
    **{f"{kind}_family": tuple(families) for kind, families in FAMILIES.items()},
}
"""The parameters that are words, with their choices. The first choice is the default."""


@dataclass(frozen=True, kw_only=True)
class Block:
    """Consecutive rows of settings, with defaults filled in.

    An array has shape (rows,), or () where every row has the same value.
    """

    rows: int
    sweep_rows: int = 0
    """Those of the whole sweep, if this is part of one."""
    numbers: Mapping[str, NDArray[np.float64]]
    """Every numeric parameter. NaN stands for an empty cell, or a bound left to its default."""
    words: Mapping[str, NDArray[np.int8]]
    """Every word parameter, as positions in `WORDS[name]`."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that change what a sweep computes."""

    menus: bool = False
    types: int = DEFAULT_TYPES
    dtype: str = "float64"


BOUNDS = ("scheduled_low", "scheduled_high")
MENUS = ("reservation", "fee")

Outputs = dict[str, NDArray[Any]]


def allocate(rows: int, options: Options) -> Outputs:
    """Uninitialised room for the engine's answers: `OUTPUTS`, `BOUNDS` as used, status codes,
    and `MENUS` if they were asked for."""
    outputs: Outputs = {name: np.empty(rows, options.dtype) for name in OUTPUTS}
    outputs |= {name: np.empty(rows) for name in BOUNDS}
    outputs["status"] = np.empty(rows, np.int8)
    if options.menus:
        outputs |= {name: np.empty((rows, options.types), options.dtype) for name in MENUS}
    return outputs
