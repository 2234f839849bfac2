"""The market process, played out with random demand.

In each *reservation period* every device draws its type and takes an item, and the database
reserves spectrum for them. In each of that period's *access periods* every device draws a burst,
and serves its subscribers first. A reservation period's means over its access periods make one
sample, so the samples are independent.

Markets are played one after another, and each market's periods in batches. Only running means and
sums of squares are kept, so memory does not grow with the number of periods.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.analysis.pool import pool_items
from jaxcontract.demand.bursty import served_by
from jaxcontract.lists.offer import Offer
from jaxcontract.lists.own.answers import Lookups, OwnRule, own_problem, solve_rows, with_stand_ins
from jaxcontract.lists.own.traced import NO_SLOPES
from jaxcontract.lists.record import tie_in
from jaxcontract.model.grid import even_types
from jaxcontract.model.market import Market, is_valid_status
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.profits import Usage, device_value, network_profit
from jaxcontract.model.solution import Described, Item
from jaxcontract.model.solve import Answers, answer_at
from jaxcontract.model.terms import DEFAULT_TYPES, PROFITS, Status
from jaxcontract.numerics.pytree import aligned, pytree, static
from jaxcontract.numerics.undefined import without_slopes

_DEVICES_AT_ONCE = 1024
"""About how many types are drawn for one batch of periods."""


@pytree
class Simulation(Described):
    """What `simulate` returns. Each profit is for one access period, summed over the devices.

    Standard errors come from the spread between reservation periods.

    Example:
        >>> print(f"{jc.simulate(jc.Market(), 0, periods=2000).expected_db_profit:.2f}")
        31.43
    """

    db_profit: Array
    """The database's mean profit over the simulated periods, including `pooling_gain`."""
    db_profit_se: Array
    """The standard error of `db_profit`."""
    wsd_profit: Array
    """The devices' mean profit over the simulated periods, after their fees."""
    wsd_profit_se: Array
    """The standard error of `wsd_profit`."""
    network_profit: Array
    """The network's mean profit over the simulated periods, `db_profit` plus `wsd_profit`."""
    network_profit_se: Array
    """The standard error of `network_profit`."""
    pooling_gain: Array
    """The mean cost of reserving that pooling saved, less that of the shortfalls that it caused.
    It is 0 without pooling."""
    pooling_gain_se: Array
    """The standard error of `pooling_gain`."""
    expected_db_profit: Array
    """The database's expected profit without pooling, from the solver or, for a `menu`, from
    `evaluate`."""
    expected_wsd_profit: Array
    """The devices' expected profit, from the solver or, for a `menu`, from `evaluate`."""
    expected_network_profit: Array
    """The network's expected profit without pooling, from the solver or, for a `menu`, from
    `evaluate`."""
    unused_share: Array
    """The share of the spectrum that the database reserved which went unused."""
    unserved_share: Array
    """The share of all demand, scheduled and bursty, that was not served."""
    status: Array
    """Each market's code of `Status`. An invalid market has NaN in all its other arrays."""
    risk: str = static()
    """Who paid for reserved spectrum that went unused, as `db` or `wsd`."""
    policy: str = static()
    """The policy that gave devices their items, or `finite_menu` if they chose from a `menu`."""


class PlayOptions(NamedTuple):
    """The options of a simulation for which it is compiled."""

    accesses: int
    """The access periods in each reservation period."""
    devices: int
    """The number of co-located devices."""
    pooling: str | None
    """One of `POOLING_RULES`, or None to reserve all that the devices request."""
    devices_choose: bool
    """Whether each device takes its favourite item, rather than being assigned one."""


class Solver(NamedTuple):
    """What gives each type its item."""

    rule: Rule
    """The policy and the risk."""
    own: OwnRule | None
    """The same policy for demand of one's own, or None if both demands are built-in families."""
    lookups: Lookups
    """The demands of one's own, if any. The market then has None in their place."""


class _Row(NamedTuple):
    """One market's part of the arguments of `play_markets`. Each array has a first axis of 1."""

    market: Market
    """The market as it was given."""
    cost: Array
    """The price of a shortfall under pooling."""
    menu: Answers | None
    """The price list on offer, or None if the solver gives the items."""


class _Moments(NamedTuple):
    """The running statistics of the reservation periods played so far."""

    means: Answers
    """The mean of each sampled quantity."""
    squares: Answers
    """Each quantity's sum of squared deviations from its mean."""
    expected: Answers
    """One device's expected profits, and the worst status so far."""


