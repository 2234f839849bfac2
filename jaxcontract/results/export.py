"""Writing results, or any small table, as one CSV, TSV, xlsx or Parquet file.

Results go through here as a stream of Arrow tables, so that a file can be larger than the memory.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.model.terms import MENU_FIELDS
from jaxcontract.results.rows import (
    ResultRows,
    bounds_left_empty,
    columns_of_settings,
    columns_without_menus,
    menus_of,
)
from jaxcontract.results.spreadsheet import check_workbook, write_workbook
from jaxcontract.store.columns import label_names
from jaxcontract.store.destination import check_destination
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path, write_output
from jaxcontract.tables.labels import Column, is_plain, is_text, printed

Printer = Callable[[Column], Column]
"""A function that turns a column into the values that a CSV file shows for it."""

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_SHEET = "results"
_TYPE_ROWS_AT_ONCE = 2**17
"""Where each type gets a row, a table of about this many rows is in memory at a time."""
_FORMULA = re.compile(r"^\s*([=@]|[-+].*[^\d.,])")
"""Text that a spreadsheet would run as a formula. A signed number is harmless."""


def export_results(
    results: ResultRows, file: str | Path, *, menus: bool, overwrite: bool, settings: bool
) -> None:
    """Do the work of `Results.export`, in the format that the file's name ends with."""
    path = check_export(file, overwrite=overwrite)
    ending = path.suffix.lower()
    if menus and settings:
        raise InputError("Settings have no menus. Export the two as separate files.")
    if menus:
        results.require_menus()
    if ending == ".xlsx":
        repeats = results.options.types if menus else 1
        labels = results.batches(["row", *label_names(results.columns)])
        check_workbook(labels, len(results) * repeats, repeats)

    if settings:
        tables = _settings_tables(results)
    elif menus:
        tables = _tables_by_type(results)
    else:  # only Parquet can hold a whole menu in a cell
        names = results.columns if ending == ".parquet" else columns_without_menus(results)
        tables = _tables(results, names)
    _write(path, tables, _label_printers(results) if ending in _DELIMITERS else {})


def export_table(
    table: pa.Table,
    file: str | Path,
    *,
    overwrite: bool = False,
    evidence: Callable[[], pa.Table] | None = None,
) -> None:
    """Write a small table of any columns, in the format that the file's name ends with.

    `evidence` makes the table for a second sheet, and is called only for a workbook.
    """
    from jaxcontract.tables.workbook import EVIDENCE_SHEET

    path = check_export(file, overwrite=overwrite)
    if path.suffix.lower() != ".xlsx":
        _write(path, iter([table]), dict.fromkeys(table.column_names, _plain_or_printed))
        return
    sheets = {_SHEET: table} | ({} if evidence is None else {EVIDENCE_SHEET: evidence()})
    for sheet in sheets.values():
        check_workbook([sheet], len(sheet))
    with write_output(path) as stream:
        write_workbook({name: [sheet] for name, sheet in sheets.items()}, stream)


def check_export(file: str | Path, *, overwrite: bool) -> Path:
    """Return the path, or raise `InputError` if the file could not or should not be written."""
    path = as_path(file, "file")
    check_destination(path, (*_DELIMITERS, ".xlsx", ".parquet"))
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    return path


def write_csv(results: ResultRows, stream: BinaryIO, *, menus: bool) -> None:
    """Write results as CSV to an open stream. With `menus`, each type gets a row."""
    tables = _tables_by_type(results) if menus else _tables(results, columns_without_menus(results))
    _write_delimited(tables, _label_printers(results), stream)


def write_table_csv(table: pa.Table, stream: BinaryIO) -> None:
    """Write a small table of any columns as CSV to an open stream."""
    _write_delimited(iter([table]), dict.fromkeys(table.column_names, _plain_or_printed), stream)


def _tables(results: ResultRows, names: Sequence[str]) -> Iterator[pa.Table]:
    """The columns `names` part by part. Without rows, an empty table gives the file its header."""
    return results.batches(names) if len(results) else iter([results.to_arrow(names)])


