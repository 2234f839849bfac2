"""Whether speed costs anything: sweeps against the general solver alone, on 200,000 settings."""

import numpy as np

from benchmarks.timing import report
from jaxcontract.jobs.bench import workload
from jaxcontract.settings.options import Options
from tests.agreement import Agreement, compare, wide_contracts

_PIECES, _ROWS = 10, 10_000


def run() -> None:
    print("The worst gap to the general solver, as a share of the tolerance")
    for name, draw in (
        ("workload", lambda seed: workload(_ROWS, seed, mixed=True)),
        ("wide", lambda seed: wide_contracts(_ROWS, seed)),
    ):
        for menus in (False, True):
            pieces = [compare(draw(seed), Options(menus=menus)) for seed in range(_PIECES)]
            found = Agreement(*map(np.concatenate, zip(*pieces, strict=True)))
            detail = (
                f"{found.is_marched.mean():.2%} marched, {found.is_ok.sum():,} ok "
                f"against {found.was_ok.sum():,}"
            )
            report(f"{name}, {'menus' if menus else 'profits'}", found.gap.max(), detail)
            assert found.gap.max() <= 1 and found.is_ok[found.was_ok].all()
