"""Solving parts on a Dask cluster: the user's, or one that is spawned for the sweep.

Settings travel to the workers and answers travel back, so workers touch no file. A task carries all
that it needs, so Dask can simply run it again when a worker is lost.

A worker may have another version of this package, whose modules differ. So every call is pickled
here and sent as bytes to `_entry_point`, which unpickles it only after comparing the versions.
"""

import asyncio
import importlib
import logging
import os
import pickle
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, TypeVar
from uuid import uuid4

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, Nanny, Scheduler, SpecCluster, Status, Worker, get_worker

from jaxcontract._version import __version__
from jaxcontract.jobs.runners.local import EngineSpec, PartTask, engine_for, parts_at_once
from jaxcontract.system.errors import InputError, JaxcontractError, JobError
from jaxcontract.system.forks import check_jax_can_run
from jaxcontract.system.machine import usable_cores, visible_gpus
from jaxcontract.system.progress import without_notice

R = TypeVar("R")

CONNECT_SECONDS = 10
"""How long to wait for a scheduler to answer."""

_MOST_IN_FLIGHT = 4096
"""The most parts that are submitted and not yet collected."""
_MOST_BYTES_AHEAD = 2**28
"""The most bytes of settings that the scheduler holds for parts that no worker is ready for."""

_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
"""The options with which a spawned scheduler or worker cannot be reached from other machines."""
_SPAWN_CONFIG = {
    # A process that forks after JAX has started hangs.
    "distributed.worker.multiprocessing-method": "spawn",
    # Dask's default makes malloc hand back every chunk's buffers, and stays in our environment.
    "distributed.nanny.pre-spawn-environ": {},
    # Nobody sees the profile, and sampling for it takes time from the solver.
    "distributed.worker.profile.enabled": False,
}
"""Dask's configuration while a spawned cluster is running."""


