"""The names of the checks, and their outcome in words. Imports no JAX."""

from collections.abc import Mapping

CHECKS = {
    "finite": "the setting is valid and no answer is NaN or infinite",
    "types": "the types are evenly spaced between the bounds, or a list's items share them out",
    "accounting": "the two parties' profits add up to the network's",
    "earnings": "the profits, and a price list's shares, are what the menu's items come to",
    "mean_reservation": "the mean reservation is what the menu's items come to",
    "cutoff": "a contract's margins begin at its cutoff, and another policy has none",
    "upper_bound": "a price list's bound is the cutoff contract's profit, and its share is right",
    "prices": "the prices that a list carries are the market's",
    "near_best": "no rival on a grid earns more, beyond 0.1% for a price list",
    "item_count": "a price list has no more items than it may",
    "first_order": "the objective's slope changes sign within the tolerance of K",
    "second_order": "the objective is concave at K",
    "global_maximum": "no other margin does better, on either side of a jump",
    "incentive_compatibility": "no type gains by taking another type's item",
    "individual_rationality": "each type keeps min_profit, and the lowest exactly that",
    "monotonicity": "K, and under a contract the device's profit, never fall with the type",
    "no_fee": "a policy other than a contract charges no fee",
    "solved_again": "solving the row again gives the stored answers",
}
"""What each check asks, in the order of reports."""

USUAL_ALLOWANCE = 1e-3
"""A profit that is off by this share of the network's profit fails, unless the report warns that
the allowance was wider."""


def describe(
    worst: Mapping[str, float], checked: int, skipped: int, failed: int, widened: int, widest: float
) -> str:
    """The report of a verification: a verdict above a table of each check's worst figure.

    Args:
        worst: Each check's worst figure, in the order of the table.
        checked: The number of rows checked.
        skipped: The number of rows skipped because their status is not `ok`.
        failed: The number of rows that fail a check.
        widened: The number of rows whose allowance for profits is above `USUAL_ALLOWANCE`.
        widest: The greatest allowance of any row, as a share of the network's profit.
    """
    lines = [_verdict(checked, skipped, failed)]
    if checked:
        lines.append(f"{'check':<25}{'worst':>9}  (a share of what the tolerances allow)")
        for name, figure in worst.items():
            mark = "  FAILED" if figure > 1 else ""
            lines.append(f"{name:<25}{figure:>9.2g}{mark}")
    if widened:
        share = f"up to {widest:.3%} of the network's" if widest < 1 else "any amount"
        lines.append(
            f"In {widened:,} of these rows the allowance is wider than {USUAL_ALLOWANCE:.1%}: a "
            f"profit may be off by {share} and pass. That comes from a menu with few types, a "
            "price list whose items were not kept, demand of your own, or tolerances that are "
            "large beside the profit, as in float32."
        )
    return "\n".join(lines)


def _verdict(checked: int, skipped: int, failed: int) -> str:
    """One or two sentences on how many rows passed, failed and were skipped."""
    if not checked:
        reason = f"none of the {skipped:,} has status ok" if skipped else "there are none"
        return f"No row was checked, because {reason}. Nothing is verified."
    outcome = (
        f"{failed:,} of {checked:,} failed" if failed else f"{checked:,} of {checked:,} passed"
    )
    remark = f" Skipped as not ok: {skipped:,}." if skipped else ""
    return f"Rows checked: {outcome}.{remark}"
