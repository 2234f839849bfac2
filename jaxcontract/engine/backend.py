"""All that differs between a CPU and a GPU: the shapes of kernels, and how they are kept busy.

Each shape is compiled anew, so there are few. Kernels of different tiers round differently, so a
shape follows from a count of rows, and never from a clock, a queue or the cache.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from jax import Device

from jaxcontract.engine.compiler import Tier
from jaxcontract.engine.devices import check_float64, local_devices
from jaxcontract.lists.own.answers import OwnRule
from jaxcontract.lists.policy import BestList
from jaxcontract.model.march.policy import March
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.terms import DEFAULT_TYPES
from jaxcontract.settings.block import BLOCK_ROWS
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

_PAIRS_IN_A_TILE, _PAIRS_ON_A_CARD = 1152, 2**20
"""Finding who takes what compares each item of a list with each other."""

_LEAST_CARD_ROWS, _CARD_OWN_ROWS = 128, 256
_CARD_MENU_ROWS = 2**14
"""The menus of the default length in one part of a sweep."""
_CARD_LIST_ITEMS = 512
"""A search works on a table of 14,000 cells or more for each item, so these fill any GPU."""
_UNKNOWN_CARD_BYTES = 2**32
"""Taken for the memory of a device that does not tell."""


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
    def memory(self) -> int | None:
        """The bytes of each device's own memory, or None if it works in that of the host.

        To a device with its own, every row must be copied, and every answer back.
        """

    @property
    def threads(self) -> int:
        """The most calls that are under way at once."""

    def describe(self) -> str: ...

    def chunk_rows(self, rule: Rule, load: int) -> int:
        """The most rows in a chunk whose first pass has this rule."""

    def market_shape(self, rows: int) -> Shape | None:
        """For the stages that prepare and pose chunks of so many rows.

        None if those have no kernels of their own, but are part of each solver's.
        """

    def solver_shape(self, rule: Rule, load: int) -> Shape: ...

    def search_shape(self, room: int) -> Shape:
        """For the search of price lists from a log, with `room` for so many items."""

    def evaluation_shape(self, items: int, rows: int) -> Shape:
        """For what lists of so many items earn in so many markets."""


def choose_backend(
    options: Options, cores: int | None = None, most: int | None = None, device: str | None = None
) -> Backend:
    """For the local devices of a kind, or the first `most` of them. A CPU uses `cores`, or all."""
    devices = local_devices(device)[:most]
    if devices[0].platform == "cpu":
        return Processors(devices, options, cores or usable_cores())
    check_float64(devices[0])
    limits = ((each.memory_stats() or {}).get("bytes_limit") for each in devices)
    memory = min(limit or _UNKNOWN_CARD_BYTES for limit in limits)
    return Cards(devices, options, memory)


@dataclass(frozen=True)
class Processors:
    """Each core takes chunks of its own, in tiles that fit its cache."""

    devices: tuple[Device, ...]
    options: Options
    cores: int
    memory: None = None

    @property
    def threads(self) -> int:
        # XLA runs kernels on threads of its own. These keep them fed while others copy results.
        return 2 * self.cores

    def describe(self) -> str:
        return f"{_counted(self.devices)} ({self.cores} thread{'s' * (self.cores > 1)})"

    def chunk_rows(self, rule: Rule, load: int) -> int:
        tile_rows, tiles, tier = self.solver_shape(rule, load)
        if isinstance(rule, BestList | OwnRule):
            return tile_rows * tiles * len(self.devices)
        if tier is Tier.LIGHT:
            return 4 * tile_rows
        if not self.options.menus:
            return _CHUNK_ROWS
        return self._for_menus(_MENU_CHUNK_ROWS)

    def market_shape(self, rows: int) -> Shape:
        if rows <= FEW_ROWS:
            return Shape(_LIGHT_ROWS, 1, Tier.LIGHT)
        return _in_tiles(_CHUNK_ROWS, _MARKET_ROWS, Tier.FLAT)

    def solver_shape(self, rule: Rule, load: int) -> Shape:
        if isinstance(rule, OwnRule):
            return Shape(1, _LIST_ROWS, Tier.FLAT)
        if isinstance(rule, BestList):
            return Shape(_LIST_ROWS, 1, Tier.FULL if load >= _MANY_LISTS else Tier.FLAT)
        load = load * _points(self.options) // DEFAULT_TYPES  # a long menu counts as several
        menus = self.options.menus
        if load <= FEW_ROWS:
            return Shape(self._for_menus(_LIGHT_ROWS), 1, Tier.LIGHT)
        if isinstance(rule, March) and menus:
            call_rows, tile_rows = self._for_menus(_CALL_ROWS), self._for_menus(_MARCH_MENU_ROWS)
            return _in_tiles(call_rows, tile_rows, Tier.FLAT)
        if isinstance(rule, March):
            # Where all rows end together, no row holds a tile up, so a longer one wastes less.
            tile_rows = _MARCH_ROWS if rule.seeks_cutoff else 2 * _MARCH_ROWS
            return _in_tiles(_CHUNK_ROWS, tile_rows, Tier.FLAT)
        if isinstance(rule, FixedMargin) and menus:
            return Shape(self._for_menus(_MARCH_ROWS), 1, Tier.FLAT)
        if isinstance(rule, FixedMargin):
            return _in_tiles(_CHUNK_ROWS, _MARKET_ROWS, Tier.FLAT)
        tier = Tier.FULL if load >= MANY_ROWS else Tier.FLAT
        if menus:
            return Shape(self._for_menus(_GENERAL_ROWS), 1, tier)
        return _in_tiles(_CALL_ROWS, _GENERAL_ROWS, tier)

    def search_shape(self, room: int) -> Shape:
        return Shape(1, 1, Tier.FULL)  # the tables of one list stay in a core's cache

    def evaluation_shape(self, items: int, rows: int) -> Shape:
        tile_rows = max(_PAIRS_IN_A_TILE // items**2, 1)
        if rows * items**2 <= FEW_ROWS * _PAIRS_IN_A_TILE // 64:
            return Shape(min(tile_rows, _LIGHT_ROWS), 1, Tier.LIGHT)
        return Shape(tile_rows, 32, Tier.FULL)

    def _for_menus(self, rows: int) -> int:
        return _for_menus(rows, self.options)


@dataclass(frozen=True)
class Cards:
    """Each GPU takes an even share of a chunk, as one tile.

    One kernel takes rows from their settings to their answers, so a pass is one round trip. A GPU's
    compiler ignores the tier, which is there for the CPU devices that stand in for GPUs in tests.
    """

    devices: tuple[Device, ...]
    options: Options
    memory: int
    threads: int = 3
    """While one call is solved, the next is copied to the devices, and the one before back."""

    def describe(self) -> str:
        return _counted(self.devices)

    def chunk_rows(self, rule: Rule, load: int) -> int:
        return self.solver_shape(rule, load).rows * len(self.devices)

    def market_shape(self, rows: int) -> None:
        return None

    def solver_shape(self, rule: Rule, load: int) -> Shape:
        """The largest takes a whole part at once. Padding costs a GPU little, so others are few."""
        if isinstance(rule, OwnRule):
            return Shape(_CARD_OWN_ROWS, 1, Tier.FLAT)
        if isinstance(rule, BestList):
            return self.search_shape(rule.room)
        part_rows = _for_menus(_CARD_MENU_ROWS, self.options) if self.options.menus else BLOCK_ROWS
        size, needed = (math.ceil(rows / len(self.devices)) for rows in (part_rows, load))
        while (smaller := math.ceil(size / 8)) >= max(needed, _LEAST_CARD_ROWS):
            size = smaller
        return Shape(size, 1, Tier.FLAT)

    def search_shape(self, room: int) -> Shape:
        return Shape(_CARD_LIST_ITEMS // room, 1, Tier.FLAT)

    def evaluation_shape(self, items: int, rows: int) -> Shape:
        return Shape(max(_PAIRS_ON_A_CARD // items**2, 1), 1, Tier.FLAT)


def _in_tiles(call_rows: int, tile_rows: int, tier: Tier) -> Shape:
    return Shape(tile_rows, math.ceil(call_rows / tile_rows), tier)


def _for_menus(rows: int, options: Options) -> int:
    """The rows whose menus are as large as so many of the default length."""
    return max(rows * DEFAULT_TYPES // _points(options), 1)


def _points(options: Options) -> int:
    """About how many types a solver works on at once for each row."""
    return max(options.types * options.menus, DEFAULT_TYPES)


def _counted(devices: tuple[Device, ...]) -> str:
    return f"{len(devices)} {devices[0].device_kind} device{'s' * (len(devices) > 1)}"
