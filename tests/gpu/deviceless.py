"""A100s that XLA's real GPU compiler can compile for, on a machine with no card and no driver."""

import jax
import numpy as np
from jax.experimental import topologies

from jaxcontract.engine import compiler, kernels
from jaxcontract.model.terms import Status

# The figures are those of XLA's xla/backends/gpu/target_config/specs/a100_sxm_80.txtpb.
_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 85100068864 cuda_compute_capability { major: 8 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"
"""


def a100s(count):
    jax.devices()  # loads the plugin
    shape = f"1x1x{count}"
    found = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology=shape)
    return tuple(found.devices)


def compile_only(monkeypatch):
    """Let every call wait for its kernel and run nothing. Returns the list of those called.

    Every row comes back `not_converged`, so a sweep goes through all its passes.
    """

    def pretend(kernel, *arguments):
        called.append(kernel.compiled())
        return jax.tree.map(blank, kernel.compiled().out_info)

    def blank(result):
        return np.full(result.shape, Status.NOT_CONVERGED * (result.dtype == "int8"), result.dtype)

    def fetch(arrays, devices):
        return [jax.tree.map(lambda each: each[: len(each) // len(devices)], arrays)] * len(devices)

    called = []
    monkeypatch.setattr(kernels, "fetch_from_devices", fetch)
    monkeypatch.setattr(compiler.Kernel, "__call__", pretend)
    return called
