"""Capacity reservation contracts, solved in bulk with JAX.

A broker, called the *database* (`db`), reserves spectrum for a *white space device* (`wsd`) that
knows its own demand better than the broker does. The package finds the menu of (reservation, fee)
items that is best for the broker. To read the code, begin with the docstrings of these folders:

    model/      The symbols, the profits, and the solvers of one batch of markets.
    lists/      Price lists of a few items, and demand of one's own.
    engine/     How a sweep's rows reach those solvers, on all cores or GPUs.
    api/        The public functions on markets, which choose among the three above.

The public names are listed in `__init__.pyi`. They load on first use, so that importing the package
is instant and changes no JAX setting.
"""

import time

import lazy_loader

_IMPORTED_AT = time.time()
"""Source that is newer than this may not be what is running."""

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
