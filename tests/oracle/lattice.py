"""The best contract for SciPy's distributions, by dynamic programming over one whole fine lattice.

Types and reservations share the lattice. The database's profit has an error of second order in its
step, and the other profits one of first order.
"""

import numba
import numpy as np
from scipy import stats


def tail_of(distribution):
    return getattr(distribution, "sf", None) or distribution.ccdf


def best_profits(scheduled, low, high, bursty, *, r, s, w, c, risk, policy, steps=16_000):
    """The database's, the device's and the network's profit, and r·K°."""
    top = float((getattr(bursty, "isf", None) or bursty.iccdf)(c / s).clip(0))
    step = (high - low + top) / steps
    if hasattr(bursty, "pmf") and hasattr(bursty, "dist"):  # margins must be able to hit its atoms
        step = 1 / np.ceil(1 / step)
    types = low + step * np.arange(np.ceil((high - low) / step) + 1)
    margins = step * np.arange(len(types) + int(top / step) + 2)
    edges = np.append(types - step / 2, types[-1] + step / 2).clip(low, high)

    def above(x):
        tail = tail_of(scheduled)
        return (tail(x) - tail(high)) / (tail(low) - tail(high))

    masses = -np.diff(above(edges))
    rent_weights = above((edges[1:] + edges[:-1]) / 2) * np.diff(edges)
    served = np.append(0, np.cumsum(tail_of(bursty)(margins[1:] - step / 2) * step))
    rates = r - s + (s - w * (risk == "db")) * (1 - tail_of(bursty)(np.abs(margins - 1e-7 * step)))
    is_paper = policy == "contract"
    network, device = _best_path(masses, rent_weights, served, rates, low, step, r, s, c, is_paper)
    return network - device, device, network, r * (high + top)


@numba.njit
def _best_path(masses, rent_weights, served, rates, low, step, r, s, c, is_paper):
    profit, rent = np.zeros(len(served)), np.zeros(len(served))
    for j in range(len(masses)):
        best, best_rent = -np.inf, 0.0
        for k in range(len(served)):
            if profit[k] > best:
                best, best_rent = profit[k], rent[k]
            network = (
                r * (low + step * min(j, k)) + s * served[max(k - j, 0)] - c * (low + step * k)
            )
            owed = rent_weights[j] * rates[k - j] if k > j or (is_paper and k == j) else 0.0
            profit[k] = -np.inf if is_paper and k < j else best + masses[j] * network - owed
            rent[k] = best_rent + owed
    return profit.max() + rent[profit.argmax()], rent[profit.argmax()]


def random_market(random):
    """Prices, a policy, and a pair of distributions with peaks, gaps, atoms or long tails."""

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def peaks(size):
        count = random.integers(2, 5)
        parts = [
            stats.Normal(mu=size * random.uniform(0.3, 2), sigma=size * between(0.02, 0.3))
            for _ in range(count)
        ]
        return stats.Mixture(parts, weights=random.dirichlet(np.ones(count)))

    def histogram(size):
        heights = random.random(8) * (random.random(8) < 0.7) + np.isin(range(8), (0, 7)) * 0.1
        return stats.rv_histogram((heights, size * np.linspace(0.2, 2, 9)), density=True)

    shapes = [
        lambda size: stats.gamma(between(0.5, 20), scale=size / 6),
        lambda size: stats.lognorm(between(0.15, 1), scale=size),
        lambda size: stats.weibull_min(between(0.7, 5), scale=size),
        lambda size: stats.beta(between(0.5, 5), between(0.5, 5), size * random.random(), size),
        lambda size: stats.uniform(size * random.random(), size),
        lambda size: stats.triang(random.random(), 0, 2 * size),
        lambda size: stats.pareto(between(2, 6), scale=size),
        lambda size: stats.logistic(size, size * between(0.05, 0.5)),
        peaks,
        peaks,
        histogram,
    ]
    counts = [lambda size: stats.poisson(size / 2), lambda size: stats.nbinom(2, 2 / (2 + size))]
    scheduled = shapes[random.integers(len(shapes))](30)
    bursty = (shapes + counts)[random.integers(len(shapes + counts))](between(4, 90))
    s = random.uniform(0.5, 1) if random.random() < 0.85 else 1.0
    c = s * random.uniform(0.05, 0.7)
    prices = {"r": 1.0, "s": s, "w": c + (s - c) * random.uniform(0.05, 0.95), "c": c}
    words = {
        "risk": random.choice(["db", "wsd"]),
        "policy": random.choice(["contract", "cutoff_contract"]),
    }
    return scheduled, bursty, prices, {name: str(each) for name, each in words.items()}