@dataclass
class ClusterRunner:
    """The runner for a Dask cluster. Making one checks the version on every present worker."""

    client: Client
    """A synchronous client of the cluster."""
    spec: EngineSpec
    """How each worker is to set up its engine."""
    may_grow: bool = True
    """Whether the cluster may be an adaptive one, which adds workers when it sees waiting work."""
    shares_memory: bool = False
    """False, since tasks run in other processes and must send their answers back."""

    def __post_init__(self) -> None:
        if not isinstance(self.client, Client) or self.client.asynchronous:
            raise InputError(
                "The client must be a synchronous distributed.Client, such as Client(cluster), "
                f"not {type(self.client).__name__}."
            )
        with _as_job_error():
            replies = self.client.run(_entry_point(), __version__, None, on_error="return")
        for worker, reply in replies.items():
            if not isinstance(reply, OSError):  # or the worker left while we asked
                _check_version(reply[0] if isinstance(reply, tuple) else None, f" at {worker}")
        if not replies:
            print("Waiting for the Dask cluster to get a worker.", file=sys.stderr)

    def check_device(self) -> None:
        """Raise `InputError` now if a worker lacks the device. Without workers, wait for one."""
        call = pickle.dumps(self.spec.check_device)
        try:
            with _as_job_error():
                if not self.client.run(_entry_point(), __version__, call):
                    self._submit(0, call).result()  # a task makes an adaptive cluster get a worker
        except InputError as error:
            raise InputError(f"On a Dask worker: {error}") from error

    def run(
        self, parts: Iterable[int], task: Callable[[int], PartTask[R]], check: Callable[[], None]
    ) -> Iterator[tuple[int, R]]:
        """Run each part's task on a worker, and yield the part's number and its result.

        Args:
            parts: The numbers of the parts.
            task: Makes the task for a part. It must be possible to pickle the task.
            check: Is called at least twice a second, and raises if the run is to stop.
        """
        parts = iter(parts)
        pending: dict[Future, int] = {}
        done: SimpleQueue[Future] = SimpleQueue()
        arrival_times: deque[float] = deque()
        task_bytes = 1
        try:
            while True:
                check()
                vacancies = self._capacity(arrival_times, done.qsize(), task_bytes) - len(pending)
                for part in islice(parts, max(0, vacancies)):
                    call = pickle.dumps(partial(_run_on_worker, self.spec, task(part)), protocol=5)
                    task_bytes = max(task_bytes, len(call))
                    future = self._submit(part, call)
                    pending[future] = part
                    future.add_done_callback(done.put)
                if not pending:
                    return
                try:
                    future = done.get(timeout=0.5)
                except Empty:  # look again for new workers, and for signals
                    continue
                with _as_job_error():
                    version, result = future.result()
                _check_version(version)  # a worker may join at any time
                future.release()
                arrival_times.append(time.monotonic())
                yield pending.pop(future), result
        finally:
            for future in pending:
                future.release()

    def _capacity(self, arrival_times: deque[float], uncollected: int, task_bytes: int) -> int:
        """Return how many parts to have in flight: enough for the present workers, and some ahead.

        An adaptive cluster asks for as many workers as would do the waiting work in its target
        duration. As many parts as arrived in twice that time make it ask for twice as many.

        Args:
            arrival_times: When each recent result arrived. Older entries are removed here.
            uncollected: The number of finished parts whose results have not been fetched.
            task_bytes: The size of the largest task so far.
        """
        with _as_job_error():
            worker_threads = self.client.nthreads().values()
        has_gpus = self.spec.device == "gpu"
        busy = 2 + sum(parts_at_once(threads, has_gpus=has_gpus) for threads in worker_threads)
        window = 2 * parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        while arrival_times and arrival_times[0] < time.monotonic() - window:
            arrival_times.popleft()
        # If results come faster than they are stored, more would only pile up on the workers.
        should_grow = self.may_grow and uncollected <= busy
        ahead = min(len(arrival_times), _MOST_BYTES_AHEAD // task_bytes) if should_grow else 0
        return min(busy + ahead, _MOST_IN_FLIGHT)

    def _submit(self, part: int, call: bytes) -> Future:
        """Submit a pickled call to any worker. Earlier parts have the higher priority."""
        with _as_job_error(), warnings.catch_warnings():
            # Dask advises scattering large arguments, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"jaxcontract-{uuid4().hex}"
            return self.client.submit(_entry_point(), __version__, call, key=key, priority=-part)


def _check_version(version: str | None, place: str = "") -> None:
    """Raise `JobError` unless a worker's version is ours. None means that it lacks the package."""
    if version != __version__:
        installed = f"jaxcontract {version}" if version else "no jaxcontract"
        raise JobError(
            f"A Dask worker{place} has {installed}, but this is version {__version__}. Install it "
            "on every worker, and restart them."
        )


@contextmanager
def _as_job_error() -> Iterator[None]:
    """Turn any failure of Dask in this block into a `JobError` that says what to check."""
    try:
        yield
    except JaxcontractError:
        raise
    except (Exception, asyncio.CancelledError) as error:
        raise JobError(
            f"The Dask cluster failed ({type(error).__name__}: {error}). Check that its scheduler "
            "and workers are running, with this version of jaxcontract and enough memory. Then "
            "run the same command again, which resumes a sweep with --out."
        ) from error


# What runs on a worker.


def _entry_point() -> Callable[[str, bytes | None], tuple[str | None, object]]:
    """Return the function through which every call reaches a worker.

    That function takes our version and a pickled call. It returns the worker's version, with the
    call's result if the two versions agree. It is nested, so that it travels as code and not as a
    module path that another version may lack. It must use no other name of this package.
    """

    def enter(version: str, call: bytes | None) -> tuple[str | None, object]:
        try:
            installed = importlib.import_module("jaxcontract").__version__
        except (ImportError, AttributeError):
            installed = None
        result = pickle.loads(call)() if call and installed == version else None
        return installed, result

    return enter


def _run_on_worker(spec: EngineSpec, task: PartTask[R]) -> R:
    """Run a part's task with this worker's engine, which uses one core for each of its threads."""
    check_jax_can_run()
    with without_notice():
        return task(engine_for(spec, get_worker().state.nthreads))


def dask_setup(worker: Worker) -> None:
    """Make a spawned worker leave Ctrl-C to its parent. Dask calls this on preloading this module.

    Ctrl-C reaches every process of a terminal.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)


# Getting a client.


@contextmanager
def connect(address: str) -> Iterator[Client]:
    """Yield a client for the scheduler at `address`, without making it Dask's default client."""
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise JobError(
            f"Could not reach a Dask scheduler at {address} within {CONNECT_SECONDS} s. Check that "
            "it is running, and that its address and port can be reached from here."
        ) from error
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{address!r} is not a scheduler's address ({error}). Write it as tcp://HOST:PORT."
        ) from error
    try:
        yield client
    finally:
        with suppress(OSError):  # the scheduler may be gone
            client.close(timeout=2)


