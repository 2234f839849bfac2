"""Which types take each item of a price list, where types are continuous.

A higher type never prefers a smaller item, so each item gets an interval of types, which may be
empty. An interval begins where the best of this and the larger items overtakes the best of the
smaller ones and declining. That lead never falls with the type, so it has one root.

Markets lie along the last axis, so that they fill a processor's vector lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Law
from jaxcontract.lists.offer import Offer
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.elementary import eps, fast_exp, is_double, tiny
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.pytree import Number

_UNIFORM_REACH, _HALVINGS = 1.6, 8
_UNROLLED_ITEMS = 4
_LEAST_CURVE = 0.05
"""A lead crosses 0 cleanly if its slope changes by under this share within the slack."""


class _Contest(NamedTuple):
    """Its arrays have axes of items, of the types that are sought, and of markets."""

    offer: Offer
    law: Law
    close_enough: Array


def lowest_types(offer: Offer, law: Law, start: Array | None = None) -> tuple[Array, Array]:
    """The first type that takes each item or a larger one, or the highest type if none does.

    Also returns how far rounding may have moved each.

    The items have the shape (items, markets), and all else (1, markets). `start` is a guess. A type
    moves with the market and the fees, unless a whole range of types is tied there.
    """
    scheduled = offer.prices.scheduled
    low, high = (jnp.broadcast_to(each, offer.fee.shape) for each in scheduled.bounds())
    first, last = scheduled.bulk()
    close_enough = (2e-7 if is_double(low) else 2e-5) * (last - first) + 2 * eps(low) * last
    contest = jax.tree.map(lambda leaf: leaf[:, None], _Contest(offer, law, close_enough))
    if start is None:
        start = _rough_types(*lax.stop_gradient((contest, first, last)))
    root = find_root(_lead, contest, start=start, lower=low, upper=high)

    # The slack has moved each root down a little. Where that decided nothing, it is taken back.
    slack, slope, curvature, reservation = lax.stop_gradient(root.outputs)
    back = slack / jnp.where(slope > 0, slope, 1)
    is_clean = (slope > 0) & (back * jnp.abs(curvature) < _LEAST_CURVE) & ~root.is_on_bound
    back = jnp.where(is_clean, jnp.minimum(back, (reservation - root.x).clip(min=0)), 0)
    # From ξ = K on, no type gains more from an item. So a lead that ends there ends in a tie.
    is_tied = ~is_clean | (root.x + 2 * back + close_enough >= reservation)
    types = jnp.where(is_tied, lax.stop_gradient(root.x), root.x) + lax.stop_gradient(back)
    is_on_bound = root.is_on_bound | (types <= low) | (types >= high)
    types = jnp.where(is_on_bound, jnp.where(types - low < high - types, low, high), types)
    in_order = lax.cummax(lax.stop_gradient(types), axis=0)
    doubt = lax.stop_gradient(jnp.minimum(back * (eps(low) / offer.tie), last - first))
    return types + lax.stop_gradient(in_order - types), doubt


def _rough_types(contest: _Contest, first: Array, last: Array) -> Array:
    """The lowest types, by bisection, if bursts were uniform with about their mean and spread.

    That costs as much as one exact step, and saves five.
    """
    offer, law, _ = contest
    mean = law.expected()
    reach = jnp.clip(_UNIFORM_REACH * (law.bulk(0.5)[1] - mean), tiny(mean), mean + tiny(mean))

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        xi, step = state
        margin = (offer.reservation - xi[None]).clip(0, mean + reach)
        excess = (margin - (mean - reach)).clip(min=0)
        kept = offer.kept(xi[None], margin - excess * (excess / (4 * reach)))
        (larger,), (smaller,) = _rivals(offer, kept, 0.0)
        return xi + jnp.where(larger >= smaller, -step, step), step / 2

    middle = jnp.broadcast_to((first + last) / 2, offer.fee[:, 0].shape)
    xi, step = lax.fori_loop(0, _HALVINGS, halve, (middle, (last - first) / 4))
    return jnp.where(xi - 3 * step < first, first, jnp.where(xi + 3 * step > last, last, xi))


def _lead(contest: _Contest, xi: Array) -> Local:
    """How far `Offer.favourite` is from choosing each item or a larger one, at a type for each."""
    offer, law, close_enough = contest
    margin = offer.reservation - xi[None]
    point = law.at(law.coordinate(jnp.where(margin > 0, margin, 1)))
    served, sf, pdf = (
        jnp.where(margin > 0, each, 0) for each in (point.served, point.sf, fast_exp(point.log_pdf))
    )
    slopes, bends = (
        device_value(offer.prices, offer.db_bears_risk, used)
        for used in (Usage((margin >= 0).astype(xi.dtype), -sf, 0.0), Usage(0.0, -pdf, 0.0))
    )
    kept, slacks = offer.kept(xi[None], served), offer.slack()
    (*larger, slack, reservation), (*smaller, other_slack, _) = _rivals(
        offer, kept, slacks, slopes, bends, slacks, offer.reservation
    )
    lead, slope, bend = map(jnp.subtract, larger, smaller)
    curvature = bend / jnp.where(slope > 0, slope, 1)
    # Above K the lead is flat, so the next type to try is one just below K.
    beyond = xi - reservation
    way_back = jnp.where((beyond > 0) & (lead > 0), lead / (beyond + 2 * close_enough[0]), 0)
    return Local(
        value=lead,
        slope=jnp.where(beyond > 0, way_back, slope),
        curvature=curvature,
        is_short=lambda size: size <= close_enough[0],
        outputs=lambda step: (slack + other_slack, slope, curvature, reservation),
    )


def _rivals(offer: Offer, kept: Array, slack: Number, *details: Array) -> list[list[Array]]:
    """For each item, the best of it and the larger ones, and the best of the rest and declining.

    Each comes as its profit, with its slack in favour of the larger, and then its `details`.
    """
    places, blank = jnp.arange(len(kept))[:, None], jnp.zeros_like(kept[0])

    def best(profits: Array, is_larger: bool, floor: Number) -> list[Array]:
        candidates = jnp.broadcast_arrays(profits, *details)

        def compare(item: Array, found: list[Array]) -> list[Array]:
            is_better = ((item >= places) == is_larger) & (profits[item] >= found[0])
            pairs = zip(candidates, found, strict=True)
            return [jnp.where(is_better, new[item], old) for new, old in pairs]

        start = [blank + floor, *(blank for _ in details)]
        return lax.fori_loop(0, len(kept), compare, start, unroll=len(kept) <= _UNROLLED_ITEMS)

    nothing = -float(jnp.finfo(kept.dtype).max) / 4  # finite, so that differences are too
    return [
        best(kept + slack, True, nothing),
        best(kept - slack, False, offer.prices.min_profit[0]),
    ]
