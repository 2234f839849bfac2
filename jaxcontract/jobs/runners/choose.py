"""Checking where the user wants a sweep to run, and opening the runner for that place."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxcontract.jobs.runners.local import EngineSpec, LocalRunner
from jaxcontract.settings.options import Options
from jaxcontract.system.errors import InputError, check_choice, check_count, import_extra
from jaxcontract.system.machine import DEVICES, usable_cores

if TYPE_CHECKING:
    from distributed import Client

    from jaxcontract.jobs.runners.cluster import ClusterRunner

_WORKERS_PER_CORE = 8
"""The most workers for each core. That is far more than is useful, yet few enough that a mistyped
count does not swamp the machine."""


@dataclass(frozen=True, kw_only=True)
class Venue:
    """Where a sweep is to run. With no cluster given, that is this process.

    Making one raises `InputError` if the choices are malformed, or name more than one cluster.
    """

    workers: int | None = None
    """The number of processes for a Dask cluster that is started on this machine."""
    scheduler: str | None = None
    """The address of a running Dask cluster's scheduler."""
    client: "Client | None" = None
    """The user's own client of a Dask cluster."""
    device: str | None = None
    """`gpu` or `cpu`, which every process must then have. By default JAX chooses."""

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
    def open(self, options: Options) -> Iterator["LocalRunner | ClusterRunner"]:
        """Yield the runner for one sweep. Any cluster or client that it opens is closed after."""
        spec = EngineSpec(options, self.device)
        if self.workers is None and self.scheduler is None and self.client is None:
            yield LocalRunner(spec)
            return

        from jaxcontract.jobs.runners.cluster import ClusterRunner, connect, spawn_cluster

        with ExitStack() as stack:
            client = self.client
            if self.workers is not None:
                client = stack.enter_context(spawn_cluster(int(self.workers), self.device))
            elif self.scheduler is not None:
                client = stack.enter_context(connect(self.scheduler))
            assert client is not None
            yield ClusterRunner(client, spec, may_grow=self.workers is None)
