"""The data of each figure, as a tidy table. The paper gives no ranges, so these are our own."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcontract.analysis.pool import pool_items
from jaxcontract.api.plain import call
from jaxcontract.demand.chi_square import ChiSquare
from jaxcontract.demand.truncated_normal import TruncatedNormal
from jaxcontract.engine.compiler import own_settings
from jaxcontract.jobs.sweep import sweep
from jaxcontract.model.market import Market
from jaxcontract.model.solution import Item
from jaxcontract.model.terms import POOLING_RULES, PROFITS, RISKS
from jaxcontract.results.results import Results
from jaxcontract.system.errors import JobError

PRICE_RANGE = {"from": 0.25, "to": 0.75, "count": 51}
VARIANCES = np.arange(4.0, 101.0, 2)

POOLED_MEAN, POOLED_STD = 9.0, 3**0.5
POOLED_DFS, REPLENISH_COST = (4.0, 8.0, 12.0), 0.25
GROUP_SIZES = (1, 2, 3, 5, 10, 15, 20, 25, 30)
_GROUPS = 256


def solved(policies: Sequence[str], **settings: object) -> Results:
    # Always with menus, so that one compiled kernel serves every figure.
    words = {"policy": list(policies), "risk": list(RISKS)}
    results = sweep({**words, **settings}, menus=True, progress=False)
    if set(results.counts) != {"ok"}:
        raise JobError(f"Some of the paper's settings were not solved: {results.counts}.")
    return results


def menus(policies: Sequence[str], variances: Sequence[float] = (64.0,)) -> pd.DataFrame:
    results = solved(policies, scheduled_std=np.sqrt(variances))
    table = results.to_pandas(["policy", "risk", "scheduled_std"])
    table = table.loc[table.index.repeat(results.options.types)].reset_index(drop=True)
    items = {name: values.ravel() for name, values in results.menus()._asdict().items()}
    return _tidy(table.assign(**items))


def profits(policies: Sequence[str], **settings: object) -> pd.DataFrame:
    names = ["policy", "risk", "w", "scheduled_std", *PROFITS]
    return _tidy(solved(policies, **settings).to_pandas(names))


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    """The centralized reservation and its network profit do not depend on the risk."""
    table.insert(2, "variance", (table.pop("scheduled_std") ** 2).round(10))
    return table[(table["policy"] != "centralized") | (table["risk"] == "db")]


def pooling() -> pd.DataFrame:
    """The database's profit under the `db` contract, with each rule's gain by its own formula.

    Groups of devices are drawn from the menu's types by a seeded Latin hypercube.
    """
    scheduled = TruncatedNormal(mean=POOLED_MEAN, std=POOLED_STD)
    demand = {"scheduled_mean": POOLED_MEAN, "scheduled_std": POOLED_STD, "bursty_df": POOLED_DFS}
    results = sweep(demand, menus=True, progress=False)
    (xi, reservation, fee), profits = results.menus(), results.to_pandas()["db_profit"]
    density = np.exp(-(((xi[0] - POOLED_MEAN) / POOLED_STD) ** 2) / 2)
    ranks = np.argsort(np.random.RandomState(0).rand(_GROUPS, max(GROUP_SIZES)), axis=0)
    types = np.searchsorted(np.cumsum(density) / density.sum(), (ranks + 0.5) / _GROUPS)
    is_present = np.arange(max(GROUP_SIZES)) < np.array(GROUP_SIZES)[:, None, None]

    rows = []
    for row, (df, alone) in enumerate(zip(POOLED_DFS, profits, strict=True)):
        market = Market(scheduled=scheduled, bursty=ChiSquare(df=df))
        status = jnp.zeros(types.shape, np.int8)
        items = Item(reservation=reservation[row, types], fee=fee[row, types], status=status)
        pool = partial(call, pool_items, market, xi[row, types], items, is_present, REPLENISH_COST)
        gains = {"none": np.zeros((len(GROUP_SIZES), _GROUPS))}
        with own_settings():
            gains |= {rule: np.asarray(pool(rule=rule).gain) for rule in POOLING_RULES}
        rows += [
            (df, rule, devices, devices * alone + gain, 100 * gain / (devices * alone))
            for rule, each in gains.items()
            for devices, gain in zip(GROUP_SIZES, each.mean(1), strict=True)
        ]
    return pd.DataFrame(rows, columns=["bursty_df", "rule", "devices", "db_profit", "gain_percent"])
