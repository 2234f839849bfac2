"""Letting the idle threads of a pool help a busy one, without ever waiting for the pool."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Piece = TypeVar("Piece")
Done = TypeVar("Done")


def share(
    pool: ThreadPoolExecutor, work: Callable[[Piece], Done], pieces: Sequence[Piece]
) -> list[Done]:
    """Work through the pieces from the first on, while idle threads take them from the last.

    Returns what `work` gave for each, in order. A thread of the pool itself may call this.
    """
    # A cancelled offer stays in the pool's queue, where it must not keep the work's arrays alive.
    lent = [work]
    offers = [pool.submit(lambda each: lent[0](each), piece) for piece in reversed(pieces[1:])]
    try:
        done = [work(pieces[0])]
        # Offers are taken in order. So once one can no longer be cancelled, all that are left have
        # been taken, and waiting for them is waiting for work under way.
        while offers and offers[-1].cancel():
            offers.pop()
            done.append(work(pieces[len(done)]))
        return done + [offer.result() for offer in reversed(offers)]
    finally:
        lent.clear()  # after a failure, this also stops the pieces that have not begun
