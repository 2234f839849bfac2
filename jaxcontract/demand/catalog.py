"""The list of demand families and their parameters. Imports no JAX.

Settings, result columns and plots all take their demand parameters from `FAMILIES`. A parameter is
named after the kind of demand and the field: `std` of a scheduled family is `scheduled_std`.
"""

from collections.abc import Mapping
from enum import Enum
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from jaxcontract.demand.family import Demand


class NoDefault(Enum):
    """The reason why a family's field has no fixed number as its default."""

    REQUIRED = "required"
    """The user must give the field."""
    DERIVED = "derived"
    """The field is a bound that follows from the other fields when it is left out or empty."""


REQUIRED, DERIVED = NoDefault.REQUIRED, NoDefault.DERIVED


class Family(NamedTuple):
    """The catalog's entry for one demand family, which describes its class without importing it."""

    path: str
    """The module within `jaxcontract.demand` and the class in it, such as "uniform.Uniform"."""
    fields: Mapping[str, float | NoDefault]
    """Each field of the class by name, with its default or the reason why it has none."""

    @property
    def defaults(self) -> dict[str, Any]:
        """Each field's default as the class declares it, which is None for a derived bound."""
        return {name: None if each is DERIVED else each for name, each in self.fields.items()}

    @property
    def derived_bounds(self) -> list[str]:
        """The bounds that follow from the other fields when they are left empty, low first."""
        return [name for name in ("low", "high") if self.fields.get(name) is DERIVED]

    def default_bound(self, name: str, fields: Mapping[str, Any]) -> Any:
        """Return the value that the bound `name` takes if it is left empty. This imports JAX.

        `fields` holds all of the family's fields. The default of `high` may depend on `low`.
        """
        demand: Any = self.load()(**{**fields, name: None})
        low, high = demand.bounds()
        return low if name == "low" else high

    def load(self) -> "type[Demand]":
        """Import and return the family's class. This imports JAX."""
        module, name = self.path.split(".")
        return getattr(import_module(f"{__package__}.{module}"), name)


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
"""The families of each kind of demand, by the word that selects them. The first is the default."""
