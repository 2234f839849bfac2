"""The `Market`, which holds prices and demand, and the checks of a market.

A market is checked twice. `checked` raises `InputError` for a mistake in the call, such as a field
of the wrong type. `Market.prepared` gives a status to each row whose numbers are outside the model,
so that one bad row never stops a batch.
"""

import math
from collections.abc import Mapping
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcontract.demand.bursty import Bursty
from jaxcontract.demand.chi_square import ChiSquare
from jaxcontract.demand.own import Discrete, OwnDemand, as_demand
from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.model.terms import INVALID, PRICES, Status
from jaxcontract.numerics.control import together
from jaxcontract.numerics.pytree import Field, Real, aligned, as_arrays, common_shape, pytree
from jaxcontract.system.errors import InputError, check_choice
from jaxcontract.system.forks import check_jax_can_run
from jaxcontract.system.text import quoted

if TYPE_CHECKING:
    from jaxcontract.settings.load import Source

DEMANDS = ("scheduled", "bursty")
"""The two kinds of demand, which are also the names of a market's fields for them."""
_DEFAULTS: Mapping[str, Any] = PRICES
"""The default prices, typed so that a checker takes them as the defaults of a `Field`."""
_DISTRIBUTION_FUNCTIONS = ("pdf", "log_pdf", "cdf", "sf", "quantile", "isf", "served")
"""The methods of a demand that are for users only, and that the solver never calls."""

# Demand of one's own is part of a market's structure, and has no arrays that could be traced.
jax.tree_util.register_static(OwnDemand)
jax.tree_util.register_static(Discrete)


@pytree
class Market:
    """Prices and demand: one market, or a batch in which all array fields broadcast together.

    Every field is a keyword with a default, and the whole is a JAX pytree. Valid prices have
    r ≥ s > w > c > 0. Nothing is checked until a function is given the market.

    Example:
        >>> jc.Market(w=[[0.4], [0.5]], bursty=jc.ChiSquare(df=[10, 20, 30])).shape
        (2, 3)
    """

    r: Field[Real] = _DEFAULTS["r"]
    """What the device earns for each unit of scheduled demand."""
    s: Field[Real] = _DEFAULTS["s"]
    """What the device earns for each unit of bursty demand."""
    w: Field[Real] = _DEFAULTS["w"]
    """The wholesale price that the device pays the database for a unit."""
    c: Field[Real] = _DEFAULTS["c"]
    """The database's cost for each unit reserved."""
    min_profit: Field[Real] = _DEFAULTS["min_profit"]
    """The least profit at which a device accepts a contract."""
    scheduled: Scheduled = field(default_factory=TruncatedNormal)
    """The distribution of scheduled demand ξ. It is a `TruncatedNormal`, `Uniform`, `Exponential`
    or `Discrete`, or one of SciPy's distributions."""
    bursty: Bursty = field(default_factory=ChiSquare)
    """The distribution of bursty demand ε. It is a `ChiSquare`, `CensoredNormal`, `Rayleigh` or
    `Discrete`, or one of SciPy's distributions."""

    def __post_init__(self) -> None:
        for kind in DEMANDS:
            if not isinstance(demand := getattr(self, kind), Scheduled | Bursty):
                object.__setattr__(self, kind, as_demand(demand))

    @classmethod
    def from_table(cls, table: "Source") -> "Market":
        """Make one market of shape `(rows,)` from settings whose rows share their demand families.

        Labels are dropped, and so are `risk` and `policy`, which are arguments of `solve`. A bound
        that is empty in every row stays None, so under `grad` it follows the other parameters.

        Args:
            table: A DataFrame such as `Results.settings()` gives, or whatever `sweep` takes.

        Raises:
            InputError: The table is malformed, or it mixes families.

        Example:
            >>> market = jc.Market.from_table(jc.sweep({"w": [0.4, 0.5]}).settings())
            >>> market.shape, market.scheduled.low
            ((2,), None)
        """
        from jaxcontract.engine.markets import market_from_table

        return market_from_table(table)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed.

        Args:
            **changes: The new values, by the names of this market's fields. A field of a demand
                has the name that it has in a sweep, such as `scheduled_mean`.

        Raises:
            InputError: This market has no such field.

        Example:
            >>> market = jc.Market().replace(w=0.6, scheduled_mean=20)
            >>> market.w, market.scheduled.mean, market.scheduled.std
            (0.6, 20, 8.0)
        """
        values = vars(self) | {name: each for name, each in changes.items() if name in vars(self)}
        demand_fields = {
            f"{kind}_{name}": (kind, name)
            for kind in DEMANDS
            for name in getattr(values[kind], "__dataclass_fields__", ())
        }
        for name, value in changes.items():
            if name not in values:
                check_choice("field of this market", name, [*values, *demand_fields])
                kind, field_name = demand_fields[name]
                values[kind] = replace(values[kind], **{field_name: value})
        return type(self)(**values)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch, to which all array fields broadcast."""
        return common_shape(self)

    def rows(self) -> Self:
        """Return the batch flattened, so that every array field has the shape `(rows,)`."""
        return jax.tree.map(jnp.ravel, self._broadcast())

    def prepared(self) -> tuple[Self, Array]:
        """Return this market as the solver needs it, and a status that says which rows are valid.

        Every field has the batch's shape, both bounds are set, and bursty demand is taken at the
        price s. An invalid row gets ordinary values before anything is computed from it, so no NaN
        reaches the gradient of a parameter that it shares with other rows.
        """
        market = self._broadcast()
        status = lax.stop_gradient(market)._status()
        keep = together(status == Status.OK)
        prices = {name: jnp.where(keep, getattr(market, name), PRICES[name]) for name in PRICES}
        scheduled = market.scheduled.where(keep).bounded()
        bursty = market.bursty.where(keep).at_price(prices["s"])
        return replace(market, **prices, scheduled=scheduled, bursty=bursty), status

    def _broadcast(self) -> Self:
        """Return a copy whose array fields all have the batch's shape and one floating type."""
        shape = self.shape
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), aligned(self))

    def _status(self) -> Array:
        """Return `invalid_prices`, or else `invalid_demand`, or else `ok` for each row."""
        has_demand = self.scheduled.is_valid() & self.bursty.is_valid()
        has_demand &= self.bursty.at_price(self.s).is_valid()
        status = jnp.where(has_demand, np.int8(Status.OK), np.int8(Status.INVALID_DEMAND))
        return jnp.where(has_valid_prices(self), status, np.int8(Status.INVALID_PRICES))


