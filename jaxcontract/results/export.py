"""Results as one CSV, xlsx or Parquet file, written part by part."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from jaxcontract.model.terms import MENUS
from jaxcontract.results.given import settings_tables
from jaxcontract.results.rows import ResultRows, menus_of
from jaxcontract.results.spreadsheet import check_workbook, write_workbook
from jaxcontract.store.columns import label_names
from jaxcontract.store.destination import check_destination
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path, write_output
from jaxcontract.tables.labels import Column, is_plain, is_text, printed

Printer = Callable[[Column], Column]

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_SHEET = "results"
_LONG_ROWS_AT_ONCE = 2**17
_FORMULA = re.compile(r"^\s*([=@]|[-+].*[^\d.,])")


def export(
    results: ResultRows, file: str | Path, *, menus: bool, overwrite: bool, settings: bool
) -> None:
    """Write the format that the file's name ends with. With `menus`, each type gets a row."""
    path = check_export(file, overwrite=overwrite)
    kind = path.suffix.lower()
    if menus and settings:
        raise InputError("Settings have no menus. Export the two as separate files.")
    if menus:
        results.require_menus()
    labels, repeats = label_names(results.columns), results.options.types if menus else 1
    if kind == ".xlsx":
        check_workbook(results.batches(["row", *labels]), len(results) * repeats, repeats)
    tables = (
        settings_tables(results)
        if settings
        else _tables(results, menus, keeps_lists=kind == ".parquet")
    )
    _write(path, tables, _printers(results) if kind in _DELIMITERS else {})


def export_table(
    table: pa.Table,
    file: str | Path,
    *,
    overwrite: bool = False,
    evidence: Callable[[], pa.Table] | None = None,
) -> None:
    """`export` for a small table of any columns. A workbook has `evidence` on a second sheet."""
    from jaxcontract.tables.workbook import EVIDENCE_SHEET

    path = check_export(file, overwrite=overwrite)
    if path.suffix.lower() != ".xlsx":
        _write(path, iter([table]), dict.fromkeys(table.column_names, _as_text))
        return
    sheets = {_SHEET: table} | ({} if evidence is None else {EVIDENCE_SHEET: evidence()})
    for each in sheets.values():
        check_workbook([each], len(each), 1)
    with write_output(path) as stream:
        write_workbook({name: [each] for name, each in sheets.items()}, stream)


def check_export(file: str | Path, *, overwrite: bool) -> Path:
    """Refuse a file that could not or should not be written."""
    path = as_path(file, "file")
    check_destination(path, (*_DELIMITERS, ".xlsx", ".parquet"))
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    return path


def write_csv(results: ResultRows, stream: BinaryIO, *, menus: bool) -> None:
    _write_delimited(_tables(results, menus), _printers(results), stream, ",")


def write_table_csv(table: pa.Table, stream: BinaryIO) -> None:
    _write_delimited(iter([table]), dict.fromkeys(table.column_names, _as_text), stream, ",")


def _write(path: Path, tables: Iterator[pa.Table], printers: Mapping[str, Printer]) -> None:
    kind = path.suffix.lower()
    with write_output(path) as stream:
        if kind in _DELIMITERS:
            _write_delimited(tables, printers, stream, _DELIMITERS[kind])
        elif kind == ".xlsx":
            write_workbook({_SHEET: tables}, stream)
        else:
            _write_parquet(tables, stream)


def _write_delimited(
    tables: Iterator[pa.Table], printers: Mapping[str, Printer], stream: BinaryIO, delimiter: str
) -> None:
    """UTF-8, with every digit of each number, and labels exactly as they are."""
    from pyarrow import csv

    has_formula = any(map(_FORMULA.match, printers))  # the labels' own names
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


def _printers(results: ResultRows) -> dict[str, Printer]:
    return {name: _printer(results, name) for name in label_names(results.columns)}


def _as_text(label: Column) -> Column:
    return label if is_plain(label.type) else printed(label)


def _printer(results: ResultRows, name: str) -> Printer:
    """From a part's label to what CSV shows. Times get one format in all parts."""
    kind = results.rows([], [name])[name].type
    if not (pa.types.is_timestamp(kind) or pa.types.is_duration(kind)):
        return _as_text

    import pyarrow.compute as pc

    found = [pc.unique(table[name]) for table in results.batches([name])]
    times = pc.unique(pa.chunked_array(found, kind))
    texts = printed(times)
    return lambda label: texts.take(pc.index_in(label, times))


def _has_formula(label: Column) -> bool:
    import pyarrow.compute as pc

    if not is_text(label.type):
        return False
    return bool(pc.any(pc.match_substring_regex(label, _FORMULA.pattern)).as_py())


def _tables(results: ResultRows, menus: bool, *, keeps_lists: bool = False) -> Iterator[pa.Table]:
    names = [name for name in results.columns if menus or keeps_lists or name not in MENUS]
    types = results.options.types
    step = max(1, _LONG_ROWS_AT_ONCE // types)
    for table in results.batches(names) if len(results) else [results.to_arrow(names)]:
        if not menus:
            yield table
            continue
        for start in range(0, max(len(table), 1), step):
            piece = table[start : start + step]
            long = piece.drop_columns(list(MENUS)).take(np.arange(len(piece)).repeat(types))
            for name, values in menus_of(piece, types)._asdict().items():
                long = long.append_column(name, pa.array(values.ravel()))
            yield long


def _write_parquet(tables: Iterator[pa.Table], stream: BinaryIO) -> None:
    import pyarrow.parquet as pq

    first = next(tables)
    with pq.ParquetWriter(stream, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
