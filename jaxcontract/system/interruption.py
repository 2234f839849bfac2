"""Stopping a sweep on Ctrl-C or SIGTERM, with a word on how to go on."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_DEFAULT_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


@contextmanager
def interruptible(advice: str) -> Iterator[Callable[[], None]]:
    """Make both signals unwind the stack, then print `advice`. A caller's own handlers stay.

    Ctrl-C ends as `KeyboardInterrupt` and SIGTERM as `SystemExit(143)`. Python drops an exception
    that lands in a garbage collector's callback, and JAX has one, so loops also call the function
    that this yields, which raises it again.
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
