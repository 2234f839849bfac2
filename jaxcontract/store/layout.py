"""How a sweep's rows are cut into parts, and its parts dealt out to shards."""

import re
from dataclasses import dataclass
from typing import NamedTuple, Self

from jaxcontract.settings.block import BLOCK_ROWS
from jaxcontract.settings.options import Options
from jaxcontract.settings.product import Settings
from jaxcontract.system.errors import InputError

_MOST_MENU_ITEMS = 2**14 * 257
"""The most rows times types in a part with menus: 16,384 rows of the default 257 types. Their
reservations and fees take 67 MB in float64."""
_MOST_SLOW_ROWS = 1024
"""The most rows in a part of a sweep with price lists or demand of one's own. Such a row takes
milliseconds, and a part should not take minutes."""


@dataclass(frozen=True)
class Layout:
    """A sweep's rows, cut into parts of equal length but for the last."""

    rows: int
    """The number of rows in the whole sweep."""
    part_rows: int
    """The number of rows in a full part."""

    @classmethod
    def choose(cls, settings: Settings, options: Options) -> Self:
        """The layout of a new sweep. It follows from the sweep alone, and never from the machine.

        A part gets the greatest power of two of rows that is within all limits.

        A resumed sweep takes its layout from the manifest. But `part_rows` enters the fingerprint,
        so after a change to this rule, a folder whose manifest is lost would no longer be restored.
        """
        limits = [BLOCK_ROWS]
        if options.menus:
            limits.append(max(1, _MOST_MENU_ITEMS // options.types))
        if settings.has_slow_rows:
            limits.append(_MOST_SLOW_ROWS)
        return cls(settings.rows, 2 ** (min(limits).bit_length() - 1))

    @property
    def parts(self) -> range:
        """The numbers of all parts."""
        return range(-(-self.rows // self.part_rows))

    def span(self, part: int) -> tuple[int, int]:
        """The first row of a part, and the first row after it."""
        start = part * self.part_rows
        return start, min(start + self.part_rows, self.rows)

    def size(self, part: int) -> int:
        """The number of rows in a part."""
        start, stop = self.span(part)
        return stop - start

    def rows_in(self, parts: range) -> int:
        """The number of rows in a rising range of parts, of which only the last can be short."""
        return (len(parts) - 1) * self.part_rows + self.size(parts[-1]) if parts else 0


class Shard(NamedTuple):
    """One job's share of a sweep, written I/N. A run without shards is shard 0 of 1."""

    number: int = 0
    """I, which counts the shards from 0."""
    total: int = 1
    """N, the number of shards."""

    @classmethod
    def parse(cls, shard: str | tuple[int, int]) -> Self:
        """Read a shard that a user gave as "I/N" or as (I, N)."""
        text = "/".join(map(str, shard)) if isinstance(shard, tuple | list) else str(shard)
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not match or int(match[1]) >= int(match[2]):
            raise InputError(
                f"The shard must be I/N with I from 0 to N - 1, such as 0/4 to 3/4, not {text!r}."
            )
        return cls(int(match[1]), int(match[2]))

    def parts(self, layout: Layout) -> range:
        """This shard's parts. They are dealt in turn, so that all share a costly stretch."""
        return layout.parts[self.number :: self.total]

    def overlaps(self, other: "Shard") -> bool:
        """Whether two shards may have a part in common, as any two with different totals may."""
        return self.total != other.total or self.number == other.number

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"
