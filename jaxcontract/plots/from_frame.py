"""A DataFrame of results, which may have lost rows and columns, or gained some."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.model.terms import FINITE_MENU, ITEMS, MENUS, OUTPUTS
from jaxcontract.plots.selection import Selection, without_doubtful
from jaxcontract.settings.parameters import BOUNDS, PARAMETERS, WORDS
from jaxcontract.system.errors import InputError


def select_from_frame(frame: pd.DataFrame) -> Selection:
    """A numeric column that stands after the results, such as a ratio of two, is a result too."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    table = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    table = table.drop(columns=[name for name in MENUS if name in table]).rename(columns=str)
    answers = [name for name in OUTPUTS if name in table]
    if not answers or table.empty or table.columns.has_duplicates:
        raise InputError(
            "To be drawn, a DataFrame needs rows, a result such as db_profit, and no two columns "
            "with one name. If it holds settings, draw jc.sweep of it."
        )
    has_items = ITEMS in table and FINITE_MENU in set(table.get("policy", [FINITE_MENU]))
    parameters = [name for name in table if name in PARAMETERS or (name == ITEMS and has_items)]
    others = [name for name in table if name not in (*parameters, *answers, "row", "status")]
    later = table.columns[table.columns.get_loc(answers[0]) :]
    added = [name for name in others if name in later and table[name].dtype.kind == "f"]
    labels = [name for name in others if name not in added]
    times = {name: table[name] for name in labels if table[name].dtype.kind in "mM"}

    for name in (*parameters, *labels, *answers):
        is_number = name not in WORDS and table[name].dtype.kind in "fiu"
        if not (is_number and isinstance(table[name].dtype, np.dtype)):
            kept = table[name].astype(float if is_number else str)
            table[name] = kept.where(table[name].notna())
    table = pd.DataFrame({"row": table.index, "status": "ok"}).assign(**table)
    given = [name for name in parameters if not (name in BOUNDS and _is_derived(table, name))]
    return Selection(
        table=without_doubtful(table, answers),
        times=times,
        given=given,
        swept=[*given, *labels],
        labels=labels,
        values=[*answers, *added],
    )


def _is_derived(table: pd.DataFrame, bound: str) -> bool:
    """Whether a bound has its default in every row. A DataFrame keeps no record of that."""
    from jaxcontract.engine.compiler import own_settings

    own = bound.removeprefix("scheduled_")
    words = table.get("scheduled_family", pd.Series(WORDS["scheduled_family"][0], table.index))
    for word, rows in table.groupby(words):
        family = FAMILIES["scheduled"].get(word)
        if family is None or own not in family.derived_bounds:
            return False
        fields: dict[str, Any] = {
            name: np.asarray(rows.get(f"scheduled_{name}", np.nan), float) for name in family.fields
        }
        with own_settings():
            usual = np.asarray(family.default_bound(own, fields))
        if not np.allclose(rows[bound], usual, rtol=1e-9, atol=0, equal_nan=True):
            return False
    return True
