"""The market, its profits and policies, and the solvers. Nothing here knows of files or sweeps.

`solve` takes a `market` through one of the `policies`, and judges the outcome. That is the general
solver, which defines the answer. `march` is a faster solver of contracts, which sweeps try first.
`terms` holds the names and tolerances that the whole package shares.
"""
