"""The data of each figure, as a tidy table. The paper gives no ranges, so these are our own."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcontract.batch.compiler import own_settings
from jaxcontract.batch.results import Results
from jaxcontract.batch.sweep import sweep
from jaxcontract.demand.chi_square import ChiSquare
from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.errors import JobError
from jaxcontract.model.market import Market
from jaxcontract.model.pool import pool_items
from jaxcontract.model.solution import Item
from jaxcontract.model.terms import PRICES, RISKS

PRICE_RANGE = {"from": 0.25, "to": 0.75, "count": 51}
VARIANCES = np.arange(4.0, 101.0, 2)

POOLED_DEMAND = {"scheduled_mean": 9.0, "scheduled_std": 3**0.5}
POOLED_DFS, REPLENISH_COST = (4.0, 8.0, 12.0), 0.25
GROUP_SIZES = (1, 2, 3, 5, 10, 15, 20, 25, 30)
_GROUPS = 256


def solved(policies: Sequence[str], **settings: Any) -> Results:
    # Always with menus, so that one compiled kernel serves every figure.
    results = sweep(
        {"policy": list(policies), "risk": list(RISKS), **settings}, menus=True, progress=False
    )
    if set(results.counts) != {"ok"}:
        raise JobError(f"Some of the paper's settings were not solved: {results.counts}.")
    return results


def menus(policies: Sequence[str], variances: Sequence[float] = (64.0,)) -> pd.DataFrame:
    results = solved(policies, scheduled_std=np.sqrt(variances))
    table = results.to_pandas(["policy", "risk", "scheduled_std"])
    table = table.loc[table.index.repeat(results.options.types)].reset_index(drop=True)
    items = {name: values.ravel() for name, values in results.menus()._asdict().items()}
    return _tidy(table.assign(**items))


def profits(policies: Sequence[str], **settings: Any) -> pd.DataFrame:
    names = ["policy", "risk", "w", "scheduled_std", "db_profit", "wsd_profit", "network_profit"]
    return _tidy(solved(policies, **settings).to_pandas(names))


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    """The centralized reservation and its network profit do not depend on the risk."""
    table.insert(2, "variance", (table.pop("scheduled_std") ** 2).round(10))
    return table[(table["policy"] != "centralized") | (table["risk"] == "db")]


def pooling(replenish_cost: float = REPLENISH_COST) -> pd.DataFrame:
    """The database's profit under the `db` contract, with each rule's gain by its own formula.

    Groups of devices are drawn from the menu's types by a seeded Latin hypercube.
    """
    results = sweep({**POOLED_DEMAND, "bursty_df": POOLED_DFS}, menus=True, progress=False)
    xi, reservation, fee = results.menus()
    scheduled = TruncatedNormal(
        mean=POOLED_DEMAND["scheduled_mean"], std=POOLED_DEMAND["scheduled_std"]
    )
    density = np.exp(-(((xi[0] - scheduled.mean) / scheduled.std) ** 2) / 2)
    levels = (
        np.argsort(np.random.RandomState(0).rand(_GROUPS, max(GROUP_SIZES)), axis=0) + 0.5
    ) / _GROUPS
    types = np.searchsorted(np.cumsum(density) / density.sum(), levels)
    is_present = np.arange(max(GROUP_SIZES)) < np.array(GROUP_SIZES)[:, None, None]

    rows = []
    for row, (df, alone) in enumerate(
        zip(POOLED_DFS, results.to_pandas()["db_profit"], strict=True)
    ):
        market = Market(**PRICES, scheduled=scheduled, bursty=ChiSquare(df=df))
        items = Item(
            reservation=reservation[row, types],
            fee=fee[row, types],
            status=jnp.zeros(types.shape, np.int8),
        )
        gains = {"none": np.zeros((len(GROUP_SIZES), _GROUPS))}
        for rule in ("published", "cash"):
            with own_settings():
                gains[rule] = jax.device_get(
                    pool_items(
                        market, xi[row, types], items, is_present, replenish_cost, rule=rule
                    ).gain
                )
        rows += [
            (df, rule, devices, devices * alone + gain, 100 * gain / (devices * alone))
            for rule, each in gains.items()
            for devices, gain in zip(GROUP_SIZES, each.mean(1), strict=True)
        ]
    return pd.DataFrame(rows, columns=["bursty_df", "rule", "devices", "db_profit", "gain_percent"])
