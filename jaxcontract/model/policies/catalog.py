"""Each policy as a rule. A rule's fields are data, so policies of one kind share compiled code."""

from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.fixed_reservation import FixedReservation
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.policies.screening import Screening
from jaxcontract.model.terms import FINITE_MENU, POLICIES, RISKS
from jaxcontract.system.errors import InputError, check_choice


def contract(db_bears_risk: bool) -> Rule:
    return Screening(db_bears_risk=db_bears_risk, cuts_off=False)


def cutoff_contract(db_bears_risk: bool) -> Rule:
    return Screening(db_bears_risk=db_bears_risk, cuts_off=True)


def centralized(db_bears_risk: bool) -> Rule:
    return FixedMargin(db_bears_risk=db_bears_risk, is_centralized=True)


def symmetric(db_bears_risk: bool) -> Rule:
    return FixedMargin(db_bears_risk=db_bears_risk, is_centralized=False)


def no_sharing(db_bears_risk: bool) -> Rule:
    # A device that bears the risk chooses K itself, and knows its own type.
    return FixedReservation(db_bears_risk=True) if db_bears_risk else symmetric(False)


def rule_for(policy: str, risk: str) -> Rule:
    """Each name in `POLICIES` is that of a function here."""
    if isinstance(policy, str) and policy == FINITE_MENU:
        raise InputError(
            "finite_menu is a policy of sweeps alone. For a market, call finite_menu(market, "
            "items=3), or run `jaxcontract menu --items 3`."
        )
    check_choice("policy", policy, POLICIES)
    check_choice("risk", risk, RISKS)
    return globals()[policy](risk == "db")
