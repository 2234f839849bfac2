"""What pictures call columns and their values, for a reader who does not know our names."""

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.model.terms import OUTPUTS
from jaxcontract.settings.parameters import NUMBERS, PARAMETERS, WORDS
from jaxcontract.system.text import brief

RISK_WORDS = {"db": "database bears the risk", "wsd": "device bears the risk"}

_QUANTITIES = {
    "r": "Subscriber price",
    "s": "Random-user price",
    "w": "Wholesale price",
    "c": "Reservation cost",
    "min_profit": "Device's least profit",
    "risk": "Who bears the risk",
    "policy": "Policy",
    "db_profit": "Database profit",
    "wsd_profit": "Device profit",
    "network_profit": "Network profit",
    "mean_reservation": "Mean reservation",
    "cutoff": "Lowest type with a margin",
    "error_estimate": "Estimated error",
    "xi": "Scheduled demand ξ",
    "reservation": "Reservation K",
    "fee": "Fee P",
}
_FIELDS = {
    "std": "standard deviation",
    "low": "lower bound",
    "high": "upper bound",
    "df": "degrees of freedom",
}


def meaning(column: str) -> str:
    """A label is left as its owner named it."""
    kind, _, field = column.partition("_")
    if kind in FAMILIES and column in PARAMETERS:
        return f"{_FIELDS.get(field, field)} of {kind} demand".capitalize()
    return _QUANTITIES.get(column, column)


def axis_label(column: str) -> str:
    """With the name by which a number is asked for."""
    return f"{meaning(column)} ({column})" if column in (*NUMBERS, *OUTPUTS) else meaning(column)


def value_words(column: str, value: object, digits: int = 10) -> str:
    if column == "risk":
        return RISK_WORDS[str(value)]
    return str(value).replace("_", " ") if column in WORDS else brief(value, digits)


def phrase(column: str, value: object, *, spelt_out: bool = False) -> str:
    """For a legend or a title, such as "wholesale price w = 0.4"."""
    words = value_words(column, value, 6 if spelt_out else 10)
    if spelt_out and column == "risk":
        return f"{words} (risk = {value})"
    if column in NUMBERS:
        return f"{meaning(column).lower()}{f' {column}' * (len(column) == 1)} = {words}"
    if column.endswith("_family") and column in WORDS:
        return f"{words} {column.removesuffix('_family')} demand"
    return words if column in WORDS else f"{column} = {words}"
