"""Write simulated_log.csv: a year of daily demand at two made-up sites. None of it was measured."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

DAYS = pd.date_range("2025-01-01", "2025-12-31")
SITES = {"campus": (120, 30, 6, 8.0), "harbour": (45, 18, 12, 3.5)}
"""The mean and std of subscribers, and the df and scale of visitors."""
MEMORY = 0.5
"""The correlation of one day with the next."""


def shares(random: np.random.Generator) -> np.ndarray:
    """Uniform on (0, 1), and alike on neighbouring days."""
    noise = random.normal(size=len(DAYS)) * np.sqrt(1 - MEMORY**2)
    return stats.norm.cdf(signal.lfilter([1], [1, -MEMORY], noise))


if __name__ == "__main__":
    random, tables = np.random.default_rng(0), []
    for site, (mean, std, df, scale) in SITES.items():
        subscribers = stats.truncnorm.ppf(shares(random), -mean / std, np.inf, mean, std)
        visitors = stats.chi2.ppf(shares(random), df, scale=scale)
        demand = pd.DataFrame({"subscribers": subscribers, "visitors": visitors}).round()
        tables.append(pd.DataFrame({"day": DAYS, "site": site}).join(demand.astype(int)))
    log = pd.concat(tables).sort_values(["day", "site"])
    log.to_csv(Path(__file__).with_name("simulated_log.csv"), index=False)
