"""Functions compiled ahead of their use: in the background, at most once, and kept on disk."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Device
from jax.stages import Compiled, Lowered

from jaxcontract.engine import kernel_cache
from jaxcontract.numerics.pytree import PyTree, Structure
from jaxcontract.system import progress
from jaxcontract.system.forks import check_jax_can_run
from jaxcontract.system.machine import usable_cores

_CPU_OPTIONS: dict[str, str | int] = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a chunk of its own already, so splitting a chunk's loops only adds waiting.
    # Nor does a short reduction gain by being a tree of three loops.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # XLA would generate code in 32 pieces, each with a cost of its own, however few the cores.
    "xla_cpu_parallel_codegen_split_count": min(usable_cores(), 32),
}


class Tier(Enum):
    """How much a CPU's compiler does for a kernel, as its further options."""

    LIGHT = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0))
    """Compiles in a fraction of the time, and runs several times more slowly."""
    FLAT = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 3))
    """For loops over rows alone, the older emitters are quicker, and their code is as fast."""
    FULL = (("xla_cpu_use_fusion_emitters", True), ("xla_backend_optimization_level", 3))
    """XLA's defaults."""
    USUAL = None
    """No option at all, for a program that has all cores to itself, as under `jax.jit`."""


_kernels: dict[str, "Kernel"] = {}
_tracing = threading.Lock()
_background = ThreadPoolExecutor(4, thread_name_prefix="jaxcontract-compiler")


@contextmanager
def own_settings() -> Iterator[None]:
    """JAX as a sweep needs it, for this thread alone, whatever the caller has set."""
    check_jax_can_run()
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.transfer_guard("allow"))
        for switch in (jax.debug_nans, jax.debug_infs, jax.disable_jit):
            stack.enter_context(switch(False))
        yield


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


class Kernel:
    """A compiled function. Its first call waits for the compiler.

    It is traced and called under the JAX settings of whoever asks. Its key must tell them apart.
    """

    def __init__(
        self, key: str, lower: Callable[[str], Lowered], devices: Sequence[Device], tier: Tier
    ) -> None:
        self._key, self._lower, self._devices, self._tier = key, lower, devices, tier
        loaded = kernel_cache.load(key, devices)
        self._stored: Compiled | None = None if loaded is None else loaded[0]
        self._memory = None if loaded is None else loaded[1]
        self._built: Future[Compiled] | None = None
        self.results: Structure = (self._stored or self._build()).out_tree
        """The structure of what it returns, which is known before it is compiled."""

    @classmethod
    def get(
        cls, key: str, lower: Callable[[str], Lowered], devices: Sequence[Device], tier: Tier
    ) -> "Kernel":
        """The one kernel for `key`. `lower` makes its program under a given name."""
        key = f"{key} {tier} {[(each.device_kind, each.id) for each in devices]}"
        if key not in _kernels:
            with _tracing:
                if key not in _kernels:
                    _kernels[key] = cls(key, lower, devices, tier)
        return _kernels[key]

    def __call__(self, *arguments: PyTree) -> PyTree:
        if (stored := self._stored) is not None:
            try:
                return jax.block_until_ready(stored(*arguments))
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                with _tracing:  # it loaded, but does not run here
                    if self._built is None:
                        self._build()
                    self._stored = None
        return jax.block_until_ready(self.compiled()(*arguments))

    def compiled(self) -> Compiled:
        """Waits for the compiler."""
        if (stored := self._stored) is not None:
            return stored
        assert self._built is not None
        if self._built.exception() is not None:
            _kernels.pop(self._key, None)  # so that a later sweep tries again
        return self._built.result()

    def memory(self) -> int:
        """The bytes that a call needs on each device, as the compiler reports them."""
        if self._memory is None:
            self._memory = _memory_of(self.compiled())
        return self._memory

    def _build(self) -> Lowered:
        # A kernel that comes out of JAX's own cache lacks its code when it is stored again.
        # Under a name that was never used, none does.
        with progress.compiling():
            lowered = self._lower(f"jaxcontract_{os.urandom(8).hex()}")
        self._built = _background.submit(self._compile, lowered)
        return lowered

    def _compile(self, lowered: Lowered) -> Compiled:
        with progress.compiling(), _unseen_by_jax_cache():
            is_cpu = self._devices[0].platform == "cpu"
            compiled = lowered.compile(known_options(self._tier) if is_cpu else {})
        kernel_cache.store(self._key, self._devices, compiled, _memory_of(compiled))
        return compiled


def _memory_of(compiled: Compiled) -> int:
    """Arguments and results count twice, since a padded and an unpadded copy live side by side."""
    if (used := compiled.memory_analysis()) is None:
        return 0
    return 2 * (used.argument_size_in_bytes + used.output_size_in_bytes) + used.temp_size_in_bytes


def known_options(tier: Tier) -> dict[str, Any]:
    """The CPU compiler's options for a tier, as far as this version of XLA has them."""
    wanted = {} if tier.value is None else _CPU_OPTIONS | dict(tier.value)
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@cache
def _is_known(option: str, value: Any) -> bool:
    """Options come and go between versions of XLA."""
    with suppress(jax.errors.JaxRuntimeError), jax.default_device(jax.devices("cpu")[0]):
        jax.jit(lambda x: x).lower(np.float32(0)).compile({option: value})
        return True
    return False


@contextmanager
def _unseen_by_jax_cache() -> Iterator[None]:
    """Spare JAX's own cache the kernels that it could never serve, if this version lets us."""
    with ExitStack() as stack:
        with suppress(ImportError, TypeError):
            from jax._src.config import persistent_cache_min_compile_time_secs as least_seconds

            stack.enter_context(least_seconds(float("inf")))
        yield
