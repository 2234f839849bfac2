"""The model's vocabulary: prices, risks, policies, statuses and tolerances. Imports no JAX."""

from enum import IntEnum
from typing import NamedTuple

PRICES = {"r": 1.0, "s": 0.8, "w": 0.5, "c": 0.2, "min_profit": 0.0}
"""Each price with its default."""

# The first of each is the default.
RISKS = ("db", "wsd")
POLICIES = ("contract", "cutoff_contract", "centralized", "symmetric", "no_sharing")

FINITE_MENU, ITEMS = "finite_menu", "items"
"""A further policy of sweeps, and the parameter that only such sweeps have."""

CONTRACTS = ("contract", "cutoff_contract")
"""The policies under which a device chooses its item."""
ASSIGNING_POLICIES = tuple(each for each in POLICIES if each not in CONTRACTS)
"""The policies under which a device is given its reservation."""

POOLING_RULES = ("published", "cash")

DEFAULT_TYPES = 257
MOST_TYPES = 2**20 + 1
MOST_ITEMS = 32
SEARCH_TOLERANCE = 1e-3
"""The share of the best profit by which a price list may fall short."""

SIMULATION_SIZES = {
    "periods": (20_000, 2, 10**9),
    "accesses": (8, 1, 1000),
    "devices": (1, 1, 10_000),
}
"""Each size's default, least and most."""

PROFITS = ("db_profit", "wsd_profit", "network_profit")
OUTPUTS = (*PROFITS, "mean_reservation", "cutoff", "error_estimate")
"""The numeric results of each row. `status` follows them."""
MENUS = ("reservation", "fee")
"""The results of each type."""
BY_ITEM = (*MENUS, "lowest_type", "highest_type", "share")
"""What is known of each item of a price list."""
ITEM_COLUMNS = {name: f"item_{name}" if name in MENUS else name for name in BY_ITEM}
"""Their names among a solver's answers, where those of a type's own item stand too."""


class Status(IntEnum):
    """How a row ended. Arrays hold these codes, and tables the name in lower case.

    Example:
        >>> print(jc.Status(1), jc.Status["ok"] == 0)
        invalid_prices True
    """

    OK = 0
    INVALID_PRICES = 1
    INVALID_DEMAND = 2
    NOT_CONVERGED = 3
    INACCURATE = 4

    # The spellings that results use.
    ok = OK
    invalid_prices = INVALID_PRICES
    invalid_demand = INVALID_DEMAND
    not_converged = NOT_CONVERGED
    inaccurate = INACCURATE

    def __str__(self) -> str:
        return self.name.lower()


INVALID = (Status.INVALID_PRICES, Status.INVALID_DEMAND)
"""The statuses of rows outside the model."""

ADVICE = {
    Status.INVALID_PRICES: "prices must be finite, with r >= s > w > c > 0",
    Status.INVALID_DEMAND: (
        "demand parameters must be finite and in their family's range, such as 0 <= low < high, df "
        "from 0.1 to 1e6 (users from 0.05 to 5e5), and positive std, scale, power, noise and beta"
    ),
    Status.NOT_CONVERGED: (
        "the solver found no root; do not use these rows, and look for extreme ratios among "
        "their prices or demand sizes"
    ),
    Status.INACCURATE: (
        "the tolerance was missed by the amount in error_estimate; use float64, more types, or "
        "bounds closer to the demand"
    ),
}
"""What a user can do about each status other than `ok`."""


class Tolerance(NamedTuple):
    """What `ok` promises, with K° the centralized reservation of the highest type."""

    reservation: float
    """As a share of K°."""
    money: float
    """For fees and profits, as a share of r·K°."""


TOLERANCES = {"float64": Tolerance(1e-8, 1e-7), "float32": Tolerance(1e-4, 1e-4)}
OWN_TOLERANCE = 1e-4
"""For the profits under demand of one's own, as a share of r·K°."""
