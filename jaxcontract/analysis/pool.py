"""Pooling the reservations of co-located devices.

Once the devices have taken their items, the database knows each type ξₙ, reservation Kₙ and margin
zₙ = Kₙ − ξₙ. Their bursts seldom peak together. So it may reserve less than K₀ = Σ Kₙ, and buy any
shortfall at the price c_ex > c. `published_rule` and `cash_rule` each say how much less. Both work
with the pooled margin y = K − Σ ξₙ, which is at most Z = Σ zₙ.

The rules need the distribution of a sum of bursts, each perhaps capped at its margin. Where that
has no closed form, `_capped_sum` finds it by convolution on a lattice. Each term's probability goes
to its two nearest lattice points in the shares that keep its mean. That adds at most step²/4 to the
term's variance, so errors are of second order in the step.

Below `pool_items`, every array has a row for each group of devices. The fields of a `Law` and the
prices are columns.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.bursty import Law, point_at, served_by
from jaxcontract.model.market import Market, is_valid_status
from jaxcontract.model.solution import Described, Item
from jaxcontract.model.terms import Status
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.elementary import eps, tiny
from jaxcontract.numerics.newton import Local, find_root
from jaxcontract.numerics.pytree import Flag, aligned, columns, common_shape, pytree
from jaxcontract.numerics.undefined import nan_unless

_POINTS_AT_ONCE = 2**18
"""About how many lattice points are held in memory at a time, over all groups."""
_DEPTH = 18
"""A burst is cut off where a probability of less than exp(−_DEPTH) lies beyond."""
_DEVIATIONS = 7
"""The standard deviations of a sum that the lattice covers on each side of its mean."""


@pytree
class Pool(Described):
    """What `pool` returns, for one group of devices or a batch of groups.

    Example:
        >>> print(jc.pool(jc.Market(), [25.0, 31.0], replenish_cost=0.25, risk="wsd").gain)
        0.0
    """

    requested: Array
    """K₀, the sum of the reservations in the items that the devices took."""
    reserved: Array
    """The spectrum that the database reserves for the whole group, at most `requested`."""
    gain: Array
    """What the database expects to gain in each access period by reserving `reserved` in place of
    `requested`, according to the pooling rule's own formula."""
    status: Array
    """Each group's code of `Status`. It is `ok` only if every device's item is."""


