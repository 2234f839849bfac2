"""Distributions in logarithms, so that an outlier has a likelihood too.

These are SciPy's functions and not the solver's, because a fit takes less time than compiling. A
law's fields may be columns, to make several laws at once.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from jaxcontract.logs.tally import Floats

_NARROW = 1e-3
"""Where an interval holds less than this share of its tail, its density is the more accurate."""


class Law(Protocol):
    """A distribution before it is cut at any bounds."""

    @property
    def centre(self) -> Floats:
        """Above this point, the upper tail is the more accurate."""

    def log_pdf(self, x: Floats) -> Floats: ...

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats: ...


def log_probability(law: Law, start: Floats, end: Floats) -> Floats:
    """That of each interval, however narrow or far out."""
    is_upper = start > law.centre
    at_start, at_end = law.log_tail(start, is_upper), law.log_tail(end, is_upper)
    fall = np.abs(at_start - at_end)
    by_tails = np.maximum(at_start, at_end) + np.log(-np.expm1(-fall))
    by_density = law.log_pdf((start + end) / 2) + np.log(end - start)
    return np.where(fall > _NARROW, by_tails, by_density)  # also where both tails underflow


class Normal(NamedTuple):
    centre: Floats
    std: Floats

    def log_pdf(self, x: Floats) -> Floats:
        return -(((x - self.centre) / self.std) ** 2) / 2 - np.log(self.std * math.tau**0.5)

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats:
        return special.log_ndtr(np.where(is_upper, self.centre - x, x - self.centre) / self.std)


class Falling(NamedTuple):
    """A density exp(−rate·(x − centre)), which is only ever used above its centre."""

    centre: Floats
    rate: Floats

    def log_pdf(self, x: Floats) -> Floats:
        return self.rate * (self.centre - x)

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats:
        return self.log_pdf(x) - np.log(self.rate)


class Flat(NamedTuple):
    """A density of 1 from the centre on."""

    centre: Floats

    def log_pdf(self, x: Floats) -> Floats:
        return np.zeros_like(x)

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats:
        return np.log(x - self.centre)


class Gamma(NamedTuple):
    shape: Floats
    centre: Floats
    """The mean."""

    def log_pdf(self, x: Floats) -> Floats:
        # About the mean, since a large shape would otherwise cancel all digits.
        ratio = x / self.centre
        at_mean = self.shape * (np.log(self.shape) - 1) - special.gammaln(self.shape)
        return at_mean + self.shape * (np.log(ratio) - (ratio - 1)) - np.log(x)

    def log_tail(self, x: Floats, is_upper: np.ndarray) -> Floats:
        shape, scaled = np.broadcast_arrays(self.shape, x * (self.shape / self.centre))
        tails = np.empty(scaled.shape)
        for side, tail in ((is_upper, special.gammaincc), (~is_upper, special.gammainc)):
            tails[side] = tail(shape[side], scaled[side])
        return np.log(np.where(tails > 1e-300, tails, 0))
