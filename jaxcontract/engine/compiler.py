"""Compiling functions ahead of their use: in the background, at most once, and kept on disk.

`Kernel.get` looks for a kernel in this process, then in `kernel_cache`, and only then traces it.
Tracing happens on the asking thread, one kernel at a time. Compiling happens on background threads,
so several kernels can compile while their callers go on until they need them.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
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
"""The options of XLA's CPU compiler that every tier but `Tier.USUAL` has."""


class Tier(Enum):
    """How much a CPU's compiler optimises a kernel. A member's value lists its XLA options."""

    LIGHT = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0))
    """No optimisation. It compiles in a fraction of the time, and runs several times slower."""
    FLAT = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 3))
    """XLA's older code emitters. For loops over rows alone they compile sooner, and run as fast."""
    FULL = (("xla_cpu_use_fusion_emitters", True), ("xla_backend_optimization_level", 3))
    """XLA's default emitters and optimisation."""
    USUAL = None
    """No option at all, for a program that has all cores to itself, as under `jax.jit`."""


_kernels: dict[str, "Kernel"] = {}
"""Every kernel that this process has asked for, by its key."""
_tracing_lock = threading.Lock()
_compiler_threads = ThreadPoolExecutor(4, thread_name_prefix="jaxcontract-compiler")


@contextmanager
def own_settings() -> Iterator[None]:
    """Configure JAX as the engine needs it, on this thread alone, whatever the user has set.

    That means float64, the standard promotion of types, no transfer guard and no debugging.

    Raises:
        JobError: This process was forked after JAX had started.
    """
    check_jax_can_run()
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def is_out_of_memory(error: Exception) -> bool:
    """Tell whether XLA raised this error for lack of memory, which only its text shows."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


class Kernel:
    """A function compiled for fixed shapes. Get one with `Kernel.get`.

    It is traced and called under the JAX settings of the thread that asks, so its key must name
    every setting that can differ and that changes the program.
    """

    output_structure: Structure
    """The pytree structure of what a call returns, which is known before compiling has finished."""

    def __init__(
        self, key: str, lower: Callable[[str], Lowered], devices: Sequence[Device], tier: Tier
    ) -> None:
        self._key = key
        self._lower = lower
        self._devices = devices
        self._tier = tier
        self._stored: Compiled | None = None  # from the disk, unless that has failed to run
        self._built: Future[Compiled] | None = None  # from this process's compiler
        self._memory: int | None = None
        if loaded := kernel_cache.load(key, devices):
            self._stored, self._memory = loaded
        self.output_structure = (self._stored or self._build()).out_tree

    @classmethod
    def get(
        cls, key: str, lower: Callable[[str], Lowered], devices: Sequence[Device], tier: Tier
    ) -> "Kernel":
        """Return this process's one kernel for `key`, these devices and this tier.

        If it is neither in memory nor on disk, `lower(name)` must trace it under the given name.
        """
        key = f"{key} {tier} {[(device.device_kind, device.id) for device in devices]}"
        if key not in _kernels:
            with _tracing_lock:
                if key not in _kernels:
                    _kernels[key] = cls(key, lower, devices, tier)
        return _kernels[key]

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Run the kernel and wait for its results. A stored kernel that fails is compiled anew."""
        stored = self._stored  # read once, since another thread may discard it
        if stored is not None:
            try:
                return jax.block_until_ready(stored(*arguments))
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                with _tracing_lock:
                    if self._built is None:
                        self._build()
                    self._stored = None
        return jax.block_until_ready(self.compiled()(*arguments))

    def compiled(self) -> Compiled:
        """Return the executable, waiting for the compiler if need be."""
        if (stored := self._stored) is not None:
            return stored
        assert self._built is not None
        if self._built.exception() is not None:
            _kernels.pop(self._key, None)  # so that a later sweep tries again
        return self._built.result()

    def memory(self) -> int:
        """Return the bytes that a call needs on each device, by the compiler's report."""
        if self._memory is None:
            self._memory = _bytes_per_call(self.compiled())
        return self._memory

    def _build(self) -> Lowered:
        """Trace the function on this thread, and start compiling it in the background."""
        # A kernel that comes out of JAX's own cache lacks its code when it is stored again.
        # Under a name that was never used, none comes out of that cache.
        with progress.compiling():
            lowered = self._lower(f"jaxcontract_{os.urandom(8).hex()}")
        self._built = _compiler_threads.submit(self._compile_and_store, lowered)
        return lowered

    def _compile_and_store(self, lowered: Lowered) -> Compiled:
        with progress.compiling(), _bypass_jax_cache():
            is_cpu = self._devices[0].platform == "cpu"
            compiled = lowered.compile(known_options(self._tier) if is_cpu else {})
        kernel_cache.store(self._key, self._devices, compiled, _bytes_per_call(compiled))
        return compiled


def _bytes_per_call(compiled: Compiled) -> int:
    """Return the device memory that one call needs, or 0 if the compiler does not report it."""
    used = compiled.memory_analysis()
    if used is None:
        return 0
    # Arguments and results count twice, since a padded and an unpadded copy live side by side.
    return 2 * (used.argument_size_in_bytes + used.output_size_in_bytes) + used.temp_size_in_bytes


def known_options(tier: Tier) -> dict[str, Any]:
    """Return the CPU compiler's options for a tier, as far as this version of XLA has them."""
    wanted = {} if tier.value is None else _CPU_OPTIONS | dict(tier.value)
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@cache
def _is_known(option: str, value: Any) -> bool:
    """Tell whether XLA accepts an option, by trying it. Options come and go between versions."""
    with suppress(jax.errors.JaxRuntimeError), jax.default_device(jax.devices("cpu")[0]):
        jax.jit(lambda x: x).lower(np.float32(0)).compile({option: value})
        return True
    return False


def _bypass_jax_cache() -> AbstractContextManager[Any]:
    """Return a context in which JAX's own cache stores nothing, if this version of JAX has one.

    Our kernels have names that are never used again, so that cache could never serve them.
    """
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs as least_seconds

        return least_seconds(float("inf"))
    except (ImportError, TypeError):
        return nullcontext()
