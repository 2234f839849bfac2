"""Every policy for demand of one's own, which is data: a curve for each of the two demands.

lookup       A demand's curve as JAX looks it up, and `OwnProblem`: one market with two lookups.
answers      The result fields for a batch of markets, whatever the policy. Begin here.
traced       The entry points for `jit`, `vmap` and `grad`.
contract     The best contract, by refining menus that `pieces` chooses cell by cell.
price_lists  Who takes which item of a price list, and the best list.
"""
