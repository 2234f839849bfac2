"""What a person sees while waiting."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_compilations: list[None] = []


@contextmanager
def compiling() -> Iterator[None]:
    """Have any progress bar say that this is what it waits for."""
    _compilations.append(None)
    try:
        yield
    finally:
        _compilations.pop()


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
    with Live(line, console=console, transient=True, redirect_stdout=False, refresh_per_second=4):
        yield


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def progress_bar(total: int, done: int, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each part's rows."""
    if not shown or done == total:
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

    with bar:
        yield advance
