"""Reads tables as people save them: CSV, TSV, xlsx, Parquet and DataFrames. Imports no JAX.

A table is read in two steps. Both follow a `request.Request`, in which the caller names the
columns that it wants.

1. `read.read_cells` hands the source to the reader of its format (`delimited`, `workbook` or
   `parquet`), and returns `cells.Cells`: the headers and the raw columns.
2. `cells.to_table` turns the wanted columns into numbers or word codes, and keeps every other
   column as a label.

The worst fault here is a silent misread. Input that could mean two things therefore gets an error
or a warning that names the place, the cause and the remedy.
"""
