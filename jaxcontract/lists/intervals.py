"""Which types take each item of a price list, where types are continuous.

A higher type never prefers a smaller item, so each item gets an interval of types, which may be
empty. Define the *lead* of item j at a type ξ as

    the type's best profit from item j or a larger one
    − its best profit from a smaller item, or `min_profit` if that is more.

The lead never falls as ξ rises, and item j's interval begins where the lead reaches 0. A bisection
with simplified bursts comes close to that root, and `find_root` finishes, for all items at once.

Markets lie along the last axis, so that they fill a processor's vector lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.demand.bursty import Law, point_at
from jaxcontract.lists.offer import Offer
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.elementary import eps, fast_exp, is_double, tiny
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.pytree import Number

_UNIFORM_REACH, _HALVINGS = 1.6, 8
"""The first guess has uniform bursts of this half-width, in spreads, and halves so many times."""
_UNROLLED_ITEMS = 4
"""The loop over the items is unrolled for a list of up to this many."""
_MOST_BEND = 0.05
"""A lead crosses 0 cleanly if its slope changes by less than this share within the slack."""


class _Choice(NamedTuple):
    """What the leads depend on. Its arrays have three axes: items, roots sought, and markets."""

    offer: Offer
    law: Law
    tolerance: Array
    """The step in ξ below which a root counts as found."""


def lowest_types(offer: Offer, law: Law, start: Array | None = None) -> tuple[Array, Array]:
    """The first type that takes each item or a larger one, and how far rounding may have moved it.

    If no type takes an item or a larger one, the highest type is returned for it. The items and
    the guess `start` have the shape (items, markets), and all other arrays (1, markets). A result
    has derivatives in the market and the items, unless it is at a bound or at a tie of many types.
    """
    scheduled = offer.prices.scheduled
    low, high = (jnp.broadcast_to(each, offer.fee.shape) for each in scheduled.bounds())
    first, last = scheduled.bulk()
    tolerance = (2e-7 if is_double(low) else 2e-5) * (last - first) + 2 * eps(low) * last
    choice = jax.tree.map(lambda leaf: leaf[:, None], _Choice(offer, law, tolerance))
    if start is None:
        start = _rough_types(*lax.stop_gradient((choice, first, last)))
    root = find_root(_lead, choice, start=start, lower=low, upper=high)

    # The slack for ties has lowered each root by slack/slope. Where the lead crosses 0 cleanly,
    # there was no tie to decide, and that shift is undone.
    slack, slope, curvature, reservation = lax.stop_gradient(root.outputs)
    shift = slack / jnp.where(slope > 0, slope, 1)
    is_clean = (slope > 0) & (shift * jnp.abs(curvature) < _MOST_BEND) & ~root.is_on_bound
    shift = jnp.where(is_clean, jnp.minimum(shift, (reservation - root.x).clip(min=0)), 0)
    # V(K, ξ) is constant from ξ = K on. So a lead that reaches 0 there ties all the types above.
    is_tied = ~is_clean | (root.x + 2 * shift + tolerance >= reservation)
    types = jnp.where(is_tied, lax.stop_gradient(root.x), root.x) + lax.stop_gradient(shift)
    is_on_bound = root.is_on_bound | (types <= low) | (types >= high)
    types = jnp.where(is_on_bound, jnp.where(types - low < high - types, low, high), types)
    in_order = lax.cummax(lax.stop_gradient(types), axis=0)
    error = lax.stop_gradient(jnp.minimum(shift * (eps(low) / offer.tie), last - first))
    return types + lax.stop_gradient(in_order - types), error


def _rough_types(choice: _Choice, first: Array, last: Array) -> Array:
    """A guess at the lowest types, by bisection between the types `first` and `last`.

    Bursts are taken to be uniform with about their true mean and spread, which makes L a parabola.
    The guess costs as much as one exact step of the root search, and saves five.
    """
    offer, law, _ = choice
    mean = law.expected()
    reach = jnp.clip(_UNIFORM_REACH * (law.bulk(0.5)[1] - mean), tiny(mean), mean + tiny(mean))

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        xi, step = state
        margin = (offer.reservation - xi[None]).clip(0, mean + reach)
        excess = (margin - (mean - reach)).clip(min=0)
        profit = offer.device_profit(xi[None], margin - excess * (excess / (4 * reach)))
        (larger,), (smaller,) = _best_on_each_side(offer, profit, 0.0)
        return xi + jnp.where(larger >= smaller, -step, step), step / 2

    middle = jnp.broadcast_to((first + last) / 2, offer.fee[:, 0].shape)
    xi, step = lax.fori_loop(0, _HALVINGS, halve, (middle, (last - first) / 4))
    return jnp.where(xi - 3 * step < first, first, jnp.where(xi + 3 * step > last, last, xi))


def _lead(choice: _Choice, xi: Array) -> Local:
    """The lead of each item j at the type `xi[j]`, with the slack of `Offer.favourite` added."""
    offer, law, tolerance = choice
    margin = offer.reservation - xi[None]
    point = point_at(law, margin)
    served, sf, pdf = (
        jnp.where(margin > 0, each, 0) for each in (point.served, point.sf, fast_exp(point.log_pdf))
    )
    # V is linear in usage, so its derivatives in ξ are V of the usage's derivatives.
    usage_slope = Usage((margin >= 0).astype(xi.dtype), -sf, 0.0)
    slopes = device_value(offer.prices, offer.db_bears_risk, usage_slope)
    bends = device_value(offer.prices, offer.db_bears_risk, Usage(0.0, -pdf, 0.0))
    profit, slacks = offer.device_profit(xi[None], served), offer.slack()
    (*larger, slack, reservation), (*smaller, other_slack, _) = _best_on_each_side(
        offer, profit, slacks, slopes, bends, slacks, offer.reservation
    )
    lead, slope, bend = map(jnp.subtract, larger, smaller)
    curvature = bend / jnp.where(slope > 0, slope, 1)
    # Above K the lead is flat. A made-up slope there sends Newton's step to a type just below K.
    beyond = xi - reservation
    slope_beyond = jnp.where((beyond > 0) & (lead > 0), lead / (beyond + 2 * tolerance[0]), 0)
    return Local(
        value=lead,
        slope=jnp.where(beyond > 0, slope_beyond, slope),
        curvature=curvature,
        is_short=lambda size: size <= tolerance[0],
        outputs=lambda step: (slack + other_slack, slope, curvature, reservation),
    )


def _best_on_each_side(
    offer: Offer, profit: Array, slack: Number, *details: Array
) -> tuple[list[Array], list[Array]]:
    """The two terms of each item's lead: the best of the items from it on, and of those below it.

    Each term is a list: the best profit, and then each of `details` for the item that gives it. The
    slack counts in favour of the larger items. Declining gives `min_profit`, with details of 0.
    """
    sought, zeros = jnp.arange(len(profit))[:, None], jnp.zeros_like(profit[0])

    def best(profits: Array, is_larger: bool, floor: Number) -> list[Array]:
        candidates = jnp.broadcast_arrays(profits, *details)

        def compare(item: Array, found: list[Array]) -> list[Array]:
            is_better = ((item >= sought) == is_larger) & (profits[item] >= found[0])
            pairs = zip(candidates, found, strict=True)
            return [jnp.where(is_better, new[item], old) for new, old in pairs]

        start = [zeros + floor, *(zeros for _ in details)]
        return lax.fori_loop(0, len(profit), compare, start, unroll=len(profit) <= _UNROLLED_ITEMS)

    very_low = -float(jnp.finfo(profit.dtype).max) / 4  # finite, so that differences are finite too
    larger = best(profit + slack, True, very_low)
    return larger, best(profit - slack, False, offer.prices.min_profit[0])
