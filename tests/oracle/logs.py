"""Price lists on a log, the plain way: every type, every K that can matter, and no shortcuts."""

import itertools

import numpy as np

from tests.oracle.stored import stored

PRICES = {"r": 1.0, "s": 0.8, "w": 0.5, "c": 0.2, "min_profit": 0.0, "risk": "db"}


def profits(reserved, xi, served, prices):
    """Π and V."""
    r, s, w, c = (prices[name] for name in "rswc")
    subscribed = np.minimum(reserved, xi)
    income = r * subscribed + s * served
    billed = subscribed + served if prices["risk"] == "db" else reserved
    return income - c * reserved, income - w * billed


def expected(reserved, xi, bursts, prices):
    return profits(reserved, xi, serving(bursts)(np.maximum(reserved - xi, 0)), prices)


def serving(bursts):
    """The mean of min(ε, z), as a function of z."""
    if len(bursts) < 50:
        return lambda margins: np.minimum(margins[..., None], bursts).mean(-1)
    ordered = np.sort(bursts)
    sums = np.append(0, ordered.cumsum())

    def served(margins):
        met = ordered.searchsorted(margins)
        return (sums[met] + margins * (len(bursts) - met)) / len(bursts)

    return served


def play(scheduled, bursty, reservation, fee, *, paired, **prices):
    """The database's and the device's mean profit, and each item's share, by free choice."""
    prices, reservation, fee = PRICES | prices, np.asarray(reservation), np.asarray(fee)
    network, value = expected(reservation[None], scheduled[:, None], bursty, prices)
    kept, tie = value - fee, 1e-11 * prices["r"] * reservation.max()
    best = kept.max(1, keepdims=True)
    choice = np.where(kept >= best - tie, reservation, -1).argmax(1)
    accepts, rows = best[:, 0] >= prices["min_profit"] - tie, np.arange(len(scheduled))
    network, value = network[rows, choice], value[rows, choice]
    if paired:
        served = np.minimum(bursty, np.maximum(reservation[choice] - scheduled, 0))
        network, value = profits(reservation[choice], scheduled, served, prices)
    device = (value - fee[choice]) * accepts
    shares = np.bincount(choice, accepts, len(fee)) / len(rows)
    return (network * accepts - device).mean(), device.mean(), shares


def kinks(scheduled, bursty):
    return np.unique(np.append(0, np.add.outer(np.unique(scheduled), np.unique([0, *bursty]))))


def brute_force(scheduled, bursty, items, may_decline, **prices):
    """The best database profit over all cuts and reservations, each list priced and then played."""
    prices, types, best = PRICES | prices, np.unique(scheduled), 0 if may_decline else -np.inf
    for count in range(1, items + 1):
        for lowest in map(np.array, itertools.combinations(types, count)):
            if lowest[0] > types[0] and not may_decline:
                continue
            for sizes in map(np.array, itertools.combinations(kinks(scheduled, bursty), count)):
                own = expected(sizes, lowest, bursty, prices)[1]
                below = expected(sizes[:-1], lowest[1:], bursty, prices)[1]
                fee = np.cumsum(own - np.append(prices["min_profit"], below))
                best = max(best, play(scheduled, bursty, sizes, fee, paired=False, **prices)[0])
    return best


@stored
def exact(scheduled, bursty, items, may_decline, reservations=None, **prices):
    """The best profit for each count up to `items`, by dynamic programming over the types."""
    prices = PRICES | prices
    types, counts = np.unique(scheduled, return_counts=True)
    shares = counts / counts.sum()
    above = 1 - shares.cumsum()
    reserved = kinks(scheduled, bursty) if reservations is None else reservations
    best = np.full((items, len(reserved)), -np.inf)
    served = serving(bursty)

    def for_type(xi):
        return profits(reserved, xi, served(np.maximum(reserved - xi, 0)), prices)

    network, value = for_type(types[0])
    for at in range(len(types)):
        higher = for_type(types[min(at + 1, len(types) - 1)])
        np.maximum(best[1:], np.maximum.accumulate(best[:-1], axis=1), out=best[1:])
        if at == 0 or may_decline:
            np.maximum(best, -prices["min_profit"] * (above[at] + shares[at]), out=best)
        best += shares[at] * network - above[at] * (higher[1] - value)
        network, value = higher
    return np.maximum(best.max(axis=1), 0 if may_decline else -np.inf)


def random_log(random, rows):
    """Whole numbers, in a shape that no family has: modes, gaps, zeros, spikes and long tails."""

    def column(size):
        modes = random.integers(1, 4)
        own = random.integers(modes, size=rows)
        centres, spreads = random.uniform(0, size, modes), random.uniform(0, size / 4, modes)
        shapes = [
            lambda: random.normal(centres[own], spreads[own]),
            lambda: centres[own] + random.uniform(0, 1, rows) * spreads[own],
            lambda: random.lognormal(np.log(size / 10), random.uniform(0.3, 1.2), rows),
            lambda: np.where(
                random.random(rows) < 0.3, centres[0], random.gamma(2, size / 5, rows)
            ),
        ]
        values = shapes[random.integers(len(shapes))]().clip(0, 4 * size).round()
        values[:2] = values[0], values[0] + 1  # never constant
        return values

    return column(10 ** random.uniform(1, 3.2)), column(10 ** random.uniform(0.5, 3))


def random_prices(random):
    c, w, s = np.sort(random.uniform(0.02, 1, 3))
    least = random.choice([0, random.uniform(0, 8)])
    return {
        "s": s,
        "w": w,
        "c": c,
        "min_profit": least,
        "risk": random.choice(["db", "wsd"]).item(),
    }
