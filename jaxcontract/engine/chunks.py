"""How many rows a kernel takes at once. Each shape is compiled anew, so there are few."""

from collections.abc import Sequence

import numpy as np
from jax import Device

from jaxcontract.analysis.finite.policy import PriceList
from jaxcontract.engine.compiler import Tier
from jaxcontract.engine.kernels import Chunk
from jaxcontract.model.march.policy import March
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.terms import DEFAULT_TYPES
from jaxcontract.settings.options import Options
from jaxcontract.system.errors import JobError

FEW_ROWS = 512
"""Up to this many rows, a kernel that is quick to compile is the sooner done."""

_LIGHT_ROWS, _MARKET_ROWS, _GENERAL_ROWS = 32, 2080, 512
_MARCH_ROWS, _MARCH_MENU_ROWS = 520, 1032
"""A tile's arrays stay near the processor. The march has so many that, were their length a power
of two, they would evict each other."""
_LIST_ROWS, _LIST_WEIGHT = 8, 16
"""On a GPU, the tables of one item take about as much memory as so many menus."""
_CHUNK_ROWS = 33_280
"""Enough for a call to take far longer than the Python round it."""
_LEAST_DEVICE_ROWS, _MOST_DEVICE_ROWS = 1024, 2**16
_LIVE_ARRAYS = 64
"""A generous count of the arrays of a chunk's size that a kernel holds at once."""


class Chunks:
    """The shapes for some devices. The choice follows from a count of rows, never from a clock."""

    def __init__(self, options: Options, devices: Sequence[Device], threads: int) -> None:
        self._devices, self._is_cpu = devices, devices[0].platform == "cpu"
        self._points = max(options.types * options.menus, DEFAULT_TYPES)
        self._has_menus, self._threads = options.menus, threads
        self.most_rows = _MOST_DEVICE_ROWS
        """The most that a device gets at once."""
        if not self._is_cpu:
            memory = (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
            row_bytes = _LIVE_ARRAYS * self._points * np.dtype(options.dtype).itemsize
            fitting = max(memory // (threads * row_bytes), 1)
            self.most_rows = min(1 << (fitting.bit_length() - 1), _MOST_DEVICE_ROWS)

    def for_markets(self, rows: int) -> Chunk:
        """For the stages that work on one point a row."""
        size = _LIGHT_ROWS if rows <= FEW_ROWS else _MARKET_ROWS
        return self._chunk(rows, size, _CHUNK_ROWS, Tier.FLAT)

    def for_solving(self, rows: int, rule: Rule) -> Chunk:
        if isinstance(rule, PriceList):
            # Even a few searches take longer than the better compiler does.
            size = _LIST_ROWS if self._is_cpu else self.most_rows // (_LIST_WEIGHT * rule.room)
            return Chunk(max(min(size, self.most_rows), 1), 1, self._devices, Tier.FULL)
        is_march = isinstance(rule, March)
        march_rows = _MARCH_MENU_ROWS if self._has_menus else _MARCH_ROWS
        size = _LIGHT_ROWS if rows <= FEW_ROWS else march_rows if is_march else _GENERAL_ROWS
        tier = Tier.FLAT if is_march else Tier.FULL
        if not self._has_menus:
            return self._chunk(rows, size, _CHUNK_ROWS, tier)
        return self._chunk(rows, max(size * DEFAULT_TYPES // self._points, 1), 1, tier)

    def rows_for_each(self, chunk: Chunk, rows: int) -> int:
        """The rows of one call, so that every thread gets an equal share in whole tiles."""
        tiles, most = -(-rows // chunk.tile_rows), chunk.shape(1)[0]
        calls = self._threads * -(-tiles // (most * self._threads))
        return chunk.tile_rows * (most if len(self._devices) > 1 else -(-tiles // calls))

    def shrink(self, chunk: Chunk, error: Exception) -> None:
        """Halve the chunks, after one did not fit."""
        rows = chunk.tile_rows * chunk.tiles
        if rows == 1:
            raise JobError(
                "The device has too little memory for a single row. Ask for fewer types, or free "
                "the device from other programs."
            ) from error
        self.most_rows = min(self.most_rows, rows // 2)

    def _chunk(self, rows: int, tile_rows: int, chunk_rows: int, tier: Tier) -> Chunk:
        if not self._is_cpu:
            size = self.most_rows
            while size // 8 >= max(-(-rows // len(self._devices)), _LEAST_DEVICE_ROWS):
                size //= 8
            return Chunk(size, 1, self._devices, Tier.FULL)
        size = min(tile_rows, self.most_rows)
        if rows <= FEW_ROWS:
            return Chunk(size, 1, self._devices, Tier.LIGHT)
        tiles = min(chunk_rows, self.most_rows) // size if len(self._devices) == 1 else 1
        return Chunk(size, max(tiles, 1), self._devices, tier)
