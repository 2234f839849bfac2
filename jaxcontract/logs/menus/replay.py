"""What any price list earns on any log."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcontract.logs.groups import describe_group, match_groups, no_groups
from jaxcontract.logs.log import Log, check_log
from jaxcontract.logs.menus.batch import (
    Outcomes,
    Prices,
    blank_answers,
    in_public_shape,
    price_arrays,
)
from jaxcontract.logs.menus.files import read_list
from jaxcontract.logs.menus.offer import TIE, TIE_IN_A_TABLE, Offer
from jaxcontract.logs.read import as_source
from jaxcontract.logs.tally import Floats, Places
from jaxcontract.model.market import Market
from jaxcontract.model.terms import CONTRACTS, FINITE_MENU, MENUS, PRICES, RISKS, Status
from jaxcontract.numerics.pytree import Real, common_shape
from jaxcontract.system.errors import InputError, check_choice
from jaxcontract.tables.request import normalised

_MOST_ITEMS = 2049
"""Time and memory grow with their square."""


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
        r: In place of the list's. Like the other prices, it broadcasts with a batch of lists.
        s: Likewise.
        w: Likewise.
        c: Likewise.
        min_profit: Likewise.

    Returns:
        A `Replay`. Profits have an axis of groups, if the log has any, and then the shape of the
        lists and prices. Items have one more axis.

    Raises:
        InputError: A price is neither given nor carried by the list, none of the prices are valid,
            an item is malformed, or a group of the log has no list.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors")
        >>> earlier, later = log.split(0.3)
        >>> print(f"{jc.replay(later, jc.fit_menu(earlier, items=3)).db_profit:.2f}")
        62.55
    """
    check_log(log)
    tie = TIE
    if isinstance(menu, pd.DataFrame | str | os.PathLike):
        menu, tie = read_list(as_source(menu, "price list"), log.by), TIE_IN_A_TABLE
    if getattr(menu, "policy", CONTRACTS[0]) not in (*CONTRACTS, FINITE_MENU):
        warnings.warn(
            f"Under {menu.policy} the device is given its reservation, but a replay lets it choose "
            "among them all. So this is not what that policy would earn.",
            stacklevel=2,
        )
    keywords = {"r": r, "s": s, "w": w, "c": c, "min_profit": min_profit}
    given = price_arrays({name: each for name, each in keywords.items() if each is not None})
    items = _items(menu)
    risk = _risk_of(menu, risk, given)
    carried = price_arrays({name: getattr(menu, name) for name in PRICES if name not in given})

    # From here on, whatever the list carries has a first axis of the log's groups.
    own_groups = getattr(menu, "groups", no_groups())
    lists, lead = _lists_for(log, own_groups), int(bool(len(own_groups.columns)))
    own_shape = common_shape(carried | {"menu": items["fee"][..., 0]})
    batch = common_shape(given | {"menu": np.broadcast_to(0.0, own_shape[lead:])})

    def for_groups(values: Floats, last: tuple[int, ...] = ()) -> Floats:
        own = np.broadcast_to(values, own_shape + last)
        spare = (1,) * (len(batch) - len(own_shape[lead:]))
        own = own.reshape(len(own_groups), *spare, *own_shape[lead:], *last)[lists]
        return np.broadcast_to(own, (len(lists), *batch, *last))

    carried = {name: for_groups(each) for name, each in carried.items()}
    prices, count = Prices(given | carried, (len(lists), *batch)), items["fee"].shape[-1]
    answers = blank_answers(prices, count)
    answers |= {name: for_groups(each, (count,)).copy() for name, each in items.items()}
    reasons = for_groups(np.asarray(getattr(menu, "status", 0)))
    for place, own in prices.valid():
        reservation, fee = (answers[name][place] for name in MENUS)
        if np.isnan(fee).all():  # it was made for an invalid market
            answers["status"][place] = reasons[place] or Status.INVALID_DEMAND
            continue
        order = np.lexsort((-np.arange(count), -fee, reservation))
        offer = Offer(
            reservation[order], fee[order], Market(**own), risk == "db", log.parts[place[0]], tie
        )
        for name, value in offer.realised(offer.firsts())._asdict().items():
            answers[name][place] = value[order.argsort()] if np.ndim(value) else value
    return Replay(**in_public_shape(answers, log.groups), risk=risk, groups=log.groups)


def _items(menu: Any) -> dict[str, Floats]:
    if not all(hasattr(menu, name) for name in MENUS):
        raise InputError(
            f"A price list needs .reservation and .fee, which a {type(menu).__name__} lacks. Give "
            "what fit_menu or finite_menu returned, a DataFrame, or the path of a table."
        )
    try:
        reservation, fee = (np.array(getattr(menu, name), float, ndmin=1) for name in MENUS)
    except (TypeError, ValueError):
        raise InputError("A list's reservation and fee must be arrays of numbers.") from None
    if reservation.shape != fee.shape or not 1 <= fee.shape[-1] <= _MOST_ITEMS:
        raise InputError(
            f"A price list has from 1 to {_MOST_ITEMS:,} items, each with a reservation and a fee, "
            f"but here those have the shapes {reservation.shape} and {fee.shape}."
        )
    is_sound = (np.isfinite(reservation + fee) & (reservation >= 0)).all(axis=-1)
    if not (is_sound.any() and (is_sound | np.isnan(fee).all(axis=-1)).all()):
        raise InputError(
            "Each item of a price list needs a finite fee and a finite reservation of 0 or more. "
            "If the list was solved for, see its status."
        )
    return {"reservation": reservation, "fee": fee}


def _risk_of(menu: Any, risk: str | None, given: Mapping[str, Floats]) -> str:
    """Also asks for all that is neither given nor carried. A default could be far off."""
    known = {*given, *(["risk"] if risk is not None else [])}
    usual: dict[str, object] = {"risk": repr(RISKS[0]), **PRICES}
    if missing := [
        each for each in usual if each not in known and getattr(menu, each, None) is None
    ]:
        raise InputError(
            f"This price list does not carry its {', '.join(missing)}. Give replay a value for "
            f"each, such as {missing[0]}={usual[missing[0]]}."
        )
    risk = menu.risk if risk is None else risk
    check_choice("risk", risk, RISKS)
    return risk


def _lists_for(log: Log, groups: pd.DataFrame) -> Places:
    """For each group of the log, the place of its list among these groups."""
    if not len(groups.columns):
        return np.zeros(len(log.parts), np.intp)
    spelt = {normalised(name): name for name in log.by}
    if not spelt.keys() >= set(map(normalised, groups)):
        raise InputError(
            f"There is a price list for each {' and '.join(groups)}, but the log is not in those "
            "groups. Read it with the same by= (--by)."
        )
    own = log.groups[[spelt[normalised(name)] for name in groups]]
    places = match_groups(own, groups)
    for group in np.flatnonzero(places < 0):
        raise InputError(
            f"There is no price list for {describe_group(own, group)}. Add one, or remove those "
            "rows from the log."
        )
    if len(unused := np.setdiff1d(range(len(groups)), places)):
        warnings.warn(
            f"The log has no rows with {describe_group(groups, unused[0])}, so those items are not "
            "used" + f", nor those of {len(unused) - 1:,} more groups" * (len(unused) > 1) + ".",
            stacklevel=3,
        )
    return places