@partial(jax.jit, static_argnames="options")
def play_markets(
    market: Market,
    cost: Array,
    menu: Answers | None,
    solver: Solver,
    key: Array,
    periods: Array,
    options: PlayOptions,
) -> Answers:
    """Simulate every market with the same random draws, and return the arrays of a `Simulation`.

    Args:
        market: One market, or a batch of any shape.
        cost: The price of a shortfall under pooling. It broadcasts with the market.
        menu: A price list to offer in place of the solver's items, or None. It has `reservation`
            and `fee` in the order of an `Offer`, its `tie`, and the profits and status that
            `evaluate` gives it.
        solver: What gives each type its item if there is no menu, and who bears the risk.
        key: The random key.
        periods: The number of reservation periods. It is traced, so all counts share one kernel.
        options: The options that are compiled in.
    """
    batch_shape = market.shape if menu is None else menu["status"].shape
    market, cost = aligned((market, cost))
    shape = jnp.broadcast_shapes(batch_shape, cost.shape)

    def in_rows(leaf: Array, item_axes: tuple[int, ...] = ()) -> Array:
        """One entry for each market, which is itself a batch of one."""
        return jnp.broadcast_to(leaf, shape + item_axes).reshape(-1, 1, *item_axes)

    menu = jax.tree.map(lambda leaf: in_rows(leaf, leaf.shape[len(batch_shape) :]), menu)
    rows = _Row(jax.tree.map(in_rows, market), in_rows(cost), menu)
    fields = lax.map(lambda row: _play_market(row, solver, key, periods, options), rows)
    if solver.own is not None:
        fields = without_slopes(fields, (market, cost, menu), NO_SLOPES)
    return {name: leaf.reshape(shape) for name, leaf in fields.items()}


