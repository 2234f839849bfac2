"""Room for large arrays, without fetching it from the operating system again and again.

The system clears every page that it hands out, which takes as long as writing a menu to it. So a
few blocks of the size that a part's menus take are kept once nothing refers to them.
"""

import math
import weakref
from collections import deque
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

_ALIGNMENT = 64
_LEAST_SPARE_BYTES, _MOST_SPARE_BYTES = 2**24, 40 * 2**20
"""The arrays that get such a block. The C library reuses smaller ones by itself."""
_spare: deque[np.ndarray] = deque(maxlen=4)
"""Blocks that no array uses any more. All have the largest size, so any serves any array."""


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised array that JAX can use on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    is_reused = _LEAST_SPARE_BYTES <= size + _ALIGNMENT <= _MOST_SPARE_BYTES
    room = _borrowed() if is_reused else np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.__array_interface__["data"][0] % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


def _borrowed() -> np.ndarray:
    """A block that becomes spare again when the last view of it is gone."""
    block = None
    with suppress(IndexError):
        block = _spare.pop()
    if block is None:
        block = np.empty(_MOST_SPARE_BYTES, np.uint8)
    # NumPy lets a view of a view refer to the first array. A memoryview in between stops that.
    borrowed = np.frombuffer(block.data, np.uint8)
    # By default this would also be called on exit, while the array may still be in use.
    weakref.finalize(borrowed, _spare.append, block).atexit = False
    return borrowed
