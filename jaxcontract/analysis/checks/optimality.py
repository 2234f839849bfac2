"""Each K must maximise its policy's objective, which `jax.grad` differentiates as written.

K − ξ loses a tiny margin to rounding and m can overflow, so a small slope proves nothing. The
checks ask instead whether the slope changes sign within the tolerance of K. They take it at two
*probes*, one tolerance below and above the stored value. A margin within a tolerance of 0 is *at
the corner*, where it is enough that the objective falls.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.analysis.checks.menu import CheckedMenu, FiguresByCheck
from jaxcontract.analysis.checks.quadrature import gauss_over_types, usage_breaks
from jaxcontract.model.profits import Usage, network_profit

_ROUNDING = 16
"""Units in the last place by which a slope or a probability may be off."""
_CELLS = 32
"""The cells of each grid in the search for a better margin."""
_ZOOMS = 6
"""The number of such grids. Each covers two cells of the one before."""


def contract_optimality(menu: CheckedMenu, is_cutoff_contract: Array) -> FiguresByCheck:
    """Check that each type's margin maximises φ(z) = Π − m·[r − s + b·G(z)].

    It must meet the first- and second-order conditions, and no other margin may do better.
    """
    market, b = menu.market, menu.b
    probes, at_corner = _probes(menu)
    # The smaller m goes with the lower probe, which makes the bracket hold for the unrounded type.
    log_mills = menu.log_mills[::-1]
    log_pdf = menu.bursts_at(probes).log_pdf
    log_cost = jnp.logaddexp(jnp.log(market.c), log_mills + jnp.log(b) + log_pdf)

    def scaled_phi(z: Array) -> Array:
        """φ, less terms that do not depend on z, over the marginal cost c + m·b·g at each probe."""
        bursts, xi = menu.bursts_at(z), menu.xi[None]
        network = network_profit(market, Usage(xi, bursts.served, xi + z))
        # m·G through logs, since m can overflow. Where G is near 1, its complement has the digits.
        is_high = bursts.cdf > 0.5
        # Far beyond all bursts the rent is constant, and the derivatives of its log would overflow.
        is_beyond = bursts.sf < jnp.sqrt(jnp.finfo(b.dtype).tiny)
        log_sf = jnp.where(is_beyond, -jnp.inf, jnp.log(jnp.where(is_beyond, 1, bursts.sf)))
        log_tail = jnp.where(is_high, log_sf, bursts.log_cdf)
        rent = jnp.where(is_high, -b, b) * jnp.exp(log_mills - log_cost + log_tail)
        return network * jnp.exp(-log_cost) - rent

    slopes, curvatures = jax.jvp(_derivative(scaled_phi), (probes,), (jnp.ones_like(probes),))

    # Where the menu jumps, z = 0 is a matter of comparison and not of slope.
    has_jump = is_cutoff_contract | (menu.law.origin().pdf == jnp.inf)
    first_order = jnp.where(at_corner & has_jump, 0, _distance_to_peak(slopes, at_corner))
    # With bursts narrower than the tolerance, one probe can lie outside the concave stretch.
    convexity = curvatures.min(0) * probes[1] / jnp.sqrt(jnp.finfo(b.dtype).eps)
    return {
        "first_order": jnp.maximum(first_order.max(), _negative_margin_figure(menu)),
        "second_order": jnp.where(at_corner, 0, convexity).max().clip(min=0),
        "global_maximum": _global_maximum_figure(menu, is_cutoff_contract, probes, at_corner),
    }


def fixed_margin_optimality(menu: CheckedMenu, is_centralized: Array) -> Array:
    """Check the first-order condition of whoever sets K: the network, or else the party at risk."""

    def objective(z: Array) -> Array:
        used = menu.usage(menu.xi[None], z)
        network, device = network_profit(menu.market, used), menu.value(used)
        at_risk = jnp.where(menu.db_bears_risk, network - device, device)
        return jnp.where(is_centralized, network, at_risk)

    probes, at_corner = _probes(menu)
    slopes = _derivative(objective)(probes) / menu.market.s
    return jnp.maximum(_distance_to_peak(slopes, at_corner).max(), _negative_margin_figure(menu))


def fixed_reservation_optimality(menu: CheckedMenu) -> tuple[Array, Usage]:
    """Check that all types have one K, and that the database's expected profit peaks there.

    Returns:
        The figure, and the usage of that K in expectation over the types.
    """
    tolerance = menu.spectrum_tolerance

    def slope_and_usage(reservation: Array) -> tuple[Array, Usage]:
        # The nodes are laid out first, so that they do not move with K under `jax.grad`.
        types = gauss_over_types(menu.market.scheduled, usage_breaks(menu.law, reservation))

        def db_profit(reservation: Array) -> tuple[Array, Usage]:
            used = jax.tree.map(types.expect, menu.usage(types.xi, reservation - types.xi))
            return network_profit(menu.market, used) - menu.value(used), used

        return jax.grad(db_profit, has_aux=True)(reservation)

    # The stored K stands between its two probes.
    reservations = menu.reservation[0] + tolerance * jnp.array([-1, 0, 1], menu.xi.dtype)
    slopes, used = jax.vmap(slope_and_usage)(reservations)
    distance = _distance_to_peak(slopes[::2] / menu.market.s)
    spread = jnp.ptp(menu.reservation) / (2 * tolerance)
    return jnp.maximum(distance, spread), jax.tree.map(lambda leaf: leaf[1], used)


def _probes(menu: CheckedMenu) -> tuple[Array, Array]:
    """The margins at which slopes are taken, of shape (2, types), and which are at the corner."""
    margin, tolerance = menu.margin().clip(min=0), menu.spectrum_tolerance
    at_corner = margin <= tolerance
    # Half of the margin is still clear of the minimum that φ has near 0 when df < 2.
    below = jnp.where(at_corner, tolerance, jnp.maximum(margin - tolerance, margin / 2))
    return jnp.stack([below, margin + tolerance]), at_corner


def _distance_to_peak(slopes: Array, at_corner: Array | bool = False) -> Array:
    """From the slopes at both probes, the secant's distance from K to a zero slope, in tolerances.

    Up to rounding, it is at most 1 exactly when the two signs differ. At the corner the answer is
    instead the upper probe's rise, as a share of what rounding explains.
    """
    below, above = slopes
    noise = _ROUNDING * jnp.finfo(slopes.dtype).eps
    distance = jnp.abs(below + above) / (jnp.abs(below - above) + 2 * noise)
    return jnp.where(at_corner, above.clip(min=0) / noise, distance)


def _derivative(elementwise: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function that treats each element of an array apart."""
    return jax.grad(lambda z: elementwise(z).sum())


