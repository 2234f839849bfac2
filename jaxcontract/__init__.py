"""Capacity reservation contracts, solved in bulk with JAX.

The public names are listed in `__init__.pyi`. They load on first use, so that importing the package
is instant and changes no JAX setting.
"""

import time

import lazy_loader

_IMPORTED_AT = time.time()
"""Source that is newer than this may not be what is running."""

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
