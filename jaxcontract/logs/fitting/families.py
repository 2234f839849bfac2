"""Each demand family as a likelihood, in coordinates that an optimiser finds easy.

A family needs a density (see `UncutDensity`), a function from its coordinates to a `FamilyMember`,
and an entry in `PARAMETRISATIONS`. Demand is in standard deviations here. All coordinates are
bounded, since a likelihood can rise for ever: a truncated normal's does on exponential data, as its
mean goes to −∞.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcontract.logs.fitting.estimate import Coordinate, FamilyMember, Intervals, Parametrisation
from jaxcontract.logs.tally import Floats

_LEAST_DF, _MOST_DF = 0.1, 1e6
"""The degrees of freedom that the solver accepts for a chi-square."""


class _NormalDensity(NamedTuple):
    """The normal density with the mean `centre` and the standard deviation `std`."""

    centre: Floats
    std: Floats

    def log_pdf(self, x: Floats) -> Floats:
        return -(((x - self.centre) / self.std) ** 2) / 2 - np.log(self.std * math.tau**0.5)

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats:
        return special.log_ndtr(np.where(is_upper, self.centre - x, x - self.centre) / self.std)


class _ExponentialDensity(NamedTuple):
    """The density exp(−rate·(x − centre)) for x ≥ centre. Its tail is always the upper one."""

    centre: Floats
    rate: Floats

    def log_pdf(self, x: Floats) -> Floats:
        return self.rate * (self.centre - x)

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats:
        return self.log_pdf(x) - np.log(self.rate)


class _FlatDensity(NamedTuple):
    """The density 1 for x ≥ centre. Its tail is always the lower one."""

    centre: Floats

    def log_pdf(self, x: Floats) -> Floats:
        return np.zeros_like(x)

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats:
        return np.log(x - self.centre)


class _GammaDensity(NamedTuple):
    """The gamma density with the parameter `shape` and the mean `centre`."""

    shape: Floats
    centre: Floats

    def log_pdf(self, x: Floats) -> Floats:
        # Expanded about the mean, since a large shape would otherwise cancel all digits.
        ratio = x / self.centre
        at_mean = self.shape * (np.log(self.shape) - 1) - special.gammaln(self.shape)
        return at_mean + self.shape * (np.log(ratio) - (ratio - 1)) - np.log(x)

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats:
        shape, scaled = np.broadcast_arrays(self.shape, x * (self.shape / self.centre))
        tails = np.empty(scaled.shape)
        tails[is_upper] = special.gammaincc(shape[is_upper], scaled[is_upper])
        tails[~is_upper] = special.gammainc(shape[~is_upper], scaled[~is_upper])
        return np.log(np.where(tails > 1e-300, tails, 0))


def _bounds(data: Intervals, low_inset: Floats, high_inset: Floats) -> dict[str, Floats]:
    """`low` and `high`, each moved inwards by a share of the width of its outermost interval."""
    return {
        "low": data.start[0] + low_inset * (data.end[0] - data.start[0]),
        "high": data.end[-1] - high_inset * (data.end[-1] - data.start[-1]),
    }


def _truncated_normal(
    data: Intervals, slope: Floats, precision: Floats, *insets: Floats
) -> FamilyMember:
    """The truncated normal whose log-density has this slope at the observed mean.

    The precision is 1/std². These are natural parameters, in which the log-likelihood is concave.
    """
    mean = data.mean + slope / precision
    std = precision**-0.5
    parameters = {"mean": mean, "std": std, **_bounds(data, *insets)}
    return FamilyMember(_NormalDensity(mean, std), parameters)


def _uniform(data: Intervals, *insets: Floats) -> FamilyMember:
    """The uniform distribution between the bounds that the two insets give."""
    parameters = _bounds(data, *insets)
    return FamilyMember(_FlatDensity(parameters["low"]), parameters)


def _exponential(data: Intervals, rate: Floats, *insets: Floats) -> FamilyMember:
    """The exponential with the scale 1/rate, between the bounds that the two insets give."""
    parameters = {"scale": 1 / rate, **_bounds(data, *insets)}
    return FamilyMember(_ExponentialDensity(parameters["low"], rate), parameters)


def _chi_square(data: Intervals, log_df: Floats, shift: Floats) -> FamilyMember:
    """The scaled chi-square whose mean is the observed one, moved by `shift`.

    The mean and df are orthogonal parameters. The shift is in standard deviations where the mean
    is larger than one of those, and relative to the mean elsewhere.
    """
    df = np.exp(log_df).clip(_LEAST_DF, _MOST_DF)
    mean = data.mean * np.exp(shift / max(data.mean, 1))
    return FamilyMember(_GammaDensity(df / 2, mean), {"df": df, "scale": mean / df})


def _chi_square_coordinates(data: Intervals) -> list[Coordinate]:
    """`log_df` and `shift`, which start where the mean and the variance are the observed ones."""
    least, most = math.log(_LEAST_DF), math.log(_MOST_DF)
    by_moments = min(max(math.log(2 * data.mean**2), least), most)
    return [Coordinate(by_moments, least, most), Coordinate(0, -10, 10)]


def _censored_normal(data: Intervals, shift: Floats, log_std: Floats) -> FamilyMember:
    """max(0, N(mean, std²)), with a mean that lies `shift` times std above the observed one."""
    std = np.exp(log_std)
    mean = data.mean + shift * std
    return FamilyMember(_NormalDensity(mean, std), {"mean": mean, "std": std}, is_censored=True)


_INSETS = [Coordinate(0, 0, 0.999)] * 2
_SLOPE_AND_PRECISION = [Coordinate(0, -1e3, 1e3), Coordinate(1, 1e-4, 1e3)]
_RATE = [Coordinate(1, 1e-4, 1e4)]
_SHIFT_AND_LOG_STD = [Coordinate(0, -8, 8), Coordinate(0, -5, 10)]

PARAMETRISATIONS: Mapping[str, Mapping[str, Parametrisation]] = {
    "scheduled": {
        "normal": Parametrisation(lambda data: _SLOPE_AND_PRECISION + _INSETS, _truncated_normal),
        "uniform": Parametrisation(lambda data: _INSETS, _uniform),
        "exponential": Parametrisation(lambda data: _RATE + _INSETS, _exponential),
    },
    "bursty": {
        "chi_square": Parametrisation(_chi_square_coordinates, _chi_square),
        "normal": Parametrisation(lambda data: _SHIFT_AND_LOG_STD, _censored_normal),
    },
}
"""For each kind of demand, the families that can be fitted. Rayleigh demand is a chi-square."""
