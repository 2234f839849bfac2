"""The columns of results: from the engine's arrays to an Arrow table, and back.

Their order is `row`, the user's labels, the parameters, the `OUTPUTS`, `status`, and the
`MENU_FIELDS` if they were asked for. A number that has no meaning in a row, such as `bursty_df` for
normal bursts, is null there.

Arrays are put together from their buffers, because `pyarrow.array` imports pandas, which takes
longer than a small sweep.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.terms import CONTRACTS, ITEMS, MENU_FIELDS, OUTPUTS, Status
from jaxcontract.settings.block import Block, Outputs
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import (
    BOUNDS,
    NUMBERS,
    PARAMETERS,
    WORDS,
    as_codes,
    is_finite_menu,
    words_with,
)
from jaxcontract.system.errors import InputError
from jaxcontract.tables.labels import to_arrow

STATUSES = tuple(str(status) for status in Status)
"""The word for each code of `Status`."""
WORD_COLUMNS = (*WORDS, "status")
"""The columns in which each value is one of a few words."""
_PARAMETER_TYPES = {ITEMS: pa.int64(), **dict.fromkeys(WORDS, pa.string())}
"""The types of the parameters that are not float64."""


def result_schema(
    labels: Mapping[str, pa.DataType], options: Options, parameters: Sequence[str] = PARAMETERS
) -> pa.Schema:
    """The names and types of the columns of a new sweep, whose `labels` have these types."""
    real = pa.from_numpy_dtype(options.dtype)
    menu = pa.list_(pa.field("element", real, nullable=False), options.types)
    return pa.schema(
        [
            ("row", pa.int64()),
            *labels.items(),
            *((name, _PARAMETER_TYPES.get(name, pa.float64())) for name in parameters),
            *((name, real) for name in OUTPUTS),
            ("status", pa.string()),
            *((name, menu) for name in MENU_FIELDS if options.menus),
        ]
    )


def schema_with_columns(known: pa.Schema, columns: Sequence[str]) -> pa.Schema:
    """A schema of exactly these `columns`. Each has its type in `known`, or else float64."""
    types = {field.name: field.type for field in known}
    return pa.schema((name, types.get(name, pa.float64())) for name in columns)


def coded_schema(schema: pa.Schema) -> pa.Schema:
    """`schema` with dictionary-encoded words, which Parquet writes eight times as fast as text.

    It is for writing only. Users get plain strings, so that pandas groups, joins and compares them
    like any text.
    """
    coded = pa.dictionary(pa.int32(), pa.string())
    return pa.schema(
        field.with_type(coded) if field.name in WORD_COLUMNS else field for field in schema
    )


def result_table(block: Block, outputs: Outputs, schema: pa.Schema) -> pa.Table:
    """A block's settings and answers as a table, which shares the memory of `outputs`.

    The table has the columns of `schema`, which may come from a folder that another release began.
    """
    return pa.Table.from_arrays([_column(field, block, outputs) for field in schema], schema=schema)


def settings_in(table: pa.Table, demands: Mapping[str, OwnDemand] = {}) -> Block:
    """Return the settings of a table of results as a block.

    Results of an older version lack the columns of newer families, and those are filled with NaN.
    """
    stored = parameter_names(table.column_names)
    numbers = {
        name: table[name].to_numpy() if name in stored else np.array(np.nan)
        for name in (*NUMBERS, ITEMS)
    }
    words = {
        name: _word_codes(table, name, choices) for name, choices in words_with(demands).items()
    }
    return Block(rows=len(table), numbers=numbers, words=words, demands=demands)


def answers_in(table: pa.Table) -> Outputs:
    """Return the answers in a table of results as the engine's output arrays, without `status`."""
    answers = {name: table[name].to_numpy() for name in (*OUTPUTS, *BOUNDS)}
    for name in set(MENU_FIELDS) & set(table.column_names):
        answers[name] = pc.list_flatten(table[name]).to_numpy().reshape(len(table), -1)
    return answers


def label_names(columns: Sequence[str]) -> list[str]:
    """The labels among the `columns` of results: those between `row` and the first parameter."""
    return list(columns[1 : columns.index(PARAMETERS[0])])


