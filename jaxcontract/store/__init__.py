"""The results folder: its manifest, parts and locks. Imports no JAX.

A folder holds `_manifest.json`, which says what the sweep is, and a Parquet file for each *part*, a
run of consecutive rows. Every file appears whole or not at all, so a sweep that was killed resumes
by computing the parts that are missing.

`layout` cuts the rows into parts, `columns` turns answers into Arrow tables, and `parts` and
`manifest` define the two kinds of file. `writer` and `reader` work on a whole folder, with the help
of `locks`. `destination` keeps other outputs out of such folders.
"""
