"""A sweep beside the general solver alone, and beside the march alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcontract.engine.engine import Engine
from jaxcontract.engine.passes import general_only, quickest
from jaxcontract.model.march.policy import March
from jaxcontract.settings.block import allocate
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options
from tests.oracle import PROFITS, wide_settings
from tests.oracle.compare import TOLERANCES


def wide_contracts(rows, seed):
    """Wide settings of the kinds that can march, a tenth of them with c/s from 0.9 to 0.999."""
    table = wide_settings(6 * rows + 100, seed).query(
        "scheduled_family == 'normal' and bursty_family != 'normal' and policy.str.endswith('ct')"
    )[:rows]
    rng = np.random.default_rng(seed)
    s, w, c = (table[name] for name in "swc")
    cost = c.where(rng.random(rows) > 0.1, s * (1 - 10 ** rng.uniform(-3, -1, rows)))
    return table.assign(c=cost, w=cost + (s - cost) * (w - c) / (s - c)).reset_index(drop=True)


def solved(table, options, passes=quickest):
    """The engine's answers from these passes."""
    outputs = allocate(len(table), options)
    outputs["db_profit"][:] = np.nan  # where there is no pass for a row
    return Engine(options, passes=passes).solve(load_settings(table).block(0, len(table)), outputs)


def marches(*kind):
    return [each for each in quickest(*kind) if isinstance(each.rule, March)]


def gaps(table, found, truth, dtype="float64"):
    """Each row's largest gap in spectrum and in money, as shares of the tolerances."""
    centralized = solved(table.assign(policy="centralized"), Options(menus=True, types=2))
    top = centralized["reservation"][:, -1:]
    spectrum, money = np.multiply(TOLERANCES[dtype], np.stack([top, table[["r"]] * top], -1)).T[
        :, 0
    ]

    def gap(*names, counts=True):
        columns = (np.abs(found[name] - truth[name]).reshape(len(top), -1) for name in names)
        return np.where(counts, np.hstack(list(columns)), 0).max(axis=1)

    has_cutoff = ~np.isnan([found["cutoff"], truth["cutoff"]]).all(axis=0)[:, None]
    by_spectrum = np.maximum(gap("mean_reservation"), gap("cutoff", counts=has_cutoff))
    by_money = gap(*PROFITS)
    if "fee" in found:
        xi = np.linspace(truth["scheduled_low"], truth["scheduled_high"], found["fee"].shape[1]).T
        is_clear = ~(np.abs(xi - truth["cutoff"][:, None]) <= spectrum[:, None])
        by_spectrum = np.maximum(by_spectrum, gap("reservation", counts=is_clear))
        by_money = np.maximum(by_money, gap("fee", counts=is_clear))
    return by_spectrum / spectrum, by_money / money


class Agreement(NamedTuple):
    """An array of each, with an element for each row."""

    gap: np.ndarray
    """As a share of the tolerance, and 0 unless both answers are `ok`."""
    is_ok: np.ndarray
    was_ok: np.ndarray
    """By the general solver."""
    is_marched: np.ndarray


def compare(table: pd.DataFrame, options: Options) -> Agreement:
    swept, marched = solved(table, options), solved(table, options, marches)
    truth = solved(table, Options(menus=options.menus, types=options.types), general_only)
    alone = truth if options.dtype == "float64" else solved(table, options, general_only)
    is_ok, was_ok, is_known, is_marched = (
        each["status"] == 0 for each in (swept, alone, truth, marched)
    )
    gap = np.maximum(*gaps(table, swept, truth, options.dtype))
    return Agreement(np.where(is_ok & is_known, gap, 0), is_ok, was_ok, is_marched)
