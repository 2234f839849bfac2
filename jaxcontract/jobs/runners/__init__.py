"""Where the parts of a sweep are solved.

`choose.py` turns the user's options into a runner. `local.py` has the runner for this process, and
`cluster.py` the runner for Dask. Both have the members `run`, `check_device` and `shares_memory`.
"""
