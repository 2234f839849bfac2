"""The names of the checks, and their outcome in words. Imports no JAX."""

from collections.abc import Mapping

CHECKS = {
    "finite": "the setting is valid and no answer is NaN or infinite",
    "types": "the types are evenly spaced between the bounds, or a list's items share them out",
    "accounting": "the two parties' profits add up to the network's",
    "earnings": "a price list's profits and shares are those of its items",
    "near_best": "no list on a finer grid earns 0.1% more",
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


def verdict(checked: int, skipped: int, failed: int) -> str:
    """One or two sentences on the outcome."""
    if not checked:
        reason = f"none of the {skipped:,} has status ok" if skipped else "there are none"
        return f"No row was checked, because {reason}. Nothing is verified."
    outcome = f"{failed or checked:,} of {checked:,} {'failed' if failed else 'passed'}"
    return f"Rows checked: {outcome}." + f" Skipped as not ok: {skipped:,}." * bool(skipped)


def describe(worst: Mapping[str, float], checked: int, skipped: int, failed: int) -> str:
    """The verdict above a table of each check's worst figure."""
    lines = [verdict(checked, skipped, failed)]
    if checked:
        lines.append(f"{'check':<25}{'worst':>9}  (a share of what the tolerances allow)")
        lines += [
            f"{name:<25}{figure:>9.2g}{'  FAILED' * (figure > 1)}" for name, figure in worst.items()
        ]
    return "\n".join(lines)
