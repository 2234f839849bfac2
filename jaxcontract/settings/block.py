"""What passes to the engine and on to the store: rows of settings, and room for their answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.terms import MENUS, OUTPUTS
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS, words_with
from jaxcontract.system.memory import aligned_empty

if TYPE_CHECKING:
    import pyarrow as pa

BLOCK_ROWS = 2**16
"""The most that a sweep puts in one: enough to hide its fixed cost, and little to lose."""


@dataclass(frozen=True, kw_only=True)
class Block:
    """Consecutive rows of settings, with defaults filled in.

    An array has shape (rows,), or () where every row has the same value.
    """

    rows: int
    start: int = 0
    """The number of the first, in a sweep of `sweep_rows`."""
    sweep_rows: int = 0
    numbers: Mapping[str, NDArray[np.float64]]
    """Every numeric parameter. NaN stands for an empty cell, or a bound left to its default."""
    words: Mapping[str, NDArray[np.integer]]
    """Every word parameter, as places among its `choices`."""
    labels: Mapping[str, "pa.Array"] = field(default_factory=dict)
    demands: Mapping[str, OwnDemand] = field(default_factory=dict)
    """The user's own, by the words that name them."""
    may_decline: bool = False
    """Whether its price lists may price types out."""
    is_at_types: bool = False
    """Whether its menus are for discrete types themselves, and not for even ones."""
    rounding: float = 0.0
    """How far a narrower type may have moved a ratio of its prices."""

    @property
    def choices(self) -> Mapping[str, tuple[str, ...]]:
        return words_with(self.demands)


Outputs = dict[str, np.ndarray]


def allocate(rows: int, options: Options) -> Outputs:
    """Uninitialised room for the engine's answers: `OUTPUTS`, `BOUNDS` as used, status codes,
    and `MENUS` if they were asked for."""
    outputs: Outputs = {name: np.empty(rows, options.dtype) for name in OUTPUTS}
    outputs |= {name: np.empty(rows) for name in BOUNDS}
    outputs["status"] = np.empty(rows, np.int8)
    if options.menus:
        outputs |= {name: aligned_empty((rows, options.types), options.dtype) for name in MENUS}
    return outputs