def _negative_margin_figure(menu: CheckedMenu) -> Array:
    """Check that no K is below its type."""
    return (menu.xi - menu.reservation).max() / menu.spectrum_tolerance


def _global_maximum_figure(
    menu: CheckedMenu, is_cutoff_contract: Array, probes: Array, at_corner: Array
) -> Array:
    """Check that no other margin, nor K = ξ, adds more to any type's φ than the stored margin.

    With the benefit h and the rent ρ of `checks.margins`, a margin adds h − m·ρ. The rivals come
    from grids that close in on the greatest h/ρ, since that is the margin of the type at the jump.
    Rounding errors, and the tolerance of each type, are always counted in favour of the stored one.
    """
    market, b = menu.market, menu.b
    floats = jnp.finfo(b.dtype)
    greatest_log_mills, least_log_mills = menu.log_mills_nearby
    stored = menu.margin().clip(min=0)
    # The paper's contract pays the rent of z = 0 to every type, so only the rest counts.
    fixed_rent = jnp.where(is_cutoff_contract, market.r - market.s, -b * menu.law.origin().cdf)

    def benefit_and_cdf(z: Array) -> tuple[Array, Array]:
        bursts = menu.bursts_at(z.clip(min=floats.eps**2 * menu.spectrum_tolerance))
        return network_profit(market, Usage(0, bursts.served, z)), bursts.cdf

    def log_rent(cdf: Array, rounding: Array) -> Array:
        return jnp.log((fixed_rent + b * cdf + rounding).clip(min=0))

    benefit, cdf = benefit_and_cdf(jnp.concatenate([stored[None], probes]))
    least_log_rent = log_rent(cdf, -_ROUNDING * floats.eps * b * cdf)
    stored_gain = (benefit - jnp.exp(least_log_mills[None] + least_log_rent)).max(0)
    stored_gain = jnp.where(at_corner, stored_gain.clip(min=0), stored_gain)

    def zoom(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        """Try a window of margins on every type, and narrow it to two cells around the peak."""
        start, width, best_gain = state
        step = width / _CELLS
        z = start + step * jnp.arange(1, _CELLS + 1, dtype=b.dtype)
        benefit, cdf = benefit_and_cdf(z)
        greatest_log_rent = log_rent(cdf, _ROUNDING * (floats.eps * b * cdf + floats.tiny))
        gains = benefit[:, None] - jnp.exp(greatest_log_mills[None] + greatest_log_rent[:, None])
        peak = jnp.argmax(jnp.log(benefit.clip(min=0)) - greatest_log_rent)
        return ((z[peak] - step).clip(min=0), 2 * step, jnp.maximum(best_gain, gains.max(0))), None

    # The best gain starts at 0, which is what K = ξ adds.
    start = jnp.zeros_like(b), menu.top_margin, jnp.zeros_like(stored)
    (_, _, best_gain), _ = lax.scan(zoom, start, length=_ZOOMS)
    return (best_gain - stored_gain).max().clip(min=0) / menu.money_tolerance
