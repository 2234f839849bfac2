"""The public functions that apply a policy to markets: `solve`, `item`, `simulate` and `pool`."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcontract.analysis.pool import Pool, pool_items
from jaxcontract.analysis.simulate import PlayOptions, Simulation, Solver, play_markets
from jaxcontract.api.dispatch import solve_items, solve_markets, split_own_demand
from jaxcontract.api.plain import accepted, call, numpy_for
from jaxcontract.api.price_lists import evaluate_list, list_and_risk, sorted_items
from jaxcontract.lists.own.answers import discrete_types
from jaxcontract.lists.record import PriceList, tie_in
from jaxcontract.model.market import Market, has_own_demand
from jaxcontract.model.policies.catalog import rule_for
from jaxcontract.model.solution import Item, Solution
from jaxcontract.model.terms import (
    CONTRACTS,
    DEFAULT_TYPES,
    MENU_FIELDS,
    MOST_TYPES,
    POOLING_RULES,
    PROFITS,
    SIMULATION_SIZES,
)
from jaxcontract.numerics.pytree import Real, as_arrays, common_shape
from jaxcontract.system.errors import InputError, check_choice, check_count


class _Default(str):
    """A default that reads as an ordinary string, but can be told from the same one if given."""


_DEFAULT_RISK = _Default("db")


def solve(
    market: Market, *, risk: str = "db", policy: str = "contract", types: int = DEFAULT_TYPES
) -> Solution:
    """Each market's menu at evenly spaced types, and its expected profits.

    Works under `jit`, `vmap` and `grad`, in the precision of the market's arrays. A plain call,
    whose arguments have values, runs on the kernels of sweeps instead: a few of them serve every
    shape, and they refine rows that a traced call leaves `inaccurate`.

    Args:
        market: One market, or a batch of any shape.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        policy: `contract`, `cutoff_contract`, `centralized`, `symmetric` or `no_sharing`.
        types: The length of a menu. In a traced call, a row whose fees need more types is marked
            `inaccurate`. Discrete types get one item each, whatever length is asked for.

    Returns:
        A `Solution` with profits of the market's shape, and menus of that shape plus `(types,)`.
        A market outside the model gets NaN and a status, and raises nothing.

    Raises:
        InputError: An option is unknown, or the market's fields are not numbers that broadcast.

    Example:
        >>> solution = jc.solve(jc.Market(w=[0.4, 0.5]))
        >>> print(solution.fee.shape, f"{solution.db_profit[1]:.2f}")
        (2, 257) 31.43
    """
    types = check_count("types", types, 2, MOST_TYPES)
    rule_for(policy, risk)  # This refuses an unknown policy or risk.
    market = accepted(market)
    found = solve_markets(market, risk, policy, types)
    is_discrete = discrete_types(market) is not None
    return Solution(**found, risk=risk, policy=policy, _is_discrete=is_discrete)


def item(market: Market, xi: Real, *, risk: str = "db", policy: str = "contract") -> Item:
    """The reservation and fee of given types. The fees do not depend on the length of a menu.

    Args:
        market: One market, or a batch of any shape.
        xi: Types, which broadcast with the market's fields.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        policy: `contract`, `cutoff_contract`, `centralized`, `symmetric` or `no_sharing`.

    Returns:
        An `Item` whose fields have the shape to which the market and `xi` broadcast.

    Raises:
        InputError: An option is unknown, or the shapes do not broadcast.

    Example:
        >>> found = jc.item(jc.Market(), 31.0)
        >>> print(f"{found.reservation:.2f} for {found.fee:.2f}")
        61.94 for 16.00
    """
    rule = rule_for(policy, risk)
    return solve_items(accepted(market), as_arrays(xi), rule)


def simulate(
    market: Market,
    key: Array | int,
    *,
    risk: str = _DEFAULT_RISK,
    policy: str = "contract",
    periods: int = SIMULATION_SIZES["periods"][0],
    accesses: int = SIMULATION_SIZES["accesses"][0],
    devices: int = SIMULATION_SIZES["devices"][0],
    pooling: str | None = None,
    replenish_cost: Real | None = None,
    menu: Any = None,
) -> Simulation:
    """Play the market with random demand, in bounded memory.

    Under a contract or a `menu`, each device takes the item that is best for it. From a `menu` it
    takes none if that would leave it less than `min_profit`.

    Args:
        market: One market, or a batch of any shape. All get the same draws.
        key: A JAX random key, or a whole number as its seed.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`. If it is left out,
            a `menu` that has a risk of its own keeps that.
        policy: `contract`, `cutoff_contract`, `centralized`, `symmetric` or `no_sharing`.
        periods: The number of reservation periods, each with new types.
        accesses: The number of access periods in a reservation period, each with new bursts.
        devices: The number of co-located devices.
        pooling: The rule by which the devices' reservations are pooled, `published` or `cash`.
            By default they are not pooled.
        replenish_cost: The price at which a shortfall of the pool is bought. It needs `pooling`.
        menu: Any price list that `evaluate` takes, in place of the policy.

    Returns:
        A `Simulation` whose fields have the market's shape, broadcast with the menu's.

    Raises:
        InputError: A size is out of range, the menu is malformed, or options do not go together.

    Example:
        >>> played = jc.simulate(jc.Market(), 0, periods=2000)
        >>> print(abs(played.db_profit - played.expected_db_profit) < 4 * played.db_profit_se)
        True
    """
    if menu is not None:
        menu, risk = list_and_risk(menu, None if risk is _DEFAULT_RISK else risk)
    rule, market, risk = rule_for(policy, risk), accepted(market), str(risk)
    sizes = {"periods": periods, "accesses": accesses, "devices": devices}
    periods, accesses, devices = (
        check_count(name, size, *SIMULATION_SIZES[name][1:]) for name, size in sizes.items()
    )
    if (pooling is None) != (replenish_cost is None):
        raise InputError("pooling and replenish_cost go together. Give both, or neither.")
    cost = as_arrays(0.0 if replenish_cost is None else replenish_cost)
    if pooling is not None:
        _check_pooling(market, pooling, cost)
    if isinstance(key, Integral):
        key = jax.random.key(check_count("The seed", key, 0, 2**31 - 1))
    devices_choose = menu is not None or policy in CONTRACTS
    options = PlayOptions(accesses, devices, pooling if risk == "db" else None, devices_choose)
    items = None if menu is None else _list_to_play(market, menu, risk)
    bare, lookups, own_rule = split_own_demand(market, rule)
    solver = Solver(rule, own_rule, lookups)
    found = call(play_markets, bare, cost, items, solver, key, periods, options=options)
    return Simulation(**found, risk=risk, policy=policy if menu is None else "finite_menu")


def _list_to_play(market: Market, menu: PriceList, risk: str) -> dict[str, Any]:
    """A price list as `play_markets` takes it: sorted items, their tie, and expected profits."""
    found = evaluate_list(market, menu, risk)
    numpy = numpy_for(found)
    _, reservation, fee = sorted_items(numpy, *(numpy.asarray(found[name]) for name in MENU_FIELDS))
    tie = np.full(fee.shape[:-1], max(menu.tie, tie_in(fee.dtype)), fee.dtype)
    expected = {name: found[name] for name in (*PROFITS, "status")}
    return expected | {"reservation": reservation, "fee": fee, "tie": tie}


def pool(
    market: Market,
    xi: Real,
    *,
    replenish_cost: Real,
    rule: str = "published",
    risk: str = "db",
    policy: str = "contract",
) -> Pool:
    """The database's best total reservation for co-located devices whose types it has learnt.

    Args:
        market: One market, or a batch of any shape.
        xi: Types, with a last axis of devices. The other axes broadcast with the market's fields.
        replenish_cost: The price at which a shortfall is bought, above c.
        rule: The paper's formula (`published`), or `cash`, which counts what is really paid.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`. Under `wsd` all that
            the devices ask for must be reserved.
        policy: `contract`, `cutoff_contract`, `centralized`, `symmetric` or `no_sharing`.

    Returns:
        A `Pool`, with the broadcast shape less the axis of devices.

    Raises:
        InputError: There is no device, `replenish_cost` is not above c, or an option is unknown.

    Example:
        >>> found = jc.pool(jc.Market(), [25.0, 31.0], replenish_cost=0.25, rule="cash")
        >>> print(found.reserved < found.requested)
        True
    """
    market, xi, cost = accepted(market), jnp.atleast_1d(as_arrays(xi)), as_arrays(replenish_cost)
    _check_pooling(market, rule, cost)
    if xi.shape[-1] == 0:
        raise InputError("Pooling needs at least one device, but xi is empty.")
    per_device = jax.tree.map(lambda leaf: leaf[..., None] if np.ndim(leaf) else leaf, market)
    items = item(per_device, xi, risk=risk, policy=policy)
    return call(pool_items, market, xi, items, True, cost, rule=rule if risk == "db" else None)


def _check_pooling(market: Market, rule: str, replenish_cost: Real) -> None:
    """Refuse an unknown rule, demand of one's own, and a `replenish_cost` that is not above c.

    A traced cost cannot be refused. It gives its row the status `invalid_prices` instead.
    """
    check_choice("pooling rule", rule, POOLING_RULES)
    if has_own_demand(market):
        raise InputError(
            "Pooling needs built-in families for both demands, since it works from their formulas. "
            "Use the nearest family, such as `fit` finds."
        )
    common_shape({"c": market.c, "replenish_cost": replenish_cost})
    is_traced = any(isinstance(each, jax.core.Tracer) for each in (market.c, replenish_cost))
    if not is_traced and np.any(np.asarray(replenish_cost) <= np.asarray(market.c)):
        raise InputError(
            f"replenish_cost ({replenish_cost}) must be above c ({market.c}). Otherwise buying "
            "late is no dearer than reserving, and the database would reserve nothing."
        )
