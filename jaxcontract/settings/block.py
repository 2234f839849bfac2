"""The engine's input and output: a block of settings, and the arrays that take its answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.terms import MENU_FIELDS, OUTPUTS
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS, words_with
from jaxcontract.system.memory import aligned_empty

if TYPE_CHECKING:
    import pyarrow as pa

BLOCK_ROWS = 2**16
"""The most rows in a block of a sweep: enough to hide its fixed cost, and little work to lose."""


@dataclass(frozen=True, kw_only=True)
class Block:
    """Consecutive rows of settings, with defaults filled in.

    An array has shape (rows,), or () where every row has the same value.
    """

    rows: int
    """The number of rows in the block."""
    start: int = 0
    """The number of the block's first row within its sweep."""
    sweep_rows: int = 0
    """The number of rows in the whole sweep, or 0 if the block is not part of one."""
    numbers: Mapping[str, NDArray[np.float64]]
    """Every numeric parameter by name.

    NaN stands for an empty cell, a bound that is to be derived, or a field of another family.
    """
    words: Mapping[str, NDArray[np.integer]]
    """Every word parameter by name, as positions among its `choices`."""
    labels: Mapping[str, "pa.Array"] = field(default_factory=dict)
    """The columns that are only carried into the results, by name."""
    demands: Mapping[str, OwnDemand] = field(default_factory=dict)
    """The user's own demands, by the words that name them as families."""
    may_decline: bool = False
    """Whether the price lists of `finite_menu` may leave some types without an item."""
    is_at_types: bool = False
    """Whether menus are wanted at the types of a discrete demand, and not on an even grid."""
    rounding: float = 0.0
    """How far rounding in the caller's precision may have moved a ratio of two prices."""

    @property
    def choices(self) -> Mapping[str, tuple[str, ...]]:
        """The words that the codes of each word parameter stand for."""
        return words_with(self.demands)


Outputs = dict[str, np.ndarray]
"""The engine's answers by name. The first axis of each array runs over the rows of a block."""


def allocate(rows: int, options: Options) -> Outputs:
    """Make uninitialised arrays for the engine's answers to so many rows.

    There is one for each of `OUTPUTS`, for the `BOUNDS` that were used and for the status code, and
    one for each of `MENU_FIELDS` if the options ask for menus.
    """
    outputs: Outputs = {name: np.empty(rows, options.dtype) for name in OUTPUTS}
    outputs |= {name: np.empty(rows) for name in BOUNDS}
    outputs["status"] = np.empty(rows, np.int8)
    if options.menus:
        outputs |= {
            name: aligned_empty((rows, options.types), options.dtype) for name in MENU_FIELDS
        }
    return outputs
