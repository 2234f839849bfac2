"""Price lists for demand of one's own: who takes which item, and the best list of a few items.

Types may be discrete here, so an item's types are those *above* one threshold and up to the next.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.lists.observed import BURSTS, GRIDS, LANDMARKS, TYPES, Outline, best_observed_list
from jaxcontract.lists.offer import Offer
from jaxcontract.lists.own.lookup import Lookup, OwnProblem
from jaxcontract.lists.policy import BestList
from jaxcontract.lists.record import tie_in
from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.policies.rule import Outcome
from jaxcontract.model.profits import Usage
from jaxcontract.numerics.pytree import Number


def offer_in(problem: OwnProblem, reservation: Array, fee: Array, tie: Number = 0.0) -> Offer:
    """The offer of these items in one market. Its tie is at least what their precision needs."""
    least = jnp.maximum(jnp.asarray(tie, fee.dtype), tie_in(fee.dtype))
    return Offer(reservation, fee, least, problem.prices, problem.db_bears_risk)


def list_outcome(problem: OwnProblem, offer: Offer, xi: Array | None = None) -> Outcome:
    """The outcome of an offer when every type chooses freely, with the items of the types `xi`."""
    thresholds = _thresholds(*lax.stop_gradient((problem, offer)))
    share, used, error = shares_and_usage(problem, thresholds, offer.reservation)
    lowest, highest = _ranges(problem.types, thresholds)
    items = {"item_reservation": offer.reservation, "item_fee": offer.fee, "share": share}
    items |= {"lowest_type": lowest, "highest_type": highest}
    device, error = offer.profits(share, used).wsd_profit[0], problem.prices.r * error
    outcome = Outcome(used, device, error, error, items=items)
    if xi is None:
        return outcome
    taken = (jnp.searchsorted(thresholds, xi) - 1).clip(0)
    return outcome._replace(reservation=offer.reservation[taken], fee=offer.fee[taken])


def bisect(
    is_reached: Callable[[Array], Array], low: Array, high: Array, steps: int
) -> list[Array]:
    """The interval that is left of [low, high] around the point from which `is_reached` holds."""

    def halve(_: Array, ends: list[Array]) -> list[Array]:
        middle = (ends[0] + ends[1]) / 2
        is_above = is_reached(middle)
        return [jnp.where(is_above, ends[0], middle), jnp.where(is_above, middle, ends[1])]

    return lax.fori_loop(0, steps, halve, [low, high])


def _thresholds(problem: OwnProblem, offer: Offer) -> Array:
    """For each item, the highest type that takes a smaller item or none.

    Where there is no such type, the threshold is below the lowest type.
    """
    types, items = problem.types, jnp.arange(len(offer.fee))
    offer = offer._replace(reservation=offer.reservation[:, None], fee=offer.fee[:, None])

    def takes_item_or_larger(xi: Array) -> Array:
        xi = xi.clip(types.low, types.high)[None]
        return offer.favourite(xi, problem.bursts.served(offer.reservation - xi)) >= items

    beyond = (types.high - types.low + problem.top_reservation) / 8
    low, high = (jnp.full(len(items), each) for each in (types.low - beyond, types.high + beyond))
    below, _ = bisect(takes_item_or_larger, low, high, jnp.finfo(beyond.dtype).nmant + 2)
    return lax.cummax(below)


def shares_and_usage(
    problem: OwnProblem, thresholds: Array, reservation: Array
) -> tuple[Array, Usage, Array]:
    """Each item's share, the expected usage, and an estimate of the error in that usage.

    An item goes to the types above its threshold, up to the next item's threshold.
    """
    types = problem.types
    edges = jnp.sort(jnp.concatenate([types.values, thresholds.clip(types.low, types.high)]))
    _, at_least, above = types.at(edges)
    # The sums run over the atoms, and then over the midpoints between neighbouring edges.
    xi = jnp.concatenate([types.values, (edges[1:] + edges[:-1]) / 2])
    between = jnp.where(jnp.diff(edges) > 0, above[:-1] - at_least[1:], 0)
    mass = jnp.concatenate([types.at_least - types.above, between])
    item = jnp.searchsorted(thresholds, xi)  # counted from 1, with 0 for a type that declines
    used = problem.usage(xi, jnp.pad(reservation, (1, 0))[item])
    share = jnp.zeros(len(reservation) + 1, mass.dtype).at[item].add(mass)[1:]
    # Usage bends at most twice within the types of an item, each time by a slope of at most 1.
    error = len(reservation) * (between * jnp.diff(edges)).max() / 4
    return share, Usage(*(mass @ each for each in used)), error


def _ranges(types: Lookup, thresholds: Array) -> tuple[Array, Array]:
    """The lowest and the highest type of each item. They are equal if nobody takes the item."""
    ends = jnp.append(thresholds, types.high).clip(types.low, types.high)
    following = jnp.minimum(types.place(ends[:-1]) + (thresholds >= types.low), types.size - 1)
    lowest = jnp.where(types.is_discrete, types.values[following], ends[:-1])
    highest = jnp.where(types.is_discrete, types.values[types.place(ends[1:])], ends[1:])
    return lowest, jnp.maximum(lowest, highest)


def best_offer(problem: OwnProblem, rule: BestList) -> Offer:
    """The best list, from the search of `observed`. Only its fees have derivatives."""
    fixed, items, room = lax.stop_gradient(problem), jnp.asarray(rule.items), rule.room
    options = ListOptions(problem.db_bears_risk, jnp.asarray(rule.may_decline))
    outline, search_room = _outline(fixed), min(each for each in GRIDS if each >= room)
    steps = best_observed_list(outline, fixed.prices, options, items, search_room)
    first, reservation = steps.first[:room], steps.reservation[:room]
    # The steps that have types come first, and the last of them fills the remaining room.
    has_types = jnp.diff(outline.above[first], append=0) < 0
    places = jnp.arange(room).clip(max=has_types.sum() - 1).clip(min=0)
    order = jnp.argsort(~has_types, stable=True)[places]
    offer = offer_in(problem, reservation[order], jnp.zeros_like(reservation))
    return offer.with_highest_fees(outline.types[first[order]], problem.bursts.served)


def _outline(problem: OwnProblem) -> Outline:
    """A market's two demands in the fixed sizes that the search takes."""
    types, bursts = problem.types, problem.bursts
    places = _some_knots(types, types.size, TYPES - 1)
    is_type = jnp.arange(TYPES) < jnp.minimum(types.size, TYPES - 1)
    places = jnp.append(places, places[-1])
    xi, above = types.values[places], jnp.where(is_type, types.at_least[places], 0)
    excess = jnp.where(is_type, types.mean - types.served_at_knots[places], 0)
    stride = -(-is_type.sum() // LANDMARKS)  # the quotient, rounded up
    at_widest_margin = bursts.place(problem.top_reservation - types.low).astype(int)
    knots = _some_knots(bursts, jnp.minimum(at_widest_margin + 2, bursts.size), BURSTS)
    return Outline(
        types=xi,
        above=above,
        demand_above=excess + xi * above,
        is_landmark=is_type & (jnp.arange(TYPES) % stride == 0),
        bursts=bursts.values[knots],
        cdf=1 - bursts.above[knots],
        served=bursts.served_at_knots[knots],
        steps_per_unit=((xi % 1 == 0).all() & (bursts.values % 1 == 0).all()).astype(xi.dtype),
    )


def _some_knots(lookup: Lookup, knots: Array, count: int) -> Array:
    """`count` indices among the first `knots`: all if they fit, or else even ones and quantiles."""
    even = jnp.linspace(0, knots - 1, count - count // 2).round().astype(int)
    tails = jnp.linspace(1, lookup.above[knots - 1], count // 2, dtype=lookup.above.dtype)
    some = jnp.sort(jnp.concatenate([even, jnp.searchsorted(-lookup.above, -tails).astype(int)]))
    return jnp.where(knots <= count, jnp.arange(count), some).clip(max=knots - 1)