def _play_market(
    row: _Row, solver: Solver, key: Array, periods: Array, options: PlayOptions
) -> Answers:
    """Play all periods of one market, and return its fields of a `Simulation`."""
    batch_size, dtype = max(1, _DEVICES_AT_ONCE // options.devices), row.cost.dtype

    @jax.jit  # traced once, for its shapes and for the loop
    def play_batch(index: Array) -> tuple[Answers, Answers]:
        batch_key = jax.random.fold_in(key, index)
        return _Process(row, solver, options).play(batch_key, batch_size)

    def add_batch(index: Array, moments: _Moments) -> _Moments:
        """Merge one more batch into the moments, by the update of Chan, Golub and LeVeque."""
        samples, expected = play_batch(index)
        is_wanted = index * batch_size + jnp.arange(batch_size) < periods  # the last may run over
        count_before = (index * batch_size).astype(dtype)
        count_added = is_wanted.sum(dtype=dtype)
        means, squares = {}, {}
        for name, sample in samples.items():
            batch_mean = jnp.where(is_wanted, sample, 0).sum() / count_added
            batch_squares = jnp.where(is_wanted, (sample - batch_mean) ** 2, 0).sum()
            gap = batch_mean - moments.means[name]
            shift = gap * count_added / (count_before + count_added)
            means[name] = moments.means[name] + shift
            squares[name] = moments.squares[name] + batch_squares + shift * gap * count_before
        status = jnp.maximum(expected["status"], moments.expected["status"])
        return _Moments(means, squares, expected | {"status": status})

    sample_shapes, expected_shapes = jax.eval_shape(play_batch, jnp.zeros((), int))
    zeros = dict.fromkeys(sample_shapes, jnp.zeros((), dtype))
    start = _Moments(zeros, zeros, jax.tree.map(jnp.zeros_like, expected_shapes))
    batches = -(-periods // batch_size)
    moments = lax.fori_loop(0, batches, add_batch, start)
    return _summarise(moments, periods.astype(dtype), options.devices)


def _summarise(moments: _Moments, periods: Array, devices: int) -> Answers:
    """One market's fields of a `Simulation`, from the moments of all its periods."""
    means, squares, expected = moments
    fields = {f"expected_{name}": devices * expected[name] for name in PROFITS}
    for name in (*PROFITS, "pooling_gain"):
        fields[name] = means[name]
        fields[f"{name}_se"] = jnp.sqrt(squares[name] / periods / (periods - 1))
    fields["unused_share"] = means["unused"] / means["reserved"]
    fields["unserved_share"] = means["unserved"] / means["demand"]
    is_valid = is_valid_status(expected["status"])
    fields = {name: jnp.where(is_valid, value, jnp.nan) for name, value in fields.items()}
    return fields | {"status": expected["status"]}


class _Process:
    """The process in one market, whether its demands are built-in families or the user's own.

    Attributes:
        market: The prepared market, of shape ().
        bounds: The lowest and the highest type.
        type_quantile: F⁻¹, from probabilities to types.
        draw_bursts: From a random key and a shape to independent bursts.
        served: L, from margins to the bursty demand that they are expected to serve.
        solve: From types of shape (1, types) to their items, with the market's profits and status.
    """

    def __init__(self, row: _Row, solver: Solver, options: PlayOptions) -> None:
        self.row, self.options, self.db_bears_risk = row, options, solver.rule.db_bears_risk
        prepared, _ = with_stand_ins(row.market)
        self.market: Market = jax.tree.map(lambda leaf: leaf[0], prepared)
        if solver.own is None:
            law = self.market.bursty.law()
            self.bounds = self.market.scheduled.bounds()
            self.type_quantile: Callable[[Array], Array] = self.market.scheduled.quantile
            self.draw_bursts: Callable[[Array, tuple[int, ...]], Array] = law.sample
            self.served: Callable[[Array], Array] = partial(served_by, law)
            self.solve = partial(answer_at, row.market, solver.rule)
        else:
            _, _, types, bursts, _ = own_problem(self.market, solver.lookups, self.db_bears_risk)

            def draw_bursts(key: Array, shape: tuple[int, ...]) -> Array:
                return bursts.quantile(jax.random.uniform(key, shape, types.low.dtype))[0]

            self.bounds = types.low, types.high
            self.type_quantile = lambda levels: types.quantile(levels)[0]
            self.draw_bursts = draw_bursts
            self.served = bursts.served
            self.solve = partial(solve_rows, row.market, solver.lookups, solver.own)

    def play(self, key: Array, periods: int) -> tuple[Answers, Answers]:
        """Play one batch of reservation periods.

        Returns:
            The samples, each of shape (periods,), and one device's expected profits with the
            status.
        """
        market, cost, options = self.market, self.row.cost, self.options
        type_key, burst_key = jax.random.split(key)

        # The reservation periods. Arrays end up with the axes (period, device).
        levels = jax.random.uniform(type_key, (periods * options.devices,), cost.dtype)
        xi = self.type_quantile(levels)
        reservation, fee, expected = self._take_items(xi)
        xi, reservation, fee = (array.reshape(periods, -1) for array in (xi, reservation, fee))
        requested = reserved = reservation.sum(1)
        if options.pooling is not None:
            items = Item(reservation=reservation, fee=fee, status=jnp.zeros(xi.shape, np.int8))
            pooled = pool_items(market, xi, items, True, cost[0], rule=options.pooling)
            reserved = pooled.reserved
            is_ok = expected["status"] == Status.OK
            expected["status"] = jnp.where(is_ok, pooled.status.max(), expected["status"])

        # The access periods. Sums over the devices have the axes (access, period).
        bursts = self.draw_bursts(burst_key, (options.accesses, *xi.shape))
        scheduled = jnp.minimum(xi, reservation)
        bursty = jnp.minimum(bursts, (reservation - scheduled)[None]).sum(2)
        sold = scheduled.sum(1)[None] + bursty
        demand = xi.sum(1)[None] + bursts.sum(2)

        # Without pooling there is no shortfall, even where rounding puts `sold` above `reserved`.
        shortfall = jnp.maximum(sold - reserved[None], 0).mean(0) * (reserved < requested)
        pooling_gain = market.c * (requested - reserved) - cost[0] * shortfall
        used = Usage(scheduled.sum(1), bursty.mean(0), requested)
        network = network_profit(market, used) + pooling_gain
        device = device_value(market, self.db_bears_risk, used) - fee.sum(1)
        samples = {
            "db_profit": network - device,
            "wsd_profit": device,
            "network_profit": network,
            "pooling_gain": pooling_gain,
            "reserved": reserved,
            "unused": jnp.maximum(reserved[None] - sold, 0).mean(0),
            "demand": demand.mean(0),
            "unserved": (demand - sold).mean(0),
        }
        return samples, expected

    def _take_items(self, xi: Array) -> tuple[Array, Array, Answers]:
        """The K and P that each of the types `xi` gets, and the expected profits and status.

        Under a contract, a device chooses among the exact item for its type and the items of
        `DEFAULT_TYPES` even types. From a price list it may also take nothing, with K = P = 0.
        """
        menu = self.row.menu
        if menu is not None:
            answers = menu
        elif self.options.devices_choose:
            low, high = (jnp.reshape(bound, (1, 1)) for bound in self.bounds)
            answers = self.solve(jnp.hstack([xi[None], even_types(low, high, DEFAULT_TYPES)]))
        else:
            answers = self.solve(xi[None])
        expected = {name: answers[name][0] for name in (*PROFITS, "status")}
        if not self.options.devices_choose:
            return answers["reservation"][0], answers["fee"][0], expected

        def on_offer(values: Array) -> Array:
            """A row for each item, whose columns broadcast with the types."""
            if menu is not None:
                return values.T
            exact, even = jnp.split(values[0], [len(xi)])
            return jnp.vstack([exact, jnp.broadcast_to(even[:, None], (len(even), len(xi)))])

        reservations, fees = on_offer(answers["reservation"]), on_offer(answers["fee"])
        tie = tie_in(xi.dtype) if menu is None else menu["tie"][0]
        offer = Offer(reservations, fees, tie, self.market, self.db_bears_risk)
        choice = offer.favourite(xi[None], self.served(reservations - xi[None]))
        if menu is None:  # a contract leaves every type `min_profit`, if only within its tolerance
            choice = jnp.maximum(choice, 0)
        is_taken = jnp.arange(len(fees))[:, None] == choice[None]
        reservation = jnp.where(is_taken, reservations, 0).sum(0)
        return reservation, jnp.where(is_taken, fees, 0).sum(0), expected
