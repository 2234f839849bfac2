"""How each policy sets reservations and fees.

`rule` defines what a policy is given and what it returns, and `catalog` finds a policy by its name.
The policies without a contract are in `fixed_margin` and `fixed_reservation`. Both contracts are in
`screening`, which gets from `cutoff` the type at which margins begin, and from `margins` the margin
of each type above it.
"""
