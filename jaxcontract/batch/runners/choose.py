"""From a sweep's `workers`, `scheduler` and `client` to its runner."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from numbers import Integral
from typing import Any

from jaxcontract.batch.block import Options
from jaxcontract.batch.machine import usable_cores
from jaxcontract.batch.runners.local import LocalRunner
from jaxcontract.batch.runners.runner import Runner
from jaxcontract.errors import InputError

_WORKERS_PER_CORE = 8
"""Far more than is useful, yet few enough that a slip of the finger starts no process storm."""


@dataclass(frozen=True, kw_only=True)
class Venue:
    """Where a sweep is to run. With nothing given, that is this process."""

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None

    def __post_init__(self) -> None:
        given = [name for name, value in vars(self).items() if value is not None]
        if len(given) > 1:
            raise InputError(f"Give only one of {' and '.join(given)}: each names a cluster.")
        if self.workers is not None:
            most = _WORKERS_PER_CORE * usable_cores()
            whole = isinstance(self.workers, Integral) and not isinstance(self.workers, bool)
            if not whole or not 1 <= self.workers <= most:
                raise InputError(
                    f"workers must be a whole number from 1 to {most} on this machine, not "
                    f"{self.workers!r}. Leave it out to use all cores without Dask."
                )
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler):
            raise InputError(f"Write the scheduler as tcp://HOST:PORT, not {self.scheduler!r}.")
        if given and find_spec("distributed") is None:
            raise InputError(
                "Running on a cluster needs Dask distributed, which is not installed. Install "
                "jaxcontract with its `cluster` extra, or run: pip install 'dask[distributed]'"
            )

    @contextmanager
    def open(self, options: Options) -> Iterator[Runner]:
        if self == Venue():
            yield LocalRunner(options)
            return

        from jaxcontract.batch.runners.cluster import ClusterRunner, connect
        from jaxcontract.batch.runners.spawn import spawn_cluster

        with ExitStack() as stack:
            client = self.client
            if self.workers is not None:
                client = stack.enter_context(spawn_cluster(int(self.workers)))
            elif self.scheduler is not None:
                client = stack.enter_context(connect(self.scheduler))
            yield ClusterRunner(client, options, may_grow=self.workers is None)
