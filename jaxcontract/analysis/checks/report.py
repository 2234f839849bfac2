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
"""The share of the network's profit by which no wrong profit passes, unless the report says so."""


def verdict(checked: int, skipped: int, failed: int) -> str:
    """One or two sentences on the outcome."""
    if not checked:
        reason = f"none of the {skipped:,} has status ok" if skipped else "there are none"
        return f"No row was checked, because {reason}. Nothing is verified."
    outcome = f"{failed or checked:,} of {checked:,} {'failed' if failed else 'passed'}"
    return f"Rows checked: {outcome}." + f" Skipped as not ok: {skipped:,}." * bool(skipped)


def describe(
    worst: Mapping[str, float], checked: int, skipped: int, failed: int, widened: int, widest: float
) -> str:
    """The verdict above a table of each check's worst figure.

    In `widened` rows the allowance for profits is above the usual one, and at most `widest`.
    """
    lines = [verdict(checked, skipped, failed)]
    if checked:
        lines.append(f"{'check':<25}{'worst':>9}  (a share of what the tolerances allow)")
        lines += [
            f"{name:<25}{figure:>9.2g}{'  FAILED' * (figure > 1)}" for name, figure in worst.items()
        ]
    if widened:
        share = f"up to {widest:.3%} of the network's" if widest < 1 else "any amount"
        lines.append(
            f"In {widened:,} of these rows the allowance is wider than {USUAL_ALLOWANCE:.1%}: a "
            f"profit may be off by {share} and pass. That comes from a menu with few types, a "
            "price list whose items were not kept, demand of your own, "
            "or tolerances that are large beside the profit, "
            "as in float32."
        )
    return "\n".join(lines)
