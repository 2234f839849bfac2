"""`fit_menu`: the best price list for the rows of a log.

The search (`search.py`) sees only an outline of each group, and proposes each item's reservation
and lowest type. Fees are then set on the whole group, and profits are worked out from what the
types freely choose. So what a list claims never rests on the search's approximations.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from jaxcontract.api.price_lists import check_step, warn_of_rounding
from jaxcontract.lists.observed import Outline, Steps
from jaxcontract.lists.offer import Offer, round_fees_down
from jaxcontract.lists.record import tie_in
from jaxcontract.lists.steps import ListOptions
from jaxcontract.logs.log import Log, Periods, check_export_spares_log, check_log
from jaxcontract.logs.menus.batch import Outcomes, PriceBatch, play, price_arrays
from jaxcontract.logs.menus.search import outline_of, search
from jaxcontract.logs.tally import Floats
from jaxcontract.model.market import Market
from jaxcontract.model.terms import MENU_FIELDS, MOST_ITEMS, PRICES, RISKS
from jaxcontract.numerics.pytree import Real, common_shape
from jaxcontract.results.list_tables import write_lists
from jaxcontract.system.errors import InputError, check_choice, check_count
from jaxcontract.system.progress import counted


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedMenu(Outcomes):
    """What `fit_menu` returns. Its profits are expected ones, with the two demands independent.

    Items rise in their reservation K. Where more items would earn nothing, the last is repeated,
    with a `share` of 0.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors", by="site")
        >>> menu = jc.fit_menu(log, items=4, w=[0.4, 0.5, 0.6])
        >>> menu.db_profit.shape, menu.fee.shape
        ((2, 3), (2, 3, 4))
    """

    rounding_loss: Floats | None = None
    """With a `fee_step`, how much less the database earns than it would with exact fees.
    Without a `fee_step` it is None."""

    def export(
        self, file: str | Path, *, overwrite: bool = False, held_out: Outcomes | None = None
    ) -> None:
        """Write a row for each item of each list, which a person can edit and `replay` can read.

        Lists at invalid prices are left out. A workbook has a second sheet, `evidence`, with the
        profits, their total over the groups, and each item's types and share.

        Args:
            file: A path that ends in `.csv`, `.tsv`, `.xlsx` or `.parquet`.
            overwrite: Replace the file if it exists. The log's own file is never replaced.
            held_out: A `replay` of these lists on other rows, to go in the evidence too.

        Raises:
            InputError: The file exists and may not be replaced, the file is part of the log that
                was fitted or replayed, or `held_out` is a replay of other lists.
            JobError: Writing failed.
        """
        outcomes: dict[str, Outcomes] = {"claimed": self}
        if held_out is not None:
            if not np.array_equal(getattr(held_out, "fee", ()), self.fee, equal_nan=True):
                raise InputError("held_out must be what replay returns for this very list.")
            outcomes["held out"] = held_out
        for each in outcomes.values():
            check_export_spares_log(file, getattr(each, "_log_path", None))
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
    The list is made to suit these very rows, so it tends to claim more than it earns on others.

    Args:
        log: A log from `read_log`.
        items: The number of items in a list, from 1 to 32.
        may_decline: Let the list price the lowest types out. Otherwise it serves every type.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        r: What the device earns for each unit of scheduled demand.
        s: What the device earns for each unit of bursty demand.
        w: The wholesale price that the device pays the database.
        c: The database's cost for each unit reserved.
        min_profit: The least profit at which a device accepts an item.
        fee_step: Make every fee a whole multiple of this step, such as 0.01, and report the
            profits of that list. A warning tells if rounding costs more than `items` steps.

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
    batch = PriceBatch(given, (len(log.groups), *common_shape(given)))
    db_bears_risk = risk == "db"

    @cache
    def outline(group: int) -> Outline:
        return outline_of(log.periods[group])

    cases = ((outline(index[0]), prices) for index, prices in batch.valid())
    options = ListOptions(db_bears_risk=db_bears_risk, may_decline=bool(may_decline))
    searched = zip(batch.valid(), search(cases, options, items), strict=True)
    fields = batch.blank_fields(items)
    if fee_step is not None:
        fields["rounding_loss"] = np.full(batch.shape, np.nan)
    for (index, prices), steps in counted(searched, int(batch.is_valid.sum()), "Price lists"):
        group = index[0]
        periods = log.periods[group]
        offer = _priced_offer(steps, outline(group), Market(**prices), db_bears_risk, periods)
        claims = _claims(offer, periods, items)
        if fee_step is not None:
            exact_profit = claims["db_profit"]
            rounded = offer._replace(fee=round_fees_down(offer.fee, fee_step))
            claims = _claims(rounded, periods, items)
            claims["rounding_loss"] = exact_profit - claims["db_profit"]
        for name, value in claims.items():
            fields[name][index] = value
    if fee_step is not None:
        warn_of_rounding(fields["rounding_loss"], items, fee_step)
    return FittedMenu._from_fields(fields, risk, log)


def _priced_offer(
    steps: Steps, outline: Outline, prices: Market, db_bears_risk: bool, periods: Periods
) -> Offer:
    """The list that the search found, with the highest fees that the whole group allows.

    Steps without types are dropped, and so are steps that repeat the reservation before.
    """
    first_types = np.asarray(steps.first)
    has_types = np.diff(np.asarray(outline.above)[first_types], append=0) < 0
    first_types = first_types[has_types]
    reservation = np.asarray(steps.reservation)[has_types]
    empty = Offer(np.zeros(1), np.zeros(1), tie_in(float), prices, db_bears_risk)
    if not len(first_types):  # every type is owed more than it could bring, and declines this
        return empty
    is_new = np.diff(reservation, prepend=-1) > 0
    lowest_types = np.asarray(outline.types)[first_types[is_new]]
    unpriced = empty._replace(reservation=reservation[is_new])
    return unpriced.with_highest_fees(lowest_types, periods.bursts.served)


def _claims(offer: Offer, periods: Periods, items: int) -> dict[str, Floats]:
    """A list's items and what it is expected to earn, as fields of `Outcomes`.

    A list of fewer than `items` is padded with copies of its last item, which nobody takes.
    """
    claims = play(offer, periods, is_paired=False)
    padding = (0, items - len(offer.fee))
    for name, if_unused in (("share", 0), ("lowest_type", np.nan), ("highest_type", np.nan)):
        claims[name] = np.pad(claims[name], padding, constant_values=if_unused)
    return claims | {name: np.pad(getattr(offer, name), padding, "edge") for name in MENU_FIELDS}
