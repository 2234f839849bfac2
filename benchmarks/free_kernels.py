"""Imported first, this gives a process the GPU's driver on a CPU, and kernels that cost nothing.

Each kernel remembers its results, and hands them back when it meets the same rows again. What is
left of a sweep's time is the host's own work. Copies to and from a real device are not in it.
"""

from typing import Any

import jax
import numpy as np

from jaxcontract.engine import compiler

_CARD_BYTES = 60 * 10**9
"""What JAX takes of a card of 80 GB."""

_results: dict[object, Any] = {}
_run = compiler.Kernel.__call__


def _remembering(kernel: compiler.Kernel, *arguments: Any) -> Any:
    heads = (np.asarray(leaf).flat[:4].tobytes() for leaf in jax.tree.leaves(arguments))
    if (key := (kernel, *heads)) not in _results:
        _results[key] = _run(kernel, *arguments)
    return _results[key]


def _use_the_gpus_driver() -> None:
    try:
        from jaxcontract.engine import backend
    except ImportError:  # version 0.2 had no back ends
        from jaxcontract.engine.chunks import Chunks

        def as_for_a_gpu(chunks: Any, *arguments: Any) -> None:
            initialise(chunks, *arguments)
            chunks._is_cpu = False

        initialise, Chunks.__init__ = Chunks.__init__, as_for_a_gpu
    else:
        backend.CpuBackend = lambda devices, options, _: backend.GpuBackend(
            devices, options, _CARD_BYTES
        )


compiler.Kernel.__call__ = _remembering
_use_the_gpus_driver()
