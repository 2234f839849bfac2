"""Solutions for `verify`, taken from sweeps so that little has to be compiled."""

import numpy as np
import pandas as pd

import jaxcontract as jc
from jaxcontract.model.terms import OUTPUTS

ROWS = 16  # as many as `audit` checks at once, so that the compiled checks are shared


def solved(policy="contract", risk="db", types=257, **setting):
    """A market and its solution, with the same setting in every row."""
    table = pd.DataFrame([{"r": 1.0, **setting, "policy": policy, "risk": risk}] * ROWS)
    results = jc.sweep(table, menus=True, types=types)
    totals = {name: column.to_numpy() for name, column in results.to_pandas(OUTPUTS).items()}
    status = np.zeros(ROWS, np.int8)
    return jc.Market.from_table(table), jc.Solution(
        **results.menus()._asdict(), **totals, status=status, risk=risk, policy=policy
    )


def failures(market, solution):
    found = jc.verify(market, solution)
    assert bool(found.ok) == (max(found.worst.values()) <= 1)
    return {name for name, figure in found.worst.items() if figure > 1}


def with_one_risk_a_pair(table, risks):
    """An audit's time goes with its kinds of row, so pairs of families take the risks in turn."""
    pairs = table.groupby(["scheduled_family", "bursty_family"]).ngroup()
    return table.assign(risk=np.take(risks, pairs % 2))
