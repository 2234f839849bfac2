"""A contract must leave every type content with its own item."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.analysis.checks.menu import CheckedMenu, Figures

_PAIRS_AT_ONCE = 2**17


def incentives(menu: CheckedMenu) -> Figures:
    """Incentive compatibility over all pairs of types, participation, and rising profits."""

    def own_and_best(index: Array) -> tuple[Array, Array]:
        xi = menu.xi[index]
        profits = menu.value(menu.usage(xi, menu.reservation - xi)) - menu.fee
        return profits[index], profits.max()

    # Equal blocks bound the memory and compile once. The last one repeats the top type.
    types = len(menu.xi)
    blocks = min(types, -(-(types**2) // _PAIRS_AT_ONCE))
    indices = jnp.arange(blocks * -(-types // blocks)).clip(max=types - 1).reshape(blocks, -1)
    own, best = (profits.ravel() for profits in lax.map(jax.vmap(own_and_best), indices))

    allowed = menu.item_tolerance()  # a comparison of two items may be off by twice as much
    surplus = own - menu.market.min_profit
    return {
        "incentive_compatibility": (best - own).max() / (2 * allowed),
        "individual_rationality": jnp.maximum(-surplus.min(), jnp.abs(surplus[0])) / allowed,
        "monotonicity": jnp.maximum(largest_fall(own) / (2 * allowed), rising_reservations(menu)),
    }


def rising_reservations(menu: CheckedMenu) -> Array:
    """How far K falls from any type to any higher one."""
    return largest_fall(menu.reservation) / (2 * menu.spectrum_tolerance)


def largest_fall(values: Array) -> Array:
    return (lax.cummax(values) - values).max()
