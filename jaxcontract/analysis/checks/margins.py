"""Which margin a contract owes to a type, found from the type's m alone.

A margin z adds h(z) = s·L(z) − c·z to the network's profit, and ρ(z) to the slope of the device's.
A type's margin maximises h − m·ρ. So the type gets one if m is below the greatest h/ρ, and that
margin is at least z if m is at most h′(z)/ρ′(z). Neither test needs a root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.analysis.checks.menu import CheckedMarket, CheckedMenu
from jaxcontract.demand.bursty import Point
from jaxcontract.model.profits import Usage, network_profit

_CANDIDATES, _ZOOMS = 32, 10
_ROUNDING = 256
"""Units in the last place by which h/ρ may be off, before its terms cancel."""
_BELOW_THE_JUMP = 0.9
"""The peak of h/ρ is flat, so its place is known only roughly. This share of it is surely less,
and still beyond the stretch near 0 in which h′/ρ′ rises when df < 2."""


class Entry(NamedTuple):
    """Where a contract's margins begin."""

    log_mills: Array
    """The types with a smaller log m get a margin. It is infinite if all types do, or none."""
    doubt: Array
    """The rounding error of `log_mills`."""
    least_margin: Array
    """No margin lies between 0 and this."""


class Ladder(NamedTuple):
    """Margins from the least to the centralized one, roughly in rising order."""

    point: Point
    log_mills: Array
    """For each margin, the log m of the type whose best it is."""

    def rung_below(self, log_mills: Array) -> Array:
        """For types with a margin, the place of a rung such that theirs is between it and the next.

        Bisection finds two such neighbours even where rounding has upset the order.
        """

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above = ends
            middle = (below + above) // 2
            is_reached = self.log_mills[middle] >= log_mills
            return jnp.where(is_reached, middle, below), jnp.where(is_reached, above, middle)

        last = len(self.log_mills) - 1
        ends = jnp.zeros(log_mills.shape, jnp.int32), jnp.full(log_mills.shape, last, jnp.int32)
        return lax.fori_loop(0, last.bit_length(), halve, ends)[0]


def benefit(checked: CheckedMarket, point: Point) -> Array:
    """h, what each margin adds to the network's profit."""
    return network_profit(checked.market, Usage(0.0, point.served, point.margin))


def find_entry(checked: CheckedMarket, has_cutoff: Array | bool) -> Entry:
    """Close in on the greatest h/ρ over the logarithm of z, since a jump can be very small."""
    market, origin, b = checked.market, checked.law.origin(), checked.usage_margin()
    eps = jnp.finfo(b.dtype).eps
    top = jnp.maximum(checked.top_margin, eps * checked.spectrum_tolerance)
    # The paper's contract pays the rent r − s to every type, so a margin does not add it.
    premium = jnp.where(has_cutoff, market.r - market.s, 0)
    jumps = (premium > 0) | (has_cutoff & origin.has_atom) | (origin.pdf == jnp.inf)

    def zoom(window: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        start, width = window
        step = width / _CANDIDATES
        log_shares = start + step * jnp.arange(_CANDIDATES + 1, dtype=b.dtype)
        point = checked.point(top * jnp.exp(log_shares))
        log_rent = jnp.logaddexp(jnp.log(premium), jnp.log(b) + point.log_cdf)
        log_ratio = jnp.log(benefit(checked, point).clip(min=0)) - log_rent
        peak = log_ratio.argmax()
        found = log_ratio[peak], point.margin[peak], _log_mills_of(checked, point)[0]
        return (log_shares[peak] - step, 2 * step), found

    depth = jnp.full_like(b, -2 * jnp.log(eps))
    _, (log_ratios, margins, at_starts) = lax.scan(zoom, (-depth, depth), length=_ZOOMS)
    # Without a jump, h/ρ is greatest at z = 0. Where g is 0 there, it has no bound.
    at_zero = jnp.where(origin.power > 0, jnp.inf, at_starts[0])
    return Entry(
        log_mills=jnp.where(jumps, log_ratios[-1], at_zero),
        doubt=_ROUNDING * eps * market.s / (market.s - market.c),
        least_margin=jnp.where(jumps, _BELOW_THE_JUMP * margins[-1], eps**2 * top),
    )


def ladder(checked: CheckedMarket, entry: Entry, margins: Array) -> Ladder:
    """These margins, between the least and the greatest that a contract can give."""
    least, most = entry.least_margin, jnp.maximum(checked.top_margin, entry.least_margin)
    point = checked.point(jnp.hstack([least, margins.clip(least, most), most]))
    return Ladder(point, _log_mills_of(checked, point))


def cutoff_figure(menu: CheckedMenu, entry: Entry, cutoff: Array) -> Array:
    """m must cross the entry's within the tolerance of `cutoff`, and no type below has a margin."""
    scheduled, tolerance = menu.market.scheduled, menu.spectrum_tolerance
    low, high = scheduled.low, scheduled.high
    probes = jnp.stack([cutoff - tolerance, cutoff + tolerance])
    below, above = scheduled.log_mills(probes.clip(low, high))
    # By the secant, as a count of tolerances. It is positive if margins begin at a higher type.
    distance = (below + above - 2 * entry.log_mills) / (jnp.abs(below - above) + 2 * entry.doubt)
    distance = jnp.where(_may_round_across_an_onset(menu), 0, distance)
    too_low = jnp.where(probes[1] < high, distance, 0)
    too_high = jnp.where(probes[0] > low, -distance, 0)
    outside = jnp.maximum(low - cutoff, cutoff - high)
    undue_margin = jnp.where(menu.xi < probes[0], menu.reservation - menu.xi, 0).max()
    return jnp.stack([too_low, too_high, outside / tolerance, undue_margin / tolerance]).max()


def _may_round_across_an_onset(checked: CheckedMarket) -> Array:
    """Whether the solution's floats may have taken df for 2, or r for s.

    The cutoff jumps there, though only over types whose margins are too small to matter.
    """
    market = checked.market
    gaps = jnp.stack([jnp.abs(checked.law.origin().power), 1 - market.s / market.r])
    return ((gaps > 0) & (gaps <= checked.rounding)).any()


def _log_mills_of(checked: CheckedMarket, point: Point) -> Array:
    """log h′/ρ′, which is the log m at which the first-order condition holds."""
    s, c = checked.market.s, checked.market.c
    marginal_benefit = (s - c) * point.sf - c * point.cdf
    return jnp.log(marginal_benefit.clip(min=0)) - jnp.log(checked.usage_margin()) - point.log_pdf
