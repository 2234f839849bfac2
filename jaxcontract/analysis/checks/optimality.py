"""Each margin must maximise its policy's objective, which `jax.grad` differentiates as written.

K − ξ loses a tiny margin to rounding and m can overflow, so a small slope proves nothing. The
checks ask instead whether the slope changes sign within the tolerance of K.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.analysis.checks.menu import CheckedMenu, Figures
from jaxcontract.model.profits import Usage, network_profit

_ROUNDING = 16
"""Units in the last place by which a slope or a probability may be off."""
_CANDIDATES, _ZOOMS = 32, 6


def contract_optimality(menu: CheckedMenu, has_cutoff: Array) -> Figures:
    """The first- and second-order conditions on φ, and that no other margin does better."""
    market, b = menu.market, menu.usage_margin()
    margins, at_corner = _either_side(menu)
    # The smaller m goes with the lower probe, which makes the bracket hold for the unrounded type.
    log_mills = menu.log_mills[::-1]
    log_pdf = menu.point(margins).log_pdf
    log_cost = jnp.logaddexp(jnp.log(market.c), log_mills + jnp.log(b) + log_pdf)

    def phi(z: Array) -> Array:
        """φ over its marginal cost, less the term m·(r − s) that does not depend on K."""
        point, xi = menu.point(z), menu.xi[None]
        network = network_profit(market, Usage(xi, point.served, xi + z))
        # m·G through logs, since m can overflow. Where G is near 1, its complement has the digits.
        is_high = point.cdf > 0.5
        # Far beyond all bursts the rent is constant, and the derivatives of its log would overflow.
        is_beyond = point.sf < jnp.sqrt(jnp.finfo(b.dtype).tiny)
        log_sf = jnp.where(is_beyond, -jnp.inf, jnp.log(jnp.where(is_beyond, 1, point.sf)))
        log_tail = jnp.where(is_high, log_sf, point.log_cdf)
        rent = jnp.where(is_high, -b, b) * jnp.exp(log_mills - log_cost + log_tail)
        return network * jnp.exp(-log_cost) - rent

    slope = _derivative(phi)
    slopes, curvatures = jax.jvp(slope, (margins,), (jnp.ones_like(margins),))

    # Where the menu jumps, z = 0 is a matter of comparison and not of slope.
    jumps = has_cutoff | (menu.law.origin().pdf == jnp.inf)
    first_order = jnp.where(at_corner & jumps, 0, sign_change(slopes, at_corner))
    # With bursts narrower than the tolerance, one probe can lie outside the concave stretch.
    convexity = curvatures.min(0) * margins[1] / jnp.sqrt(jnp.finfo(b.dtype).eps)
    return {
        "first_order": jnp.maximum(first_order.max(), _negative_margin(menu)),
        "second_order": jnp.where(at_corner, 0, convexity).max().clip(min=0),
        "global_maximum": _regret(menu, has_cutoff, margins, at_corner),
    }


def margin_optimality(menu: CheckedMenu, centralized: Array) -> Array:
    """The first-order condition of whoever sets K: the network, or the party at risk."""

    def profit(z: Array) -> Array:
        usage = menu.usage(menu.xi[None], z)
        network, device = network_profit(menu.market, usage), menu.value(usage)
        at_risk = jnp.where(menu.db_bears_risk, network - device, device)
        return jnp.where(centralized, network, at_risk)

    margins, at_corner = _either_side(menu)
    slopes = _derivative(profit)(margins) / menu.market.s
    return jnp.maximum(sign_change(slopes, at_corner).max(), _negative_margin(menu))


def sign_change(slopes: Array, at_corner: Array | bool = False) -> Array:
    """From the slopes one tolerance below and above K, the tolerances from K to a zero slope.

    The secant's estimate is at most 1 exactly when the signs differ. At a corner it is enough
    that the objective falls.
    """
    below, above = slopes
    noise = _ROUNDING * jnp.finfo(slopes.dtype).eps
    distance = jnp.abs(below + above) / (jnp.abs(below - above) + 2 * noise)
    return jnp.where(at_corner, above.clip(min=0) / noise, distance)


def _derivative(elementwise: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return jax.grad(lambda z: elementwise(z).sum())


def _either_side(menu: CheckedMenu) -> tuple[Array, Array]:
    """Margins one tolerance below and above each stored one, and where that reaches z = 0."""
    margin, step = (menu.reservation - menu.xi).clip(min=0), menu.spectrum_tolerance
    at_corner = margin <= step
    # Half of the margin is still clear of the minimum that φ has near 0 when df < 2.
    below = jnp.where(at_corner, step, jnp.maximum(margin - step, margin / 2))
    return jnp.stack([below, margin + step]), at_corner


def _negative_margin(menu: CheckedMenu) -> Array:
    return (menu.xi - menu.reservation).max() / menu.spectrum_tolerance


def _regret(menu: CheckedMenu, has_cutoff: Array, margins: Array, at_corner: Array) -> Array:
    """How much more another margin, or none, would add to φ than the stored one.

    A margin beats K = ξ while m < benefit(z) / rent(z). The search closes in on the z with the
    best such ratio, since that is the margin of the type at the jump.
    """
    market, b = menu.market, menu.usage_margin()
    floats = jnp.finfo(b.dtype)
    log_mills_below, log_mills_above = menu.log_mills_nearby
    stored = (menu.reservation - menu.xi).clip(min=0)
    # The paper's contract pays the rent of z = 0 to every type, so only the rest counts.
    fixed_rent = jnp.where(has_cutoff, market.r - market.s, -b * menu.law.origin().cdf)

    def benefit_and_cdf(z: Array) -> tuple[Array, Array]:
        point = menu.point(z.clip(min=floats.eps**2 * menu.spectrum_tolerance))
        return network_profit(market, Usage(0, point.served, z)), point.cdf

    def log_rent(cdf: Array, rounding: Array) -> Array:
        return jnp.log((fixed_rent + b * cdf + rounding).clip(min=0))

    # Rounding is always counted in favour of the stored margin.
    benefit, cdf = benefit_and_cdf(jnp.concatenate([stored[None], margins]))
    least_rent = log_rent(cdf, -_ROUNDING * floats.eps * b * cdf)
    own = (benefit - jnp.exp(log_mills_above[None] + least_rent)).max(0)
    own = jnp.where(at_corner, own.clip(min=0), own)

    def zoom(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        start, width, best = state
        step = width / _CANDIDATES
        z = start + step * jnp.arange(1, _CANDIDATES + 1, dtype=b.dtype)
        gross, cdf = benefit_and_cdf(z)
        most_rent = log_rent(cdf, _ROUNDING * (floats.eps * b * cdf + floats.tiny))
        gains = gross[:, None] - jnp.exp(log_mills_below[None] + most_rent[:, None])
        peak = jnp.argmax(jnp.log(gross.clip(min=0)) - most_rent)
        return ((z[peak] - step).clip(min=0), 2 * step, jnp.maximum(best, gains.max(0))), None

    start = jnp.zeros_like(b), menu.top_margin, jnp.zeros_like(stored)
    (_, _, best), _ = lax.scan(zoom, start, length=_ZOOMS)
    return (best - own).max().clip(min=0) / menu.money_tolerance
