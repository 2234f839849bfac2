"""All that differs between a CPU and a GPU: the shapes of kernels, and how they are kept busy.

Each shape is compiled anew, so there are few. Kernels of different tiers round differently, so a
shape follows from a count of rows, and never from a clock, a queue or the cache.

`CpuBackend` and `GpuBackend` have the same members. Where a method takes `expected_rows`, that is
the number of rows which a full block of the sweep is expected to send through the kernel.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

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

FEW_ROWS = 512
"""Up to this many rows, the kernel that is quickest to compile is the soonest done."""
MANY_ROWS = 4096
"""From this many rows on, the general solver gets `Tier.FULL`, whose code runs twice as fast. Fewer
rows would not make up for the longer compilation."""
_MANY_LISTS = 128
"""From this many price lists on, their search gets `Tier.FULL`."""

# The rows of a tile on a CPU, whose arrays should stay in a core's cache. Were the longer tiles a
# power of two in length, their arrays would evict each other.
_LIGHT_TILE_ROWS = 32
_MARKET_TILE_ROWS = 2080
_MARCH_TILE_ROWS = 520
_MARCH_MENU_TILE_ROWS = 264
_GENERAL_TILE_ROWS = 344

_CHUNK_ROWS, _MENU_CHUNK_ROWS = 16_384, 8320
"""The rows of a chunk on a CPU, without and with menus. They are enough for the rows that a pass
leaves over to fill most of a tile."""
_COSTLY_CALL_ROWS = 2048
"""The rows of a call to a costly solver. They take far longer than the Python around the call, and
are few enough to leave other threads a share of the chunk."""
_LIST_CALL_ROWS = 8
"""The rows of a call on a CPU that searches for price lists, or solves demand of one's own."""

_CPU_TILE_PAIRS, _GPU_TILE_PAIRS = 1152, 2**20
"""The pairs of items in a tile. Evaluating a price list compares each item with each other."""

_LEAST_GPU_ROWS = 128
"""The rows below which a GPU's solver gets no smaller kernel."""
_GPU_OWN_DEMAND_ROWS = 256
"""The rows of a call on a GPU that solves demand of one's own."""
_GPU_MENU_ROWS = 2**14
"""The number of menus of the default length in one part of a sweep."""
_GPU_LIST_ITEMS = 512
"""The items of all price lists in one search on a GPU. A search works on a table of 14,000 cells or
more for each item, so these fill any GPU."""
_ASSUMED_GPU_BYTES = 2**32
"""The memory that is assumed for a device that does not report its own."""


