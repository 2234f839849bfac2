"""The hardware and software that this process has."""

import math
import os
import platform
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path

import proclimits

_ASSUMED_MEMORY = 2**34


def usable_cores() -> int:
    """The cores that this process may use, which in a container or under Slurm are not all."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, math.ceil(_cpu_quota() or cores))


@cache
def usable_memory() -> int:
    """The bytes that this process may hold, likewise."""
    budget = proclimits.get_memory_budget()
    return budget.limit if budget else proclimits.get_machine_memory_bytes() or _ASSUMED_MEMORY


_cpu_quota = cache(proclimits.get_cpu_limit)


def processor_facts() -> dict[str, str]:
    """What Linux tells of the first processor. Elsewhere there is only a name."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        pairs = (line.partition(":") for line in takewhile(str.strip, lines))
        return {name.strip(): value.strip() for name, _, value in pairs}
    return {"model name": platform.processor()}
