"""From a sweep's `workers`, `scheduler` and `client` to its runner."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxcontract.jobs.runners.local import LocalRunner
from jaxcontract.jobs.runners.runner import Order, Runner
from jaxcontract.settings.options import Options
from jaxcontract.system.errors import InputError, check_choice, check_count, import_extra
from jaxcontract.system.gpus import DEVICES
from jaxcontract.system.machine import usable_cores

if TYPE_CHECKING:
    from distributed import Client

_WORKERS_PER_CORE = 8
"""Far more than is useful, yet few enough that a slip of the finger starts no process storm."""


@dataclass(frozen=True, kw_only=True)
class Venue:
    """Where a sweep is to run. With nothing given, that is this process."""

    workers: int | None = None
    scheduler: str | None = None
    client: "Client | None" = None
    device: str | None = None
    """One of `DEVICES`, which every process must then have. By default JAX chooses."""

    def __post_init__(self) -> None:
        if self.device is not None:
            check_choice("device", self.device, DEVICES)
        clusters = {"workers": self.workers, "scheduler": self.scheduler, "client": self.client}
        given = [name for name, value in clusters.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"Give only one of {' and '.join(given)}: each names a cluster.")
        if self.workers is not None:
            remedy = "Leave it out to use all cores without Dask."
            check_count("workers", self.workers, 1, _WORKERS_PER_CORE * usable_cores(), remedy)
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler):
            raise InputError(f"Write the scheduler as tcp://HOST:PORT, not {self.scheduler!r}.")
        if given:
            import_extra("distributed", "cluster", "Running on a cluster")

    @contextmanager
    def open(self, options: Options) -> Iterator[Runner]:
        order = Order(options, self.device)
        if self == Venue(device=self.device):
            yield LocalRunner(order)
            return

        from jaxcontract.jobs.runners.cluster import ClusterRunner, connect
        from jaxcontract.jobs.runners.spawn import spawn_cluster

        with ExitStack() as stack:
            client = self.client
            if self.workers is not None:
                client = stack.enter_context(spawn_cluster(int(self.workers), self.device))
            elif self.scheduler is not None:
                client = stack.enter_context(connect(self.scheduler))
            assert client is not None
            yield ClusterRunner(client, order, may_grow=self.workers is None)
