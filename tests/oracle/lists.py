"""What a price list earns when every type chooses freely, by bisection and SciPy's quadrature."""

from itertools import pairwise

import numpy as np

from tests.oracle.market import Market

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def types_with_tail(market, probabilities):
    """The types above which these probabilities lie."""
    low, high = (np.full(len(probabilities), each) for each in (market.low, market.high))
    for _ in range(50):
        middle = (low + high) / 2
        is_above = market.scheduled.sf(middle) < probabilities
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return high


def free_choice(setting, reservation, fee):
    """The database's and the device's profit, and each item's share."""
    market, reservation, fee = Market(setting), np.array(reservation, float), np.array(fee, float)

    def profits(xi):
        network, value = market.profits(xi[..., None], reservation - xi[..., None])
        return network, value - fee

    def size_taken(xi):
        kept = profits(xi)[1]
        enough = np.maximum(kept.max(-1, keepdims=True), market.min_profit)
        slack = 1e-13 * (market.r * reservation + np.abs(fee))
        return np.where(kept + slack >= enough, reservation, -1).max(-1)

    low, high = np.full(len(fee), market.low), np.full(len(fee), market.high)
    for _ in range(70):
        middle = (low + high) / 2
        has_reached = size_taken(middle) >= reservation
        low, high = np.where(has_reached, low, middle), np.where(has_reached, middle, high)

    # Panels crowd round each kink, and follow the quantiles of both demands.
    levels = 1 / (1 + np.exp(np.linspace(-28, 28, 57)))
    width = market.high - market.low
    margins = np.append(market.bursty.isf(levels), [0, *width * 0.3 ** np.arange(25)])
    breaks = [high, types_with_tail(market, levels), (reservation[:, None] - margins).ravel()]
    breaks = np.unique(np.hstack([*breaks, market.low, market.high]).clip(market.low, market.high))
    db, wsd, share = 0.0, 0.0, np.zeros(len(fee))
    for start, end in pairwise(breaks[~np.isnan(breaks)]):
        if (size := size_taken(np.array((start + end) / 2))) >= 0:
            item = np.where(reservation == size, fee, np.inf).argmin()
            xi = start + (end - start) * (_NODES + 1) / 2
            mass = market.scheduled.pdf(xi) * _WEIGHTS * (end - start) / 2
            network, kept = (mass @ each[:, item] for each in profits(xi))
            db, wsd, share[item] = db + network - kept, wsd + kept, share[item] + mass.sum()
    return db, wsd, share
