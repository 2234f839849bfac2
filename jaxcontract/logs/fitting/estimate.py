"""Maximum likelihood for one family and one demand.

Logged demand is rounded, and is often 0, where a density may be zero or infinite. So each value
counts as an interval as wide as the log's resolution, and the log-likelihood is

    rows · Σᵢ shareᵢ · log Prob(startᵢ < demand ≤ endᵢ).

Neighbouring values are merged into at most 512 intervals, so a long log takes no longer than a
short one. L-BFGS-B maximises the sum over the family's bounded coordinates. Probabilities are kept
as logarithms, so that a far outlier has a likelihood too.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import Bounds, minimize

from jaxcontract.logs.tally import Floats, Tally

_MOST_INTERVALS = 512
"""Merging neighbours into this many intervals costs an estimate under 0.1% of its precision."""
_NARROW = 1e-3
"""Where an interval holds less than this share of its tail, its density is the more accurate."""
_DIMENSIONLESS = ("df",)
"""The parameters that do not scale with the unit of demand."""
_DIFFERENCE_STEP = 1e-5
"""The step of the central differences, in a family's coordinates."""
_TOLERANCES = {"ftol": 1e-13, "gtol": 1e-6}
"""L-BFGS-B stops once the relative gain or the gradient is below its tolerance."""


class Intervals(NamedTuple):
    """Observed demand as intervals, in units of its standard deviation.

    An interval reaches half a step of the resolution to either side of a value, or of a run of
    merged values, but not below 0. The unit keeps a fit from depending on the log's own unit.
    """

    start: Floats
    """The lower end of each interval, in rising order."""
    end: Floats
    """The upper end of each interval."""
    share: Floats
    """The share of the rows that lie in each interval."""
    resolution: float
    """The step to which the values were rounded."""
    mean: float
    """The mean demand."""
    unit: float
    """The standard deviation of the demand, in the log's own unit."""

    @classmethod
    def of(cls, tally: Tally, resolution: float) -> "Intervals":
        """The intervals of a demand with at least two values, rounded to this `resolution`."""
        # The first and the last value are never merged, since a family's bounds depend on them.
        run_starts = np.union1d(tally.landmarks(_MOST_INTERVALS), [1])
        run_stops = np.append(run_starts[1:], len(tally))
        lowest, highest = tally.values[run_starts], tally.values[run_stops - 1]
        share = (tally.below[run_stops] - tally.below[run_starts]) / tally.rows
        middle = (lowest + highest) / 2
        mean = share @ middle
        unit = highest[-1] * np.sqrt(share @ ((middle - mean) / highest[-1]) ** 2)
        # Without the second term, the interval of a far outlier would round to a point.
        half_width = np.maximum(resolution / 2, 1e-10 * highest)
        start = np.maximum(lowest - half_width, 0)
        end = highest + half_width
        return cls(start / unit, end / unit, share, resolution / unit, mean / unit, unit)


class UncutDensity(Protocol):
    """A density before it is cut at any bounds. Its fields may be columns, for several at once.

    A density that is always cut at bounds need not integrate to 1.
    """

    @property
    def centre(self) -> Floats:
        """The point above which the upper tail is more accurate than the lower."""

    def log_pdf(self, x: Floats) -> Floats:
        """The logarithm of the density at x."""

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats:
        """The logarithm of the mass above x where `is_upper`, and of the mass below x elsewhere.

        Only differences of tails are used, so a density with one finite tail always gives that.
        """


class FamilyMember(NamedTuple):
    """One distribution of a family, or a column of them, in the unit of the `Intervals`."""

    density: UncutDensity
    """The density before it is cut."""
    parameters: dict[str, Floats]
    """The parameters under their names in settings. If they include `low` and `high`, the density
    is conditioned on lying between those."""
    is_censored: bool = False
    """Whether the mass of the density below 0 is an atom at 0."""

    def log_probability(self, start: Floats, end: Floats) -> Floats:
        """The log-probability of each interval. One that starts at 0 includes any atom there."""
        with np.errstate(all="ignore"):
            if "low" not in self.parameters:
                start = np.where(start > 0, start, -np.inf if self.is_censored else 0)
                return _log_mass(self.density, start, end)
            # One more interval, from bound to bound, gives the mass by which to divide.
            low, high = self.parameters["low"], self.parameters["high"]
            start = np.append(start, 0).clip(low, high)
            end = np.append(end, np.inf).clip(low, high)
            log_masses = _log_mass(self.density, start, end)
            return log_masses[..., :-1] - log_masses[..., -1:]

    def cdf(self, x: Floats) -> Floats:
        """The probability that demand is at most x."""
        return np.exp(self.log_probability(np.zeros_like(x), x))


