"""The best price list for the rows of a log."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from jaxcontract.analysis.finite.observed import Outline, Steps
from jaxcontract.analysis.finite.steps import Terms
from jaxcontract.logs.log import Log, Periods, check_log
from jaxcontract.logs.menus.batch import (
    Outcomes,
    Prices,
    blank_answers,
    in_public_shape,
    price_arrays,
)
from jaxcontract.logs.menus.files import write_list
from jaxcontract.logs.menus.offer import Offer
from jaxcontract.logs.menus.outline import outline_of
from jaxcontract.logs.menus.search import search
from jaxcontract.model.market import Market
from jaxcontract.model.terms import MENUS, MOST_ITEMS, PRICES, RISKS
from jaxcontract.numerics.pytree import Real, common_shape
from jaxcontract.system.errors import check_choice, check_count


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedMenu(Outcomes):
    """What `fit_menu` returns. Its profits are expected ones, with the two demands independent.

    Items rise in K. Where more would earn nothing, the last is repeated, with a `share` of 0.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors", by="site")
        >>> menu = jc.fit_menu(log, items=4, w=[0.4, 0.5, 0.6])
        >>> menu.db_profit.shape, menu.fee.shape
        ((2, 3), (2, 3, 4))
    """

    def export(self, file: str | Path, *, overwrite: bool = False) -> None:
        """Write a table with a row for each item, which a person can edit and `replay` can read.

        Args:
            file: Ending in `.csv`, `.tsv`, `.xlsx` or `.parquet`.
            overwrite: Replace the file if it exists.

        Raises:
            InputError: The prices are arrays, or the file is in the way.
            JobError: Writing failed.
        """
        write_list(self, self.groups, file, overwrite=overwrite)


def fit_menu(
    log: Log,
    *,
    items: int,
    may_decline: bool = False,
    risk: str = "db",
    r: Real = PRICES["r"],
    s: Real = PRICES["s"],
    w: Real = PRICES["w"],
    c: Real = PRICES["c"],
    min_profit: Real = PRICES["min_profit"],
) -> FittedMenu:
    """The price list that earns the database most on a log's own rows, within 0.1%.

    Each row's scheduled demand is a type, and bursts are drawn from all rows of its group. No
    family is assumed. Prices may be arrays that broadcast together, and every group gets them all.

    Args:
        log: From `read_log`.
        items: From 1 to 32.
        may_decline: Let the list price the lowest types out. Otherwise it serves every type.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        r: As in `Market`, like the other prices.
        s: Likewise.
        w: Likewise.
        c: Likewise.
        min_profit: Likewise.

    Returns:
        A `FittedMenu`. Profits have an axis of groups, if the log has any, and then the prices'
        shape. Items have one more axis.

    Raises:
        InputError: An option is out of range, or none of the prices are valid.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors")
        >>> jc.fit_menu(log, items=3).reservation.tolist()
        [2.0, 82.0, 186.0]
    """
    check_log(log)
    items = check_count("items", items, 1, MOST_ITEMS)
    check_choice("risk", risk, RISKS)
    given = price_arrays({"r": r, "s": s, "w": w, "c": c, "min_profit": min_profit})
    prices = Prices(given, (len(log.parts), *common_shape(given)))
    terms = Terms(db_bears_risk=risk == "db", may_decline=bool(may_decline))

    @cache
    def outline(group: int) -> Outline:
        return outline_of(log.parts[group])

    answers = blank_answers(prices, items)
    found = search(((outline(place[0]), own) for place, own in prices.valid()), terms, items)
    for (place, own), steps in zip(prices.valid(), found, strict=True):
        periods = log.parts[place[0]]
        offer = _offer(steps, outline(place[0]), Market(**own), risk == "db", periods)
        for name, value in _figures(offer, items).items():
            answers[name][place] = value
    return FittedMenu(**in_public_shape(answers, log.groups), risk=risk, groups=log.groups)


def _offer(
    steps: Steps, outline: Outline, prices: Market, db_bears_risk: bool, periods: Periods
) -> Offer:
    """Each step that has types and a K of its own, priced on the whole log."""
    first, reservation, above = map(np.asarray, (*steps, outline.above))
    has_types = np.diff(above[first], append=0) < 0
    first, reservation = first[has_types], reservation[has_types]
    if not len(first):  # every type is owed more than it could bring, and declines this
        return Offer(np.zeros(1), np.zeros(1), prices, db_bears_risk, periods)
    is_new = np.diff(reservation, prepend=-1) > 0
    lowest = np.asarray(outline.types)[first[is_new]]
    return Offer.priced(lowest, reservation[is_new], prices, db_bears_risk, periods)


def _figures(offer: Offer, items: int) -> dict[str, object]:
    """What is claimed follows from the types' free choice, and never from the search."""
    figures, spare = offer.expected(offer.firsts())._asdict(), (0, items - len(offer.fee))
    for name, unused in (("share", 0), ("lowest_type", np.nan), ("highest_type", np.nan)):
        figures[name] = np.pad(figures[name], spare, constant_values=unused)
    return figures | {name: np.pad(getattr(offer, name), spare, "edge") for name in MENUS}