@contextmanager
def spawn_cluster(workers: int, device: str | None = None) -> Iterator[Client]:
    """Start worker processes that divide this machine's cores and GPUs, and yield their client."""
    options = {
        **_LOOPBACK,
        "nthreads": max(1, usable_cores() // workers),
        "memory_limit": 0,  # a few parts at most are held, so there is nothing to spill
        "preload": [__name__],  # for `dask_setup`
        "silence_logs": logging.CRITICAL,
        "environment_lock": asyncio.Lock(),
    }
    worker_specs = {
        number: {"cls": _NannyWithVariables, "options": options | {"variables": variables}}
        for number, variables in enumerate(worker_environments(workers, visible_gpus(), device))
    }
    scheduler_spec = {"cls": Scheduler, "options": _LOOPBACK}
    # Dask sets these two variables in our own environment when it starts a worker.
    with dask.config.set(_SPAWN_CONFIG), _restoring("PYTHONHASHSEED", "__DASK_PARENT_PID"):
        try:
            cluster = SpecCluster(worker_specs, scheduler_spec, silence_logs=logging.CRITICAL)
        except (RuntimeError, OSError) as error:
            raise JobError(
                f"Could not start {workers} Dask workers ({error}). Each worker imports the main "
                'script, so a script must call sweep under `if __name__ == "__main__":`.'
            ) from error
        with cluster, connect(cluster.scheduler_address) as client:
            yield client


def worker_environments(
    workers: int, gpus: list[str], device: str | None = None
) -> list[dict[str, str]]:
    """Return, for each worker, the environment variables that give it its own GPUs.

    Workers cannot share a GPU, since JAX takes 75% of its memory in each of them.
    """
    if not gpus:
        return [{}] * workers
    if device == "cpu":
        return [{"JAX_PLATFORMS": "cpu"}] * workers
    if workers > len(gpus):
        raise InputError(
            f"Each worker needs a GPU of its own, but there are {len(gpus)} for {workers} workers. "
            'Ask for fewer workers, or for --device cpu (device="cpu" in Python).'
        )
    return [{"CUDA_VISIBLE_DEVICES": ",".join(gpus[first::workers])} for first in range(workers)]


class _NannyWithVariables(Nanny):
    """Dask's supervisor of a worker, which here sets environment variables before the process runs.

    Dask's own sets them only once the worker has imported the main script, which may start JAX.
    """

    def __init__(
        self, *args: Any, variables: dict[str, str], environment_lock: asyncio.Lock, **options: Any
    ) -> None:
        super().__init__(*args, **options)
        self._variables = variables
        self._environment_lock = environment_lock

    async def instantiate(self) -> Status:
        if not self._variables:
            return await super().instantiate()
        # A new process inherits our environment, which all nannies share, so they take turns.
        async with self._environment_lock:
            with _restoring(*self._variables):
                os.environ.update(self._variables)
                return await super().instantiate()


@contextmanager
def _restoring(*variables: str) -> Iterator[None]:
    """Put these environment variables back as they were when the block ends."""
    before = {name: os.environ.get(name) for name in variables}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
