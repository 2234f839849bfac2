"""The conditions that a solution must meet, each taken from its definition.

Some of this code resembles the solvers' on purpose. A check that called the code under test would
repeat its errors, so such duplicates must stay. `analysis.verify` lists what the two do share.
"""
