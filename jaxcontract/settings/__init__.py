"""Turns what a user asks of a sweep into rows of settings. Imports no JAX.

A *setting* is one value for each parameter, and so one row of a sweep. The rows are the Cartesian
product of some *factors*, each of which is a list, a range, a sampled design or a table.

1. `load.load_settings` takes a sweep file, a mapping, a table or NAME=VALUES assignments.
2. `spec` checks the user's entries, and makes `factors` of them.
3. `product.Settings` holds the factors, and gives any stretch of rows as a `block.Block`, which is
   what the engine solves.
"""
