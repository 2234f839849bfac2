"""`finite_menu`."""

from jaxcontract.analysis.finite.steps import Terms
from jaxcontract.analysis.finite_menu import FiniteMenu, best_lists
from jaxcontract.api.plain import accepted, call
from jaxcontract.api.solving import answers_for
from jaxcontract.model.market import Market
from jaxcontract.model.terms import MOST_ITEMS
from jaxcontract.system.errors import check_count


def finite_menu(
    market: Market, *, items: int, risk: str = "db", may_decline: bool = False
) -> FiniteMenu:
    """The price list of a few items that earns the database most, within 0.1%.

    Profits have the right first derivatives. Those of the items leave out the search.

    Args:
        market: One market, or a batch of any shape.
        items: From 1 to 32.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        may_decline: Let the list price the lowest types out. Otherwise it serves every type.

    Returns:
        A `FiniteMenu` with profits of the market's shape, and items of that shape plus `(items,)`.

    Raises:
        InputError: `items` is out of range, or `risk` is unknown.

    Example:
        >>> print(f"{jc.finite_menu(jc.Market(), items=3).db_profit:.2f}")
        33.05
    """
    items = check_count("items", items, 1, MOST_ITEMS, "For more, use the policy cutoff_contract.")
    bound = answers_for(market, risk, "cutoff_contract", None)
    terms = Terms(db_bears_risk=risk == "db", may_decline=bool(may_decline))
    found = call(best_lists, accepted(market), terms, bound, items=items)
    return FiniteMenu(**found, risk=risk, may_decline=bool(may_decline))
