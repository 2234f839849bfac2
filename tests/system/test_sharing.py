"""Pieces of work shared among the threads of a pool."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jaxcontract.system.sharing import share


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_threads_of_the_pool_itself_get_their_answers_in_order(threads):
    with ThreadPoolExecutor(threads) as pool:
        found = pool.map(lambda count: share(pool, np.square, range(count)), range(1, 30))
        assert list(found) == [[each**2 for each in range(count)] for count in range(1, 30)]


def test_a_busy_pool_keeps_nothing_alive_and_does_no_work_after_a_failure():
    def fail(piece):
        begun.append(piece)
        raise ZeroDivisionError

    begun, is_free, array = [], threading.Event(), np.arange(5)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(is_free.wait, 30)
        assert share(pool, array.item, range(5)) == [0, 1, 2, 3, 4]
        array = weakref.ref(array)
        is_gone = array() is None
        with pytest.raises(ZeroDivisionError):
            share(pool, fail, range(5))
        is_free.set()
    assert is_gone and begun == [0]
