"""Allocating large arrays without fetching their memory from the operating system again and again.

The system clears every page that it hands out, which takes as long as writing a menu to it. So a
few buffers of the size that a part's menus take are kept for reuse once nothing refers to them.
"""

import math
import weakref
from collections import deque

import numpy as np
from numpy.typing import DTypeLike

_ALIGNMENT = 64
"""JAX uses an array on a CPU without copying it if its address is a multiple of this."""
_LEAST_REUSED_BYTES = 2**24
"""A smaller array gets no spare buffer, since the C library reuses such memory by itself."""
_BUFFER_BYTES = 40 * 2**20
"""The size of every spare buffer, so that any of them serves any array that fits."""
_spare: deque[np.ndarray] = deque(maxlen=4)
"""The buffers that no array uses any more."""


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array that JAX can use on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    is_reused = _LEAST_REUSED_BYTES <= size + _ALIGNMENT <= _BUFFER_BYTES
    buffer = _borrow_buffer() if is_reused else np.empty(size + _ALIGNMENT, np.uint8)
    address = buffer.__array_interface__["data"][0]
    start = -address % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def _borrow_buffer() -> np.ndarray:
    """Return a buffer of bytes that becomes spare again when the last view of it is gone."""
    try:
        buffer = _spare.pop()
    except IndexError:
        buffer = np.empty(_BUFFER_BYTES, np.uint8)
    # NumPy lets a view of a view refer to the first array. A memoryview in between stops that, so
    # every view keeps `borrowed` alive.
    borrowed = np.frombuffer(buffer.data, np.uint8)
    give_back = weakref.finalize(borrowed, _spare.append, buffer)
    give_back.atexit = False  # on exit, the array may still be in use
    return borrowed
