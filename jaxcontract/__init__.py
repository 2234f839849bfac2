"""Capacity reservation contracts, solved in bulk with JAX.

Names load on first use, so that importing the package is instant and changes no JAX setting.
"""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcontract._version import __version__

if TYPE_CHECKING:
    from jaxcontract.batch.results import Results as Results
    from jaxcontract.batch.results import open_results as open_results
    from jaxcontract.batch.sweep import sweep as sweep
    from jaxcontract.demand.censored_normal import CensoredNormal as CensoredNormal
    from jaxcontract.demand.chi_square import ChiSquare as ChiSquare
    from jaxcontract.demand.exponential import Exponential as Exponential
    from jaxcontract.demand.rayleigh import Rayleigh as Rayleigh
    from jaxcontract.demand.truncated_normal import TruncatedNormal as TruncatedNormal
    from jaxcontract.demand.uniform import Uniform as Uniform
    from jaxcontract.errors import InputError as InputError
    from jaxcontract.errors import JaxcontractError as JaxcontractError
    from jaxcontract.errors import JobError as JobError
    from jaxcontract.model.finite_menu import FiniteMenu as FiniteMenu
    from jaxcontract.model.finite_menu import finite_menu as finite_menu
    from jaxcontract.model.market import Market as Market
    from jaxcontract.model.pool import Pool as Pool
    from jaxcontract.model.pool import pool as pool
    from jaxcontract.model.simulate import Simulation as Simulation
    from jaxcontract.model.simulate import simulate as simulate
    from jaxcontract.model.solution import Item as Item
    from jaxcontract.model.solution import Solution as Solution
    from jaxcontract.model.solve import item as item
    from jaxcontract.model.solve import solve as solve
    from jaxcontract.model.terms import Status as Status
    from jaxcontract.model.verify import Verification as Verification
    from jaxcontract.model.verify import verify as verify
    from jaxcontract.plots.results import plot as plot

_IMPORTED_AT = time.time()
"""Source that is newer than this may not be what is running."""

_EXPORTS = {
    "batch.results": ("Results", "open_results"),
    "batch.sweep": ("sweep",),
    "demand.censored_normal": ("CensoredNormal",),
    "demand.chi_square": ("ChiSquare",),
    "demand.exponential": ("Exponential",),
    "demand.rayleigh": ("Rayleigh",),
    "demand.truncated_normal": ("TruncatedNormal",),
    "demand.uniform": ("Uniform",),
    "errors": ("InputError", "JaxcontractError", "JobError"),
    "model.finite_menu": ("FiniteMenu", "finite_menu"),
    "model.market": ("Market",),
    "model.pool": ("Pool", "pool"),
    "model.simulate": ("Simulation", "simulate"),
    "model.solution": ("Item", "Solution"),
    "model.solve": ("item", "solve"),
    "model.terms": ("Status",),
    "model.verify": ("Verification", "verify"),
    "plots.results": ("plot",),
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = ["__version__", *sorted(_MODULES)]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # so that type checkers still report a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
        return value