@partial(jax.jit, static_argnames="rule")
def pool_items(
    market: Market, xi: Array, items: Item, is_present: Flag, cost: Array, *, rule: str | None
) -> Pool:
    """Pool the items that devices have already taken.

    Args:
        market: One market, or a batch that broadcasts with the groups of devices.
        xi: The types, with a last axis of devices.
        items: The item of each type.
        is_present: Which devices count. Absent ones let groups of any size share one shape.
        cost: c_ex, the price of a shortfall.
        rule: One of `POOLING_RULES`, or None to reserve all that is requested.
    """
    xi, reservation, is_present = jnp.broadcast_arrays(xi, items.reservation, is_present)
    requested = jnp.where(is_present, reservation, 0).sum(-1)
    shape, devices = common_shape((market, requested, cost)), xi.shape[-1]
    inputs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), aligned((market, cost)))
    market, cost = inputs
    market, status = market.prepared()
    item_status = jnp.where(is_present, items.status, 0).max(-1)
    status = jnp.where(status == Status.OK, jnp.broadcast_to(item_status, shape), status)
    status = jnp.where((cost > market.c) & (cost < jnp.inf), status, np.int8(Status.INVALID_PRICES))
    is_valid = is_valid_status(status)

    def by_group(by_device: Array) -> Array:
        return jnp.broadcast_to(by_device, (*shape, devices)).reshape(-1, devices)

    saved = gain = jnp.zeros_like(cost)
    if rule is not None:
        apply_rule = {"published": published_rule, "cash": cash_rule}[rule]
        # An invalid group gets harmless numbers here, and NaN at the end.
        margins = jnp.nan_to_num(reservation - xi).astype(cost.dtype)
        market, cost = columns((market, jnp.where(is_valid, cost, 2 * market.c)))
        groups = market.bursty.law(), by_group(margins), by_group(is_present), market.c, cost
        groups_at_once = max(1, _POINTS_AT_ONCE // (_lattice_points(devices) + devices))
        saved, gain = map_blocks(lambda some: apply_rule(*some), groups, groups_at_once)
        saved, gain = saved.reshape(shape), gain.reshape(shape)

    requested = jnp.broadcast_to(requested, shape)
    amounts = {"requested": requested, "reserved": requested - saved, "gain": gain}
    return Pool(
        **nan_unless(is_valid, amounts, inputs),
        status=jnp.where(is_valid & jnp.isnan(gain), np.int8(Status.NOT_CONVERGED), status),
    )


def cash_rule(
    law: Law, margins: Array, is_present: Array, c: Array, c_ex: Array
) -> tuple[Array, Array]:
    """Reserve the 1 − c/c_ex quantile of S = Σ min(εₙ, zₙ), the bursts that devices really serve.

    That maximises c·(Z − y) − c_ex·E max(S − y, 0). A negative margin counts as 0.

    Returns:
        Columns of the spectrum saved, Z − y, and of the expected gain.
    """
    caps = jnp.where(is_present, margins.clip(min=0), 0)
    total_margin, tail = caps.sum(1, keepdims=True), c / c_ex
    lattice = _capped_sum(law, caps)

    # Interpolate between the first point whose sf is below the tail, and the point before.
    index = jnp.argmax(lattice.sf < tail, axis=1, keepdims=True)
    x = jnp.take_along_axis(lattice.x, index, 1)
    sf = jnp.take_along_axis(lattice.sf, index, 1)
    sf_before = jnp.take_along_axis(lattice.sf, jnp.maximum(index - 1, 0), 1)
    y = jnp.where(index == 0, x, x + lattice.step * (0.5 - (tail - sf) / (sf_before - sf)))
    gain = c * (total_margin - y) - c_ex * lattice.excess_at(y)

    # S has an atom at Z, where every device uses its whole margin. The lattice would smear that.
    atom = jnp.where(caps > 0, point_at(law, caps).sf, 1).prod(1, keepdims=True)
    return _if_worthwhile(total_margin - y, gain, keeps_all=atom >= tail)


def published_rule(
    law: Law, margins: Array, is_present: Array, c: Array, c_ex: Array
) -> tuple[Array, Array]:
    """Maximise the paper's gain c·(Z − y)·G_Σ(y) − c_ex·(L(Z) − L(y)) over y from 0 to Z.

    G_Σ is the cdf of the sum of the bursts, and L(y) = E min(Σ εₙ, y).

    Returns:
        Columns of the spectrum saved, Z − y, and of the expected gain.
    """
    total_margin = jnp.where(is_present, margins, 0).sum(1, keepdims=True)
    positive_margin = jnp.where(total_margin > 0, total_margin, 1)
    sum_law = law.total_of(is_present.sum(1, keepdims=True).astype(c.dtype))
    if sum_law is None:
        y, gain = _maximise_on_lattice(law, is_present, positive_margin, c, c_ex)
    else:
        y, gain = _maximise_by_root(sum_law, positive_margin, c, c_ex)
    return _if_worthwhile(positive_margin - y, gain, keeps_all=total_margin <= 0)


def _if_worthwhile(saved: Array, gain: Array, *, keeps_all: Array) -> tuple[Array, Array]:
    """`saved` and `gain`, or 0 for both where a group `keeps_all` or either is not positive."""
    keeps_all |= (gain <= 0) | (saved <= 0)
    return jnp.where(keeps_all, 0, saved), jnp.where(keeps_all, 0, gain)


def _maximise_by_root(
    sum_law: Law, total_margin: Array, c: Array, c_ex: Array
) -> tuple[Array, Array]:
    """The published rule's y and gain, where the sum of the bursts has a gamma law.

    The gain's slope then changes sign at most once, from rising to falling.
    """
    top = sum_law.coordinate(total_margin)
    root = find_root(
        _stationary_gain,
        (sum_law, total_margin, c_ex / c),
        start=sum_law.coordinate(sum_law.bulk(1)[1]),
        lower=sum_law.floor(top),
        upper=top,
    )
    y, cdf, served = root.outputs
    gain = c * (total_margin - y) * cdf - c_ex * (sum_law.at(top).served - served)
    return y, jnp.where(root.is_on_bound & (root.x >= top), 0, gain)


def _stationary_gain(params: tuple[Law, Array, Array], u: Array) -> Local:
    """The published rule's first-order condition, in the law's coordinate u of y.

    With g_Σ the density of the sum, one more unit of y costs c·G_Σ and brings c·B, where
    B = c_ex/c·(1 − G_Σ) + (Z − y)·g_Σ. The equation is log G_Σ − log B = 0.
    """
    sum_law, total_margin, cost_ratio = params
    point = sum_law.at(u)
    density = point.dcdf_du / point.dz_du
    saved = jnp.maximum(total_margin - point.margin, 0)
    benefit = cost_ratio * point.sf + saved * density + tiny(u)
    benefit_fall = (cost_ratio + 1) * point.dcdf_du - saved * density * point.dlogpdf_du  # −dB/du
    slope = point.dz_du * jnp.exp(point.log_pdf - point.log_cdf) + benefit_fall / benefit
    return Local(
        value=point.log_cdf - jnp.log(benefit),
        slope=slope,
        is_short=lambda size: size * (1 + slope) <= eps(u) ** 0.5,
        outputs=point.advance,
    )


def _maximise_on_lattice(
    law: Law, is_present: Array, total_margin: Array, c: Array, c_ex: Array
) -> tuple[Array, Array]:
    """The published rule's y and gain, where the sum of the bursts has no closed form."""
    lattice = _capped_sum(law, jnp.where(is_present, jnp.inf, 0).astype(c.dtype))
    # G_Σ at the first point is taken as the atom at 0, where no device has a burst.
    atom = law.origin().cdf ** is_present.sum(1, keepdims=True).astype(c.dtype)
    cdf = jnp.concatenate([atom, 1 - (lattice.sf[:, 1:] + lattice.sf[:, :-1]) / 2], axis=1)
    shortfall = lattice.excess - lattice.excess_at(total_margin)
    gains = c * (total_margin - lattice.x) * cdf - c_ex * shortfall
    best = jnp.argmax(jnp.where(lattice.x <= total_margin, gains, -jnp.inf), axis=1, keepdims=True)

    # The peak of a parabola through the best point and its neighbours.
    around_best = (best + jnp.arange(-1, 2)[None]).clip(0, gains.shape[1] - 1)
    left, middle, right = jnp.split(jnp.take_along_axis(gains, around_best, 1), 3, axis=1)
    concavity = 2 * middle - left - right
    shift = jnp.where((best > 0) & (concavity > 0), (right - left) / (2 * concavity), 0).clip(-1, 1)
    y = jnp.take_along_axis(lattice.x, best, 1) + shift * lattice.step
    return y, middle + shift * (right - left) / 4


class _SumLattice(NamedTuple):
    """The distribution of a sum S on evenly spaced points. Fields have shape (groups, points)."""

    x: Array
    """The points, in rising order."""
    sf: Array
    """The probability of all higher points, which stands for Prob(S > x + step/2)."""
    excess: Array
    """E max(S − x, 0)."""

    @property
    def step(self) -> Array:
        """The distance between two points, as a column."""
        return self.x[:, 1:2] - self.x[:, :1]

    def excess_at(self, x: Array) -> Array:
        """E max(S − x, 0) for a column of any x, on the line from the nearest point below."""
        index = jnp.floor((x - self.x[:, :1]) / self.step).clip(0, self.x.shape[1] - 1).astype(int)
        start, sf, excess = (jnp.take_along_axis(field, index, 1) for field in self)
        return jnp.maximum(excess - jnp.where(x < start, 1, sf) * (x - start), 0)


def _lattice_points(devices: int) -> int:
    """The size of the lattice. It grows with the devices, since each term adds some variance."""
    if devices <= 64:
        return 2048
    return 4096 if devices <= 1024 else 16384


def _capped_sum(law: Law, caps: Array) -> _SumLattice:
    """The distribution of Σ min(εₙ, capₙ), for caps of shape (groups, devices), by FFT."""
    groups, devices = caps.shape
    points = _lattice_points(devices)

    # Each term is a certain part, which every burst reaches, and a random part within a range.
    least, most = law.bulk(_DEPTH)
    caps = jnp.minimum(caps, most)
    certain = jnp.minimum(caps, least).sum(1, keepdims=True)
    ranges = jnp.maximum(caps - least, 0)

    # The lattice covers the whole range of the random parts' sum, or its bulk if that is narrower.
    near, far = law.bulk(0.5)
    rough_variance = (jnp.minimum(far - near, ranges) ** 2 / 4).sum(1, keepdims=True)
    bulk_width = 2 * (_DEVIATIONS * jnp.sqrt(rough_variance) + ranges.max(1, keepdims=True))
    whole_width = ranges.sum(1, keepdims=True)
    width = jnp.minimum(whole_width, bulk_width) + 64 * points * eps(most) * most  # never 0
    spare_points = min(devices + 2, points // 4)  # each term may round up by a step
    step = width / (points - spare_points)

    # Second differences of a term's L give the lattice probabilities that keep its mean.
    offsets = step * jnp.arange(points + 1, dtype=step.dtype)[None]
    served = served_by(law, jnp.concatenate([least + offsets, least + ranges], axis=1))
    served, term_means = jnp.split(served - served[:, :1], [points + 1], axis=1)

    def convolve(transform: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        term_range, term_mean = term
        sf = jnp.diff(jnp.where(offsets < term_range, served, term_mean), axis=1) / step
        return transform * jnp.fft.rfft(-jnp.diff(sf, axis=1, prepend=1)), None

    empty_sum = jnp.ones((groups, points // 2 + 1), jnp.result_type(step, 1j))
    transform, _ = lax.scan(convolve, empty_sum, (ranges.T[..., None], term_means.T[..., None]))

    # The convolution is circular, so a lattice for the bulk is read off around the sum's mean.
    centre = jnp.round(term_means.sum(1, keepdims=True) / step)
    first = jnp.where(whole_width <= bulk_width, 0, jnp.maximum(centre - points // 2, 0))
    indices = first.astype(int) + jnp.arange(points)[None]
    masses = jnp.take_along_axis(jnp.fft.irfft(transform), indices % points, axis=1)
    sf = lax.cumsum(masses, axis=1, reverse=True) - masses
    x = certain + step * indices.astype(step.dtype)
    return _SumLattice(x, sf, step * lax.cumsum(sf, axis=1, reverse=True))
