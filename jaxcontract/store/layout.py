"""How a sweep's rows are cut into parts, and its parts dealt out to shards."""

import re
from dataclasses import dataclass
from typing import NamedTuple, Self

from jaxcontract.model.terms import ITEMS
from jaxcontract.settings.block import BLOCK_ROWS
from jaxcontract.settings.options import Options
from jaxcontract.settings.product import Settings
from jaxcontract.system.errors import InputError

_PART_MENU_ITEMS = 2**14 * 257
"""Parts with menus have fewer rows, so that none is much above 64 MB."""
_PART_LISTS = 1024
"""A price list or demand of one's own takes milliseconds, and a part should not take minutes."""


@dataclass(frozen=True)
class Layout:
    """Parts of equal length, but for the last. They never depend on the machine."""

    rows: int
    part_rows: int

    @classmethod
    def choose(cls, settings: Settings, options: Options) -> Self:
        most = max(1, _PART_MENU_ITEMS // options.types) if options.menus else BLOCK_ROWS
        most = min(most, _PART_LISTS) if ITEMS in settings.parameters or settings.curves else most
        # The rule is part of the format: a resumed sweep must cut its parts as the first run did.
        return cls(settings.rows, min(BLOCK_ROWS, 1 << (most.bit_length() - 1)))

    @property
    def parts(self) -> range:
        return range(-(-self.rows // self.part_rows))

    def span(self, part: int) -> tuple[int, int]:
        """The first row of a part, and the first row after it."""
        start = part * self.part_rows
        return start, min(start + self.part_rows, self.rows)

    def size(self, part: int) -> int:
        start, stop = self.span(part)
        return stop - start

    def rows_in(self, parts: range) -> int:
        return (len(parts) - 1) * self.part_rows + self.size(parts[-1]) if parts else 0


class Shard(NamedTuple):
    """One job's share of a sweep. A run without shards is shard 0 of 1."""

    number: int = 0
    total: int = 1

    @classmethod
    def parse(cls, shard: str | tuple[int, int]) -> Self:
        text = "/".join(map(str, shard)) if isinstance(shard, tuple | list) else str(shard)
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not match or int(match[1]) >= int(match[2]):
            raise InputError(
                f"The shard must be I/N with I from 0 to N - 1, such as 0/4 to 3/4, not {text!r}."
            )
        return cls(int(match[1]), int(match[2]))

    def parts(self, layout: Layout) -> range:
        # Dealt in turn, so that a costly stretch of the sweep is shared by all.
        return layout.parts[self.number :: self.total]

    def overlaps(self, other: "Shard") -> bool:
        return self.total != other.total or self.number == other.number

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"
