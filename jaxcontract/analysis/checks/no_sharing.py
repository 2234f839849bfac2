"""The first-order condition of a database that reserves one K for all types."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.analysis.checks.menu import CheckedMenu
from jaxcontract.analysis.checks.optimality import sign_change
from jaxcontract.analysis.checks.quadrature import breaks_below, panels
from jaxcontract.analysis.checks.totals import Totals, exact_totals
from jaxcontract.model.profits import Usage, network_profit


def check_single_reservation(menu: CheckedMenu) -> tuple[Array, Totals]:
    """Whether all types have one K, at which the database's profit peaks; and what it earns."""
    tolerance = menu.spectrum_tolerance

    def slope_and_usage(reservation: Array) -> tuple[Array, Usage]:
        types = panels(menu.market.scheduled, breaks_below(menu.law, reservation))

        def db_profit(reservation: Array) -> tuple[Array, Usage]:
            used = jax.tree.map(types.expect, menu.usage(types.xi, reservation - types.xi))
            return network_profit(menu.market, used) - menu.value(used), used

        return jax.grad(db_profit, has_aux=True)(reservation)

    probes = menu.reservation[0] + tolerance * jnp.array([-1, 0, 1], menu.xi.dtype)
    slopes, used = jax.vmap(slope_and_usage)(probes)
    distance = sign_change(slopes[::2] / menu.market.s)
    figure = jnp.maximum(distance, jnp.ptp(menu.reservation) / (2 * tolerance))
    return figure, exact_totals(menu, jax.tree.map(lambda each: each[1], used))
