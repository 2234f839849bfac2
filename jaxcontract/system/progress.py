"""What a person sees on standard error while waiting, and how they can stop the work.

There are three displays: a bar for a sweep's rows, a spinner for other work, and a one-line notice
that something is being compiled. The notice is for waits that have neither of the other two.
"""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import TypeVar

T = TypeVar("T")

_NOTICE = "jaxcontract is compiling, which takes some seconds the first time"

_DEFAULT_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
"""The handlers that Python has for Ctrl-C and SIGTERM, unless the program has set its own."""

_LEAST_COUNTED = 50
"""`counted` shows nothing for fewer things than this."""

_spinners: list[Callable[[str], None]] = []
"""For each spinner on the screen, a function that sets its text. Empty text restores the first."""

# These two lists are counters, since appending and popping are atomic where `+= 1` is not.
_compilations: list[None] = []
"""One element for each `compiling` block that is running."""
_notice_blockers: list[None] = []
"""One element for each `without_notice` block that is running."""

_notice_lock = threading.Lock()
_is_notice_shown = False


def is_terminal() -> bool:
    """Tell whether standard error is a terminal."""
    return sys.stderr is not None and sys.stderr.isatty()


def _is_notebook() -> bool:
    """Tell whether standard error is Jupyter's, whose kernel Colab and the editors use too."""
    return type(sys.stderr).__module__.startswith("ipykernel")


@contextmanager
def compiling() -> Iterator[None]:
    """Show that this block compiles: in the progress bar, or else in a line that is erased."""
    _compilations.append(None)
    _update_notice()
    try:
        yield
    finally:
        _compilations.pop()
        _update_notice()


@contextmanager
def without_notice() -> Iterator[None]:
    """Keep `compiling` from printing its line while this block runs, on any thread."""
    _notice_blockers.append(None)
    try:
        yield
    finally:
        _notice_blockers.pop()


def _update_notice() -> None:
    """Print the notice of compiling if it has become due, or erase it if it no longer is."""
    global _is_notice_shown
    with _notice_lock:
        is_due = bool(_compilations) and not _notice_blockers and (is_terminal() or _is_notebook())
        if is_due != _is_notice_shown:
            _is_notice_shown = is_due
            # A carriage return and spaces clear a line in notebooks as in terminals.
            text = _NOTICE if is_due else f"\r{' ' * len(_NOTICE)}\r"
            with suppress(OSError, ValueError):
                print(text, end="", file=sys.stderr, flush=True)


@contextmanager
def spinner(text: str) -> Iterator[None]:
    """On a terminal, show a spinner beside this text while the block runs."""
    if not is_terminal():
        yield
        return

    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner

    line = Spinner("line", text)
    console = Console(stderr=True)
    live = Live(line, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    _spinners.append(lambda new_text: line.update(text=new_text or text))
    try:
        with without_notice(), live:
            yield
    finally:
        _spinners.pop()


def counted(things: Iterable[T], total: int, text: str) -> Iterator[T]:
    """Yield each of `total` things. If they are many, a terminal shows "TEXT: 3 of 200"."""
    if total < _LEAST_COUNTED or not is_terminal():
        yield from things
        return
    for done, thing in enumerate(things):
        _show_count(f"{text}: {done:,} of {total:,}")
        yield thing
    _show_count("")


def _show_count(text: str) -> None:
    """Put text beside the innermost spinner, or else in place of the terminal's current line."""
    if _spinners:
        _spinners[-1](text)
    else:
        print(f"\r\033[K{text}", end="", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(total: int, done: int, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """Show a bar of `total` rows, and yield a function that advances it by a number of rows.

    `done` rows were finished before the block began. There is no bar if that is all of them, or if
    it is not to be `shown`.
    """
    if not shown or done == total:
        with without_notice():
            yield lambda rows: None
        return

    from rich import progress
    from rich.console import Console

    class RateColumn(progress.ProgressColumn):
        """Shows the rows per second, or "compiling" while any kernel is being compiled."""

        def render(self, task: progress.Task) -> str:
            return "compiling" if _compilations else task.fields["rate"]

    bar = progress.Progress(
        progress.BarColumn(bar_width=24),
        progress.TextColumn("{task.completed:,.0f} of {task.total:,} rows"),
        RateColumn(),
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


@contextmanager
def interruptible(advice: str) -> Iterator[Callable[[], None]]:
    """Make Ctrl-C and SIGTERM leave this block by an exception, and then print `advice`.

    Ctrl-C raises `KeyboardInterrupt`, and SIGTERM `SystemExit(143)`. A signal for which the program
    has its own handler is left alone.

    Python drops an exception that lands in a garbage collector's callback, and JAX has one. So this
    yields a function for loops to call, which raises the exception again if a signal has come.
    """
    received: list[int] = []

    def check() -> None:
        if received:
            interrupted = received[0] == signal.SIGINT
            raise KeyboardInterrupt if interrupted else SystemExit(128 + received[0])

    def handle(number: int, frame: FrameType | None) -> None:
        received.append(number)
        check()

    on_main_thread = threading.current_thread() is threading.main_thread()
    replaced = {
        number: signal.signal(number, handle)
        for number, default in _DEFAULT_HANDLERS.items()
        if on_main_thread and signal.getsignal(number) is default
    }
    try:
        yield check
        check()
    except BaseException as error:
        if received or isinstance(error, KeyboardInterrupt):
            print(f"Interrupted. {advice}", file=sys.stderr)
        if isinstance(error, Exception):
            check()  # an import that is cut short reports some other error
        raise
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)
