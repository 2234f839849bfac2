"""What a contract must leave to a device so that it reveals its type."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcontract.model.policies.rule import Problem
from jaxcontract.model.profits import usage_margin
from jaxcontract.numerics.pytree import Flag


class Rents(NamedTuple):
    """U rises by `base` at every type, and by `entry` + b·G(z) more at those with a margin."""

    b: Array
    base: Array
    entry: Array
    is_open: Array
    """Whether even the highest type gets a margin."""
    has_entry_cost: Array
    """Whether the least margin costs a rent of its own."""
    jumps: Array
    """Whether margins begin with a jump."""
    fades: Array
    """Whether they only fade, since the density of bursty demand starts from 0."""

    @classmethod
    def of(cls, problem: Problem, db_bears_risk: Flag, cuts_off: Flag) -> "Rents":
        market, origin = problem.market, problem.law.origin()
        b, premium = usage_margin(market, db_bears_risk), market.r - market.s
        is_open = problem.top.u > problem.law.floor(problem.top.u)
        has_entry_cost = cuts_off & ((premium > 0) | origin.has_atom)
        jumps = is_open & (has_entry_cost | (origin.pdf == jnp.inf))
        return cls(
            b=b,
            base=jnp.where(cuts_off, 0, premium + b * origin.cdf),
            entry=jnp.where(cuts_off, premium, -b * origin.cdf),
            is_open=is_open,
            has_entry_cost=has_entry_cost,
            jumps=jumps,
            fades=~jumps & (origin.power > 0),
        )

    def slope(self, cdf: Array) -> Array:
        """The part of U′ that a margin causes."""
        return self.entry + self.b * cdf
