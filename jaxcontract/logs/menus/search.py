"""Many searches for a price list, through one compiled kernel that is kept on disk."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

import jax
import numpy as np
from jax import Array, Device, lax
from jax.stages import Lowered

from jaxcontract.analysis.finite.observed import Outline, Steps, best_observed_list
from jaxcontract.analysis.finite.steps import Terms, room_for
from jaxcontract.engine.compiler import Kernel, Tier, own_settings
from jaxcontract.engine.devices import local_devices
from jaxcontract.model.market import Market
from jaxcontract.numerics.pytree import PyTree
from jaxcontract.system.machine import usable_cores

Case = tuple[Outline, Mapping[str, float]]
"""A group's demand, and one set of prices."""

_DEVICE_TABLES = 512
"""Of a megabyte each, one for each case and item."""
_CALLS_AHEAD = 64


def cases_at_once(device: Device, room: int) -> int:
    """A CPU takes one on each core, whose tables then stay in its cache."""
    return 1 if device.platform == "cpu" else _DEVICE_TABLES // room


def search(cases: Iterable[Case], terms: Terms, items: int) -> Iterator[Steps]:
    """The steps of each case, in order, as NumPy arrays of length `items`."""
    device, room = local_devices()[0], room_for(items)
    size = cases_at_once(device, room)
    key = f"price list {room} {size}"
    shared = jax.tree.map(np.bool_, terms), np.int32(items)

    def program(batch: Case, terms: Terms, items: Array) -> Steps:
        def one(case: PyTree) -> Steps:
            return best_observed_list(case[0], Market(**case[1]), terms, items, room)

        return jax.vmap(one)(batch) if size > 1 else lax.map(one, batch)

    def lower(batch: Case, name: str) -> Lowered:
        program.__name__ = name
        return jax.jit(program).lower(batch, *shared)

    def run(some: list[Case]) -> list[Steps]:
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(some * size)[:size])
        with own_settings():
            kernel = Kernel.get(key, partial(lower, batch), [device], Tier.FULL)
            found = jax.device_get(kernel(batch, *shared))
        return [Steps(*(each[row, :items] for each in found)) for row in range(len(some))]

    cases = iter(cases)
    batches = iter(lambda: list(islice(cases, size)), [])
    with ThreadPoolExecutor(usable_cores()) as pool:
        while waiting := list(islice(batches, _CALLS_AHEAD)):
            for found in pool.map(run, waiting):
                yield from found
