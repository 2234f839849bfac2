"""Opening a Parquet file by its plain name, with the types that pandas gave its columns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq


@contextmanager
def open_parquet(path: Path) -> Iterator[pq.ParquetFile]:
    # Given a name, Arrow takes one with a colon for a URI.
    with path.open("rb") as stream:
        with_pandas_types(lambda: pq.ParquetFile(stream).schema_arrow)
        yield pq.ParquetFile(stream)


def with_pandas_types(read_schema: Callable[[], pa.Schema]) -> pa.Schema:
    """Arrow reads periods and intervals as bare numbers until pandas has shown it one."""
    schema = read_schema()
    names = ((field.metadata or {}).get(b"ARROW:extension:name", b"") for field in schema)
    if not any(name.startswith(b"pandas.") for name in names):
        return schema
    import pandas as pd

    pa.array(pd.PeriodIndex([], freq="D").array)
    return read_schema()
