"""The base class of all demand families, and the guard around their distribution functions."""

from collections.abc import Callable, Mapping
from functools import reduce, wraps
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.numerics.pytree import PyTree, Real, aligned, as_arrays
from jaxcontract.numerics.undefined import nan_unless
from jaxcontract.system.forks import check_jax_can_run

_AnyDemand = TypeVar("_AnyDemand", bound="Demand")


def distribution_function(
    method: Callable[[_AnyDemand, Array], Array],
) -> Callable[[_AnyDemand, Real], Array]:
    """Turn a method that assumes valid arrays into a compiled one that takes what a user gives.

    The decorated method sees fields and an argument of one rank and one floating type. Wherever the
    fields are invalid or the argument is NaN, it sees harmless values instead, and its result there
    is replaced by NaN, with NaN derivatives.
    """

    @jax.jit
    def compiled(self: _AnyDemand, x: Array) -> Array:
        self, x = aligned((self, x))
        is_defined = self.is_defined()
        has_value = is_defined & ~jnp.isnan(x)
        value = method(self.where(is_defined), jnp.where(has_value, x, 0.5))
        return nan_unless(has_value, value, (self, x))

    @wraps(method)
    def public(self: _AnyDemand, x: Real) -> Array:
        check_jax_can_run()
        return compiled(*as_arrays((self, x)))

    return public


class Demand:
    """A batch of distributions of one family, whose fields are arrays that broadcast together.

    A family derives from `Scheduled` or `Bursty`, is decorated with `@pytree`, and defines
    `STAND_IN` and `is_in_range` besides what that base class asks for.
    """

    STAND_IN: ClassVar[Mapping[str, float]]
    """An ordinary value for each field. These replace the fields of an invalid row, so that the
    row neither slows the solver down nor puts NaN into the derivatives of other rows."""

    def is_in_range(self) -> Array:
        """Return where the fields, assumed finite, meet this family's own conditions."""
        raise NotImplementedError

    def is_finite(self) -> Array:
        """Return where all fields are finite."""
        return all_finite(self)

    def is_valid(self) -> Array:
        """Return where the fields describe a demand for which contracts can be solved."""
        return self.is_finite() & self.is_in_range()

    def is_defined(self) -> Array:
        """Return where distribution functions such as `cdf` have values rather than NaN."""
        return self.is_valid()

    def where(self, keep: Array) -> Self:
        """Return a copy with these fields where `keep` is true, and with `STAND_IN` elsewhere."""
        fields = {
            name: None if value is None else jnp.where(keep, value, self.STAND_IN[name])
            for name, value in vars(self).items()
        }
        return type(self)(**fields)

    @distribution_function
    def quantile(self, p: Array) -> Array:
        """Return the least demand at which `cdf` reaches p, or NaN unless 0 ≤ p ≤ 1."""
        return jnp.where((p >= 0) & (p <= 1), self._inverse(p, 1 - p), jnp.nan)

    @distribution_function
    def isf(self, p: Array) -> Array:
        """Return the demand that is exceeded with probability p, or NaN unless 0 ≤ p ≤ 1.

        This equals `quantile(1 − p)`, but stays accurate for a tiny p.
        """
        return jnp.where((p >= 0) & (p <= 1), self._inverse(1 - p, p), jnp.nan)

    def _inverse(self, below: Array, above: Array) -> Array:
        """Return the demand that has the probability `below` under it and `above` over it.

        The two add up to 1. Both are passed because only the smaller has all its digits.
        """
        raise NotImplementedError


def all_finite(tree: PyTree) -> Array:
    """Return where all arrays of a pytree, broadcast together, are finite."""
    return reduce(jnp.logical_and, map(jnp.isfinite, jax.tree.leaves(tree)))
