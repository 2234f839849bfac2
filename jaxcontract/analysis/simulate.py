"""The market process, played out with random demand."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.analysis.pool import pool_items
from jaxcontract.demand.bursty import served_by
from jaxcontract.lists.offer import Offer
from jaxcontract.lists.own.answers import Lookups, OwnRule, setting_of, solve_rows, with_stand_ins
from jaxcontract.lists.own.traced import NO_SLOPES
from jaxcontract.lists.record import tie_in
from jaxcontract.model.grid import even_types
from jaxcontract.model.market import Market, is_valid_status
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.model.solution import Described, Item
from jaxcontract.model.solve import Answers, answer_at
from jaxcontract.model.terms import DEFAULT_TYPES, MENUS, PROFITS, Status
from jaxcontract.numerics.pytree import Flag, aligned, pytree, static
from jaxcontract.numerics.undefined import without_slopes

_DEVICES_AT_ONCE = 1024


@pytree
class Simulation(Described):
    """What `simulate` returns: means for each access period, summed over the devices.

    Example:
        >>> print(f"{jc.simulate(jc.Market(), 0, periods=2000).expected_db_profit:.2f}")
        31.43
    """

    db_profit: Array
    db_profit_se: Array
    """A standard error, from the spread between reservation periods."""
    wsd_profit: Array
    wsd_profit_se: Array
    network_profit: Array
    network_profit_se: Array
    pooling_gain: Array
    """What pooling added to the database's profit and the network's."""
    pooling_gain_se: Array
    expected_db_profit: Array
    """The solver's expectation, or for a `menu` that of `evaluate`, without pooling."""
    expected_wsd_profit: Array
    expected_network_profit: Array
    unused_share: Array
    """Of the spectrum that the database reserved."""
    unserved_share: Array
    """Of all demand."""
    status: Array
    risk: str = static()
    policy: str = static()


class Design(NamedTuple):
    """The options of a simulation for which it is compiled."""

    accesses: int
    devices: int
    pooling: str | None
    devices_choose: bool


class Solver(NamedTuple):
    """What gives each type its item."""

    rule: Rule
    own: OwnRule | None
    """The rule once more, if the market has demand of one's own. That is then in the `lookups`."""
    lookups: Lookups


class _Demand(NamedTuple):
    """What a simulation asks of one market's demands, whatever their kind."""

    bounds: tuple[Array, Array]
    types_at: Callable[[Array], Array]
    """From levels of probability."""
    draw_bursts: Callable[[Array, tuple[int, ...]], Array]
    served: Callable[[Array], Array]
    solve: Callable[[Array], Answers]
    """From a row of types."""

    @classmethod
    def of(cls, given: Market, market: Market, solver: Solver) -> Self:
        if solver.own is None:
            law, scheduled = market.bursty.law(), market.scheduled
            solve = partial(answer_at, given, solver.rule)
            return cls(
                scheduled.bounds(), scheduled.quantile, law.sample, partial(served_by, law), solve
            )
        _, _, types, bursts, _ = setting_of(market, solver.lookups, solver.rule.db_bears_risk)
        return cls(
            (types.low, types.high),
            lambda levels: types.quantile(levels)[0],
            lambda key, shape: bursts.quantile(jax.random.uniform(key, shape, types.low.dtype))[0],
            bursts.served,
            partial(solve_rows, given, solver.lookups, solver.own),
        )


class _Moments(NamedTuple):
    """Of the periods so far."""

    means: Answers
    squares: Answers
    """The sums of squared deviations."""
    solved: Answers


