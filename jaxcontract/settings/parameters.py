"""The parameters of a sweep, and their defaults. Imports no JAX."""

import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from difflib import get_close_matches

import numpy as np
from numpy.typing import ArrayLike

from jaxcontract.demand.catalog import FAMILIES, NoDefault
from jaxcontract.model.terms import FINITE_MENU, ITEMS, MENUS, OUTPUTS, POLICIES, PRICES, RISKS
from jaxcontract.system.errors import suggest

WORDS: Mapping[str, tuple[str, ...]] = {
    "risk": RISKS,
    "policy": (*POLICIES, FINITE_MENU),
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
"""Those of every sweep, in the order of result columns."""

_AFTER_POLICY = PARAMETERS.index("policy") + 1
WITH_ITEMS = (*PARAMETERS[:_AFTER_POLICY], ITEMS, *PARAMETERS[_AFTER_POLICY:])
"""Those of a sweep that uses `finite_menu`. In any other, `items` can only be a label."""

NUMBERS = tuple(name for name in PARAMETERS if name not in WORDS)
BOUNDS = ("scheduled_low", "scheduled_high")
RESULT_NAMES = ("row", *OUTPUTS, "status", *MENUS, "xi")
"""Names that results use, and a label therefore cannot."""

SPREADS = ("variance", "var", "spread", "sd", "sigma", "stdev", "stddev", "standard_deviation")
"""Words for the width of a demand."""
_SCIPY_NAMES = {"lognormal": "lognorm", "log_normal": "lognorm", "weibull": "weibull_min"}
_SCIPY_NAMES |= {
    each: each for each in ("lognorm", "gamma", "beta", "pareto", "poisson", "uniform")
}
_LONGEST_NAME = 200


def words_with(demands: Iterable[str]) -> Mapping[str, tuple[str, ...]]:
    """`WORDS` for a sweep in which these names of the user's are families too."""
    return {
        name: (*own, *demands) if name.endswith("_family") else own for name, own in WORDS.items()
    }


def as_codes(places: ArrayLike, choices: Sized) -> np.ndarray:
    """Places among some words, in the narrowest type that tells them all apart."""
    return np.asarray(places, np.int8 if len(choices) < 2**7 else np.int32)


def advice_on(name: str, word: object, choices: Sequence[str]) -> str:
    """What to do about a word that is none of its parameter's `choices`."""
    if not name.endswith("_family"):
        return suggest(word, choices)
    # A looser match would offer the normal for a lognormal.
    for near in get_close_matches(str(word)[:_LONGEST_NAME], choices, n=1, cutoff=0.83):
        return f"Did you mean {near!r}?"
    is_gamma = name == "bursty_family" and word in ("gamma", "erlang", "exponential")
    of_scipy = _SCIPY_NAMES.get(str(word), "NAME")
    return (
        "A gamma of shape a and scale t is chi_square with bursty_df = 2a and bursty_scale = t/2. "
        * is_gamma
        + f"Choose from {', '.join(choices[:12])}, or bring any of SciPy's distributions: under "
        f'[demands] in a sweep file, as mine = {{ scipy = "{of_scipy}", ... }}, or as '
        f"demands= in Python."
    )


def nearest_parameter(name: str) -> str | None:
    """The parameter that a normalised name was probably meant to be, if any."""
    # A unit in brackets, a number that pandas adds to a repeated header, or stray punctuation.
    bare = re.sub(r"[(\[].*|\.\d+$|[^\w(\[]", "", name).strip("_")
    kind, _, field = bare.partition("_")
    if kind in FAMILIES and field in SPREADS:
        return f"{kind}_std"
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


def is_default(name: str, value: object) -> bool:
    if name in WORDS:
        return value == WORDS[name][0]
    by_family = defaults_by_family(name)
    return value in by_family[1].values() if by_family else value == PRICES.get(name)


def defaults_by_family(name: str) -> tuple[str, Mapping[str, float | NoDefault]] | None:
    """For a demand parameter: the word that picks the family, and the default in each user."""
    kind, _, field = name.partition("_")
    if kind not in FAMILIES or name in WORDS:
        return None
    families = FAMILIES[kind].items()
    return f"{kind}_family", {
        word: each.fields[field] for word, each in families if field in each.fields
    }
