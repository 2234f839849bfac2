"""The distributions of scheduled demand ξ and bursty demand ε. Nothing here knows of contracts.

`scheduled` and `bursty` define what the solver asks of each kind of demand. Every built-in family
has a module that implements one of the two, and an entry in `catalog`. Any other distribution is
"demand of one's own" (`own`), which reaches the solver as a table of numbers (`curve`).
"""