@partial(jax.jit, static_argnames="design")
def play_markets(
    market: Market,
    cost: Array,
    menu: Answers | None,
    solver: Solver,
    key: Array,
    periods: Array,
    design: Design,
) -> Answers:
    """The fields of a `Simulation`. `cost` is the price of a shortfall.

    A `menu` has a price list's items in the order of an `Offer`, its `tie`, and the profits and
    status that `evaluate` gives it.
    """
    own_shape, (market, cost) = (
        market.shape if menu is None else menu["status"].shape,
        aligned((market, cost)),
    )
    shape = jnp.broadcast_shapes(own_shape, cost.shape)

    def rows(leaf: Array, tail: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(leaf, shape + tail).reshape(-1, 1, *tail)

    menu = jax.tree.map(lambda leaf: rows(leaf, leaf.shape[len(own_shape) :]), menu)
    found = lax.map(
        lambda row: _one_market(row[0], row[1], row[2], solver, key, periods, design),
        (jax.tree.map(rows, market), rows(cost), menu),
    )
    if solver.own is not None:
        found = without_slopes(found, (market, cost, menu), NO_SLOPES)
    return {name: leaf.reshape(shape) for name, leaf in found.items()}


def _one_market(
    market: Market,
    cost: Array,
    menu: Answers | None,
    solver: Solver,
    key: Array,
    periods: Array,
    design: Design,
) -> Answers:
    """For a market of shape (1,). Blocks of periods are merged as Chan, Golub and LeVeque do."""
    size = max(1, _DEVICES_AT_ONCE // design.devices)

    @jax.jit
    def block(index: Array) -> tuple[Answers, Answers]:
        return _play(market, cost, menu, solver, jax.random.fold_in(key, index), size, design)

    def merge(index: Array, state: _Moments) -> _Moments:
        means, squares, earlier = state
        samples, solved = block(index)
        counts = index * size + jnp.arange(size) < periods
        before, added = (index * size).astype(cost.dtype), counts.sum(dtype=cost.dtype)
        for name, sample in samples.items():
            mean = jnp.where(counts, sample, 0).sum() / added
            shift = (mean - means[name]) * added / (before + added)
            squares[name] += jnp.where(counts, (sample - mean) ** 2, 0).sum()
            squares[name] += shift * (mean - means[name]) * before
            means[name] += shift
        status = jnp.maximum(solved["status"], earlier["status"])
        return _Moments(means, squares, solved | {"status": status})

    samples, solved = jax.eval_shape(block, jnp.zeros((), int))
    zeros = dict.fromkeys(samples, jnp.zeros((), cost.dtype))
    start = _Moments(zeros, zeros, jax.tree.map(jnp.zeros_like, solved))
    means, squares, solved = lax.fori_loop(0, -(-periods // size), merge, start)

    found = {f"expected_{name}": design.devices * solved[name] for name in PROFITS}
    count, status = periods.astype(cost.dtype), solved["status"]
    for name in (*PROFITS, "pooling_gain"):
        found |= {name: means[name], f"{name}_se": jnp.sqrt(squares[name] / count / (count - 1))}
    found["unused_share"] = means["unused"] / means["reserved"]
    found["unserved_share"] = means["unserved"] / means["demand"]
    found = jax.tree.map(lambda each: jnp.where(is_valid_status(status), each, jnp.nan), found)
    return found | {"status": status}


def _play(
    given: Market,
    cost: Array,
    menu: Answers | None,
    solver: Solver,
    key: Array,
    periods: int,
    design: Design,
) -> tuple[Answers, Answers]:
    """Each period's means over its access periods, and what the solver expects."""
    market = jax.tree.map(lambda leaf: leaf[0], with_stand_ins(given)[0])
    demand, db_bears_risk = _Demand.of(given, market, solver), solver.rule.db_bears_risk
    type_key, burst_key = jax.random.split(key)
    levels = jax.random.uniform(type_key, (periods * design.devices,), cost.dtype)
    xi = demand.types_at(levels)
    reservation, fee, solved = _take_items(
        market, demand, menu, db_bears_risk, xi, design.devices_choose
    )
    xi, reservation, fee = (each.reshape(periods, -1) for each in (xi, reservation, fee))

    requested = reserved = reservation.sum(1)
    if design.pooling is not None:
        items = Item(reservation=reservation, fee=fee, status=jnp.zeros(xi.shape, np.int8))
        pooled = pool_items(market, xi, items, True, cost[0], rule=design.pooling)
        reserved = pooled.reserved
        is_ok = solved["status"] == Status.OK
        solved["status"] = jnp.where(is_ok, pooled.status.max(), solved["status"])

    bursts = demand.draw_bursts(burst_key, (design.accesses, *xi.shape))
    scheduled = jnp.minimum(xi, reservation)
    bursty = jnp.minimum(bursts, (reservation - scheduled)[None]).sum(2)
    sold, wanted = scheduled.sum(1)[None] + bursty, xi.sum(1)[None] + bursts.sum(2)
    used = Usage(scheduled.sum(1), bursty.mean(0), requested)
    shortfall = jnp.maximum(sold - reserved[None], 0).mean(0) * (reserved < requested)
    gain = market.c * (requested - reserved) - cost[0] * shortfall
    network = network_profit(market, used) + gain
    device = device_value(market, db_bears_risk, used) - fee.sum(1)
    return {
        "db_profit": network - device,
        "wsd_profit": device,
        "network_profit": network,
        "pooling_gain": gain,
        "reserved": reserved,
        "unused": jnp.maximum(reserved[None] - sold, 0).mean(0),
        "demand": wanted.mean(0),
        "unserved": (wanted - sold).mean(0),
    }, solved


def _take_items(
    market: Market,
    demand: _Demand,
    menu: Answers | None,
    db_bears_risk: Flag,
    xi: Array,
    devices_choose: bool,
) -> tuple[Array, Array, Answers]:
    """The K and P that each type ends up with, and the solver's profits and status."""
    if menu is None:
        low, high = (jnp.reshape(bound, (1, 1)) for bound in demand.bounds)
        listed = [even_types(low, high, DEFAULT_TYPES)] * devices_choose
        found = demand.solve(jnp.hstack([xi[None], *listed]))
    else:
        found = menu
    solved = {name: found[name][0] for name in (*PROFITS, "status")}
    if not devices_choose:
        return found["reservation"][0], found["fee"][0], solved

    def on_offer(values: Array) -> Array:
        """A line for each item. A continuous menu always offers the drawn type's exact one."""
        if menu is not None:
            return values.T
        own, common = jnp.split(values[0], [len(xi)])
        return jnp.vstack([own, jnp.broadcast_to(common[:, None], (len(common), len(xi)))])

    tie = tie_in(xi.dtype) if menu is None else menu["tie"][0]
    reservations, fees = (on_offer(found[name]) for name in MENUS)
    offer = Offer(reservations, fees, tie, market, db_bears_risk)
    choice = offer.favourite(xi[None], demand.served(offer.reservation - xi[None]))
    if menu is None:  # its fees leave every type `min_profit`, if only within their tolerance
        choice = jnp.maximum(choice, 0)
    is_taken = jnp.arange(len(offer.fee))[:, None] == choice[None]
    reservation, fee = (
        jnp.where(is_taken, each, 0).sum(0) for each in (offer.reservation, offer.fee)
    )
    return reservation, fee, solved
