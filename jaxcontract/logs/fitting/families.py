"""Each demand family as a likelihood, in coordinates that an optimiser finds easy.

Demand is in standard deviations here. All coordinates are bounded, since a likelihood can rise for
ever: that of a truncated normal does on exponential data, as its mean goes to −∞.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcontract.logs.fitting.intervals import Intervals
from jaxcontract.logs.fitting.laws import Falling, Flat, Gamma, Law, Normal, log_probability
from jaxcontract.logs.tally import Floats


class Member(NamedTuple):
    """One distribution of a family."""

    law: Law
    fields: dict[str, Floats]
    """Its parameters. With `low` and `high`, the law is conditioned on lying between them."""

    def log_probability(self, start: Floats, end: Floats) -> Floats:
        """That of each interval. One that starts at 0 includes any atom there."""
        with np.errstate(all="ignore"):
            if "low" not in self.fields:
                has_atom = isinstance(self.law, Normal)
                start = np.where(start > 0, start, -np.inf if has_atom else 0)
                return log_probability(self.law, start, end)
            low, high = self.fields["low"], self.fields["high"]
            start, end = np.append(start, 0).clip(low, high), np.append(end, np.inf).clip(low, high)
            logs = log_probability(self.law, start, end)
            return logs[..., :-1] - logs[..., -1:]

    def cdf(self, x: Floats) -> Floats:
        return np.exp(self.log_probability(np.zeros_like(x), x))


class Coordinate(NamedTuple):
    start: float
    least: float
    most: float


class Family(NamedTuple):
    coordinates: Callable[[Intervals], Sequence[Coordinate]]
    member: Callable[..., Member]
    """From the intervals and a value, or a column of values, of each coordinate."""


_BOUNDS = [Coordinate(0, 0, 0.999)] * 2
"""How far each bound lies within the outermost interval."""


def _bounds(data: Intervals, lower: Floats, upper: Floats) -> dict[str, Floats]:
    return {
        "low": data.start[0] + lower * (data.end[0] - data.start[0]),
        "high": data.end[-1] - upper * (data.end[-1] - data.start[-1]),
    }


def _truncated_normal(data: Intervals, slope: Floats, bend: Floats, *bounds: Floats) -> Member:
    """The log of the density has this slope and bend at the mean, so its likelihood is concave."""
    mean, std = data.mean + slope / bend, bend**-0.5
    return Member(Normal(mean, std), {"mean": mean, "std": std, **_bounds(data, *bounds)})


def _uniform(data: Intervals, *bounds: Floats) -> Member:
    fields = _bounds(data, *bounds)
    return Member(Flat(fields["low"]), fields)


def _exponential(data: Intervals, rate: Floats, *bounds: Floats) -> Member:
    fields = {"scale": 1 / rate, **_bounds(data, *bounds)}
    return Member(Falling(fields["low"], rate), fields)


def _chi_square(data: Intervals, log_df: Floats, shift: Floats) -> Member:
    """The mean and df are orthogonal. The mean moves in standard deviations, where it is large."""
    df = np.exp(log_df).clip(_LEAST_DF, _MOST_DF)
    mean = data.mean * np.exp(shift / max(data.mean, 1))
    return Member(Gamma(df / 2, mean), {"df": df, "scale": mean / df})


def _chi_square_coordinates(data: Intervals) -> list[Coordinate]:
    least, most = math.log(_LEAST_DF), math.log(_MOST_DF)
    by_moments = min(max(math.log(2 * data.mean**2), least), most)
    return [Coordinate(by_moments, least, most), Coordinate(0, -10, 10)]


def _censored_normal(data: Intervals, shift: Floats, log_std: Floats) -> Member:
    std = np.exp(log_std)
    mean = data.mean + shift * std
    return Member(Normal(mean, std), {"mean": mean, "std": std})


_LEAST_DF, _MOST_DF = 0.1, 1e6
_NORMAL_SHAPE = [Coordinate(0, -1e3, 1e3), Coordinate(1, 1e-4, 1e3)]

FAMILIES: Mapping[str, Mapping[str, Family]] = {
    "scheduled": {
        "normal": Family(lambda data: _NORMAL_SHAPE + _BOUNDS, _truncated_normal),
        "uniform": Family(lambda data: _BOUNDS, _uniform),
        "exponential": Family(lambda data: [Coordinate(1, 1e-4, 1e4), *_BOUNDS], _exponential),
    },
    "bursty": {
        "chi_square": Family(_chi_square_coordinates, _chi_square),
        "normal": Family(
            lambda data: [Coordinate(0, -8, 8), Coordinate(0, -5, 10)], _censored_normal
        ),
    },
}
"""Those that can be fitted. Rayleigh demand is a chi-square."""
