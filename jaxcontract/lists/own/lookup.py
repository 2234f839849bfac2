"""A demand's curve in the form in which JAX looks it up, and one market that is made of two.

If only one of a market's demands is the user's own, the built-in family of the other is turned
into a curve too, so that the rest of this folder knows only curves.
"""

from functools import lru_cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.bursty import Law, point_at
from jaxcontract.demand.curve import CAPACITIES, Curve
from jaxcontract.demand.scheduled import Scheduled, depth
from jaxcontract.model.market import Market
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics.control import once
from jaxcontract.numerics.elementary import eps, tiny


class Lookup(NamedTuple):
    """The distribution of a demand X. Each knot may hold an atom, and between knots it is uniform.

    The arrays have an entry for each knot, and are padded to one of the lengths in `CAPACITIES`.
    """

    values: Array
    """The knots, in rising order. The padding repeats the last."""
    at_least: Array
    """Prob(X ≥ knot)."""
    above: Array
    """Prob(X > knot)."""
    error: Array
    """An estimate of the area between this survival function and the true one, up to each knot."""
    density: Array
    """The density from each knot to the next."""
    served_at_knots: Array
    """E min(X, knot)."""
    size: Array
    """The number of knots before the padding."""
    is_discrete: Array

    @classmethod
    def of(cls, numpy: Any, arrays: tuple[Array, ...], size: Any, is_discrete: Any) -> Self:
        """A lookup from its first four arrays, computed with the module `numpy` or `jax.numpy`."""
        values, at_least, above, error = arrays
        widths, falls = numpy.diff(values), above[:-1] - at_least[1:]
        density = numpy.where(widths > 0, falls / numpy.where(widths > 0, widths, 1), 0)
        areas = numpy.concatenate([values[:1], widths * (above[:-1] - falls / 2)])
        density, served = numpy.pad(density, (0, 1)), numpy.cumsum(areas)
        return cls(values, at_least, above, error, density, served, size, is_discrete)

    @property
    def low(self) -> Array:
        return self.values[0]

    @property
    def high(self) -> Array:
        return self.values[-1]

    @property
    def mean(self) -> Array:
        return self.served_at_knots[-1]

    def place(self, x: Array) -> Array:
        """The index of the last knot at or below x, or 0. The padding is never chosen."""

        def descend(step: Array, place: Array) -> Array:
            further = place + (np.uint32(len(self.values) // 2) >> step)
            return jnp.where(_pick(self.values, further) <= x, further, place)

        # The length is a power of two, so each step of the binary search settles one bit.
        steps = np.uint32(len(self.values).bit_length() - 1)
        place = lax.fori_loop(np.uint32(0), steps, descend, jnp.zeros(x.shape, jnp.uint32))
        return jnp.minimum(place, (self.size - 1).astype(jnp.uint32))

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """E min(X, x), Prob(X ≥ x) and Prob(X > x), for x from the first knot on."""
        place = self.place(x)
        knot, first = _pick(self.values, place), _pick(self.above, place)
        fall = (x - knot) * _pick(self.density, place)
        served = _pick(self.served_at_knots, place) + (x - knot) * (first - fall / 2)
        return served, jnp.where(x == knot, _pick(self.at_least, place), first - fall), first - fall

    def served(self, margin: Array) -> Array:
        """L of bursty demand, for margins of any sign."""
        return self.at(margin.clip(min=0))[0]

    def quantile(self, level: Array, rounding: Array | float = 0.0) -> tuple[Array, Array]:
        """The least x with Prob(X ≤ x) at `level` or above, and an estimate of the error in x.

        A level that an atom misses by no more than `rounding`, or a few digits, counts as reached.
        """
        tail = 1 - level
        loose_tail = (tail + 8 * eps(level) + rounding).astype(tail.dtype)
        place = jnp.searchsorted(-self.above, -loose_tail)
        before = jnp.maximum(place - 1, 0)
        is_inside = (place > 0) & (self.at_least[place] < tail) & (self.density[before] > 0)
        density = jnp.where(is_inside, self.density[before], 1)
        within = self.values[before] + (self.above[before] - tail) / density
        width, area = (each[place] - each[before] for each in (self.values, self.error))
        error = jnp.minimum(width, 2 * area / (density * jnp.where(is_inside, width, 1)))
        return jnp.where(is_inside, within, self.values[place]), jnp.where(is_inside, error, 0)

    def error_up_to(self, x: Array) -> Array:
        """An estimate of the error in E min(X, x)."""
        return self.error[jnp.minimum(self.place(x) + 1, len(self.error) - 1)]

    def type_at(self, xi: Array) -> Array:
        """`xi` itself, or for discrete demand the highest type at or below it, up to rounding."""
        return jnp.where(self.is_discrete, self.values[self.place(xi * (1 + 4 * eps(xi)))], xi)


class OwnProblem(NamedTuple):
    """One market with both of its demands as lookups, which is what each policy here is given."""

    prices: Market
    """The market whose prices apply. Its demands are not used."""
    db_bears_risk: Array
    types: Lookup
    """Scheduled demand."""
    bursts: Lookup
    """Bursty demand."""
    top_margin: Array
    """The centralized margin."""

    @property
    def top_reservation(self) -> Array:
        """K°, the centralized reservation of the highest type."""
        return self.types.high + self.top_margin

    def value(self, used: Usage) -> Array:
        """V, the device's profit from this usage before its fee."""
        return device_value(self.prices, self.db_bears_risk, used)

    def usage(self, xi: Array, reservation: Array) -> Usage:
        """What the types `xi` are expected to use of these reservations."""
        served = once(self.bursts.served(reservation - xi))
        return Usage(jnp.minimum(xi, reservation), served, reservation + jnp.zeros_like(xi))


@lru_cache(maxsize=64)
def lookup_of(curve: Curve) -> Lookup:
    """The lookup of a user's curve, in NumPy's arrays, to be passed to compiled code."""
    count = len(curve.values)
    spare = 0, min(each for each in CAPACITIES if each >= count) - count
    values, error = (np.pad(each, spare, "edge") for each in (curve.values, curve.error))
    arrays: Any = values, np.pad(curve.at_least, spare), np.pad(curve.above, spare), error
    return Lookup.of(np, arrays, np.int32(count), np.bool_(curve.is_discrete))


def lookup_of_scheduled(demand: Scheduled) -> Lookup:
    """The lookup of one market's built-in family: even knots over the bulk, and the two bounds."""
    demand = jax.tree.map(lambda leaf: leaf[None], demand)
    first, last = demand.bulk()
    inner = first + (last - first) * jnp.linspace(0, 1, CAPACITIES[0] - 2, dtype=first.dtype)
    values = jnp.concatenate([demand.low, inner.clip(demand.low, demand.high), demand.high])
    above = demand.tail(values, 1, demand.total()).clip(0, 1)
    return _continuous(values, jnp.where(values <= demand.low, 1, above).at[-1].set(0))


def lookup_of_bursty(law: Law) -> Lookup:
    """The lookup of one market's built-in bursts.

    The knots rise as squares, since G may have a fractional power at 0.
    """
    law = jax.tree.map(lambda leaf: leaf[None], law)
    least, most = law.bulk(depth(law.expected()))
    shares = jnp.linspace(0, 1, CAPACITIES[0] - 1, dtype=most.dtype) ** 2
    values = jnp.pad(least + (most - least + tiny(most) ** 0.5) * shares, (1, 0))
    point = point_at(law, values)
    lookup = _continuous(values, jnp.where(values > 0, point.sf, law.origin().sf))
    # L is known exactly at the knots, and so the errors of the cells do not add up.
    error = jnp.zeros_like(values) + jnp.diff(lookup.error).max()
    return lookup._replace(served_at_knots=jnp.where(values > 0, point.served, 0), error=error)


def _continuous(values: Array, above: Array) -> Lookup:
    """The lookup of a smooth survival function, given as `above` at the knots `values`."""
    at_least = jnp.where(values <= values[0], 1, above)
    arrays = values, at_least, above.at[-1].set(0), jnp.zeros_like(values)
    lookup = Lookup.of(jnp, arrays, jnp.int32(len(values)), jnp.bool_(False))
    # The trapezoid rule's error, with the density's slope taken from its change to the next cell.
    widths = jnp.diff(values)
    change = jnp.abs(jnp.diff(lookup.density[:-1], append=lookup.density[-2:-1]))
    areas = jnp.minimum(widths * change / 12, -jnp.diff(above)) * widths
    return lookup._replace(error=jnp.pad(jnp.cumsum(jnp.abs(areas)), (1, 0)))


def _pick(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds")
