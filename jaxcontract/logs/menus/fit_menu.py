"""The best price list for the rows of a log."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from jaxcontract.api.price_lists import check_step, warn_of_rounding
from jaxcontract.lists.observed import Outline, Steps
from jaxcontract.lists.offer import Offer, in_whole_steps
from jaxcontract.lists.record import tie_in
from jaxcontract.lists.steps import ListOptions
from jaxcontract.logs.log import Log, Periods, check_log
from jaxcontract.logs.menus.batch import (
    Outcomes,
    Prices,
    blank_answers,
    in_public_shape,
    price_arrays,
)
from jaxcontract.logs.menus.choices import play
from jaxcontract.logs.menus.outline import outline_of
from jaxcontract.logs.menus.search import search
from jaxcontract.logs.tally import Floats
from jaxcontract.model.market import Market
from jaxcontract.model.terms import MENUS, MOST_ITEMS, PRICES, RISKS
from jaxcontract.numerics.pytree import Real, common_shape
from jaxcontract.results.list_tables import write_lists
from jaxcontract.system.errors import InputError, check_choice, check_count
from jaxcontract.system.progress import counted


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

    rounding_loss: Floats | None = None
    """With a `fee_step`, how much less the database earns than it would with exact fees."""

    def export(
        self, file: str | Path, *, overwrite: bool = False, held_out: Outcomes | None = None
    ) -> None:
        """Write a row for each item of each list, which a person can edit and `replay` can read.

        Lists at invalid prices are left out. A workbook has a second sheet, `evidence`, with the
        profits, their total over the groups, and each item's types and share.

        Args:
            file: Ending in `.csv`, `.tsv`, `.xlsx` or `.parquet`.
            overwrite: Replace the file if it exists.
            held_out: A `replay` of these lists on other rows, to go in the evidence too.

        Raises:
            InputError: The file is in the way, or `held_out` is a replay of other lists.
            JobError: Writing failed.
        """
        outcomes: dict[str, Outcomes] = {"claimed": self}
        if held_out is not None:
            if not np.array_equal(getattr(held_out, "fee", ()), self.fee, equal_nan=True):
                raise InputError("held_out must be what replay returns for this very list.")
            outcomes["held out"] = held_out
        write_lists(outcomes, self.groups, file, overwrite=overwrite)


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
    fee_step: float | None = None,
) -> FittedMenu:
    """The price list that earns the database most on a log's own rows, within 0.1%.

    Each row's scheduled demand is a type, and bursts are drawn from all rows of its group. No
    family is assumed. Prices may be arrays that broadcast together, and every group gets them all.

    Args:
        log: From `read_log`.
        items: From 1 to 32.
        may_decline: Let the list price the lowest types out. Otherwise it serves every type.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        r: What the device earns for each unit of scheduled demand.
        s: What it earns for each unit of bursty demand.
        w: The wholesale price that it pays the database.
        c: The database's cost for each unit reserved.
        min_profit: The least profit at which a device accepts an item.
        fee_step: Make every fee a whole multiple of this, such as 0.01, and report the profits of
            that list. A warning says so if the rounding costs more than `items` steps.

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
    fee_step = check_step(fee_step)
    given = price_arrays({"r": r, "s": s, "w": w, "c": c, "min_profit": min_profit})
    prices = Prices(given, (len(log.parts), *common_shape(given)))
    terms = ListOptions(db_bears_risk=risk == "db", may_decline=bool(may_decline))

    @cache
    def outline(group: int) -> Outline:
        return outline_of(log.parts[group])

    answers, losses = blank_answers(prices, items), np.full(prices.shape, np.nan)
    found = search(((outline(place[0]), own) for place, own in prices.valid()), terms, items)
    for (place, own), steps in counted(
        zip(prices.valid(), found, strict=True), int(prices.is_valid.sum()), "Price lists"
    ):
        periods = log.parts[place[0]]
        offer = _offer(steps, outline(place[0]), Market(**own), risk == "db", periods)
        figures = exact = _figures(offer, periods, items)
        if fee_step is not None:
            figures = _figures(
                offer._replace(fee=in_whole_steps(offer.fee, fee_step)), periods, items
            )
        losses[place] = exact["db_profit"] - figures["db_profit"]
        for name, value in figures.items():
            answers[name][place] = value
    if fee_step is not None:
        answers["rounding_loss"] = losses
        warn_of_rounding(losses, items, fee_step)
    return FittedMenu(**in_public_shape(answers, log.groups), risk=risk, groups=log.groups)


def _offer(
    steps: Steps, outline: Outline, prices: Market, db_bears_risk: bool, periods: Periods
) -> Offer:
    """Each step that has types and a K of its own, priced on the whole log."""
    first, reservation, above = map(np.asarray, (*steps, outline.above))
    has_types = np.diff(above[first], append=0) < 0
    first, reservation = first[has_types], reservation[has_types]
    empty = Offer(np.zeros(1), np.zeros(1), tie_in(float), prices, db_bears_risk)
    if not len(first):  # every type is owed more than it could bring, and declines this
        return empty
    is_new = np.diff(reservation, prepend=-1) > 0
    lowest = np.asarray(outline.types)[first[is_new]]
    return empty._replace(reservation=reservation[is_new]).priced(lowest, periods.bursts.served)


def _figures(offer: Offer, periods: Periods, items: int) -> dict[str, Floats]:
    """What is claimed follows from the types' free choice, and never from the search."""
    figures, spare = play(offer, periods, is_paired=False), (0, items - len(offer.fee))
    for name, unused in (("share", 0), ("lowest_type", np.nan), ("highest_type", np.nan)):
        figures[name] = np.pad(figures[name], spare, constant_values=unused)
    return figures | {name: np.pad(getattr(offer, name), spare, "edge") for name in MENUS}