def _log_mass(density: UncutDensity, start: Floats, end: Floats) -> Floats:
    """The logarithm of a density's integral over each interval, however narrow or far out."""
    is_upper = start > density.centre
    at_start, at_end = density.log_tail(start, is_upper), density.log_tail(end, is_upper)
    log_ratio = np.abs(at_start - at_end)
    by_tails = np.maximum(at_start, at_end) + np.log(-np.expm1(-log_ratio))
    by_midpoint = density.log_pdf((start + end) / 2) + np.log(end - start)
    # Where both tails underflow, the ratio is NaN and the midpoint rule is chosen too.
    return np.where(log_ratio > _NARROW, by_tails, by_midpoint)


class Coordinate(NamedTuple):
    """One variable of the optimiser: its first value and its bounds."""

    start: float
    least: float
    most: float


class Parametrisation(NamedTuple):
    """A demand family in the coordinates in which it is fitted."""

    coordinates: Callable[[Intervals], Sequence[Coordinate]]
    """Gives the coordinates that suit some observed intervals, one for each free parameter."""
    member: Callable[..., FamilyMember]
    """Gives the distribution from the intervals and a value, or a column, of each coordinate."""


class Estimate(NamedTuple):
    """The member of one family that fits a demand best, and how well it fits."""

    member: FamilyMember
    """The fitted distribution, in multiples of `unit`."""
    unit: float
    """The standard deviation of the observed demand, in the log's own unit."""
    parameters: dict[str, float]
    """The parameters in the log's own unit, with bounds that contain every value."""
    log_likelihood: float
    """The log-probability of all the observed values, as they were rounded."""
    bic: float
    """The Bayesian information criterion, k·log(rows) − 2·log_likelihood for k free parameters."""
    gap: float
    """The largest distance between the fitted and the observed cdf."""

    def cdf(self, x: Floats) -> Floats:
        """The fitted probability that demand is at most x, in the log's own unit."""
        return self.member.cdf(x / self.unit)

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the fitted demand, from its cdf on a fine grid."""
        grid = self.unit * np.append(0, np.geomspace(1e-9, 1e9, 181))
        low = self.parameters.get("low", 0.0)
        high = self.parameters.get("high", grid[-1])
        for _ in range(3):  # each round closes in on where the probability lies
            grid = np.unique(grid.clip(low, high))
            cdf = self.cdf(grid)
            low = grid[max((cdf <= 1e-10).sum() - 1, 0)]
            high = grid[min((cdf < 1 - 1e-10).sum(), len(grid) - 1)]
            grid = np.linspace(low, high, 181)
        edges = low + (high - low) * np.linspace(0, 1, 1025) ** 2
        masses = np.diff(self.cdf(edges[1:]), prepend=0)
        middles = (edges[1:] + edges[:-1]) / 2
        mean = masses @ middles
        return float(mean), math.sqrt(masses @ (middles - mean) ** 2)


def estimate(family: Parametrisation, data: Intervals, tally: Tally) -> Estimate:
    """Fit a family to the intervals `data`, which were made from this `tally`."""
    start, least, most = np.transpose(family.coordinates(data))
    size = len(start)
    moves = _DIFFERENCE_STEP * np.vstack([np.eye(size), -np.eye(size)])
    forward, backward = slice(1, 1 + size), slice(1 + size, None)

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        """The negative log-likelihood of the mean row, and its central differences."""
        # One evaluation for all points is far cheaper than one for each.
        points = np.vstack([point, (point + moves).clip(least, most)])
        members = family.member(data, *points.T[..., None])
        losses = -members.log_probability(data.start, data.end) @ data.share
        distances = (points[forward] - points[backward]).diagonal()
        return losses[0], (losses[forward] - losses[backward]) / distances

    limits = Bounds(least, most)
    optimum = minimize(
        loss_and_gradient, start, method="L-BFGS-B", jac=True, bounds=limits, options=_TOLERANCES
    )
    member = family.member(data, *optimum.x)
    parameters = {
        name: float(value if name in _DIMENSIONLESS else value * data.unit)
        for name, value in member.parameters.items()
    }
    # A bound is estimated anywhere within the outermost interval, or rounding would bias the other
    # parameters. The bounds that are reported must still contain every value.
    if "low" in parameters:
        parameters["low"] = min(parameters["low"], float(tally.values[0]))
        parameters["high"] = max(parameters["high"], float(tally.values[-1]))

    # A value in a merged run has only its own step's share of the run's probability.
    steps = np.maximum((data.end - data.start) / data.resolution, 1)
    log_likelihood = float(-tally.rows * (optimum.fun + data.share @ np.log(steps)))
    bic = size * math.log(tally.rows) - 2 * log_likelihood
    return Estimate(member, data.unit, parameters, log_likelihood, bic, _cdf_gap(member, data))


def _cdf_gap(member: FamilyMember, data: Intervals) -> float:
    """The largest distance between a fitted and the observed cdf, at the ends of the intervals."""
    observed = np.cumsum(data.share)
    at_ends = member.cdf(data.end) - observed
    at_starts = member.cdf(data.start[1:]) - observed[:-1]
    return float(np.abs(np.append(at_ends, at_starts)).max())
