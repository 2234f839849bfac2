"""Differences between rows that are alike but for one column."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcontract.model.terms import TOLERANCES
from jaxcontract.plots.selection import Selection
from jaxcontract.system.errors import InputError


def parse_against(against: str | Mapping[str, object] | None) -> Mapping[str, object]:
    if against is None:
        return {}
    if isinstance(against, str) and "=" in against:
        return dict([against.partition("=")[::2]])
    if isinstance(against, Mapping) and len(against) == 1:
        return against
    raise InputError(f"against takes one NAME=VALUE, such as policy=no_sharing, not {against!r}.")


def differences(rows: Selection, name: str, value: object, result: str) -> tuple[Selection, object]:
    """The other rows, each less its like among those with `value`. Also returns that as stored."""
    is_base = rows.matching(name, value)
    base, others = rows.table[is_base], rows.table[~is_base]
    # A parameter that those rows do not use, such as `items`, cannot tell them apart.
    keys = [each for each in rows.swept if each != name and base[each].notna().any()]
    keys = [each for each in keys if each not in rows.labels]
    subtracted = base.drop_duplicates(keys) if keys else base[:1]
    found = others[keys].merge(
        subtracted[[*keys, result]],
        how="left" if keys else "cross",
        on=keys or None,
        indicator=True,
    )
    alone = int((found["_merge"] != "both").sum())
    if alone == len(others):
        raise InputError(
            f"No other row is like one with {name} = {value} in all else, so there is nothing to "
            f"compare. Sweep {name} across the same settings, as in policy=contract,no_sharing."
        )
    own, theirs = others[result].to_numpy(), found[result].to_numpy()
    # A difference within the solver's tolerance has no sign, and must not draw a break-even line.
    noise = TOLERANCES[own.dtype.name].money * np.maximum(np.abs(own), np.abs(theirs))
    table: pd.DataFrame = others.assign(
        **{result: np.where(abs(own - theirs) <= noise, 0, own - theirs)}
    )
    notes = [f"{alone:,} row{'s' * (alone > 1)} with nothing to compare, left blank"] * bool(alone)
    return replace(rows, table=table, notes=[*rows.notes, *notes]), base[name].iloc[0]
