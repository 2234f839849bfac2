"""How many rows a kernel takes at once. Each shape is compiled anew, so there are few."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcontract.batch.block import Options
from jaxcontract.batch.kernels import Chunk
from jaxcontract.errors import JobError
from jaxcontract.model.terms import DEFAULT_TYPES

FEW_ROWS = 512
"""Up to this many rows, a kernel that is quick to compile is the sooner done."""

_LIGHT_ROWS, _LIGHT_BLOCKS = 32, 4
_MARCH_ROWS, _GENERAL_ROWS = 520, 512
"""A block's arrays stay in a processor's cache. The march has so many that, were their length a
power of two, they would evict each other."""
_PROFIT_BLOCKS = 4
_LEAST_DEVICE_ROWS, _MOST_DEVICE_ROWS = 1024, 2**16
_LIVE_ARRAYS = 64
"""A generous count of the arrays of a chunk's size that a kernel holds at once."""


class Chunks:
    """The shapes for some devices. The choice follows from a count of rows, never from a clock."""

    def __init__(self, options: Options, devices: Sequence[Any], threads: int) -> None:
        self._devices, self._is_cpu = devices, devices[0].platform == "cpu"
        self._points = max(options.types * options.menus, DEFAULT_TYPES)
        self._has_menus = options.menus
        self.most_rows = _MOST_DEVICE_ROWS
        """The most that a device gets at once."""
        if not self._is_cpu:
            memory = (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
            row_bytes = _LIVE_ARRAYS * self._points * np.dtype(options.dtype).itemsize
            fitting = max(memory // (threads * row_bytes), 1)
            self.most_rows = min(1 << (fitting.bit_length() - 1), _MOST_DEVICE_ROWS)

    def for_markets(self, rows: int) -> Chunk:
        """For the stages that work on one point a row."""
        if not self._is_cpu:
            return self._for_accelerator(rows)
        size = _LIGHT_ROWS * _LIGHT_BLOCKS if rows <= FEW_ROWS else _MARCH_ROWS * _PROFIT_BLOCKS
        return Chunk(min(size, self.most_rows), 1, self._devices, rows <= FEW_ROWS)

    def for_solving(self, rows: int, *, is_march: bool) -> Chunk:
        if not self._is_cpu:
            return self._for_accelerator(rows)
        is_light = rows <= FEW_ROWS
        size = _LIGHT_ROWS if is_light else _MARCH_ROWS if is_march else _GENERAL_ROWS
        size = max(min(size * DEFAULT_TYPES // self._points, self.most_rows), 1)
        blocks = 1 if self._has_menus or is_light or len(self._devices) > 1 else _PROFIT_BLOCKS
        return Chunk(size, min(blocks, self.most_rows // size), self._devices, is_light)

    def shrink(self, chunk: Chunk, error: Exception) -> None:
        """Halve the chunks, after one did not fit."""
        rows = chunk.block_rows * chunk.blocks
        if rows == 1:
            raise JobError(
                "The device has too little memory for a single row. Ask for fewer types, or free "
                "the device from other programs."
            ) from error
        self.most_rows = min(self.most_rows, rows // 2)

    def _for_accelerator(self, rows: int) -> Chunk:
        size = self.most_rows
        while size // 8 >= max(-(-rows // len(self._devices)), _LEAST_DEVICE_ROWS):
            size //= 8
        return Chunk(size, 1, self._devices, is_light=False)