def _tables_by_type(results: ResultRows) -> Iterator[pa.Table]:
    """The results with each row repeated for each type, beside its reservation and fee."""
    types = results.options.types
    step = max(1, _TYPE_ROWS_AT_ONCE // types)
    for table in _tables(results, results.columns):
        for start in range(0, max(len(table), 1), step):
            piece = table[start : start + step]
            by_type = piece.drop_columns(list(MENU_FIELDS)).take(
                np.arange(len(piece)).repeat(types)
            )
            for name, values in menus_of(piece, types)._asdict().items():
                by_type = by_type.append_column(name, pa.array(values.ravel()))
            yield by_type


def _settings_tables(results: ResultRows) -> Iterator[pa.Table]:
    """The labels and parameters part by part, with null for each bound that was left empty."""
    names = ["row", *columns_of_settings(results)]
    for table in _tables(results, names):
        for name, is_empty in bounds_left_empty(results, table["row"].to_numpy()).items():
            given = pc.if_else(pa.array(is_empty), None, table[name])
            table = table.set_column(names.index(name), name, given)
        yield table.drop_columns("row")


def _write(path: Path, tables: Iterator[pa.Table], printers: Mapping[str, Printer]) -> None:
    """Write one or more tables to a file, whole or not at all. `printers` serve CSV and TSV."""
    ending = path.suffix.lower()
    with write_output(path) as stream:
        if ending in _DELIMITERS:
            _write_delimited(tables, printers, stream, _DELIMITERS[ending])
        elif ending == ".xlsx":
            write_workbook({_SHEET: tables}, stream)
        else:
            _write_parquet(tables, stream)


def _write_parquet(tables: Iterator[pa.Table], stream: BinaryIO) -> None:
    import pyarrow.parquet as pq

    first = next(tables)
    with pq.ParquetWriter(stream, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _write_delimited(
    tables: Iterator[pa.Table],
    printers: Mapping[str, Printer],
    stream: BinaryIO,
    delimiter: str = ",",
) -> None:
    """Write UTF-8 text, with every digit of each number, and with labels exactly as they are.

    `printers` has an entry for each column that may hold a user's text.
    """
    from pyarrow import csv

    has_formula = any(_FORMULA.match(name) for name in printers)
    for number, table in enumerate(tables):
        for name, printer in printers.items():
            has_formula = has_formula or _has_formula(table[name])
            table = table.set_column(table.column_names.index(name), name, printer(table[name]))
        sink = pa.BufferOutputStream()
        options = csv.WriteOptions(include_header=number == 0, delimiter=delimiter)
        csv.write_csv(table, sink, options)
        stream.write(sink.getvalue())
    if has_formula:
        warnings.warn(
            "Some labels begin like a formula, in their cells or their header, and CSV cannot "
            "mark them as text. To open these results in a spreadsheet, export them as xlsx.",
            stacklevel=1,
        )


def _has_formula(label: Column) -> bool:
    if not is_text(label.type):
        return False
    return bool(pc.any(pc.match_substring_regex(label, _FORMULA.pattern)).as_py())


def _plain_or_printed(column: Column) -> Column:
    """Leave text and plain numbers to Arrow's writer, and print other values as pandas would."""
    return column if is_plain(column.type) else printed(column)


def _label_printers(results: ResultRows) -> dict[str, Printer]:
    return {name: _label_printer(results, name) for name in label_names(results.columns)}


def _label_printer(results: ResultRows, name: str) -> Printer:
    """The printer for the label `name`, which gives its times one format in all parts."""
    kind = results.rows([], [name])[name].type
    if not (pa.types.is_timestamp(kind) or pa.types.is_duration(kind)):
        return _plain_or_printed
    # pandas chooses a format to suit the times that it sees together, so it must see them all.
    by_part = [pc.unique(table[name]) for table in results.batches([name])]
    times = pc.unique(pa.chunked_array(by_part, kind))
    texts = printed(times)
    return lambda label: texts.take(pc.index_in(label, times))
