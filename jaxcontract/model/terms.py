"""The model's vocabulary: prices, risks, policies, statuses and tolerances. Imports no JAX."""

from enum import IntEnum
from typing import NamedTuple

PRICES = {"r": 1.0, "s": 0.8, "w": 0.5, "c": 0.2, "min_profit": 0.0}
"""The default of each price, and of the least profit that a device accepts."""

RISKS = ("db", "wsd")
"""The parties that may pay for capacity that goes unused. The first is the default."""
POLICIES = ("contract", "cutoff_contract", "centralized", "symmetric", "no_sharing")
"""The policies that `solve` takes. The first is the default."""

FINITE_MENU = "finite_menu"
"""A further policy that only sweeps take, which finds the best price list."""
ITEMS = "items"
"""The parameter of a sweep that says how many items a price list may have."""

CONTRACTS = ("contract", "cutoff_contract")
"""The policies under which a device chooses its item."""
ASSIGNING_POLICIES = tuple(each for each in POLICIES if each not in CONTRACTS)
"""The policies under which a device is given its reservation."""

POOLING_RULES = ("published", "cash")
"""The rules by which a database may pool several devices' reservations: the paper's, and ours."""

DEFAULT_TYPES = 257
"""The number of types at which a menu is reported, unless the user chooses another."""
MOST_TYPES = 2**20 + 1
"""The most types at which a menu can be reported."""
MOST_ITEMS = 32
"""The most items that a search for a price list may be asked for."""
SEARCH_TOLERANCE = 1e-3
"""The share of the best profit by which a price list may fall short."""

SIMULATION_SIZES = {
    "periods": (20_000, 2, 10**9),
    "accesses": (8, 1, 1000),
    "devices": (1, 1, 10_000),
}
"""The default, the least and the greatest value of each argument that sizes a simulation."""

PROFITS = ("db_profit", "wsd_profit", "network_profit")
"""The names of the expected profits of the database, of the device, and of both together."""
OUTPUTS = (*PROFITS, "mean_reservation", "cutoff", "error_estimate")
"""The names of the results that are one real number for each market."""
MENU_FIELDS = ("reservation", "fee")
"""The names of the results that have a number for each type."""
BY_ITEM = (*MENU_FIELDS, "lowest_type", "highest_type", "share")
"""The names of the results that have a number for each item of a price list."""
ITEM_COLUMNS = {name: f"item_{name}" if name in MENU_FIELDS else name for name in BY_ITEM}
"""The key under which a solver returns each result of `BY_ITEM`. An item's reservation and fee get
a prefix, because the plain names are taken by the reservation and fee of each type."""


class Status(IntEnum):
    """How the solving of a row ended. Arrays hold the codes, and tables the names in lower case.

    Example:
        >>> print(jc.Status(1), jc.Status["ok"] == 0)
        invalid_prices True
    """

    OK = 0
    """The estimated errors are within the tolerances."""
    INVALID_PRICES = 1
    """The prices are not finite, or not in the order r ≥ s > w > c > 0. The answers are NaN."""
    INVALID_DEMAND = 2
    """A parameter of demand is not finite, or outside its family's range. The answers are NaN."""
    NOT_CONVERGED = 3
    """The solver found no root, as when a number overflows. The answers must not be used."""
    INACCURATE = 4
    """The estimated errors exceed the tolerances. The answers are from the solver's last attempt,
    and may be infinite or NaN if they overflow. All are NaN if a sweep in float32 cannot hold the
    market, because rounding makes it invalid."""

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
    """The largest errors that a row with the status `ok` may have."""

    reservation: float
    """The error of a reservation, as a share of K°, the highest type's centralized reservation."""
    money: float
    """The error of a fee or a profit, as a share of r·K°."""


TOLERANCES = {"float64": Tolerance(1e-8, 1e-7), "float32": Tolerance(1e-4, 1e-4)}
"""The tolerances of each precision."""
OWN_TOLERANCE = 1e-4
"""The largest error of an `ok` row's profits under demand of one's own, as a share of r·K°."""
