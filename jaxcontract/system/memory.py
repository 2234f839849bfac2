"""Room for large arrays, without fetching it from the operating system again and again.

The system clears every page that it hands out, which takes as long as writing a menu to it. The C
library reuses blocks of up to 32 MB by itself, but the menus of one part are just beyond that.
"""

import math
import weakref
from collections import deque
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

_ALIGNMENT = 64
_LEAST_SPARE_BYTES, _MOST_SPARE_BYTES = 2**24, 40 * 2**20
_spare: deque[np.ndarray] = deque(maxlen=4)
"""Blocks that no array uses any more. Each has `_MOST_SPARE_BYTES`, touched or not."""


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
    weakref.finalize(borrowed, _spare.append, block)
    return borrowed
