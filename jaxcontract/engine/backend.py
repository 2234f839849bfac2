"""All that differs between a CPU and a GPU: the shapes of kernels, and how they are kept busy.

Each shape is compiled anew, so there are few. Kernels of different tiers round differently, so a
shape follows from a count of rows, and never from a clock, a queue or the cache.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jax import Device

from jaxcontract.analysis.finite.policy import PriceList
from jaxcontract.engine.compiler import Tier
from jaxcontract.engine.devices import check_float64, local_devices
from jaxcontract.model.march.policy import March
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.terms import DEFAULT_TYPES
from jaxcontract.settings.options import Options
from jaxcontract.system.machine import usable_cores

FEW_ROWS, MANY_ROWS, _MANY_LISTS = 512, 4096, 128
"""Up to few rows, the kernel that is quickest to compile is the soonest done. Only from many on
does the best code, which runs twice as fast, come near to repaying its compiler."""

_LIGHT_ROWS, _MARKET_ROWS, _LIST_ROWS = 32, 2080, 8
_MARCH_ROWS, _MARCH_MENU_ROWS, _GENERAL_ROWS = 520, 264, 344
"""A tile's arrays stay near the processor. Were their length a power of two, they would evict each
other."""
_CHUNK_ROWS, _MENU_CHUNK_ROWS = 16_384, 8320
"""Enough for the rows that a pass leaves over to fill most of a tile."""
_CALL_ROWS = 2048
"""Of costly rows: enough to take far longer than the Python around a call, and few enough to leave
other threads a share of the chunk."""

_LEAST_DEVICE_ROWS, _MOST_DEVICE_ROWS = 1024, 2**16
_LIVE_ARRAYS = 64
"""A generous count of the arrays of a call's size that a kernel holds at once."""
_LIST_WEIGHT = 16
"""On a GPU, the tables of one item take about as much memory as so many menus."""


