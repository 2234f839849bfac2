"""Letting the idle threads of a pool help a busy one, without ever waiting for the pool.

`ThreadPoolExecutor.map` can deadlock when the pool's own threads call it, since all of them may end
up waiting for tasks that no thread is free to start. Here the calling thread only *offers* its
tasks to the pool, and takes back each offer that no other thread has begun.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def share(pool: ThreadPoolExecutor, function: Callable[[T], R], arguments: Sequence[T]) -> list[R]:
    """Return `function(argument)` for each of one or more arguments, in order.

    This thread works from the first argument on, while idle threads of the pool work from the last
    one backwards. A thread of the pool itself may call this.
    """
    # A cancelled offer stays in the pool's queue, where it must not keep the function's arrays
    # alive. So offers reach the function through a list that is emptied at the end.
    holder = [function]

    def call(argument: T) -> R:
        return holder[0](argument)

    offers = [pool.submit(call, argument) for argument in reversed(arguments[1:])]
    try:
        results = [function(arguments[0])]
        # Offers are taken in order. So once one can no longer be cancelled, all that are left have
        # been taken, and waiting for them is waiting for work under way.
        while offers and offers[-1].cancel():
            offers.pop()
            results.append(function(arguments[len(results)]))
        return results + [offer.result() for offer in reversed(offers)]
    finally:
        holder.clear()  # after a failure, this also stops the offers that have not begun
