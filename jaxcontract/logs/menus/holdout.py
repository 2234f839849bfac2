"""`holdout_profits`: how many items a log can support.

A list tends to claim more on the rows that it was made from than it earns on others, and more so
the more items it has. Rows that were held out show where further items stop paying.
"""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from jaxcontract.logs.log import Log, check_log
from jaxcontract.logs.menus.fit_menu import fit_menu
from jaxcontract.logs.menus.replay import replay
from jaxcontract.model.terms import MOST_ITEMS
from jaxcontract.system.errors import InputError, check_count
from jaxcontract.tables.groups import with_groups


def holdout_profits(
    log: Log,
    *,
    items: int,
    holdout: float | str | date = 0.3,
    hindsight: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Make lists of 1, 2, … items from a log's earlier rows, and replay each on the later ones.

    Args:
        log: A log from `read_log`.
        items: The number of items in the longest list, up to 32.
        holdout: The share of each group's rows that is kept for the replay, or the time at which
            the kept rows begin.
        hindsight: Add a column `hindsight`, with what a list made from the later rows earns on
            those same rows.
        **options: The other keywords of `fit_menu`, with one value each.

    Returns:
        A row for each group and number of `items`, with the database profit that is `claimed` on
        the earlier rows, and the database profit on the `held_out` rows.

    Raises:
        InputError: An option is out of range, or a price is an array.

    Example:
        >>> log = jc.read_log("examples/simulated_log.csv", scheduled="subscribers",
        ...                   bursty="visitors")
        >>> jc.holdout_profits(log, items=2).round(1).to_dict("list")
        {'items': [1, 2], 'claimed': [42.3, 55.1], 'held_out': [43.3, 54.3]}
    """
    check_log(log)
    counts = range(1, check_count("items", items, 1, MOST_ITEMS) + 1)
    for name, value in options.items():
        if np.ndim(value):
            raise InputError(f"holdout_profits takes one value of {name}. Call it once for each.")
    earlier, later = log.split(holdout)
    menus = [fit_menu(earlier, items=count, **options) for count in counts]
    profits = {
        "claimed": [menu.db_profit for menu in menus],
        "held_out": [replay(later, menu).db_profit for menu in menus],
    }
    if hindsight:
        later_menus = [fit_menu(later, items=count, **options) for count in counts]
        profits["hindsight"] = [replay(later, menu).db_profit for menu in later_menus]
    table = pd.DataFrame({"items": np.tile(counts, len(earlier.groups))})
    for name, by_count in profits.items():
        table[name] = np.transpose(by_count).ravel()  # group by group
    return with_groups(earlier.groups, len(counts), table)