class Shape(NamedTuple):
    """What a kernel is compiled for."""

    tile_rows: int
    """The rows that go through the arithmetic together."""
    tiles: int
    """On each device. A kernel works through them in turn, and skips those that are all padding."""
    tier: Tier

    @property
    def rows(self) -> int:
        """The rows of one call, on each device."""
        return self.tile_rows * self.tiles

    def halved(self) -> "Shape":
        if self.tiles > 1:
            return self._replace(tiles=self.tiles // 2)
        return self._replace(tile_rows=self.tile_rows // 2)


class Backend(Protocol):
    """A `load` is how many rows of their kind a whole block of the sweep has."""

    @property
    def devices(self) -> tuple[Device, ...]: ...

    @property
    def threads(self) -> int:
        """How many chunks are under way at once."""

    def describe(self) -> str: ...

    def chunk_rows(self, rule: Rule, load: int) -> int:
        """The most rows in a chunk whose first pass has this rule."""

    def market_shape(self, rows: int) -> Shape:
        """For the stages that work on one point a row, in chunks of so many rows."""

    def solver_shape(self, rule: Rule, load: int) -> Shape: ...


def choose_backend(
    options: Options, cores: int | None = None, most: int | None = None, device: str | None = None
) -> Backend:
    """For the local devices of a kind, or the first `most` of them. A CPU uses `cores`, or all."""
    devices = local_devices(device)[:most]
    if devices[0].platform == "cpu":
        return Processors(devices, options, cores or usable_cores())
    check_float64(devices[0])
    return Cards(devices, options, (devices[0].memory_stats() or {}).get("bytes_limit", 2**32))


@dataclass(frozen=True)
class Processors:
    """Each core takes chunks of its own, in tiles that fit its cache."""

    devices: tuple[Device, ...]
    options: Options
    cores: int

    @property
    def threads(self) -> int:
        # XLA runs kernels on threads of its own. These keep them fed while others copy results.
        return 2 * self.cores

    def describe(self) -> str:
        return f"{_counted(self.devices)} ({self.cores} thread{'s' * (self.cores > 1)})"

    def chunk_rows(self, rule: Rule, load: int) -> int:
        tile_rows, _, tier = self.solver_shape(rule, load)
        if isinstance(rule, PriceList):
            return tile_rows * len(self.devices)
        if tier is Tier.LIGHT:
            return 4 * tile_rows
        if not self.options.menus:
            return _CHUNK_ROWS
        return self._for_menus(_MENU_CHUNK_ROWS)

    def market_shape(self, rows: int) -> Shape:
        if rows <= FEW_ROWS:
            return Shape(_LIGHT_ROWS, 1, Tier.LIGHT)
        return self._in_tiles(_CHUNK_ROWS, _MARKET_ROWS, Tier.FLAT)

    def solver_shape(self, rule: Rule, load: int) -> Shape:
        if isinstance(rule, PriceList):
            return Shape(_LIST_ROWS, 1, Tier.FULL if load >= _MANY_LISTS else Tier.FLAT)
        load = load * _points(self.options) // DEFAULT_TYPES  # a long menu counts as several
        menus = self.options.menus
        if load <= FEW_ROWS:
            return Shape(self._for_menus(_LIGHT_ROWS), 1, Tier.LIGHT)
        if isinstance(rule, March) and menus:
            call_rows, tile_rows = self._for_menus(_CALL_ROWS), self._for_menus(_MARCH_MENU_ROWS)
            return self._in_tiles(call_rows, tile_rows, Tier.FLAT)
        if isinstance(rule, March):
            # Where all rows end together, no row holds a tile up, so a longer one wastes less.
            tile_rows = _MARCH_ROWS if rule.seeks_cutoff else 2 * _MARCH_ROWS
            return self._in_tiles(_CHUNK_ROWS, tile_rows, Tier.FLAT)
        if isinstance(rule, FixedMargin) and menus:
            return Shape(self._for_menus(_MARCH_ROWS), 1, Tier.FLAT)
        if isinstance(rule, FixedMargin):
            return self._in_tiles(_CHUNK_ROWS, _MARKET_ROWS, Tier.FLAT)
        tier = Tier.FULL if load >= MANY_ROWS else Tier.FLAT
        if menus:
            return Shape(self._for_menus(_GENERAL_ROWS), 1, tier)
        return self._in_tiles(_CALL_ROWS, _GENERAL_ROWS, tier)

    def _for_menus(self, rows: int) -> int:
        """The rows whose menus are as large as so many of the default length."""
        return max(rows * DEFAULT_TYPES // _points(self.options), 1)

    def _in_tiles(self, call_rows: int, tile_rows: int, tier: Tier) -> Shape:
        tiles = -(-call_rows // tile_rows) if len(self.devices) == 1 else 1
        return Shape(tile_rows, tiles, tier)


@dataclass(frozen=True)
class Cards:
    """Each GPU takes its share of a chunk as one tile."""

    devices: tuple[Device, ...]
    options: Options
    memory: int
    """The bytes of each."""
    threads: int = 2
    """One chunk is solved while the results of the other are copied back."""

    def describe(self) -> str:
        return _counted(self.devices)

    def chunk_rows(self, rule: Rule, load: int) -> int:
        return self.solver_shape(rule, load).tile_rows * len(self.devices)

    def market_shape(self, rows: int) -> Shape:
        size = self._most_rows()
        while size // 8 >= max(-(-rows // len(self.devices)), _LEAST_DEVICE_ROWS):
            size //= 8
        return Shape(size, 1, Tier.FULL)

    def solver_shape(self, rule: Rule, load: int) -> Shape:
        if isinstance(rule, PriceList):
            return Shape(max(self._most_rows() // (_LIST_WEIGHT * rule.room), 1), 1, Tier.FULL)
        return self.market_shape(load)

    def _most_rows(self) -> int:
        row_bytes = _LIVE_ARRAYS * _points(self.options) * np.dtype(self.options.dtype).itemsize
        fitting = max(self.memory // (self.threads * row_bytes), 1)
        return min(1 << (fitting.bit_length() - 1), _MOST_DEVICE_ROWS)


def _points(options: Options) -> int:
    """About how many types a solver works on at once for each row."""
    return max(options.types * options.menus, DEFAULT_TYPES)


def _counted(devices: tuple[Device, ...]) -> str:
    return f"{len(devices)} {devices[0].device_kind} device{'s' * (len(devices) > 1)}"
