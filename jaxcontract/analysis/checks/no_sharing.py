"""The first-order condition of a database that reserves one K for all types."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcontract.analysis.checks.menu import CheckedMenu
from jaxcontract.analysis.checks.optimality import sign_change
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.model.profits import network_profit
from jaxcontract.numerics.quadrature import gauss_legendre

_PIECES = 32
_GRADED = 4.0 ** -np.arange(21)
_NODES = 14


def single_reservation_optimality(menu: CheckedMenu, scheduled: Scheduled) -> Array:
    """Whether K is the same for all types, and the database's expected profit peaks there."""
    dtype, tolerance = menu.xi.dtype, menu.spectrum_tolerance
    nodes, weights = (jnp.asarray(part[None], dtype) for part in gauss_legendre(_NODES))
    low, high = menu.xi[0], menu.xi[-1]
    scheduled_breaks = _even(*scheduled.bulk(20))
    bursty_breaks = _even(*menu.law.bulk(40))

    def slope(reservation: Array) -> Array:
        # The integrand has a kink, or for df < 2 a cusp, at ξ = K, so panels shrink towards it.
        margins = jnp.concatenate([bursty_breaks, reservation * _GRADED.astype(dtype)])
        edges = [jnp.stack([low, high, reservation]), scheduled_breaks, reservation - margins]
        cuts = jnp.sort(jnp.concatenate(edges).clip(low, high))[:, None]
        widths = jnp.diff(cuts, axis=0)
        xi = jnp.minimum(cuts[:-1] + widths * nodes, high)
        mass = widths * weights * jnp.exp(scheduled.log_shape(xi))

        def expected_profit(reservation: Array) -> Array:
            usage = menu.usage(xi, reservation - xi)
            profit = network_profit(menu.market, usage) - menu.value(usage)
            return (mass * profit).sum() / mass.sum()

        return jax.grad(expected_profit)(reservation)

    sides = menu.reservation[0] + tolerance * jnp.array([-1, 1], dtype)
    distance = sign_change(jax.vmap(slope)(sides) / menu.market.s)
    return jnp.maximum(distance, jnp.ptp(menu.reservation) / (2 * tolerance))


def _even(low: Array, high: Array) -> Array:
    """Points that cut a demand's bulk into pieces on which it is smooth."""
    return jnp.linspace(low, high, _PIECES + 1)