class KernelShape(NamedTuple):
    """The size that a kernel is compiled for, and how hard the compiler works on it."""

    tile_rows: int
    """The number of rows that go through the arithmetic together."""
    tiles: int
    """The number of tiles on each device. A kernel loops over them, and skips unused ones."""
    tier: Tier
    """How much a CPU's compiler optimises the kernel."""

    @property
    def rows(self) -> int:
        """The most rows of one call, on each device."""
        return self.tile_rows * self.tiles

    def halved(self) -> "KernelShape":
        """Return a shape with half the tiles, or with half the rows if there is only one tile."""
        if self.tiles > 1:
            return self._replace(tiles=self.tiles // 2)
        return self._replace(tile_rows=self.tile_rows // 2)


@dataclass(frozen=True)
class CpuBackend:
    """The back end for a CPU. Each core takes chunks of its own, in tiles that fit its cache."""

    devices: tuple[Device, ...]
    """The devices among which the rows of each call are divided."""
    options: Options
    """The sweep's options, which say how long its menus are."""
    cores: int
    """The number of cores to keep busy."""
    memory: None = None
    """None, since a CPU has no memory of its own to which rows would be copied."""

    @property
    def threads(self) -> int:
        """The most kernel calls that are under way at once."""
        # XLA runs kernels on threads of its own. These keep them fed while others copy results.
        return 2 * self.cores

    def describe(self) -> str:
        """Name the devices for a person, as in "1 cpu device (8 threads)"."""
        return f"{_describe_devices(self.devices)} ({self.cores} thread{'s' * (self.cores > 1)})"

    def chunk_rows(self, rule: Rule, expected_rows: int) -> int:
        """Return the most rows in a chunk whose first pass has this rule."""
        shape = self.solver_shape(rule, expected_rows)
        if isinstance(rule, BestList | OwnRule):
            return shape.rows * len(self.devices)
        if shape.tier is Tier.LIGHT:
            return 4 * shape.tile_rows
        if not self.options.menus:
            return _CHUNK_ROWS
        return _scaled_to_menus(_MENU_CHUNK_ROWS, self.options)

    def market_shape(self, rows: int) -> KernelShape:
        """Return the shape of the kernels that prepare and pose chunks of so many rows."""
        if rows <= FEW_ROWS:
            return KernelShape(_LIGHT_TILE_ROWS, 1, Tier.LIGHT)
        return _tiled(_CHUNK_ROWS, _MARKET_TILE_ROWS, Tier.FLAT)

    def solver_shape(self, rule: Rule, expected_rows: int) -> KernelShape:
        """Return the shape of the kernel for a pass with this rule."""
        if isinstance(rule, OwnRule):
            return KernelShape(1, _LIST_CALL_ROWS, Tier.FLAT)
        if isinstance(rule, BestList):
            tier = Tier.FULL if expected_rows >= _MANY_LISTS else Tier.FLAT
            return KernelShape(_LIST_CALL_ROWS, 1, tier)
        # A long menu counts as several rows.
        weighted_rows = expected_rows * _types_per_row(self.options) // DEFAULT_TYPES
        if weighted_rows <= FEW_ROWS:
            return KernelShape(_scaled_to_menus(_LIGHT_TILE_ROWS, self.options), 1, Tier.LIGHT)
        general_tier = Tier.FULL if weighted_rows >= MANY_ROWS else Tier.FLAT
        if self.options.menus:
            return self._menu_shape(rule, general_tier)
        if isinstance(rule, March):
            # Where all rows end together, no row holds a tile up, so a longer one wastes less.
            tile_rows = _MARCH_TILE_ROWS if rule.seeks_cutoff else 2 * _MARCH_TILE_ROWS
            return _tiled(_CHUNK_ROWS, tile_rows, Tier.FLAT)
        if isinstance(rule, FixedMargin):
            return _tiled(_CHUNK_ROWS, _MARKET_TILE_ROWS, Tier.FLAT)
        return _tiled(_COSTLY_CALL_ROWS, _GENERAL_TILE_ROWS, general_tier)

    def _menu_shape(self, rule: Rule, general_tier: Tier) -> KernelShape:
        """Return the shape for many menus. Only the general solver gets `general_tier`."""
        if isinstance(rule, March):
            call_rows = _scaled_to_menus(_COSTLY_CALL_ROWS, self.options)
            tile_rows = _scaled_to_menus(_MARCH_MENU_TILE_ROWS, self.options)
            return _tiled(call_rows, tile_rows, Tier.FLAT)
        if isinstance(rule, FixedMargin):
            return KernelShape(_scaled_to_menus(_MARCH_TILE_ROWS, self.options), 1, Tier.FLAT)
        return KernelShape(_scaled_to_menus(_GENERAL_TILE_ROWS, self.options), 1, general_tier)

    def search_shape(self, room: int) -> KernelShape:
        """Return the shape of the kernel that finds lists of up to `room` items for a log."""
        return KernelShape(1, 1, Tier.FULL)  # the tables of one list stay in a core's cache

    def evaluation_shape(self, items: int, rows: int) -> KernelShape:
        """Return the shape of the kernel that evaluates `rows` price lists of so many items."""
        tile_rows = max(_CPU_TILE_PAIRS // items**2, 1)
        if rows * items**2 <= FEW_ROWS * _CPU_TILE_PAIRS // 64:
            return KernelShape(min(tile_rows, _LIGHT_TILE_ROWS), 1, Tier.LIGHT)
        return KernelShape(tile_rows, 32, Tier.FULL)


@dataclass(frozen=True)
class GpuBackend:
    """The back end for GPUs. Each GPU takes an even share of a chunk, as one tile.

    One kernel takes rows from their settings to their answers, so a pass is one round trip. A GPU's
    compiler ignores the tier, which is there for the CPU devices that stand in for GPUs in tests.
    """

    devices: tuple[Device, ...]
    """The devices among which the rows of each call are divided."""
    options: Options
    """The sweep's options, which say how long its menus are."""
    memory: int
    """The bytes that JAX may use on the smallest of the GPUs."""
    threads: int = 3
    """The most calls under way: one is copied to the devices, one solved, and one copied back."""

    def describe(self) -> str:
        """Name the devices for a person, as in "2 NVIDIA A100 devices"."""
        return _describe_devices(self.devices)

    def chunk_rows(self, rule: Rule, expected_rows: int) -> int:
        """Return the most rows in a chunk, which is as many as one call of its first pass takes."""
        return self.solver_shape(rule, expected_rows).rows * len(self.devices)

    def market_shape(self, rows: int) -> KernelShape | None:
        """Return None, since preparing and posing are part of each solver's kernel."""
        return None

    def solver_shape(self, rule: Rule, expected_rows: int) -> KernelShape:
        """Return the shape of the kernel for a pass with this rule."""
        if isinstance(rule, OwnRule):
            return KernelShape(_GPU_OWN_DEMAND_ROWS, 1, Tier.FLAT)
        if isinstance(rule, BestList):
            return self.search_shape(rule.room)
        # The largest shape takes a whole part at once. Padding costs a GPU little, so each smaller
        # shape is an eighth of the one before.
        part_rows = BLOCK_ROWS
        if self.options.menus:
            part_rows = _scaled_to_menus(_GPU_MENU_ROWS, self.options)
        rows = math.ceil(part_rows / len(self.devices))
        least_rows = max(math.ceil(expected_rows / len(self.devices)), _LEAST_GPU_ROWS)
        while math.ceil(rows / 8) >= least_rows:
            rows = math.ceil(rows / 8)
        return KernelShape(rows, 1, Tier.FLAT)

    def search_shape(self, room: int) -> KernelShape:
        """Return the shape of a kernel that searches for lists of up to `room` items."""
        return KernelShape(_GPU_LIST_ITEMS // room, 1, Tier.FLAT)

    def evaluation_shape(self, items: int, rows: int) -> KernelShape:
        """Return the shape of the kernel that evaluates `rows` price lists of so many items."""
        return KernelShape(max(_GPU_TILE_PAIRS // items**2, 1), 1, Tier.FLAT)


Backend = CpuBackend | GpuBackend
"""Devices of one kind, with the sizes of chunks and kernels that suit them."""


def choose_backend(
    options: Options, cores: int | None = None, most: int | None = None, device: str | None = None
) -> Backend:
    """Return the back end for this process's devices.

    Args:
        options: The sweep's options, since long menus make kernels take fewer rows.
        cores: The number of cores that a CPU may use. By default it uses all.
        most: The most devices to use. By default all are used.
        device: `cpu` or `gpu`, to insist on that kind. By default JAX chooses.

    Raises:
        InputError: The device is not there, or has no float64.
    """
    devices = local_devices(device)[:most]
    if devices[0].platform == "cpu":
        return CpuBackend(devices, options, cores or usable_cores())
    check_float64(devices[0])
    limits = ((gpu.memory_stats() or {}).get("bytes_limit") for gpu in devices)
    memory = min(limit or _ASSUMED_GPU_BYTES for limit in limits)
    return GpuBackend(devices, options, memory)


def _tiled(call_rows: int, tile_rows: int, tier: Tier) -> KernelShape:
    """Return the shape with just enough tiles of `tile_rows` to take `call_rows` at once."""
    return KernelShape(tile_rows, math.ceil(call_rows / tile_rows), tier)


def _scaled_to_menus(rows: int, options: Options) -> int:
    """Scale down a count of rows that suits menus of the default length, if these are longer."""
    return max(rows * DEFAULT_TYPES // _types_per_row(options), 1)


def _types_per_row(options: Options) -> int:
    """Return about how many types a solver works on at once for each row."""
    return max(options.types, DEFAULT_TYPES) if options.menus else DEFAULT_TYPES


def _describe_devices(devices: tuple[Device, ...]) -> str:
    return f"{len(devices)} {devices[0].device_kind} device{'s' * (len(devices) > 1)}"
