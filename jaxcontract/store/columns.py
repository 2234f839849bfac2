"""The columns of results, as Arrow arrays.

Arrays are put together from their buffers, because `pyarrow.array` imports pandas, which takes
longer than a small sweep.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.model.terms import CONTRACTS, ITEMS, MENUS, OUTPUTS, Status
from jaxcontract.settings.block import Block, Outputs
from jaxcontract.settings.items import is_finite_menu
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import BOUNDS, PARAMETERS, WORDS
from jaxcontract.tables.labels import to_arrow

STATUSES = tuple(str(status) for status in Status)
CODED = (*WORDS, "status")
"""The columns of words."""
_TYPES = {ITEMS: pa.int64(), **dict.fromkeys(WORDS, pa.string())}


def result_schema(
    labels: Mapping[str, pa.DataType], options: Options, parameters: Sequence[str] = PARAMETERS
) -> pa.Schema:
    real = pa.from_numpy_dtype(options.dtype)
    menu = pa.list_(pa.field("element", real, nullable=False), options.types)
    return pa.schema(
        [
            ("row", pa.int64()),
            *labels.items(),
            *((name, _TYPES.get(name, pa.float64())) for name in parameters),
            *((name, real) for name in OUTPUTS),
            ("status", pa.string()),
            *((name, menu) for name in MENUS if options.menus),
        ]
    )


def result_table(block: Block, outputs: Outputs, schema: pa.Schema) -> pa.Table:
    """These columns, which may be those of an older folder. They share the memory of `outputs`."""
    return pa.Table.from_arrays([_column(field, block, outputs) for field in schema], schema=schema)


def coded_schema(schema: pa.Schema) -> pa.Schema:
    """With each word as its place in a dictionary, which Parquet writes eight times as fast."""
    coded = pa.dictionary(pa.int32(), pa.string())
    return pa.schema(each.with_type(coded) if each.name in CODED else each for each in schema)


def label_names(columns: Sequence[str]) -> list[str]:
    """They stand between `row` and the first parameter, whatever parameters a release has."""
    return list(columns[1 : columns.index(PARAMETERS[0])])


def parameter_names(columns: Sequence[str]) -> list[str]:
    """They stand between the labels and the answers."""
    return list(columns[columns.index(PARAMETERS[0]) : columns.index(OUTPUTS[0])])


def count_statuses(codes: NDArray[np.int8]) -> dict[str, int]:
    counts = {str(status): int(np.count_nonzero(codes == status.value)) for status in Status}
    return {status: count for status, count in counts.items() if count}


def _column(field: pa.Field, block: Block, outputs: Outputs) -> pa.Array:
    name = field.name
    if name in block.labels:
        label = block.labels[name]
        return label if label.type == field.type else label.cast(field.type)
    if name == "row":
        return to_arrow(np.arange(block.start, block.start + block.rows, dtype=np.int64))
    if name in CODED:
        is_status = name == "status"
        codes, choices = (
            (outputs[name], STATUSES) if is_status else (block.words[name], block.choices[name])
        )
        return _words(codes, choices, block.rows, is_coded=pa.types.is_dictionary(field.type))
    if name in MENUS:
        return pa.FixedSizeListArray.from_arrays(to_arrow(outputs[name]), type=field.type)
    if name == ITEMS:
        is_used = np.broadcast_to(is_finite_menu(block.words["policy"]), block.rows)
        return to_arrow(np.where(is_used, block.numbers[name], 0).astype(np.int64), is_used)

    if name not in (*OUTPUTS, *PARAMETERS):  # of a family that is not installed here
        return pa.nulls(block.rows, field.type)
    values = outputs[name] if name in OUTPUTS or name in BOUNDS else block.numbers[name]
    present = _applies(name, block)
    if not present.any():
        return pa.nulls(block.rows, field.type)
    return to_arrow(np.broadcast_to(values, block.rows), None if present.all() else present)


def _applies(name: str, block: Block) -> NDArray[np.bool_]:
    """The rows in which a number has a meaning."""
    kind, _, field = name.partition("_")
    if kind in FAMILIES:
        word, uses = f"{kind}_family", [field in each.fields for each in FAMILIES[kind].values()]
        uses += [name in BOUNDS] * len(block.demands)
    elif name == "cutoff":
        word, uses = "policy", [policy in CONTRACTS for policy in WORDS["policy"]]
    else:
        return np.array(True)
    return np.array(uses).take(block.words[word])


def _words(
    codes: NDArray[np.integer], choices: Sequence[str], rows: int, *, is_coded: bool
) -> pa.Array:
    """Users get plain strings, so that pandas groups, joins and compares them like any text."""
    offsets = np.cumsum([0, *map(len, choices)], dtype=np.int32)
    text = pa.py_buffer("".join(choices).encode("ascii"))
    words = pa.StringArray.from_buffers(len(choices), pa.py_buffer(offsets), text)
    if is_coded:
        return pa.DictionaryArray.from_arrays(to_arrow(np.full(rows, codes, np.int32)), words)
    if codes.ndim and codes.min() < codes.max():
        return words.take(to_arrow(codes))
    word = choices[int(codes.flat[0])].encode("ascii")
    offsets = np.arange(0, (rows + 1) * len(word), len(word), dtype=np.int32)
    return pa.StringArray.from_buffers(rows, pa.py_buffer(offsets), pa.py_buffer(word * rows))
