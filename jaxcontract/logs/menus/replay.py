"""What any price list earns on any log."""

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
from jaxcontract.logs.menus.batch import (
    Outcomes,
    Prices,
    blank_answers,
    in_public_shape,
    price_arrays,
)
from jaxcontract.logs.menus.choices import play
from jaxcontract.logs.tally import Floats, Places
from jaxcontract.model.market import Market
from jaxcontract.model.terms import ASSIGNING_POLICIES, MENUS, PRICES, RISKS, Status
from jaxcontract.numerics.pytree import Real, common_shape
from jaxcontract.system.errors import InputError, check_choice
from jaxcontract.tables.groups import describe_group, match_groups, no_groups
from jaxcontract.tables.request import normalised


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Replay(Outcomes):
    """What `replay` returns. Items are in the list's own order.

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
    It then meets the row's own burst.

    Args:
        log: From `read_log`.
        menu: What `fit_menu` or `finite_menu` returned, anything else with `reservation` and `fee`,
            or a table of those as a DataFrame or a path. A list without groups serves every group.
        risk: `db` or `wsd`, in place of the list's.
        r: What the device earns for each unit of scheduled demand, in place of the list's. Every
            price broadcasts with a batch of lists.
        s: What it earns for each unit of bursty demand.
        w: The wholesale price that it pays the database.
        c: The database's cost for each unit reserved.
        min_profit: The least profit at which a device accepts an item.

    Returns:
        A `Replay`. Profits have an axis of groups, if the log has any, and then the shape of the
        lists and prices. Items have one more axis.

    Raises:
        InputError: A price is neither given nor carried by the list, none of the prices are valid,
            an item is malformed, or no group of the log has a list. If only some have none, a
            warning names those, and they are left out.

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
    risk = _risk_of(menu, risk, given)
    carried = price_arrays({name: menu.prices[name] for name in PRICES if name not in given})

    # From here on, whatever the list carries has a first axis of the log's groups.
    own_groups = no_groups() if menu.groups is None else menu.groups
    (log, lists), lead = _lists_for(log, own_groups), int(bool(len(own_groups.columns)))
    own_shape = common_shape(carried | {"menu": menu.fee[..., 0]})
    batch = common_shape(given | {"menu": np.broadcast_to(0.0, own_shape[lead:])})

    def for_groups(values: Floats, last: tuple[int, ...] = ()) -> Floats:
        own = np.broadcast_to(values, own_shape + last)
        spare = (1,) * (len(batch) - len(own_shape[lead:]))
        own = own.reshape(len(own_groups), *spare, *own_shape[lead:], *last)[lists]
        return np.broadcast_to(own, (len(lists), *batch, *last))

    carried = {name: for_groups(each) for name, each in carried.items()}
    prices, count = Prices(given | carried, (len(lists), *batch)), menu.fee.shape[-1]
    answers = blank_answers(prices, count)
    answers |= {name: for_groups(getattr(menu, name), (count,)).astype(float) for name in MENUS}
    reasons = for_groups(np.asarray(menu.status))
    for place, own in prices.valid():
        reservation, fee = (answers[name][place] for name in MENUS)
        if np.isnan(fee).all():  # it was made for an invalid market
            answers["status"][place] = reasons[place] or Status.INVALID_DEMAND
            continue
        order = np.lexsort((fee, reservation))
        offer = Offer(reservation[order], fee[order], menu.tie, Market(**own), risk == "db")
        for name, value in play(offer, log.parts[place[0]], is_paired=True).items():
            answers[name][place] = value[order.argsort()] if np.ndim(value) else value
    return Replay(**in_public_shape(answers, log.groups), risk=risk, groups=log.groups)


def _risk_of(menu: PriceList, risk: str | None, given: Mapping[str, Floats]) -> str:
    """Also asks for all that is neither given nor carried. A default could be far off."""
    risk = menu.risk if risk is None else risk
    known = {*given, *menu.prices, *["risk"] * (risk is not None)}
    usual: dict[str, object] = {"risk": repr(RISKS[0]), **PRICES}
    if missing := [each for each in usual if each not in known]:
        raise InputError(
            f"This price list does not carry its {', '.join(missing)}. Give replay a value for "
            f"each, such as {missing[0]}={usual[missing[0]]}."
        )
    check_choice("risk", risk, RISKS)
    return str(risk)


def _lists_for(log: Log, groups: pd.DataFrame) -> tuple[Log, Places]:
    """The groups of the log that have a list, and the place of each one's among these groups."""
    if not len(groups.columns):
        return log, np.zeros(len(log.parts), np.intp)
    spelt = {normalised(name): name for name in log.by}
    if not spelt.keys() >= set(map(normalised, groups)):
        raise InputError(
            f"There is a price list for each {' and '.join(groups)}, but the log is not in those "
            "groups. Read it with the same by= (--by)."
        )
    own = log.groups[[spelt[normalised(name)] for name in groups]]
    places = match_groups(own, groups)
    remedy = f"Add one, as for {describe_group(own, int(places.argmin()))}."
    log = without_groups(log, (places < 0).tolist(), "There is no price list", remedy)
    places = places[places >= 0]
    if len(unused := np.setdiff1d(range(len(groups)), places)):
        warnings.warn(
            f"The log has no rows with {describe_group(groups, unused[0])}, so those items are not "
            "used" + f", nor those of {len(unused) - 1:,} more groups" * (len(unused) > 1) + ".",
            stacklevel=3,
        )
    return log, places
