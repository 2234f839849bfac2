"""The rule of each policy, by the policy's name.

A rule's fields are data, so the policies that share a class of rule also share compiled code.
"""

from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.fixed_reservation import FixedReservation
from jaxcontract.model.policies.rule import Rule
from jaxcontract.model.policies.screening import Screening
from jaxcontract.model.terms import FINITE_MENU, POLICIES, RISKS
from jaxcontract.system.errors import InputError, check_choice


def contract(db_bears_risk: bool) -> Rule:
    """Return the paper's contract, under which the rent grows even at types without a margin."""
    return Screening(db_bears_risk=db_bears_risk, is_cutoff_contract=False)


def cutoff_contract(db_bears_risk: bool) -> Rule:
    """Return the optimal contract, under which types below a cutoff get no margin and no rent."""
    return Screening(db_bears_risk=db_bears_risk, is_cutoff_contract=True)


def centralized(db_bears_risk: bool) -> Rule:
    """Return the rule by which the database and the device reserve as one firm would."""
    return FixedMargin(db_bears_risk=db_bears_risk, is_centralized=True)


def symmetric(db_bears_risk: bool) -> Rule:
    """Return the rule by which the party that bears the risk reserves, knowing the type."""
    return FixedMargin(db_bears_risk=db_bears_risk, is_centralized=False)


def no_sharing(db_bears_risk: bool) -> Rule:
    """Return the rule for a market in which the device keeps its type to itself."""
    # A device that bears the risk chooses K itself, and knows its own type.
    return FixedReservation(db_bears_risk=True) if db_bears_risk else symmetric(False)


def rule_for(policy: str, risk: str) -> Rule:
    """Return the rule for a user's `policy` and `risk`, or raise `InputError` for unknown words."""
    if isinstance(policy, str) and policy == FINITE_MENU:
        raise InputError(
            "finite_menu is a policy of sweeps alone. For a market, call finite_menu(market, "
            "items=3), or run `jaxcontract menu --items 3`."
        )
    check_choice("policy", policy, POLICIES)
    check_choice("risk", risk, RISKS)
    make_rule = globals()[policy]  # this module has a function for each name in `POLICIES`
    return make_rule(db_bears_risk=risk == "db")