@jax.jit
def validity(market: Market) -> Array:
    """Return each row's status before it is solved: `ok`, `invalid_prices` or `invalid_demand`."""
    return market.prepared()[1]


def has_valid_prices(market: Market) -> Array:
    """Return where the prices are finite, with r ≥ s > w > c > 0.

    This uses Python's operators alone, so that it runs no JAX code on a market of NumPy's arrays.
    """
    is_finite = (market.r < math.inf) & (abs(market.min_profit) < math.inf)
    is_ordered = (market.r >= market.s) & (market.s > market.w) & (market.w > market.c)
    return is_finite & is_ordered & (market.c > 0)


def checked(market: Market) -> Market:
    """Return a user's market with fields that a compiled function takes, or raise `InputError`."""
    check_jax_can_run()
    if not isinstance(market, Market):
        raise InputError(f"Expected a jaxcontract.Market, not {type(market).__name__}.")
    _check_demand(market.scheduled, "scheduled", Scheduled, example="TruncatedNormal")
    _check_demand(market.bursty, "bursty", Bursty, example="ChiSquare")
    for name in PRICES:
        if getattr(market, name) is None:
            raise InputError(f"Market.{name} must be a number, not None.")
    # In a family without default bounds, a bound that is None makes every row `invalid_demand`.
    scheduled: Any = market.scheduled
    if getattr(type(scheduled), "bounds", None) is Scheduled.bounds:
        missing = {name: math.nan for name, value in vars(scheduled).items() if value is None}
        market = replace(market, scheduled=replace(scheduled, **missing))
    return as_arrays(market)


def _check_demand(demand: Any, kind: str, base: type, example: str) -> None:
    """Raise `InputError` unless the solver can take `demand` as this kind of demand.

    `base` is the base class of that kind's families, and `example` names one for the message.
    """
    if isinstance(demand, OwnDemand):
        demand.curve(kind)  # raises if the distribution cannot serve as this kind
        return
    if not isinstance(demand, base):
        raise InputError(
            f"Market.{kind} must be a {kind} demand such as {example}(), Discrete(values) or "
            f"one of SciPy's distributions, not {quoted(demand)}."
        )
    for cls in type(demand).__mro__:
        overrides = [name for name in _DISTRIBUTION_FUNCTIONS if name in vars(cls)]
        if overrides and not cls.__module__.startswith("jaxcontract."):
            raise InputError(
                f"{cls.__name__} overrides {overrides[0]}, which the solver would ignore. For "
                "demand of your own, give one of SciPy's distributions, a subclass of its "
                "rv_continuous, or Discrete(values, weights)."
            )
    for name, value in vars(demand).items():
        if value is None and name not in ("low", "high"):
            raise InputError(f"{type(demand).__name__}.{name} must be a number, not None.")


def has_own_demand(market: Market) -> bool:
    """Return whether either demand is the user's own, and not of a built-in family."""
    return any(isinstance(getattr(market, kind), OwnDemand) for kind in DEMANDS)


def is_valid_status(status: Array) -> Array:
    """Return where a status belongs to a row within the model, however well it was solved."""
    return ~jnp.isin(status, np.array(INVALID, status.dtype))
