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

from jaxcontract.model.terms import MENU_FIELDS, OUTPUTS
from jaxcontract.store.columns import WORD_COLUMNS
from jaxcontract.store.layout import Layout

PART = re.compile(r"part-(?P<number>[0-9]{6,})\.parquet")
"""The file name of a part."""

_STAMP_KEY = b"jaxcontract"
"""The key of the stamp among the footer's metadata."""
_BEFORE_CHECKSUM = b'"crc32": "'
"""The bytes of the stamp's JSON that the checksum follows."""
_BLANK = b"00000000"
"""What stands in the checksum's place while the checksum is taken."""


@dataclass(frozen=True, kw_only=True)
class Stamp:
    """What a part's footer says of the part, beside the checksum."""

    fingerprint: str
    """The `Manifest.fingerprint` of the sweep that the part belongs to."""
    part: int
    """The part's number, so that a file that was renamed or copied is noticed."""
    counts: dict[str, int]
    """The number of the part's rows with each status."""
    engine: str
    """The devices and precision that solved the part."""


def part_name(part: int, layout: Layout) -> str:
    """The name of a part's file."""
    width = max(6, len(str(layout.parts[-1])))  # so that name order is row order
    return f"part-{part:0{width}}.parquet"


def encode(table: pa.Table, schema: pa.Schema, stamp: Stamp) -> NDArray[np.uint8]:
    """The bytes of a part's file, with its stamp and a CRC-32 of the whole file in the footer.

    The table may have the `coded_schema`. Either way, readers find it with this `schema`.
    """
    sink = pa.BufferOutputStream()
    footer = {
        "ARROW:schema": base64.b64encode(schema.serialize()),
        _STAMP_KEY: json.dumps(asdict(stamp) | {"crc32": _BLANK.decode()}),
    }
    with pq.ParquetWriter(sink, table.schema, store_schema=False, **_encodings(schema)) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(footer)
    data = np.frombuffer(sink.getvalue(), np.uint8)
    place = _checksum_place(data.data)
    data.data[place] = _checksum(data.data, place)
    return data


def read_stamp(path: Path) -> Stamp | None:
    """The stamp of a part, or None if its footer is damaged or not ours. Only that is read."""
    with path.open("rb") as stream:
        try:
            fields = json.loads(pq.read_metadata(stream).metadata[_STAMP_KEY])
            del fields["crc32"]
            return Stamp(**fields)
        except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
            return None


def is_intact(path: Path) -> bool:
    """Whether every byte of a part is as it was written."""
    data = memoryview(path.read_bytes())
    try:
        place = _checksum_place(data)
    except ValueError:
        return False
    return data[place] == _checksum(data, place)


def _encodings(schema: pa.Schema) -> dict[str, object]:
    """The options of Parquet's writer that cost the least CPU time for a small file.

    Answers never repeat, so dictionaries (the default) take eight times as long as plain numbers
    and make them larger. Settings repeat a lot, and Snappy removes that almost for free.
    """
    scalars = [name for name in schema.names if name not in MENU_FIELDS]
    return {
        "use_dictionary": list(WORD_COLUMNS),
        "column_encoding": {"row": "DELTA_BINARY_PACKED"},
        "compression": {name: "snappy" for name in scalars if name not in OUTPUTS},
        "write_statistics": [name for name in scalars if name not in WORD_COLUMNS],
        "write_batch_size": 16_384,
    }


def _checksum_place(data: memoryview) -> slice:
    """Where the checksum stands among a part's bytes. Raises `ValueError` if there is none."""
    # A Parquet file ends with its footer, the footer's length and four magic bytes.
    footer = max(0, len(data) - 8 - int.from_bytes(data[-8:-4], "little"))
    start = footer + bytes(data[footer:]).rindex(_BEFORE_CHECKSUM) + len(_BEFORE_CHECKSUM)
    return slice(start, start + len(_BLANK))


def _checksum(data: memoryview, place: slice) -> bytes:
    """The CRC-32 of a part with `_BLANK` in this `place`, as eight hexadecimal digits."""
    crc = 0
    for piece in (data[: place.start], _BLANK, data[place.stop :]):
        crc = zlib.crc32(piece, crc)
    return b"%08x" % crc
