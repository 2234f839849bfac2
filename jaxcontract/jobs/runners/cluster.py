"""Solving parts on a Dask cluster.

Settings travel to the workers and encoded parts travel back, so workers touch no file. A task
carries all that it needs, so Dask can simply run it again when a worker is lost.
"""

import pickle
import sys
import time
import warnings
from asyncio import CancelledError
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from queue import Empty, SimpleQueue
from uuid import uuid4

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future

from jaxcontract._version import __version__
from jaxcontract.jobs.runners.runner import Answer, Order, Task, check_device, parts_at_once
from jaxcontract.jobs.runners.worker import entry_point, run_task
from jaxcontract.system.errors import InputError, JaxcontractError, JobError

CONNECT_SECONDS = 10

_MOST_IN_FLIGHT, _MOST_BYTES_AHEAD = 4096, 2**28
"""The scheduler holds the settings of each part in flight."""


@contextmanager
def connect(address: str) -> Iterator[Client]:
    """A client of our own for the scheduler at `address`."""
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


@dataclass
class ClusterRunner:
    client: Client
    order: Order
    may_grow: bool = True
    shares_memory: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.client, Client) or self.client.asynchronous:
            raise InputError(
                "The client must be a synchronous distributed.Client, such as Client(cluster), "
                f"not {type(self.client).__name__}."
            )
        with _explained():
            versions = self.client.run(entry_point(), __version__, None, on_error="return")
        for worker, answer in versions.items():
            if not isinstance(answer, OSError):  # or it left while we asked
                _check_version(answer[0] if isinstance(answer, tuple) else None, f" at {worker}")
        if not versions:
            print("Waiting for the Dask cluster to get a worker.", file=sys.stderr)

    def check_device(self) -> None:
        check = pickle.dumps(partial(check_device, self.order))
        try:
            with _explained():
                if not self.client.run(entry_point(), __version__, check):
                    self._submit(0, check).result()  # a task makes an adaptive cluster get a worker
        except InputError as error:
            raise InputError(f"On a Dask worker: {error}") from error

    def run(
        self, parts: Iterable[int], task: Callable[[int], Task[Answer]], check: Callable[[], None]
    ) -> Iterator[tuple[int, Answer]]:
        parts = iter(parts)
        pending: dict[Future, int] = {}
        done: SimpleQueue[Future] = SimpleQueue()
        arrivals: deque[float] = deque()
        task_bytes = 1
        try:
            while True:
                check()
                room = self._capacity(arrivals, done.qsize(), task_bytes) - len(pending)
                for part in islice(parts, max(0, room)):
                    payload = pickle.dumps(partial(run_task, self.order, task(part)), protocol=5)
                    future, task_bytes = self._submit(part, payload), max(task_bytes, len(payload))
                    pending[future] = part
                    future.add_done_callback(done.put)
                if not pending:
                    return
                try:
                    future = done.get(timeout=0.5)
                except Empty:  # look again for new workers, and for signals
                    continue
                with _explained():
                    version, answer = future.result()
                _check_version(version)  # a worker may join at any time
                future.release()
                arrivals.append(time.monotonic())
                yield pending.pop(future), answer
        finally:
            for future in pending:
                future.release()

    def _capacity(self, arrivals: deque[float], uncollected: int, task_bytes: int) -> int:
        """Enough parts to keep today's workers busy, and to show an adaptive cluster its load.

        That asks for as many workers as would do the waiting work in a target duration. The parts
        that arrived in twice that time are work enough to make it ask for twice as many.
        """
        with _explained():
            threads = self.client.nthreads().values()
        busy = 2 + sum(parts_at_once(each, has_gpus=self.order.device == "gpu") for each in threads)
        window = 2 * parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        while arrivals and arrivals[0] < time.monotonic() - window:
            arrivals.popleft()
        # If answers come faster than they are stored, more would only pile up on the workers.
        shows_load = self.may_grow and uncollected <= busy
        ahead = min(len(arrivals), _MOST_BYTES_AHEAD // task_bytes) if shows_load else 0
        return min(busy + ahead, _MOST_IN_FLIGHT)

    def _submit(self, part: int, payload: bytes) -> Future:
        with _explained(), warnings.catch_warnings():
            # Dask advises scattering large arguments, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"jaxcontract-{uuid4().hex}"
            return self.client.submit(entry_point(), __version__, payload, key=key, priority=-part)


def _check_version(theirs: str | None, place: str = "") -> None:
    if theirs != __version__:
        raise JobError(
            f"A Dask worker{place} has {f'jaxcontract {theirs}' if theirs else 'no jaxcontract'}, "
            f"but this is version {__version__}. Install it on every worker, and restart them."
        )


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except JaxcontractError:
        raise
    except (Exception, CancelledError) as error:
        raise JobError(
            f"The Dask cluster failed ({type(error).__name__}: {error}). Check that its scheduler "
            "and workers are running, with this version of jaxcontract and enough memory. Then "
            "run the same command again, which resumes a sweep with --out."
        ) from error
