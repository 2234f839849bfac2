"""Scheduled demand that is logistic within its bounds."""

from typing import ClassVar

import jax.numpy as jnp
from jax.nn import log_sigmoid

from jaxcontract.demand.scheduled import Scheduled
from jaxcontract.numerics.elementary import clamp
from jaxcontract.numerics.pytree import pytree


@pytree
class Logistic(Scheduled):
    mean: float
    width: float
    low: float
    high: float

    STAND_IN: ClassVar = {"mean": 30.0, "width": 4.0, "low": 0.0, "high": 60.0}

    def is_in_range(self):
        return self.width > 0

    def mode(self):
        return clamp(self.mean, self.low, self.high)

    def log_shape(self, x):
        t, peak = ((each - self.mean) / self.width for each in (x, self.mode()))
        return log_sigmoid(t) + log_sigmoid(-t) - log_sigmoid(peak) - log_sigmoid(-peak)

    def score(self, x):
        return jnp.tanh((self.mean - x) / self.width / 2) / self.width

    def reach(self, depth):
        return (depth + jnp.log(4)) * self.width

    def area(self, x, end, length, direction):
        t, t_end = (direction * (each - self.mean) / self.width for each in (x, end))
        return log_sigmoid(t_end) - log_sigmoid(t), -self.width * jnp.expm1(-length / self.width)
