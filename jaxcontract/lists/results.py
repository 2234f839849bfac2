"""What `finite_menu` and `evaluate` return."""

from jax import Array

from jaxcontract.model.solution import Described
from jaxcontract.numerics.pytree import pytree, static


@pytree
class FiniteMenu(Described):
    """What `finite_menu` returns. Fields up to `share` have a last axis of items, in rising order.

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
    """Each item is taken by the types from this one to `highest_type`."""
    highest_type: Array
    """The type at which the next item takes over."""
    share: Array
    """The probability that a device takes each item. What is left of 1 declines."""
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
    """`db_profit` over `upper_bound`."""
    status: Array
    """Codes of `Status`."""
    risk: str = static()
    r: Array | None = None
    """The price r that the list was made for. `replay` uses it, like s, w, c and `min_profit`."""
    s: Array | None = None
    w: Array | None = None
    c: Array | None = None
    min_profit: Array | None = None
    may_decline: bool = static(default=False)
    rounding_loss: Array | None = None
    """With a `fee_step`, how much less the database earns than it would with exact fees."""
    fee_step: float | None = static(default=None)


@pytree
class Evaluation(Described):
    """What `evaluate` returns. Fields up to `share` have a last axis of items, in the list's order.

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
    """Each item is taken by the types from this one to `highest_type`."""
    highest_type: Array
    """It equals `lowest_type` for an item that nobody takes."""
    share: Array
    """The probability that a device takes each item."""
    declined: Array
    """The probability that it takes none, so that nobody earns anything."""
    db_profit: Array
    """The database's profit, in expectation over ξ."""
    wsd_profit: Array
    """The device's expected profit."""
    network_profit: Array
    """The sum of the database's profit and the device's."""
    status: Array
    """Codes of `Status`."""
    risk: str = static()
