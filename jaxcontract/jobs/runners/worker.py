"""What runs on a Dask worker."""

import importlib
import pickle
import signal
from collections.abc import Callable

from distributed import Worker, get_worker

from jaxcontract.jobs.runners.runner import Answer, Order, Task, engine_for
from jaxcontract.system.forks import check_jax_can_run
from jaxcontract.system.progress import without_notice


def entry_point() -> Callable[[str, bytes | None], tuple[str | None, object]]:
    """A function that tells a worker's version, and runs a pickled call only if that is ours.

    It is nested, so that it travels as code and not as a path that another version may lack.
    """

    def enter(version: str, call: bytes | None) -> tuple[str | None, object]:
        try:
            theirs = importlib.import_module("jaxcontract").__version__
        except (ImportError, AttributeError):
            theirs = None
        return theirs, pickle.loads(call)() if call and theirs == version else None

    return enter


def run_task(order: Order, task: Task[Answer]) -> Answer:
    check_jax_can_run()
    with without_notice():
        return task(engine_for(order, get_worker().state.nthreads))


def dask_setup(worker: Worker) -> None:
    """Ctrl-C reaches every process of a terminal. Our own workers leave it to their parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
