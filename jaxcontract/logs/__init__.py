"""From a demand log to fitted settings, a price list or a replay.

A log is a table with the scheduled and the bursty demand of each past period. `read.py` checks one
and returns a `Log`, `fitting/` fits the demand families to it, and `menus/` makes price lists from
its rows and replays them.
"""
