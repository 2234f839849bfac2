"""Many searches for the best price list of a log's group, on the engine's devices.

The search itself is `lists.observed.best_observed_list`. One compiled kernel serves logs of every
length, because each group is first reduced to an `Outline`, whose arrays have fixed sizes.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import islice, pairwise
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxcontract.engine.backend import choose_backend
from jaxcontract.engine.calls import Caller
from jaxcontract.engine.kernels import Work
from jaxcontract.engine.stages import Found, Packed, Stage
from jaxcontract.lists.observed import (
    BURSTS,
    GRIDS,
    LANDMARKS,
    TYPES,
    Outline,
    Steps,
    best_observed_list,
)
from jaxcontract.lists.steps import ListOptions
from jaxcontract.logs.log import Periods
from jaxcontract.logs.tally import Floats, IndexArray, Tally
from jaxcontract.model.market import Market
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.settings.options import Options

SearchCase = tuple[Outline, Mapping[str, float]]
"""The input of one search: a group's demand, and one set of prices by name."""
_Element = TypeVar("_Element")

_CALLS_AHEAD = 64
"""The cases of this many kernel calls are prepared at a time, which bounds their memory."""
_MOST_DECIMALS = 6
"""Demand with more decimals than this is taken to be continuous."""


def search(cases: Iterable[SearchCase], options: ListOptions, items: int) -> Iterator[Steps]:
    """The best list for each case in turn, as `Steps` of NumPy arrays with the length `items`."""
    caller = _caller().afresh()
    room = min(size for size in GRIDS if size >= items)
    stage = Stage(search_cases, "float64", (room,))
    shape = caller.backend.search_shape(room)
    shared = jax.tree.map(np.bool_, options), np.int32(items)

    def call_kernel(batch: list[SearchCase]) -> Steps:
        work = Work(stage, shape, Packed.of_rows(batch), shared)
        return Steps(**caller.apply(work, np.arange(len(batch))).columns)

    batches = _batched(cases, shape.rows * len(caller.backend.devices))
    for waiting in _batched(batches, _CALLS_AHEAD):
        for first, reservation in caller.map(call_kernel, waiting):
            yield from map(Steps, first[:, :items], reservation[:, :items])


def search_cases(room: int, cases: SearchCase, options: ListOptions, items: Array) -> Found:
    """The function that the kernel compiles. Every array of `cases` has a first axis of rows.

    It returns the fields of `Steps` with the shape (rows, room), where `room` is the largest number
    of `items` that the kernel can serve.
    """

    def search_one(case: PyTree) -> Steps:
        outline, prices = case
        return best_observed_list(outline, Market(**prices), options, items, room)

    outlines, _ = cases
    steps = lax.map(search_one, cases) if len(outlines.types) == 1 else jax.vmap(search_one)(cases)
    return Found(steps._asdict())


@cache
def _caller() -> Caller:
    """The threads and devices that all searches of this process share."""
    return Caller(choose_backend(Options()))


def _batched(elements: Iterable[_Element], size: int) -> Iterator[list[_Element]]:
    """Lists of `size` elements, and then one of the rest. `itertools.batched` needs Python 3.12."""
    remaining = iter(elements)
    while batch := list(islice(remaining, size)):
        yield batch


def outline_of(periods: Periods) -> Outline:
    """A group's two demands in the fixed sizes that the search takes.

    A group with few distinct values keeps them all. Of more, it keeps the types at which an item
    is likely to begin, and the landmarks of the bursts. The figures at those values are exact.
    """
    types, bursts = periods.types, periods.bursts
    landmarks = cuts = _likely_cuts(types, LANDMARKS)
    if len(types) > len(landmarks):
        cuts = np.union1d(landmarks, _likely_cuts(types, TYPES - LANDMARKS - 1))
    cuts_and_end = np.append(cuts, len(types))
    demand_above = types.demand_below[-1] - types.demand_below[cuts_and_end]
    kept_bursts = bursts.landmarks(BURSTS - 1)
    burst_values = np.append(0, bursts.values[kept_bursts])
    fields: dict[str, PyTree] = {
        "types": _padded(types.values[cuts], TYPES),
        "above": _padded(1 - types.below[cuts_and_end] / types.rows, TYPES),
        "demand_above": _padded(demand_above / types.rows, TYPES),
        "is_landmark": _padded(np.isin(cuts_and_end, landmarks), TYPES),
        "bursts": _padded(burst_values, BURSTS),
        "cdf": _padded(np.append(0, bursts.below[kept_bursts + 1]) / bursts.rows, BURSTS),
        "served": _padded(bursts.served(burst_values), BURSTS),
        "steps_per_unit": _steps_per_unit(np.append(types.values[cuts], burst_values)),
    }
    return Outline(**fields)


def _likely_cuts(types: Tally, most: int) -> IndexArray:
    """The rising indices of up to `most` types at which an item is likely to begin.

    An item earns more the larger its lowest type is and the more rows lie above that type. So
    within a short stretch its best start is where the cdf is furthest below its chord: after a gap,
    at a common value, or just by luck. That type is taken between each two landmarks, as are the
    landmarks themselves.
    """
    if len(types) <= most:
        return np.arange(len(types))
    landmarks = types.landmarks(most // 2)
    best_starts = []
    for start, end in pairwise(landmarks):
        values, below = types.values[start : end + 1], types.below[start : end + 1]
        slope = (below[-1] - below[0]) / (values[-1] - values[0])
        best_starts.append(start + ((values - values[0]) * slope - below).argmax())
    return np.union1d(landmarks, best_starts)


def _steps_per_unit(values: Floats) -> np.float64:
    """The least power of ten that turns all the values into whole numbers, or 0 if none does."""
    for steps in 10.0 ** np.arange(_MOST_DECIMALS + 1):
        if np.array_equal((values * steps).round() / steps, values):
            return steps
    return np.float64(0)


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    """The values, lengthened to `size` with copies of the last."""
    return np.pad(values, (0, size - len(values)), "edge")
