"""The records that `finite_menu` and `evaluate` return."""

from jax import Array

from jaxcontract.model.solution import Described
from jaxcontract.numerics.pytree import pytree, static


@pytree
class FiniteMenu(Described):
    """The best price list of a few items, as `finite_menu` returns it.

    The fields `reservation`, `fee`, `lowest_type`, `highest_type` and `share` have a last axis of
    items, in rising order. The other arrays have the market's shape.

    Example:
        >>> menu = jc.finite_menu(jc.Market(), items=3)
        >>> print(menu.fee.shape, f"{menu.share_of_bound:.0%}")
        (3,) 96%
    """

    reservation: Array
    """K, the spectrum that each item reserves."""
    fee: Array
    """P, what each item costs."""
    lowest_type: Array
    """The lowest type that takes each item."""
    highest_type: Array
    """The highest type that takes each item. With continuous types, the next item begins there."""
    share: Array
    """The probability that a device takes each item. The sum is below 1 if some types decline."""
    db_profit: Array
    """The database's profit, in expectation over ξ."""
    wsd_profit: Array
    """The device's expected profit."""
    network_profit: Array
    """The sum of the database's profit and the device's."""
    upper_bound: Array
    """The database's profit under `cutoff_contract`, which no menu can beat. Where types may
    decline, it is that contract's profit with no `min_profit` owed."""
    share_of_bound: Array
    """`db_profit` divided by `upper_bound`."""
    status: Array
    """The code of `Status` for each market."""
    risk: str = static()
    """Who pays for reserved spectrum that goes unused, as `db` or `wsd`."""
    r: Array | None = None
    """The price for subscribers that the list was made for. `replay` uses it by default."""
    s: Array | None = None
    """The price for random users that the list was made for. `replay` uses it by default."""
    w: Array | None = None
    """The wholesale price that the list was made for. `replay` uses it by default."""
    c: Array | None = None
    """The cost of reserving that the list was made for. `replay` uses it by default."""
    min_profit: Array | None = None
    """The least profit at which a device accepts an item. `replay` uses it by default."""
    may_decline: bool = static(default=False)
    """Whether the list was allowed to leave the lowest types without an item."""
    rounding_loss: Array | None = None
    """With a `fee_step`, how much less the database earns than it would with exact fees."""
    fee_step: float | None = static(default=None)
    """The amount of which every fee is a whole multiple, or None if the fees are exact."""


@pytree
class Evaluation(Described):
    """Who takes each item of a price list and what each party earns, as `evaluate` returns it.

    The fields `reservation`, `fee`, `lowest_type`, `highest_type` and `share` have a last axis of
    items, in the order of the list that was given.

    Example:
        >>> menu = jc.finite_menu(jc.Market(), items=3)
        >>> found = jc.evaluate(jc.Market(w=[0.5, 0.6]), menu)
        >>> found.db_profit.shape, found.share.shape
        ((2,), (2, 3))
    """

    reservation: Array
    """K, the spectrum that each item reserves."""
    fee: Array
    """P, what each item costs."""
    lowest_type: Array
    """The lowest type that takes each item."""
    highest_type: Array
    """The highest type that takes each item. It equals `lowest_type` if nobody takes the item."""
    share: Array
    """The probability that a device takes each item."""
    declined: Array
    """The probability that a device takes no item, in which case nobody earns anything."""
    db_profit: Array
    """The database's profit, in expectation over ξ."""
    wsd_profit: Array
    """The device's expected profit."""
    network_profit: Array
    """The sum of the database's profit and the device's."""
    status: Array
    """The code of `Status` for each market."""
    risk: str = static()
    """Who pays for reserved spectrum that goes unused, as `db` or `wsd`."""
