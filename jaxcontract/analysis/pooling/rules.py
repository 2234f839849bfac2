"""A function for each name in `POOLING_RULES`: how much of K₀ to give up, and the gain expected."""

import jax.numpy as jnp
from jax import Array

from jaxcontract.analysis.pooling.lattice import capped_sum
from jaxcontract.demand.bursty import Law
from jaxcontract.numerics.elementary import eps, tiny
from jaxcontract.numerics.newton import Local, find_root


def cash(law: Law, margins: Array, is_present: Array, c: Array, c_ex: Array) -> tuple[Array, Array]:
    """Reserve the 1 − c/c_ex quantile of what the devices will really use."""
    caps, level = jnp.where(is_present, margins.clip(min=0), 0), c / c_ex
    total, lattice = caps.sum(1, keepdims=True), capped_sum(law, caps)
    after = jnp.argmax(lattice.sf < level, axis=1, keepdims=True)
    x, below = (jnp.take_along_axis(each, after, 1) for each in (lattice.x, lattice.sf))
    above = jnp.take_along_axis(lattice.sf, jnp.maximum(after - 1, 0), 1)
    kept = jnp.where(after == 0, x, x + lattice.step * (0.5 - (level - below) / (above - below)))
    gain = c * (total - kept) - c_ex * lattice.excess_at(kept)

    # That every device uses all that it has is an atom, which a lattice would smear.
    is_full = law.at(law.coordinate(jnp.where(caps > 0, caps, 1))).sf
    keeps_all = jnp.where(caps > 0, is_full, 1).prod(1, keepdims=True) >= level
    return _unless(keeps_all, total - kept, gain)


def published(
    law: Law, margins: Array, is_present: Array, c: Array, c_ex: Array
) -> tuple[Array, Array]:
    """Maximise the paper's c·(Z − y)·H(y) − c_ex·(L(Z) − L(y)) over y = K − ξ₀ ≤ Z = K₀ − ξ₀."""
    total = jnp.where(is_present, margins, 0).sum(1, keepdims=True)
    most = jnp.where(total > 0, total, 1)
    sum_law = law.total_of(is_present.sum(1, keepdims=True).astype(c.dtype))
    if sum_law is None:
        kept, gain = _search_lattice(law, is_present, most, c, c_ex)
    else:
        kept, gain = _solve_exactly(sum_law, most, c, c_ex)
    return _unless(total <= 0, most - kept, gain)


def _unless(keeps_all: Array, saved: Array, gain: Array) -> tuple[Array, Array]:
    keeps_all |= (gain <= 0) | (saved <= 0)
    return jnp.where(keeps_all, 0, saved), jnp.where(keeps_all, 0, gain)


def _solve_exactly(law: Law, most: Array, c: Array, c_ex: Array) -> tuple[Array, Array]:
    """For a gamma law the gain's slope changes sign at most once, from rising to falling."""
    top = law.coordinate(most)
    start = law.coordinate(law.bulk(1)[1])
    root = find_root(_slope, (law, most, c_ex / c), start=start, lower=law.floor(top), upper=top)
    kept, cdf, served = root.outputs
    gain = c * (most - kept) * cdf - c_ex * (law.at(top).served - served)
    return kept, jnp.where(root.is_on_bound & (root.x >= top), 0, gain)


def _slope(params: tuple[Law, Array, Array], u: Array) -> Local:
    """The log of H over c_ex/c·(1 − H) + (Z − y)·h, which is 0 where the gain is stationary."""
    law, most, ratio = params
    point = law.at(u)
    density, room = point.dcdf_du / point.dz_du, jnp.maximum(most - point.margin, 0)
    benefit = ratio * point.sf + room * density + tiny(u)
    fall = (ratio + 1) * point.dcdf_du - room * density * point.dlogpdf_du
    slope = point.dz_du * jnp.exp(point.log_pdf - point.log_cdf) + fall / benefit
    return Local(
        value=point.log_cdf - jnp.log(benefit),
        slope=slope,
        is_short=lambda size: size * (1 + slope) <= eps(u) ** 0.5,
        outputs=point.advance,
    )


def _search_lattice(
    law: Law, is_present: Array, most: Array, c: Array, c_ex: Array
) -> tuple[Array, Array]:
    lattice = capped_sum(law, jnp.where(is_present, jnp.inf, 0).astype(c.dtype))
    all_zero = law.origin().cdf ** is_present.sum(1, keepdims=True).astype(c.dtype)
    cdf = jnp.concatenate([all_zero, 1 - (lattice.sf[:, 1:] + lattice.sf[:, :-1]) / 2], axis=1)
    gains = c * (most - lattice.x) * cdf - c_ex * (lattice.excess - lattice.excess_at(most))
    best = jnp.argmax(jnp.where(lattice.x <= most, gains, -jnp.inf), axis=1, keepdims=True)

    # The peak of a parabola through the best point and its neighbours.
    places = (best + jnp.arange(-1, 2)[None]).clip(0, gains.shape[1] - 1)
    left, middle, right = jnp.split(jnp.take_along_axis(gains, places, 1), 3, axis=1)
    bend = 2 * middle - left - right
    shift = jnp.where((best > 0) & (bend > 0), (right - left) / (2 * bend), 0).clip(-1, 1)
    kept = jnp.take_along_axis(lattice.x, best, 1) + shift * lattice.step
    return kept, middle + shift * (right - left) / 4
