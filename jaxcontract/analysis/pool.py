"""Pooling the reservations of co-located devices."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcontract.analysis.pooling import rules
from jaxcontract.analysis.pooling.lattice import cells_for
from jaxcontract.model.market import Market, is_valid_status
from jaxcontract.model.solution import Described, Item
from jaxcontract.model.terms import Status
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.pytree import (
    Flag,
    aligned,
    columns,
    common_shape,
    pytree,
)
from jaxcontract.numerics.undefined import nan_unless

_POINTS_AT_ONCE = 2**18


@pytree
class Pool(Described):
    """What `pool` returns, for one group of devices or a batch of groups.

    Example:
        >>> print(jc.pool(jc.Market(), [25.0, 31.0], replenish_cost=0.25, risk="wsd").gain)
        0.0
    """

    requested: Array
    """K₀, the sum of the devices' reservations."""
    reserved: Array
    """What the database reserves for them, at most K₀."""
    gain: Array
    """What the rule expects to gain by reserving less than K₀."""
    status: Array
    """Codes of `Status`."""


@partial(jax.jit, static_argnames="rule")
def pool_items(
    market: Market, xi: Array, items: Item, is_present: Flag, cost: Array, *, rule: str | None
) -> Pool:
    """`pool` for items already taken. Absent devices let groups of any size share one shape."""
    xi, reservation, is_present = jnp.broadcast_arrays(xi, items.reservation, is_present)
    requested = jnp.where(is_present, reservation, 0).sum(-1)
    shape, devices = common_shape((market, requested, cost)), xi.shape[-1]
    market, cost = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), aligned((market, cost)))
    given, (market, status) = (market, cost), market.prepared()
    worst = jnp.where(is_present, items.status, 0).max(-1)
    status = jnp.where(status == Status.OK, jnp.broadcast_to(worst, shape), status)
    status = jnp.where((cost > market.c) & (cost < jnp.inf), status, np.int8(Status.INVALID_PRICES))
    is_valid = is_valid_status(status)

    saved = gain = jnp.zeros_like(cost)
    if rule is not None:
        margins, is_present = (
            jnp.broadcast_to(each, (*shape, devices)).reshape(-1, devices)
            for each in (jnp.nan_to_num(reservation - xi).astype(cost.dtype), is_present)
        )
        market, cost = columns((market, jnp.where(is_valid, cost, 2 * market.c)))
        rows = market.bursty.law(), margins, is_present, market.c, cost
        most = max(1, _POINTS_AT_ONCE // (cells_for(devices) + devices))
        found = map_blocks(lambda block: getattr(rules, rule)(*block), rows, most)
        saved, gain = (each.reshape(shape) for each in found)
    requested = jnp.broadcast_to(requested, shape)
    found = {"requested": requested, "reserved": requested - saved, "gain": gain}
    return Pool(
        **nan_unless(is_valid, found, given),
        status=jnp.where(is_valid & jnp.isnan(gain), np.int8(Status.NOT_CONVERGED), status),
    )
