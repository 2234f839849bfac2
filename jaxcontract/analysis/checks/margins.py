"""Which margin a contract owes to a type, found from the type's m alone.

A margin z has the *benefit* h(z) = s·L(z) − c·z, which it adds to the network's profit. It also has
the *rent* ρ(z), which it adds to the slope of the device's profit in the type:

    ρ(z) = r − s + b·G(z)       under `cutoff_contract`,
    ρ(z) = b·(G(z) − G(0))      under `contract`, which pays the rest to every type anyway.

A type's margin maximises h − m·ρ. So the type gets a margin if m is below the greatest h/ρ, and
that margin is at least z if m is at most h′(z)/ρ′(z). Neither test needs a root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.analysis.checks.menu import CheckedMarket, CheckedMenu
from jaxcontract.demand.bursty import Point
from jaxcontract.model.profits import Usage, network_profit

_CELLS = 32
"""The cells of each grid in the search for the greatest h/ρ."""
_ZOOMS = 10
"""The number of such grids. Each covers two cells of the one before."""
_ROUNDING = 256
"""Units in the last place by which h/ρ may be off, before its terms cancel."""
_BELOW_THE_JUMP = 0.9
"""The peak of h/ρ is flat, so its margin is known only roughly. This share of that margin is surely
below the true one, and still beyond the stretch near 0 in which h′/ρ′ rises when df < 2."""


class MarginThreshold(NamedTuple):
    """The value of m at which a contract's margins begin."""

    log_mills: Array
    """The types with a smaller log m get a margin. It is infinite if all types do, or none."""
    rounding_error: Array
    """How far rounding may have moved `log_mills`."""
    least_margin: Array
    """A margin below which the contract gives none but 0."""


class MarginGrid(NamedTuple):
    """Margins from the least to the centralized one, roughly in rising order, each with its m."""

    bursts: Point
    """Bursty demand at each margin. The margins themselves are `bursts.margin`."""
    log_mills: Array
    """For each margin, the log m at which it meets the first-order condition."""

    def index_below(self, log_mills: Array) -> Array:
        """For each type's log m, an index i such that its margin is between those at i and i + 1.

        The answer has a meaning only for types that get a margin. Bisection finds two such
        neighbours even where rounding has upset the order of the grid.
        """

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above = ends
            middle = (below + above) // 2
            is_reached = self.log_mills[middle] >= log_mills
            return jnp.where(is_reached, middle, below), jnp.where(is_reached, above, middle)

        last = len(self.log_mills) - 1
        ends = jnp.zeros(log_mills.shape, jnp.int32), jnp.full(log_mills.shape, last, jnp.int32)
        return lax.fori_loop(0, last.bit_length(), halve, ends)[0]


def margin_benefit(checked: CheckedMarket, bursts: Point) -> Array:
    """h(z) = s·L(z) − c·z, at the margins for which `bursts` was evaluated."""
    return network_profit(checked.market, Usage(0.0, bursts.served, bursts.margin))