def parameter_names(columns: Sequence[str]) -> list[str]:
    """The parameters among the `columns` of results, whichever release wrote them."""
    return list(columns[columns.index(PARAMETERS[0]) : columns.index(OUTPUTS[0])])


def count_statuses(codes: NDArray[np.int8]) -> dict[str, int]:
    """The number of rows with each status that occurs among the `codes`, by the status's word."""
    counts = {str(status): int(np.count_nonzero(codes == status.value)) for status in Status}
    return {status: count for status, count in counts.items() if count}


def _column(field: pa.Field, block: Block, outputs: Outputs) -> pa.Array:
    """One column of `result_table`."""
    name = field.name
    if name in block.labels:
        label = block.labels[name]
        return label if label.type == field.type else label.cast(field.type)
    if name == "row":
        return to_arrow(np.arange(block.start, block.start + block.rows, dtype=np.int64))
    if name == "status":
        return _word_column(outputs[name], STATUSES, block.rows, field.type)
    if name in WORDS:
        return _word_column(block.words[name], block.choices[name], block.rows, field.type)
    if name in MENU_FIELDS:
        return pa.FixedSizeListArray.from_arrays(to_arrow(outputs[name]), type=field.type)
    if name == ITEMS:
        is_used = np.broadcast_to(is_finite_menu(block.words["policy"]), block.rows)
        return to_arrow(np.where(is_used, block.numbers[name], 0).astype(np.int64), is_used)
    if name not in (*OUTPUTS, *PARAMETERS):  # a parameter of a family that is not installed here
        return pa.nulls(block.rows, field.type)

    # The bounds come from the engine, which has filled in their defaults.
    values = outputs[name] if name in OUTPUTS or name in BOUNDS else block.numbers[name]
    applies = _rows_where_it_applies(name, block)
    if not applies.any():
        return pa.nulls(block.rows, field.type)
    return to_arrow(np.broadcast_to(values, block.rows), None if applies.all() else applies)


def _rows_where_it_applies(name: str, block: Block) -> NDArray[np.bool_]:
    """Whether the numeric column `name` has a meaning in each row, or one flag for all rows."""
    kind, _, field = name.partition("_")
    if kind in FAMILIES:
        by_family = [field in family.fields for family in FAMILIES[kind].values()]
        # The user's own demands follow the families among the words, and have only bounds.
        by_family += [name in BOUNDS] * len(block.demands)
        return np.array(by_family).take(block.words[f"{kind}_family"])
    if name == "cutoff":
        by_policy = [policy in CONTRACTS for policy in WORDS["policy"]]
        return np.array(by_policy).take(block.words["policy"])
    return np.array(True)


def _word_column(
    codes: NDArray[np.integer], choices: Sequence[str], rows: int, data_type: pa.DataType
) -> pa.Array:
    """A column of strings or a dictionary array, from each row's index among the `choices`.

    The `codes` have the shape (rows,), or () if all rows have the same word.
    """
    offsets = np.cumsum([0, *map(len, choices)], dtype=np.int32)
    text = pa.py_buffer("".join(choices).encode("ascii"))
    words = pa.StringArray.from_buffers(len(choices), pa.py_buffer(offsets), text)
    if pa.types.is_dictionary(data_type):
        return pa.DictionaryArray.from_arrays(to_arrow(np.full(rows, codes, np.int32)), words)
    if codes.ndim and codes.min() < codes.max():
        return words.take(to_arrow(codes))

    # One word fills the column, so its bytes are simply repeated.
    word = choices[int(codes.flat[0])].encode("ascii")
    offsets = np.arange(0, (rows + 1) * len(word), len(word), dtype=np.int32)
    return pa.StringArray.from_buffers(rows, pa.py_buffer(offsets), pa.py_buffer(word * rows))


def _word_codes(table: pa.Table, name: str, choices: Sequence[str]) -> np.ndarray:
    """Return a column of words as their indices among `choices`, and refuse any other word."""
    codes = pc.index_in(table[name], pa.array(choices))
    if codes.null_count:
        word = table[name].filter(codes.is_null())[0].as_py()
        raise InputError(
            f"These results have the {name} {word}, which this version of jaxcontract does not "
            "know. Upgrade jaxcontract."
        )
    return as_codes(codes.to_numpy(), choices)
