"""The parameters of a sweep, and their defaults. Imports no JAX."""

import re
from collections.abc import Mapping
from difflib import get_close_matches

from jaxcontract.demand.catalog import FAMILIES, NoDefault
from jaxcontract.model.terms import MENUS, OUTPUTS, POLICIES, PRICES, RISKS

WORDS: Mapping[str, tuple[str, ...]] = {
    "risk": RISKS,
    "policy": POLICIES,
    **{f"{kind}_family": tuple(families) for kind, families in FAMILIES.items()},
}
"""The parameters that are words, with their choices. The first choice is the default."""

PARAMETERS = (
    *PRICES,
    "risk",
    "policy",
    *(
        name
        for kind, families in FAMILIES.items()
        for name in (
            f"{kind}_family",
            *dict.fromkeys(
                f"{kind}_{field}" for each in families.values() for field in each.fields
            ),
        )
    ),
)
"""In the order of result columns."""

NUMBERS = tuple(name for name in PARAMETERS if name not in WORDS)
BOUNDS = ("scheduled_low", "scheduled_high")
RESULT_NAMES = ("row", *OUTPUTS, "status", *MENUS, "xi")
"""Names that results use, and a label therefore cannot."""


def nearest_parameter(name: str) -> str | None:
    """The parameter that a normalised name was probably meant to be, if any."""
    # A unit in brackets, a number that pandas adds to a repeated header, or stray punctuation.
    bare = re.sub(r"[(\[].*|\.\d+$|[^\w(\[]", "", name).strip("_")
    for parameter in PARAMETERS:
        is_stutter = len(parameter) == 1 and set(bare) == {parameter}
        is_field = bare in ("mean", "std", "df", "scale") and parameter.endswith(f"_{bare}")
        if is_stutter or is_field or sorted(bare.split("_")) == sorted(parameter.split("_")):
            return parameter
    is_demand = bare.startswith(tuple(f"{kind}_" for kind in FAMILIES))
    for near in get_close_matches(bare, PARAMETERS, n=1, cutoff=0 if is_demand else 0.74):
        is_shuffled = sorted(bare) == sorted(near)
        if is_demand or is_shuffled or get_close_matches(bare, [near], cutoff=0.8):
            return near
    return None


def defaults_by_family(name: str) -> tuple[str, Mapping[str, float | NoDefault]] | None:
    """For a demand parameter: the word that picks the family, and the default in each user."""
    kind, _, field = name.partition("_")
    if kind not in FAMILIES or name in WORDS:
        return None
    families = FAMILIES[kind].items()
    return f"{kind}_family", {
        word: each.fields[field] for word, each in families if field in each.fields
    }
