"""Maximum likelihood for one family and one demand."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from jaxcontract.logs.fitting.families import Family, Member
from jaxcontract.logs.fitting.intervals import Intervals
from jaxcontract.logs.tally import Floats, Tally

_PURE_NUMBERS = ("df",)
_STEP = 1e-5
_TOLERANCES = {"ftol": 1e-13, "gtol": 1e-6}


class Estimate(NamedTuple):
    member: Member
    unit: float
    """Of the member's demand, in the log's own unit."""
    fields: dict[str, float]
    """The parameters in the log's unit, with bounds that contain every value."""
    log_likelihood: float
    bic: float
    """Schwarz's criterion, of which less is better."""
    gap: float
    """The largest distance between the fitted and the observed cdf."""

    def cdf(self, x: Floats) -> Floats:
        return self.member.cdf(x / self.unit)

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the fitted demand, from its cdf on a fine grid."""
        levels = self.unit * np.append(0, np.geomspace(1e-9, 1e9, 181))
        low, high = self.fields.get("low", 0.0), self.fields.get("high", levels[-1])
        for _ in range(3):  # each round closes in on where the probability lies
            cdf = self.cdf(levels := np.unique(levels.clip(low, high)))
            low, high = (
                levels[(cdf <= 1e-10).sum().clip(min=1) - 1],
                levels[min((cdf < 1 - 1e-10).sum(), len(cdf) - 1)],
            )
            levels = np.linspace(low, high, 181)
        edges = low + (high - low) * np.linspace(0, 1, 1025) ** 2
        masses, middles = np.diff(self.cdf(edges[1:]), prepend=0), (edges[1:] + edges[:-1]) / 2
        mean = masses @ middles
        return float(mean), math.sqrt(masses @ (middles - mean) ** 2)


def estimate(family: Family, data: Intervals, tally: Tally) -> Estimate:
    start, least, most = np.transpose(family.coordinates(data))
    moves = _STEP * np.vstack([np.eye(len(start)), -np.eye(len(start))])

    def loss_and_slopes(point: Floats) -> tuple[float, Floats]:
        """By central differences, all in one evaluation, which is far cheaper than one each."""
        points = np.vstack([point, (point + moves).clip(least, most)])
        member = family.member(data, *points.T[..., None])
        losses = -member.log_probability(data.start, data.end) @ data.share
        rises, runs = (np.subtract(*np.split(each[1:], 2)) for each in (losses, points))
        return losses[0], rises / runs.diagonal()

    limits = Bounds(least, most)
    found = minimize(
        loss_and_slopes, start, method="L-BFGS-B", jac=True, bounds=limits, options=_TOLERANCES
    )
    member = family.member(data, *found.x)
    fields = {
        name: float(value if name in _PURE_NUMBERS else value * data.unit)
        for name, value in member.fields.items()
    }
    # A bound is estimated anywhere within the outermost interval, or rounding would bias the rest.
    if "low" in fields:
        fields["low"] = min(fields["low"], float(tally.values[0]))
        fields["high"] = max(fields["high"], float(tally.values[-1]))

    # A value of a merged run has its own step's share of the run's probability.
    steps = np.maximum((data.end - data.start) / data.step, 1)
    log_likelihood = float(-tally.rows * (found.fun + data.share @ np.log(steps)))
    bic = len(start) * math.log(tally.rows) - 2 * log_likelihood
    observed = np.cumsum(data.share)
    gaps = member.cdf(data.end) - observed, member.cdf(data.start[1:]) - observed[:-1]
    gap = float(np.abs(np.concatenate(gaps)).max())
    return Estimate(member, data.unit, fields, log_likelihood, bic, gap)
