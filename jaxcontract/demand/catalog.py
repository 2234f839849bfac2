"""The list of demand families and their parameters. Imports no JAX.

A field `std` of a scheduled family is the sweep parameter `scheduled_std`, and so on.
"""

from collections.abc import Mapping
from enum import Enum
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from jaxcontract.demand.family import Demand


class NoDefault(Enum):
    """Why a field has no fixed default."""

    REQUIRED = "required"
    DERIVED = "derived"
    """A bound that follows from the other fields when it is left out or empty."""


REQUIRED, DERIVED = NoDefault.REQUIRED, NoDefault.DERIVED


class Family(NamedTuple):
    """Where a family's class lives in this package, and each field's default."""

    path: str
    fields: Mapping[str, float | NoDefault]

    @property
    def defaults(self) -> dict[str, Any]:
        """Those of the class, in which a derived bound is None."""
        return {name: None if each is DERIVED else each for name, each in self.fields.items()}

    @property
    def derived_bounds(self) -> list[str]:
        """The bounds that follow from the other fields when they are left empty, low first."""
        return [name for name in ("low", "high") if self.fields.get(name) is DERIVED]

    def default_bound(self, name: str, fields: Mapping[str, Any]) -> Any:
        """The value that the bound `name` takes if it is left empty. This imports JAX.

        `fields` holds all of the family's fields. The default of `high` may depend on `low`.
        """
        demand: Any = self.load()(**{**fields, name: None})
        low, high = demand.bounds()
        return low if name == "low" else high

    def load(self) -> "type[Demand]":
        """The family's class. This imports JAX."""
        module, name = self.path.split(".")
        return getattr(import_module(f"{__package__}.{module}"), name)


# The first family of each kind is the default.
FAMILIES: Mapping[str, Mapping[str, Family]] = {
    "scheduled": {
        "normal": Family(
            "truncated_normal.TruncatedNormal",
            {"mean": 30.0, "std": 8.0, "low": DERIVED, "high": DERIVED},
        ),
        "uniform": Family("uniform.Uniform", {"low": REQUIRED, "high": REQUIRED}),
        "exponential": Family(
            "exponential.Exponential", {"scale": REQUIRED, "low": DERIVED, "high": DERIVED}
        ),
    },
    "bursty": {
        "chi_square": Family("chi_square.ChiSquare", {"df": 30.0, "scale": 1.0}),
        "normal": Family("censored_normal.CensoredNormal", {"mean": REQUIRED, "std": REQUIRED}),
        "rayleigh": Family(
            "rayleigh.Rayleigh", dict.fromkeys(("users", "power", "noise", "beta"), REQUIRED)
        ),
    },
}
