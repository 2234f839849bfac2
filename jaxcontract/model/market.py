"""Prices and demand."""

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
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.pytree import Field, Real, aligned, as_arrays, common_shape, pytree
from jaxcontract.system.errors import InputError, check_choice
from jaxcontract.system.forks import check_jax_can_run
from jaxcontract.system.text import quoted

if TYPE_CHECKING:
    from jaxcontract.settings.load import Source

DEMANDS = ("scheduled", "bursty")
_DEFAULTS: Mapping[str, Any] = PRICES
_DISTRIBUTION_FUNCTIONS = ("pdf", "log_pdf", "cdf", "sf", "quantile", "isf", "served")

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
    """What it earns for each unit of bursty demand."""
    w: Field[Real] = _DEFAULTS["w"]
    """The wholesale price that it pays the database."""
    c: Field[Real] = _DEFAULTS["c"]
    """The database's cost for each unit reserved."""
    min_profit: Field[Real] = _DEFAULTS["min_profit"]
    """The least profit at which a device accepts a contract."""
    scheduled: Scheduled = field(default_factory=TruncatedNormal)
    """`TruncatedNormal`, `Uniform`, `Exponential`, `Discrete`, or one of SciPy's distributions."""
    bursty: Bursty = field(default_factory=ChiSquare)
    """`ChiSquare`, `CensoredNormal`, `Rayleigh`, `Discrete`, or one of SciPy's distributions."""

    def __post_init__(self) -> None:
        for kind in DEMANDS:
            if not isinstance(demand := getattr(self, kind), Scheduled | Bursty):
                object.__setattr__(self, kind, as_demand(demand))

    @classmethod
    def from_table(cls, table: "Source") -> "Market":
        """One market of shape `(rows,)`, from settings whose rows share their demand families.

        Labels are dropped, and so are `risk` and `policy`, which are arguments of `solve`. A bound
        that is empty in every row stays None, and so moves under `grad`.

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
        """A copy with some fields changed. A demand's own fields have their names in a sweep.

        Raises:
            InputError: This market has no such field.

        Example:
            >>> market = jc.Market().replace(w=0.6, scheduled_mean=20)
            >>> market.w, market.scheduled.mean, market.scheduled.std
            (0.6, 20, 8.0)
        """
        fields = vars(self) | {name: each for name, each in changes.items() if name in vars(self)}
        inner = {
            f"{kind}_{name}": (kind, name)
            for kind in DEMANDS
            for name in getattr(fields[kind], "__dataclass_fields__", ())
        }
        for name in (name for name in changes if name not in fields):
            check_choice("field of this market", name, [*fields, *inner])
            kind, own_name = inner[name]
            fields[kind] = replace(fields[kind], **{own_name: changes[name]})
        return type(self)(**fields)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return common_shape(self)

    def rows(self) -> Self:
        """The batch along one axis."""
        shape = self.shape
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), aligned(self))

    def prepared(self) -> tuple[Self, Array]:
        """This market as the solver needs it, and each row's status so far.

        Every field has the batch's shape, both bounds are set, and bursty demand is that at the
        price s. An invalid row gets ordinary values before anything is computed from it, so no NaN
        reaches the gradient of a parameter that it shares with other rows.
        """
        shape = self.shape
        market = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), aligned(self))
        status = lax.stop_gradient(market)._status()
        keep = together(status == Status.OK)
        prices = {name: jnp.where(keep, getattr(market, name), PRICES[name]) for name in PRICES}
        return replace(
            market,
            **prices,
            scheduled=market.scheduled.where(keep).bounded(),
            bursty=market.bursty.where(keep).at_price(prices["s"]),
        ), status

    def _status(self) -> Array:
        has_demand = self.scheduled.is_valid() & self.bursty.is_valid()
        has_demand &= self.bursty.at_price(self.s).is_valid()
        status = jnp.where(has_demand, np.int8(Status.OK), np.int8(Status.INVALID_DEMAND))
        return jnp.where(has_valid_prices(self), status, np.int8(Status.INVALID_PRICES))


@jax.jit
def validity(market: Market) -> Array:
    """Each row's status before it is solved: `ok`, or one of the two that say it is invalid."""
    return market.prepared()[1]


def has_valid_prices(market: Market) -> Array:
    """In operators alone, so that NumPy's arrays stay NumPy's."""
    is_finite = (market.r < math.inf) & (abs(market.min_profit) < math.inf)
    is_ordered = (market.r >= market.s) & (market.s > market.w) & (market.w > market.c)
    return is_finite & is_ordered & (market.c > 0)


def checked(market: Market) -> Market:
    """A user's market, ready to be passed to a compiled function."""
    check_jax_can_run()
    if not isinstance(market, Market):
        raise InputError(f"Expected a jaxcontract.Market, not {type(market).__name__}.")
    for name, kind, example in (
        ("scheduled", Scheduled, "TruncatedNormal"),
        ("bursty", Bursty, "ChiSquare"),
    ):
        if isinstance(demand := getattr(market, name), OwnDemand):
            demand.curve(name)  # which refuses one that cannot be this demand
            continue
        if not isinstance(demand, kind):
            raise InputError(
                f"Market.{name} must be a {name} demand such as {example}(), Discrete(values) or "
                f"one of SciPy's distributions, not {quoted(demand)}."
            )
        _refuse_overrides(type(demand))
        for key, value in vars(demand).items():
            if value is None and key not in ("low", "high"):
                raise InputError(f"{type(demand).__name__}.{key} must be a number, not None.")
    for name in PRICES:
        if getattr(market, name) is None:
            raise InputError(f"Market.{name} must be a number, not None.")
    return as_arrays(market)


def has_own_demand(market: Market) -> bool:
    return any(isinstance(getattr(market, kind), OwnDemand) for kind in DEMANDS)


def _refuse_overrides(family: type) -> None:
    """The solver works from a family's own formulas, and would never call these."""
    for kind in family.__mro__:
        if not kind.__module__.startswith("jaxcontract."):
            for name in filter(vars(kind).__contains__, _DISTRIBUTION_FUNCTIONS):
                raise InputError(
                    f"{kind.__name__} overrides {name}, which the solver would ignore. For "
                    f"demand of "
                    "your own, give one of SciPy's distributions, a subclass of its rv_continuous, "
                    "or Discrete(values, weights)."
                )


def is_valid_status(status: Array) -> Array:
    """Whether a row is within the model, however well it was solved."""
    return ~jnp.isin(status, np.array(INVALID, status.dtype))
