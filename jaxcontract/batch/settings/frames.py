"""Tables whose cells already have types: DataFrames and Parquet files."""

from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxcontract.batch.limits import MOST_TABLE_ROWS
from jaxcontract.batch.parameters import NUMBERS, canonical
from jaxcontract.batch.settings.table import Cells
from jaxcontract.errors import InputError


def read_frame(frame: Any) -> Cells:
    """A named index counts as columns. Any other only serves to name rows in messages."""
    index = frame.index
    levels = [name for name in index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)

    def column(series: Any) -> Any:
        if series.dtype == float and canonical(str(series.name)) in NUMBERS:
            # `to_table` copies these, and NaN is as good as null.
            return pa.array(series.to_numpy())
        try:
            return pa.array(series.copy(), from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError):
            return series.astype(object).where(series.notna(), None).tolist()

    return Cells(
        "The DataFrame",
        [str(name) for name in frame.columns],
        [column(series) for _, series in frame.items()],
        lambda row, column: f"row {index[row]}",
        usual_mark=".",
    )


def read_parquet(path: Path) -> Cells:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            if file.metadata.num_rows > MOST_TABLE_ROWS:
                raise InputError(
                    f"{path} has {file.metadata.num_rows:,} rows, and the limit for a table is "
                    f"{MOST_TABLE_ROWS:,}. Split it, or describe the settings by ranges."
                )
            table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path} is not a readable Parquet file ({error}). Write it again."
        ) from error
    unnamed_index = [name for name in table.column_names if name.startswith("__index_level_")]
    table = table.drop_columns(unnamed_index)
    return Cells(
        str(path), table.column_names, table.columns, lambda row, column: f"row {row + 1}", "."
    )