def find_threshold(checked: CheckedMarket, is_cutoff_contract: Array | bool) -> MarginThreshold:
    """Find the greatest h/ρ, on ever finer grids around the best margin so far.

    The grids are even in log z, since the jump in K can be very small.
    """
    market, origin, b = checked.market, checked.law.origin(), checked.b
    eps = jnp.finfo(b.dtype).eps
    top_margin = jnp.maximum(checked.top_margin, eps * checked.spectrum_tolerance)
    fixed_rent = jnp.where(is_cutoff_contract, market.r - market.s, 0)
    # K jumps where the first bit of margin costs far more rent than it brings.
    has_jump = (fixed_rent > 0) | (is_cutoff_contract & origin.has_atom) | (origin.pdf == jnp.inf)

    def zoom(window: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        """Search a window of log(z/top_margin), and narrow it to the two cells around the peak."""
        start, width = window
        step = width / _CELLS
        log_shares = start + step * jnp.arange(_CELLS + 1, dtype=b.dtype)
        bursts = checked.bursts_at(top_margin * jnp.exp(log_shares))
        # This rent includes b·G(0). That is 0 wherever the paper's contract has a jump.
        log_rent = jnp.logaddexp(jnp.log(fixed_rent), jnp.log(b) + bursts.log_cdf)
        log_ratio = jnp.log(margin_benefit(checked, bursts).clip(min=0)) - log_rent
        peak = log_ratio.argmax()
        at_start = _stationary_log_mills(checked, bursts)[0]
        return (log_shares[peak] - step, 2 * step), (log_ratio[peak], bursts.margin[peak], at_start)

    depth = jnp.full_like(b, -2 * jnp.log(eps))
    _, (peak_ratios, peak_margins, at_starts) = lax.scan(zoom, (-depth, depth), length=_ZOOMS)
    # Without a jump, h/ρ is greatest at z = 0, where it equals h′/ρ′. The first grid starts all but
    # there. If g is 0 there, the ratio has no bound.
    at_zero = jnp.where(origin.power > 0, jnp.inf, at_starts[0])
    return MarginThreshold(
        log_mills=jnp.where(has_jump, peak_ratios[-1], at_zero),
        rounding_error=_ROUNDING * eps * market.s / (market.s - market.c),
        least_margin=jnp.where(has_jump, _BELOW_THE_JUMP * peak_margins[-1], eps**2 * top_margin),
    )


def margin_grid(checked: CheckedMarket, threshold: MarginThreshold, margins: Array) -> MarginGrid:
    """Clip `margins` to the range that a contract can give, and add both ends of that range."""
    least = threshold.least_margin
    most = jnp.maximum(checked.top_margin, least)
    bursts = checked.bursts_at(jnp.hstack([least, margins.clip(least, most), most]))
    return MarginGrid(bursts, _stationary_log_mills(checked, bursts))


def cutoff_figure(menu: CheckedMenu, threshold: MarginThreshold, cutoff: Array) -> Array:
    """Check a contract's reported cutoff.

    m must cross the threshold within the tolerance of `cutoff`, unless the cutoff is at a bound of
    the types and the crossing lies beyond. No type below the cutoff may have a margin.
    """
    scheduled, tolerance = menu.market.scheduled, menu.spectrum_tolerance
    low, high = scheduled.low, scheduled.high
    probes = jnp.stack([cutoff - tolerance, cutoff + tolerance])
    below, above = scheduled.log_mills(probes.clip(low, high))
    # The secant's distance to the crossing, in tolerances. It is positive if the cutoff is too low.
    fall = jnp.abs(below - above) + 2 * threshold.rounding_error
    distance = (below + above - 2 * threshold.log_mills) / fall
    distance = jnp.where(_is_cutoff_ill_conditioned(menu), 0, distance)
    too_low = jnp.where(probes[1] < high, distance, 0)
    too_high = jnp.where(probes[0] > low, -distance, 0)
    outside = jnp.maximum(low - cutoff, cutoff - high)
    undue_margin = jnp.where(menu.xi < probes[0], menu.margin(), 0).max()
    return jnp.stack([too_low, too_high, outside / tolerance, undue_margin / tolerance]).max()


def _is_cutoff_ill_conditioned(checked: CheckedMarket) -> Array:
    """Whether the solution's floats may have rounded df to 2, or r to s.

    The cutoff jumps there, though only over types whose margins are too small to matter.
    """
    market = checked.market
    gaps = jnp.stack([jnp.abs(checked.law.origin().power), 1 - market.s / market.r])
    return ((gaps > 0) & (gaps <= checked.solution_eps)).any()


def _stationary_log_mills(checked: CheckedMarket, bursts: Point) -> Array:
    """log(h′/ρ′), which is the log m at which each margin meets the first-order condition."""
    s, c = checked.market.s, checked.market.c
    marginal_benefit = (s - c) * bursts.sf - c * bursts.cdf
    return jnp.log(marginal_benefit.clip(min=0)) - jnp.log(checked.b) - bursts.log_pdf
