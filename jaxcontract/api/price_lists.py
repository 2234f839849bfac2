"""`finite_menu` and `evaluate`: the best price list of a few items, and the profits of any list.

The top of `lists/offer.py` tells how the fees of a list are set.
"""

import math
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxcontract.api.dispatch import best_lists, evaluate_sorted, solve_markets
from jaxcontract.api.plain import accepted, numpy_for
from jaxcontract.lists.offer import round_fees_down
from jaxcontract.lists.record import PriceList
from jaxcontract.lists.results import Evaluation, FiniteMenu
from jaxcontract.model.market import Market
from jaxcontract.model.solve import Answers
from jaxcontract.model.terms import (
    ASSIGNING_POLICIES,
    BY_ITEM,
    MENU_FIELDS,
    MOST_ITEMS,
    PRICES,
    PROFITS,
    RISKS,
    Status,
)
from jaxcontract.numerics.pytree import PyTree, common_type, is_concrete
from jaxcontract.system.errors import InputError, check_choice, check_count
from jaxcontract.system.text import quoted


def finite_menu(
    market: Market,
    *,
    items: int,
    risk: str = "db",
    may_decline: bool = False,
    fee_step: float | None = None,
) -> FiniteMenu:
    """The price list of a few items that earns the database most, within 0.1%.

    The search chooses each item's reservation and the lowest type that takes it. Each fee is then
    the highest at which that type still takes the item.

    The database's profit has the right first derivatives, unless fees are rounded. The derivatives
    of every field hold the searched numbers fixed.

    Args:
        market: One market, or a batch of any shape.
        items: The number of items, from 1 to 32.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        may_decline: Let the list price the lowest types out. Otherwise it serves every type.
        fee_step: Make every fee a whole multiple of this amount, such as 0.01, and report the
            profits of that list. A warning is given if rounding costs more than `items` steps.

    Returns:
        A `FiniteMenu` with profits of the market's shape, and items of that shape plus `(items,)`.

    Raises:
        InputError: `items` or `fee_step` is out of range, or `risk` is unknown.

    Example:
        >>> print(f"{jc.finite_menu(jc.Market(), items=3).db_profit:.2f}")
        33.05
    """
    items = check_count("items", items, 1, MOST_ITEMS, "For more, use the policy cutoff_contract.")
    check_choice("risk", risk, RISKS)
    market, may_decline, fee_step = accepted(market), bool(may_decline), check_step(fee_step)
    found, status = best_lists(market, items, risk, may_decline)
    bound = solve_markets(market, risk, "cutoff_contract", None)
    numpy = numpy_for((market, bound))
    found, bound = jax.tree.map(numpy.asarray, (found, bound))
    if may_decline:
        found = _emptied_if_unprofitable(found, numpy)
    statuses = [bound["status"], status]
    if fee_step is not None:
        fee = round_fees_down(found["fee"], fee_step)
        menu = PriceList(reservation=found["reservation"], fee=fee, tie=0.0)
        rounded = evaluate_list(market, menu, risk)
        statuses.append(rounded["status"])
        loss = found["db_profit"] - numpy.asarray(rounded["db_profit"])
        found = {name: rounded[name] for name in found} | {"rounding_loss": loss}
        warn_of_rounding(loss, items, fee_step)

    dtype = common_type(market)
    for name in PRICES:
        found[name] = numpy.broadcast_to(numpy.asarray(getattr(market, name), dtype), market.shape)
    # A list that may turn types away owes them nothing, so its bound owes no `min_profit` either.
    most = bound["db_profit"] + may_decline * found["min_profit"].clip(min=0)
    with np.errstate(all="ignore"):
        found |= {"upper_bound": most, "share_of_bound": found["db_profit"] / most}
    found["status"] = numpy.stack(statuses).max(axis=0)
    found = jax.device_put(found) if numpy is np else found
    return FiniteMenu(**found, risk=risk, may_decline=may_decline, fee_step=fee_step)


def _emptied_if_unprofitable(found: Answers, numpy: Any) -> Answers:
    """The lists, with empty items that every type declines wherever the best list earns nothing.

    That happens where each type is owed a greater `min_profit` than it could bring in.
    """
    serves_none, high = found["db_profit"] <= 0, found["highest_type"][..., -1:]
    emptied = {name: numpy.where(serves_none, 0, found[name]) for name in PROFITS}
    for name in BY_ITEM:
        empty = high if name in ("lowest_type", "highest_type") else 0
        emptied[name] = numpy.where(serves_none[..., None], empty, found[name])
    return emptied


