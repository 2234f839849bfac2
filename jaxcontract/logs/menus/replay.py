"""`replay`: what any price list earns on the rows of any log."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcontract.api.price_lists import take_list
from jaxcontract.lists.offer import Offer
from jaxcontract.lists.record import PriceList
from jaxcontract.logs.log import Log, check_log, without_groups
from jaxcontract.logs.menus.batch import Outcomes, PriceBatch, play, price_arrays
from jaxcontract.logs.tally import Floats, IndexArray
from jaxcontract.model.market import Market
from jaxcontract.model.terms import ASSIGNING_POLICIES, MENU_FIELDS, PRICES, RISKS, Status
from jaxcontract.numerics.pytree import Real, common_shape
from jaxcontract.system.errors import InputError, check_choice
from jaxcontract.tables.groups import describe_group, match_groups, no_groups
from jaxcontract.tables.request import normalised


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Replay(Outcomes):
    """What `replay` returns: what price lists earned on a log. Items keep their list's order.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors")
        >>> replayed = jc.replay(log, jc.fit_menu(log, items=3))
        >>> print(replayed.share.shape, replayed.declined)
        (3,) 0.0
    """


def replay(
    log: Log,
    menu: Any,
    *,
    risk: str | None = None,
    r: Real | None = None,
    s: Real | None = None,
    w: Real | None = None,
    c: Real | None = None,
    min_profit: Real | None = None,
) -> Replay:
    """Play a price list on each row of a log, at the list's own risk and prices unless given.

    The device knows the row's scheduled demand, expects the bursts of its group, and takes its
    favourite item, or of equals the largest. If that leaves it less than `min_profit` it declines.
    It then meets the row's own burst. Each price that is given may be an array, and broadcasts
    with a batch of lists.

    Args:
        log: A log from `read_log`.
        menu: What `fit_menu` or `finite_menu` returned, anything else with `reservation` and `fee`,
            or a table of those as a DataFrame or a path. A list without groups serves every group.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        r: What the device earns for each unit of scheduled demand.
        s: What the device earns for each unit of bursty demand.
        w: The wholesale price that the device pays the database.
        c: The database's cost for each unit reserved.
        min_profit: The least profit at which a device accepts an item.

    Returns:
        A `Replay`. Profits have an axis of groups, if the log has any, and then the shape of the
        lists and prices. Items have one more axis.

    Raises:
        InputError: A price is neither given nor carried by the list, none of the prices are valid,
            an item is malformed, or no group of the log has a list. If only some have none, a
            warning names those groups, and they are left out.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors")
        >>> earlier, later = log.split(0.3)
        >>> print(f"{jc.replay(later, jc.fit_menu(earlier, items=3)).db_profit:.2f}")
        62.55
    """
    check_log(log)
    menu = take_list(menu, log.by, log.other_columns)
    if np.isnan(menu.fee).all():
        raise InputError(
            "This price list has no finite fee. See the status that it was found with."
        )
    if menu.policy in ASSIGNING_POLICIES:
        warnings.warn(
            f"Under {menu.policy} the device is given its reservation, but a replay lets it choose "
            "among them all. So this is not what that policy would earn.",
            stacklevel=2,
        )
    keywords = {"r": r, "s": s, "w": w, "c": c, "min_profit": min_profit}
    given = price_arrays({name: each for name, each in keywords.items() if each is not None})
    risk = _check_risk_and_prices(menu, risk, given)
    carried = price_arrays({name: menu.prices[name] for name in PRICES if name not in given})

    # The lists have the shape (their groups, *shape_in_group), without the first axis if they have
    # no groups. Everything is brought to the shape (the log's groups, *batch_shape).
    menu_groups = no_groups() if menu.groups is None else menu.groups
    log, menu_group_of = _match_groups(log, menu_groups)
    menu_shape = common_shape(carried | {"menu": menu.fee[..., 0]})
    shape_in_group = menu_shape[1:] if len(menu_groups.columns) else menu_shape
    batch_shape = common_shape(given | {"menu": np.broadcast_to(0.0, shape_in_group)})
    new_axes = (1,) * (len(batch_shape) - len(shape_in_group))
    shape = (len(log.groups), *batch_shape)

    def for_log_groups(values: Floats, item_axis: tuple[int, ...] = ()) -> Floats:
        values = np.broadcast_to(values, menu_shape + item_axis)
        values = values.reshape(len(menu_groups), *new_axes, *shape_in_group, *item_axis)
        return np.broadcast_to(values[menu_group_of], shape + item_axis)

    carried = {name: for_log_groups(values) for name, values in carried.items()}
    batch = PriceBatch(given | carried, shape)
    items = menu.fee.shape[-1]
    fields = batch.blank_fields(items)
    for name in MENU_FIELDS:
        fields[name] = for_log_groups(getattr(menu, name), (items,)).astype(float)
    menu_status = for_log_groups(np.asarray(menu.status))

    for index, prices in batch.valid():
        reservation, fee = fields["reservation"][index], fields["fee"][index]
        if np.isnan(fee).all():  # the list was made for an invalid market
            fields["status"][index] = menu_status[index] or Status.INVALID_DEMAND
            continue
        order = np.lexsort((fee, reservation))
        offer = Offer(reservation[order], fee[order], menu.tie, Market(**prices), risk == "db")
        for name, value in play(offer, log.periods[index[0]], is_paired=True).items():
            is_by_item = np.ndim(value) > 0
            fields[name][index] = value[order.argsort()] if is_by_item else value
    return Replay._from_fields(fields, risk, log)


def _check_risk_and_prices(menu: PriceList, risk: str | None, given: Mapping[str, Floats]) -> str:
    """Check that the risk and each price is given or carried by the list, and return the risk.

    No default is taken, since it could be far from the prices that the list was made for.
    """
    risk = menu.risk if risk is None else risk
    missing = [name for name in PRICES if name not in given and name not in menu.prices]
    if risk is None:
        missing.insert(0, "risk")
    if missing:
        example = repr(RISKS[0]) if risk is None else PRICES[missing[0]]
        raise InputError(
            f"This price list does not carry its {', '.join(missing)}. Give replay a value for "
            f"each, such as {missing[0]}={example}."
        )
    check_choice("risk", risk, RISKS)
    return str(risk)


def _match_groups(log: Log, menu_groups: pd.DataFrame) -> tuple[Log, IndexArray]:
    """Match the groups of a log with the groups of some price lists, and warn of any left over.

    Returns the log without the groups that have no list, and for each group that remains the index
    of its row in `menu_groups`.
    """
    if not len(menu_groups.columns):
        return log, np.zeros(len(log.groups), np.intp)
    log_columns = {normalised(name): name for name in log.by}
    if any(normalised(name) not in log_columns for name in menu_groups):
        raise InputError(
            f"There is a price list for each {' and '.join(menu_groups)}, but the log is not in "
            "those groups. Read it with the same by= (--by)."
        )
    log_groups = log.groups[[log_columns[normalised(name)] for name in menu_groups]]
    matches = match_groups(log_groups, menu_groups)
    remedy = f"Add one, as for {describe_group(log_groups, int(matches.argmin()))}."
    log = without_groups(log, matches < 0, "There is no price list", remedy)
    matches = matches[matches >= 0]
    unused = np.setdiff1d(range(len(menu_groups)), matches)
    if len(unused):
        more = f", nor those of {len(unused) - 1:,} more groups" if len(unused) > 1 else ""
        warnings.warn(
            f"The log has no rows with {describe_group(menu_groups, unused[0])}, so those items "
            f"are not used{more}.",
            stacklevel=3,
        )
    return log, matches
