"""What a person sees while waiting."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

Thing = TypeVar("Thing")

_NOTICE = "jaxcontract is compiling, which takes some seconds the first time"

_MANY = 50
"""Fewer things than this are not counted aloud."""

_spinners: list[Callable[[str], None]] = []
"""For each that is shown, what sets its text. An empty one brings back its first."""
_compilations: list[None] = []
_owners: list[None] = []
"""One for each scope that has its own way to show progress, or wants none."""
_notice_lock = threading.Lock()
_is_notice_shown = False


@contextmanager
def compiling() -> Iterator[None]:
    """Tell a waiting person of it: through any progress bar, or else in a line that goes again."""
    _compilations.append(None)
    _update_notice()
    try:
        yield
    finally:
        _compilations.pop()
        _update_notice()


@contextmanager
def without_notice() -> Iterator[None]:
    """Keep `compiling` from printing anything of its own."""
    _owners.append(None)
    try:
        yield
    finally:
        _owners.pop()


def _update_notice() -> None:
    global _is_notice_shown
    with _notice_lock:
        is_due = bool(_compilations) and not _owners and (is_terminal() or _is_notebook())
        if is_due != _is_notice_shown:
            _is_notice_shown = is_due
            # A carriage return and spaces clear a line in notebooks as in terminals.
            text = _NOTICE if is_due else f"\r{' ' * len(_NOTICE)}\r"
            with suppress(OSError, ValueError):
                print(text, end="", file=sys.stderr, flush=True)


def _is_notebook() -> bool:
    """Jupyter's kernel, which Colab and the editors use too, replaces standard error."""
    return type(sys.stderr).__module__.startswith("ipykernel")


@contextmanager
def spinner(text: str) -> Iterator[None]:
    """Show a line on a terminal until the work is done."""
    if not is_terminal():
        yield
        return

    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner

    line, console = Spinner("line", text), Console(stderr=True)
    live = Live(line, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    _spinners.append(lambda count: line.update(text=count or text))
    try:
        with without_notice(), live:
            yield
    finally:
        _spinners.pop()


def counted(things: Iterable[Thing], total: int, text: str) -> Iterator[Thing]:
    """Go through them, and on a terminal show how far that has come, if they are many."""
    for done, thing in enumerate(things):
        if total >= _MANY and is_terminal():
            _show_count(f"{text}: {done:,} of {total:,}")
        yield thing
    if total >= _MANY and is_terminal():
        _show_count("")


def _show_count(text: str) -> None:
    if _spinners:
        _spinners[-1](text)
    else:
        print(f"\r\033[K{text}", end="", file=sys.stderr, flush=True)


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def progress_bar(total: int, done: int, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each part's rows."""
    if not shown or done == total:
        with without_notice():
            yield lambda rows: None
        return

    from rich import progress
    from rich.console import Console

    class Rate(progress.ProgressColumn):
        def render(self, task: progress.Task) -> str:
            return "compiling" if _compilations else task.fields["rate"]

    bar = progress.Progress(
        progress.BarColumn(bar_width=24),
        progress.TextColumn("{task.completed:,.0f} of {task.total:,} rows"),
        Rate(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=False,
    )
    bar.add_task("", total=total, completed=done, rate="starting")
    (task,) = bar.tasks
    started = time.perf_counter()

    def advance(rows: int) -> None:
        bar.advance(task.id, rows)
        # The recent speed leaves out compilation, but takes two parts to measure.
        rate = task.speed or (task.completed - done) / (time.perf_counter() - started)
        bar.update(task.id, rate=f"{rate:,.0f} rows/s")

    with without_notice(), bar:
        yield advance
