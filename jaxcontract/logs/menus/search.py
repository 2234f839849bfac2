"""Many searches for a price list, on the engine's devices."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import islice

import jax
import numpy as np
from jax import Array, lax

from jaxcontract.engine.backend import choose_backend
from jaxcontract.engine.calls import Caller, Work
from jaxcontract.engine.stages import Found, Packed, Stage
from jaxcontract.lists.observed import GRIDS, Outline, Steps, best_observed_list
from jaxcontract.lists.steps import ListOptions
from jaxcontract.model.market import Market
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.settings.options import Options

Case = tuple[Outline, Mapping[str, float]]
"""A group's demand, and one set of prices."""

_CALLS_AHEAD = 64


def search(cases: Iterable[Case], terms: ListOptions, items: int) -> Iterator[Steps]:
    """The steps of each case, in order, as NumPy arrays of length `items`."""
    caller, room = _caller().afresh(), min(each for each in GRIDS if each >= items)
    stage, shape = Stage(search_cases, "float64", (room,)), caller.backend.search_shape(room)
    shared = jax.tree.map(np.bool_, terms), np.int32(items)

    def run(some: list[Case]) -> Steps:
        work = Work(stage, shape, Packed.of_rows(some), shared)
        return Steps(**caller.apply(work, np.arange(len(some))).columns)

    cases, size = iter(cases), shape.rows * len(caller.backend.devices)
    batches = iter(lambda: list(islice(cases, size)), [])
    while waiting := list(islice(batches, _CALLS_AHEAD)):
        for first, reservation in caller.map(run, waiting):
            yield from map(Steps, first[:, :items], reservation[:, :items])


def search_cases(room: int, cases: Case, terms: ListOptions, items: Array) -> Found:
    """The stage that searches. Its cases have a first axis of rows."""

    def one(case: PyTree) -> Steps:
        return best_observed_list(case[0], Market(**case[1]), terms, items, room)

    each = partial(lax.map, one) if len(cases[0].types) == 1 else jax.vmap(one)
    return Found(each(cases)._asdict())


@cache
def _caller() -> Caller:
    return Caller(choose_backend(Options()))
