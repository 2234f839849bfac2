"""What all demand families share."""

from collections.abc import Callable, Mapping
from functools import reduce, wraps
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.numerics.pytree import PyTree, Real, aligned, as_arrays
from jaxcontract.numerics.undefined import nan_unless
from jaxcontract.system.forks import check_jax_can_run

Kind = TypeVar("Kind", bound="Demand")


def elementwise(method: Callable[[Kind, Array], Array]) -> Callable[[Kind, Real], Array]:
    """Compile a distribution function, and make it NaN for a NaN argument or invalid fields."""

    @jax.jit
    def compiled(self: Kind, x: Array) -> Array:
        self, x = aligned((self, x))
        is_valid, is_number = self.is_defined(), ~jnp.isnan(x)
        value = method(self.where(is_valid), jnp.where(is_valid & is_number, x, 0.5))
        return nan_unless(is_valid & is_number, value, (self, x))

    @wraps(method)
    def public(self: Kind, x: Real) -> Array:
        check_jax_can_run()
        return compiled(*as_arrays((self, x)))

    return public


class Demand:
    """A distribution whose fields are arrays that broadcast together."""

    STAND_IN: ClassVar[Mapping[str, float]]
    """Ordinary values that replace those of an invalid row, so that it costs and spoils nothing."""

    def is_in_range(self) -> Array:
        """Whether the fields, if finite, describe a distribution of the model."""
        raise NotImplementedError

    def is_finite(self) -> Array:
        return all_finite(self)

    def is_valid(self) -> Array:
        """Whether contracts can be solved for this demand."""
        return self.is_finite() & self.is_in_range()

    def is_defined(self) -> Array:
        """Whether its distribution functions have values."""
        return self.is_valid()

    def where(self, keep: Array) -> Self:
        """This demand where `keep` is set, and the stand-in elsewhere."""
        fields = {
            name: None if value is None else jnp.where(keep, value, self.STAND_IN[name])
            for name, value in vars(self).items()
        }
        return type(self)(**fields)

    @elementwise
    def quantile(self, p: Array) -> Array:
        """The inverse of `cdf`, and NaN unless 0 ≤ p ≤ 1."""
        return jnp.where((p >= 0) & (p <= 1), self._inverse(p, 1 - p), jnp.nan)

    @elementwise
    def isf(self, p: Array) -> Array:
        """The inverse of `sf`, likewise."""
        return jnp.where((p >= 0) & (p <= 1), self._inverse(1 - p, p), jnp.nan)

    def _inverse(self, below: Array, above: Array) -> Array:
        raise NotImplementedError


def all_finite(tree: PyTree) -> Array:
    return reduce(jnp.logical_and, map(jnp.isfinite, jax.tree.leaves(tree)))
