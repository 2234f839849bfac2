"""Differences between rows that are alike but for one column."""

from collections.abc import Mapping, Sequence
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


def differences(
    rows: Selection, name: str, value: object, result: str, *, keeps_base: bool
) -> tuple[Selection, object]:
    """Each row less its like among those with `value`. Also returns that value as it is stored."""
    is_base = rows.matching(name, value)
    base, others = rows.table[is_base], rows.table if keeps_base else rows.table[~is_base]
    # What a compared label brings along, as a site does its demand, cannot tell rows apart.
    own = [each for each in rows.swept if each != name]
    own = [each for each in own if not (name in rows.labels and _follows(rows.table, each, name))]
    parameters, labels = (
        [each for each in own if (each in rows.labels) == side] for side in (False, True)
    )
    theirs = pd.Series(np.nan, others.index, base[result].dtype)
    has_like = pd.Series(False, others.index)
    # Nor can a parameter that either side does not use, such as `items`.
    usable = [each for each in parameters if base[each].notna().any()]
    patterns = others[usable].notna().to_numpy() @ 2 ** np.arange(len(usable))
    for _, part in others.groupby(patterns):
        keys = [each for each in usable if part[each].notna().all()]
        found = _likes(part, base, keys, labels, result, f"{name} = {value}")
        theirs[part.index], has_like[part.index] = (
            found[result].to_numpy(),
            found["_merge"].to_numpy() == "both",
        )
    if not has_like.drop(base.index, errors="ignore").any():
        raise InputError(
            f"No other row is like one with {name} = {value} in all its other parameters, so there "
            "is nothing to compare. Cross the same settings with two values, as in "
            "policy=contract,no_sharing."
        )
    ours = others[result]
    # A difference within the solver's tolerance has no sign, and must not draw a break-even line.
    noise = TOLERANCES.get(ours.dtype.name, TOLERANCES["float64"]).money * np.maximum(
        ours.abs(), theirs.abs()
    )
    table = others.assign(**{result: (ours - theirs).mask((ours - theirs).abs() <= noise, 0)})
    alone = int((theirs.isna() & ours.notna()).sum())
    notes = [f"{alone:,} row{'s' * (alone > 1)} with nothing to compare, left blank"] * bool(alone)
    return replace(rows, table=table, notes=[*rows.notes, *notes]), base[name].iloc[0]


def _follows(table: pd.DataFrame, column: str, name: str) -> bool:
    """Whether `name` alone decides the column's value."""
    return len(table.drop_duplicates([column, name])) == len(table.drop_duplicates(name))


def _likes(
    rows: pd.DataFrame,
    base: pd.DataFrame,
    keys: list[str],
    labels: Sequence[str],
    result: str,
    which: str,
) -> pd.DataFrame:
    """The row of `base` for each. Labels count only where the parameters leave a doubt."""
    for names in (keys, [*keys, *labels]):
        distinct = base[[*names, result]].drop_duplicates()
        if not names:
            found = rows[names].merge(distinct, how="cross", indicator=True)
        elif distinct.merge(rows[names].drop_duplicates()).duplicated(names).any():
            continue
        else:
            found = rows[names].merge(distinct, how="left", on=names, indicator=True)
        if len(found) == len(rows):
            return found
    raise InputError(
        f"Several rows with {which} differ in {result} and in nothing that the others have, so it "
        "is not clear which to subtract. Keep the columns that tell them apart, or hold one."
    )
