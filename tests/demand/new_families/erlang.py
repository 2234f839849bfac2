"""Bursty demand that is a sum of exponential requests."""

from typing import ClassVar

from jaxcontract.demand.bursty import Bursty
from jaxcontract.demand.chi_square import GammaLaw
from jaxcontract.numerics.pytree import pytree


@pytree
class Erlang(Bursty):
    requests: float
    size: float

    STAND_IN: ClassVar = {"requests": 15.0, "size": 2.0}

    def is_in_range(self):
        return (self.requests >= 1) & (self.size > 0)

    def law(self):
        return GammaLaw.of(self.requests, self.requests * self.size)
