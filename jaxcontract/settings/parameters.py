"""The parameters of a sweep: their names, choices and defaults, and advice on misspellings.

A parameter is a number, such as `w`, or a *word*, such as `risk`. A word is held as its *code*,
which is its position among the parameter's choices. The parameters of demand come from
`demand.catalog`, and are named by their kind and field, as `scheduled_std` is.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from difflib import get_close_matches

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxcontract.demand.catalog import FAMILIES, NoDefault
from jaxcontract.model.terms import (
    FINITE_MENU,
    ITEMS,
    MENU_FIELDS,
    MOST_ITEMS,
    OUTPUTS,
    POLICIES,
    PRICES,
    RISKS,
)
from jaxcontract.system.errors import InputError, suggest
from jaxcontract.system.text import cell

WORDS: Mapping[str, tuple[str, ...]] = {
    "risk": RISKS,
    "policy": (*POLICIES, FINITE_MENU),
    **{f"{kind}_family": tuple(families) for kind, families in FAMILIES.items()},
}
"""The parameters that are words, with their choices. The first choice is the default."""

_DEMAND_PARAMETERS = dict.fromkeys(
    f"{kind}_{field}"
    for kind, families in FAMILIES.items()
    for family in families.values()
    for field in ("family", *family.fields)
)
PARAMETERS = (*PRICES, "risk", "policy", *_DEMAND_PARAMETERS)
"""The parameters that every sweep has, in the order of the result columns."""
WITH_ITEMS = (*PRICES, "risk", "policy", ITEMS, *_DEMAND_PARAMETERS)
"""The parameters of a sweep that uses `finite_menu`. In any other, `items` can only be a label."""
NUMBERS = tuple(name for name in PARAMETERS if name not in WORDS)
"""The numeric parameters that every sweep has."""
BOUNDS = ("scheduled_low", "scheduled_high")
"""The lowest and the highest type. Results hold the values that were used, given or not."""
RESULT_NAMES = ("row", *OUTPUTS, "status", *MENU_FIELDS, "xi")
"""The names that results use, and that a label therefore cannot have."""
SPREADS = ("variance", "var", "spread", "sd", "sigma", "stdev", "stddev", "standard_deviation")
"""The names that users may write for a demand's standard deviation, in place of `std`."""

_IN_SCIPY = ("lognorm", "gamma", "beta", "pareto", "poisson", "uniform")
_SCIPY_ALIASES = {"lognormal": "lognorm", "log_normal": "lognorm", "weibull": "weibull_min"}
_LONGEST_NAME = 200


def words_with(demands: Iterable[str]) -> Mapping[str, tuple[str, ...]]:
    """Extend `WORDS` with the names of the user's own demands, which count as further families."""
    return {
        name: (*own, *demands) if name.endswith("_family") else own for name, own in WORDS.items()
    }


def as_codes(places: ArrayLike, choices: Sized) -> np.ndarray:
    """Convert positions among some `choices` to codes, which take one byte each if they can."""
    return np.asarray(places, np.int8 if len(choices) < 2**7 else np.int32)


def is_finite_menu(policies: ArrayLike) -> NDArray[np.bool_]:
    """Mark which of some codes of `policy` stand for `finite_menu`."""
    return np.asarray(np.equal(policies, WORDS["policy"].index(FINITE_MENU)))


def check_items(values: np.ndarray, is_used: ArrayLike, locate: Callable[[int], str]) -> None:
    """Refuse a value of `items` that is not a whole number from 1 to `MOST_ITEMS`.

    A row may have NaN where `is_used` is False. `locate` gives a row's address for the message.
    """
    is_bad = ~np.isin(values, range(1, MOST_ITEMS + 1)) & (is_used | ~np.isnan(values))
    if is_bad.any():
        row = int(is_bad.argmax())
        raise InputError(
            f"{locate(row)}: finite_menu needs a whole number of items from 1 to {MOST_ITEMS}, "
            f"not {cell(float(values[row])) or 'an empty value'}."
        )


def family_parameter(name: str) -> str:
    """Name the word that picks the family for a parameter of demand, such as `bursty_family`."""
    return f"{name.partition('_')[0]}_family"


def defaults_by_family(name: str) -> dict[str, float | NoDefault | None]:
    """Give the default of a numeric parameter of demand in each family that has the parameter.

    It is None for a bound that the family derives, and `REQUIRED` if the user must give a value.
    For any other parameter, the result is empty.
    """
    kind, _, field = name.partition("_")
    return {
        word: None if field in family.derived_bounds else family.fields[field]
        for word, family in FAMILIES.get(kind, {}).items()
        if field in family.fields
    }


def is_default(name: str, value: object) -> bool:
    """Whether a value is the default of a parameter. For demand, any family's default counts."""
    if name in WORDS:
        return value == WORDS[name][0]
    if defaults := defaults_by_family(name):
        return value is not None and value in defaults.values()
    return value == PRICES.get(name)


def advice_on(name: str, word: object, choices: Sequence[str]) -> str:
    """Say what to do about a `word` that is none of the `choices` of the parameter `name`."""
    if not name.endswith("_family"):
        return suggest(word, choices)
    # A looser match would offer the normal for a lognormal.
    if near := get_close_matches(str(word)[:_LONGEST_NAME], choices, n=1, cutoff=0.83):
        return f"Did you mean {near[0]!r}?"
    in_scipy = word if str(word) in _IN_SCIPY else _SCIPY_ALIASES.get(str(word), "NAME")
    advice = (
        f"Choose from {', '.join(choices[:12])}, or bring any of SciPy's distributions: under "
        f'[demands] in a sweep file, as mine = {{ scipy = "{in_scipy}", ... }}, or as '
        "demands= in Python. Only the commands sweep and evaluate read a sweep file."
    )
    if name == "bursty_family" and word in ("gamma", "erlang", "exponential"):
        as_chi_square = "chi_square with bursty_df = 2a and bursty_scale = t/2"
        return f"A gamma of shape a and scale t is {as_chi_square}. {advice}"
    return advice


def nearest_parameter(name: str) -> str | None:
    """Find the parameter that a normalised name was probably meant to be, or return None.

    A table's column with such a name is refused, since as a label it would have no effect. So the
    match must be close, or ordinary labels would be refused too.
    """
    # Drop a unit in brackets, the ".1" that pandas adds to a repeated header, and punctuation.
    bare = re.sub(r"[(\[].*|\.\d+$|[^\w(\[]", "", name).strip("_")
    kind, _, field = bare.partition("_")
    if kind in FAMILIES and field in SPREADS:
        return f"{kind}_std"
    for parameter in PARAMETERS:
        repeats_its_letter = len(parameter) == 1 and set(bare) == {parameter}
        lacks_its_kind = bare in ("mean", "std", "df", "scale") and parameter.endswith(f"_{bare}")
        has_its_words = sorted(bare.split("_")) == sorted(parameter.split("_"))
        if repeats_its_letter or lacks_its_kind or has_its_words:
            return parameter
    is_of_demand = kind in FAMILIES and bool(field)
    for near in get_close_matches(bare, PARAMETERS, n=1, cutoff=0 if is_of_demand else 0.74):
        has_its_letters = sorted(bare) == sorted(near)
        if is_of_demand or has_its_letters or get_close_matches(bare, [near], cutoff=0.8):
            return near
    return None
