"""Price lists for demand of one's own: how one sells, and the best of a few items."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.lists.observed import BURSTS, GRIDS, LANDMARKS, TYPES, Outline, best_observed_list
from jaxcontract.lists.offer import Offer
from jaxcontract.lists.own.lookup import Lookup
from jaxcontract.lists.own.pieces import Setting
from jaxcontract.lists.record import tie_in
from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.profits import Usage
from jaxcontract.numerics.pytree import Number


def offer_in(setting: Setting, reservation: Array, fee: Array, tie: Number = 0.0) -> Offer:
    least = jnp.maximum(jnp.asarray(tie, fee.dtype), tie_in(fee.dtype))
    return Offer(reservation, fee, least, setting.prices, setting.db_bears_risk)


def refusing_types(setting: Setting, offer: Offer) -> Array:
    """For each item, the highest type that takes a smaller one or none, by bisection.

    Where there is no such type, it is below the lowest.
    """
    types, places = setting.types, jnp.arange(len(offer.fee))
    offer = offer._replace(reservation=offer.reservation[:, None], fee=offer.fee[:, None])

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        xi = middle.clip(types.low, types.high)[None]
        has_reached = offer.favourite(xi, setting.bursts.served(offer.reservation - xi)) >= places
        return jnp.where(has_reached, ends[0], middle), jnp.where(has_reached, middle, ends[1])

    beyond = (types.high - types.low + setting.top_reservation) / 8
    start = tuple(jnp.full(len(places), each) for each in (types.low - beyond, types.high + beyond))
    return lax.cummax(lax.fori_loop(0, jnp.finfo(beyond.dtype).nmant + 2, halve, start)[0])


def takings(setting: Setting, refusing: Array, reservation: Array) -> tuple[Array, Usage, Array]:
    """Each item's share, the expected usage, and an estimate of that usage's error.

    An item goes to the types above its own of `refusing`, up to the next.
    """
    types = setting.types
    edges = jnp.sort(jnp.concatenate([types.values, refusing.clip(types.low, types.high)]))
    _, at_least, above = types.at(edges)
    # The atoms, and then what lies between two edges, at its middle.
    xi = jnp.concatenate([types.values, (edges[1:] + edges[:-1]) / 2])
    between = jnp.where(jnp.diff(edges) > 0, above[:-1] - at_least[1:], 0)
    mass = jnp.concatenate([types.at_least - types.above, between])
    item = jnp.searchsorted(refusing, xi)  # counted from 1, so that 0 declines
    used = setting.usage(xi, jnp.pad(reservation, (1, 0))[item])
    share = jnp.zeros(len(reservation) + 1, mass.dtype).at[item].add(mass)[1:]
    # Usage bends at most twice within the types of an item, each time by a slope of at most 1.
    error = len(reservation) * (between * jnp.diff(edges)).max() / 4
    return share, Usage(*(mass @ each for each in used)), error


def ranges(types: Lookup, refusing: Array) -> tuple[Array, Array]:
    """The lowest and the highest type of each item. They are equal if it has none."""
    ends = jnp.append(refusing, types.high).clip(types.low, types.high)
    following = jnp.minimum(types.place(ends[:-1]) + (refusing >= types.low), types.size - 1)
    lowest = jnp.where(types.is_discrete, types.values[following], ends[:-1])
    highest = jnp.where(types.is_discrete, types.values[types.place(ends[1:])], ends[1:])
    return lowest, jnp.maximum(lowest, highest)


def best_list(setting: Setting, may_decline: Array, items: Array, room: int) -> Offer:
    """By the search for logs, which takes any demand. Spare `room` repeats the last item.

    Only the fees have derivatives.
    """
    fixed = lax.stop_gradient(setting)
    outline, terms = _outline(fixed), ListOptions(setting.db_bears_risk, may_decline)
    searched = min(each for each in GRIDS if each >= room)
    first, reservation = (
        each[:room] for each in best_observed_list(outline, fixed.prices, terms, items, searched)
    )
    # A step without types gives way to the next that has some, or else repeats the last.
    has_types = jnp.diff(outline.above[first], append=0) < 0
    order = jnp.argsort(~has_types, stable=True)[
        jnp.arange(room).clip(max=has_types.sum() - 1).clip(min=0)
    ]
    offer = offer_in(setting, reservation[order], jnp.zeros_like(reservation))
    return offer.priced(outline.types[first[order]], setting.bursts.served)


def _outline(setting: Setting) -> Outline:
    types, bursts = setting.types, setting.bursts
    places = _outlining(types, types.size, TYPES - 1)
    is_type = jnp.arange(TYPES) < jnp.minimum(types.size, TYPES - 1)
    places = jnp.append(places, places[-1])
    xi, above = types.values[places], jnp.where(is_type, types.at_least[places], 0)
    excess = jnp.where(is_type, types.mean - types.served_at_knots[places], 0)
    stride = -(-is_type.sum() // LANDMARKS)
    useful = jnp.minimum(
        bursts.place(setting.top_reservation - types.low).astype(int) + 2, bursts.size
    )
    knots = _outlining(bursts, useful, BURSTS)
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


def _outlining(lookup: Lookup, knots: Array, count: int) -> Array:
    """So many places among the first `knots`: all of them, or else even ones and quantiles."""
    even = jnp.linspace(0, knots - 1, count - count // 2).round().astype(int)
    tails = jnp.linspace(1, lookup.above[knots - 1], count // 2, dtype=lookup.above.dtype)
    some = jnp.sort(jnp.concatenate([even, jnp.searchsorted(-lookup.above, -tails).astype(int)]))
    return jnp.where(knots <= count, jnp.arange(count), some).clip(max=knots - 1)
