"""The market, its profits and policies, and the solvers. Nothing here knows of files or sweeps.

The whole package uses these symbols, which docs/model.md explains at length:

    r, s, w, c  The prices for subscribers and for random users, the wholesale price, and the cost.
    ξ, F, f     The device's *type*, which is its scheduled demand, with its cdf and its density.
    m           The inverse hazard rate (1 − F)/f.
    ε, G, g     Bursty demand, which nobody knows in advance, with its cdf and its density.
    K, P        An item's reservation and fee. A *menu* has an item for each type.
    z           The *margin* K − ξ, which is left for bursty demand.
    L(z)        The bursty demand that a margin serves on average, E min(ε, z).
    Π           The profit of the database and the device together.
    V, U        The device's profit before its fee, and after it: U = V − P.
    b           What one more unit of bursty demand served adds to V.

`solve` applies the `Rule` of one of the `policies` to a `market`, and judges the outcome. Those
rules are the *general solver*, which serves all built-in demand and defines the answer. `march` is
a faster rule for contracts, which sweeps try first.
`terms` holds the names and tolerances that the whole package shares.
"""
