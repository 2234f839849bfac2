"""A large block is used again, but never while anything can still see it."""

import subprocess
import sys

import jax
import numpy as np
import pyarrow as pa
import pytest

from jaxcontract.system import memory

SHAPE = 2**14, 257
HOLDERS = {
    "a row": lambda array: array[-1],
    "a view of a view": lambda array: array.T[5:].T[0].view(np.int64).view(float),
    "Arrow": lambda array: pa.array(array[0]),
    "JAX": jax.device_put,
}


def address(array):
    return array.__array_interface__["data"][0]


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_block_that_is_held_is_not_handed_out(holder):
    array = memory.aligned_empty(SHAPE, float)
    array[:] = 1
    held = jax.block_until_ready(HOLDERS[holder](array))
    del array
    others = [memory.aligned_empty(SHAPE, float) for _ in range(5)]
    for other in others:
        other[:] = 2
    assert (np.asarray(held) == 1).all() and len(set(map(address, others))) == 5


def test_a_few_blocks_are_kept_and_used_again():
    arrays = [memory.aligned_empty(SHAPE, float) for _ in range(9)]
    used = set(map(address, arrays))
    del arrays
    assert len(memory._spare) == 4
    again = memory.aligned_empty((2**14, 300), np.float32)
    assert address(again) in used and address(again) % 64 == 0 and len(memory._spare) == 3


def test_a_block_in_use_is_not_handed_out_on_exit():
    script = (
        "import atexit; atexit.register(lambda: print(len(memory._spare)));"
        f"from jaxcontract.system import memory; held = memory.aligned_empty({SHAPE}, float)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0\n"
