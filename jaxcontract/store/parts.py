"""One Parquet file of results, with a stamp that says whose it is and that it is intact.

The stamp lives in the file's own footer, so one rename commits a part and all that is known of
it, and shards have no shared record to fight over.
"""

import base64
import json
import re
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from jaxcontract.model.terms import MENUS, OUTPUTS
from jaxcontract.store.columns import CODED
from jaxcontract.store.layout import Layout

PART = re.compile(r"part-(?P<number>[0-9]{6,})\.parquet")

_KEY = b"jaxcontract"
_SEAL = b'"crc32": "'
_BLANK = b"00000000"


@dataclass(frozen=True, kw_only=True)
class Stamp:
    fingerprint: str
    """That of the sweep's manifest."""
    part: int
    counts: dict[str, int]
    """Rows by status."""
    engine: str
    """The devices and precision that solved the part."""


def part_name(part: int, layout: Layout) -> str:
    width = max(6, len(str(layout.parts[-1])))  # so that name order is row order
    return f"part-{part:0{width}}.parquet"


def parquet_options(schema: pa.Schema) -> dict[str, object]:
    """The encodings that cost the least CPU time for a small file.

    Results never repeat, so dictionaries (the default) take eight times as long as plain numbers
    and make them larger. Settings repeat a lot, and Snappy removes that almost for free.
    """
    words = list(CODED)
    flat = [name for name in schema.names if name not in MENUS]
    return {
        "use_dictionary": words,
        "column_encoding": {"row": "DELTA_BINARY_PACKED"},
        "compression": {name: "snappy" for name in flat if name not in OUTPUTS},
        "write_statistics": [name for name in flat if name not in words],
        "write_batch_size": 16_384,
    }


def encode(table: pa.Table, schema: pa.Schema, stamp: Stamp) -> NDArray[np.uint8]:
    """The bytes of a part. Its CRC-32 is that of the whole file with a blank in that place.

    The table may have the `coded_schema`. Either way, readers find it with this `schema`.
    """
    sink, options = pa.BufferOutputStream(), parquet_options(schema)
    footer = {
        "ARROW:schema": base64.b64encode(schema.serialize()),
        _KEY: json.dumps(asdict(stamp) | {"crc32": "0" * 8}),
    }
    with pq.ParquetWriter(sink, table.schema, store_schema=False, **options) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(footer)
    data = np.frombuffer(sink.getvalue(), np.uint8)
    place = _seal_place(data.data)
    data.data[place] = _checksum(data.data, place)
    return data


def read_stamp(path: Path) -> Stamp | None:
    """The stamp of a part, or None if its footer is damaged or not ours. Reads little."""
    with path.open("rb") as stream:
        try:
            fields = json.loads(pq.read_metadata(stream).metadata[_KEY])
            del fields["crc32"]
            return Stamp(**fields)
        except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
            return None


def is_intact(path: Path) -> bool:
    """Whether every byte of a part is as it was written."""
    data = memoryview(path.read_bytes())
    try:
        place = _seal_place(data)
    except ValueError:
        return False
    return data[place] == _checksum(data, place)


def _seal_place(data: memoryview) -> slice:
    # A Parquet file ends with its footer, the footer's length and four magic bytes.
    footer = max(0, len(data) - 8 - int.from_bytes(data[-8:-4], "little"))
    start = footer + bytes(data[footer:]).rindex(_SEAL) + len(_SEAL)
    return slice(start, start + len(_BLANK))


def _checksum(data: memoryview, place: slice) -> bytes:
    crc = 0
    for piece in (data[: place.start], _BLANK, data[place.stop :]):
        crc = zlib.crc32(piece, crc)
    return b"%08x" % crc