def evaluate(market: Market, menu: Any, *, risk: str | None = None) -> Evaluation:
    """What a price list earns each party in any markets, whichever it was made for.

    Each type takes the item that leaves it the greatest profit, or in a tie the largest item. If
    that profit is less than `min_profit` the type declines, and nobody earns anything from it. The
    prices are always the market's, even if the list carries others.

    Works under `jit`, `vmap` and `grad`, in the market and in the items. Where a whole range of
    types is tied, as in the lists of `finite_menu`, the least change can make a profit jump. The
    gradient then holds those types' choices fixed, and says nothing of the jump.

    Args:
        market: One market, or a batch of any shape.
        menu: What `finite_menu`, `fit_menu` or `solve` of a contract returned, anything else with
            `reservation` and `fee`, or a table of those as a DataFrame or a path. Its leading axes
            broadcast with the market's.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`. The default is the
            list's own risk, or `db` if it has none.

    Returns:
        An `Evaluation` with profits of the broadcast shape, and items with one more axis.

    Raises:
        InputError: An item is malformed, a table holds several lists, the shapes do not
            broadcast, or `menu` is of a policy that offers no choice.

    Example:
        >>> menu = jc.finite_menu(jc.Market(), items=3)
        >>> found = jc.evaluate(jc.Market().replace(scheduled_mean=20), menu)
        >>> print(f"{found.db_profit:.2f}")
        21.21
    """
    market = accepted(market)
    price_list, risk = list_and_risk(menu, risk)
    return Evaluation(**evaluate_list(market, price_list, risk), risk=risk)


def take_list(menu: Any, by: Sequence[str] = (), others: Collection[str] = ()) -> PriceList:
    """The `PriceList` of a table or of any object with items.

    For a table, `by` and `others` are handed on to `read_list`.
    """
    if isinstance(menu, PriceList):
        return menu
    if not _is_table(menu):
        return PriceList.of(menu)
    from jaxcontract.results.list_files import read_list

    return read_list(menu, by, others)


def list_and_risk(menu: Any, risk: str | None) -> tuple[PriceList, str]:
    """The list that devices are to choose from, and `risk` or else the list's own risk."""
    found = take_list(menu)
    if found.policy in ASSIGNING_POLICIES:
        raise InputError(
            f"Under {found.policy} each type is assigned its reservation, so that is no price list "
            "to choose from. Use the solution's own profits, or solve for a contract."
        )
    if _is_table(menu) and found.shape:
        raise InputError(
            f"This table holds {found.shape[0]:,} price lists, each for other prices. Keep the "
            "rows of one of them."
        )
    risk = (found.risk or RISKS[0]) if risk is None else risk
    check_choice("risk", risk, RISKS)
    return found, risk


def check_step(step: object) -> float | None:
    """A `fee_step` as a float or None. Anything but a positive number is an `InputError`."""
    if step is None:
        return None
    if isinstance(step, bool) or not (isinstance(step, Real) and 0 < float(step) < math.inf):
        raise InputError(
            f"The fee step must be a positive number, such as 0.01, not {quoted(step)}."
        )
    return float(step)


def warn_of_rounding(loss: PyTree, items: int, step: float) -> None:
    """Warn if rounding the fees has cost the database more than one step for each item.

    Rounding takes less than a step from each increase of the fee. So a greater loss means that
    types have moved to other items.
    """
    if is_concrete(loss) and (is_costly := np.asarray(loss) > items * step).any():
        where = f" for {is_costly.sum():,} of {loss.size:,} lists" * (loss.size > 1)
        warnings.warn(
            f"Rounding the fees to steps of {step:g} costs the database up to {np.nanmax(loss):.4g}"
            f"{where}, which is more than {items} such steps. The fees differ so little that "
            "rounding moves many types to other items. Choose a smaller step, or fewer items.",
            stacklevel=3,
        )


def evaluate_list(market: Market, menu: PriceList, risk: str) -> Answers:
    """The fields of an `Evaluation`, with the items in the list's own order."""
    numpy = numpy_for((market, menu.reservation, menu.fee))
    order, reservation, fee = sorted_items(numpy, menu.reservation, menu.fee)
    found = evaluate_sorted(market, replace(menu, reservation=reservation, fee=fee), risk)

    shape = found["share"].shape
    if numpy is not np or (order != np.arange(shape[-1])).any():
        places = numpy.broadcast_to(numpy.argsort(order), shape)
        for name in set(BY_ITEM) - set(MENU_FIELDS):
            found[name] = numpy.take_along_axis(found[name], places, -1)
    for name in MENU_FIELDS:
        given = numpy.asarray(getattr(menu, name), common_type(market))
        found[name] = numpy.broadcast_to(given, shape)
    # A list that was made for invalid demand has no items, and keeps that status as the reason.
    is_blank = numpy.isnan(found["fee"][..., 0])
    is_blank &= numpy.asarray(menu.status) == Status.INVALID_DEMAND
    found["status"] = numpy.where(is_blank, np.int8(Status.INVALID_DEMAND), found["status"])
    return jax.device_put(found) if numpy is np else found


def sorted_items(numpy: Any, reservation: PyTree, fee: PyTree) -> tuple[Any, Any, Any]:
    """The indices that put items in the order of an `Offer`, and the items in that order."""
    order = numpy.lexsort((fee, reservation))
    reservation, fee = (numpy.take_along_axis(each, order, -1) for each in (reservation, fee))
    return order, reservation, fee


def _is_table(menu: object) -> bool:
    pandas = sys.modules.get("pandas")  # if it is not loaded, this is no DataFrame
    is_frame = pandas is not None and isinstance(menu, pandas.DataFrame)
    return is_frame or isinstance(menu, str | os.PathLike)
