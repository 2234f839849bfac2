"""Finding the devices that a job asked for, and saying what to do if they are not there."""

import warnings
from contextlib import suppress
from functools import cache

import jax
import numpy as np
from jax import Device

from jaxcontract.system.errors import InputError
from jaxcontract.system.forks import check_jax_can_run
from jaxcontract.system.gpus import has_cuda_plugin, sign_of_a_gpu

_PLATFORMS = {"cpu": ("cpu",), "gpu": ("gpu", "cuda", "rocm")}
"""JAX's names for each kind of device."""


def local_devices(kind: str | None = None) -> tuple[Device, ...]:
    """This process's devices of one of the kinds in `DEVICES`, or else JAX's default ones."""
    check_jax_can_run()
    try:
        devices = tuple(jax.local_devices(backend=kind))
    # JAX fails an assertion where JAX_PLATFORMS names only CUDA, and the machine has no GPU.
    except (AssertionError, RuntimeError) as error:
        raise InputError(_why_not(kind, error)) from error
    if kind is None and devices[0].platform == "cpu":
        _warn_of_an_unused_gpu()
    return devices


@cache
def check_float64(device: Device) -> None:
    """Rows are checked and posed in float64, even where they are then solved in float32."""
    probe = np.float64(1 / 3)  # it needs every digit
    try:
        with jax.enable_x64(True), jax.transfer_guard("allow"):
            has_float64 = np.asarray(jax.device_put(probe, device)) == probe
    except (RuntimeError, TypeError, ValueError):
        has_float64 = False
    if not has_float64:
        raise InputError(
            f"The device {device.device_kind} has no float64, which a sweep needs to check its "
            'settings even with float32. Use --device cpu (device="cpu" in Python).'
        )


def _platforms() -> str | None:
    """The value of JAX_PLATFORMS, or what the program has put in its place."""
    return jax.config.values["jax_platforms"]


def _is_allowed(kind: str) -> bool:
    """Whether JAX_PLATFORMS lets JAX use this kind of device."""
    listed = set((_platforms() or kind).split(","))
    return not listed.isdisjoint(_PLATFORMS[kind])


def _why_not(kind: str | None, error: Exception) -> str:
    setting = f"JAX_PLATFORMS={_platforms()}"
    own_words = f" JAX says: {error}" * bool(str(error))
    if kind is not None and not _is_allowed(kind):
        return f"The device {kind} was asked for, but {setting} hides it. Unset that."
    if kind == "gpu":
        return f"The device gpu was asked for, but JAX sees none. {_remedy()}{own_words}"
    if _platforms() and _is_allowed("gpu"):
        return f"{setting} asks for a GPU, but JAX sees none. {_remedy()}{own_words}"
    return f"JAX could not start. To use only the CPU, set JAX_PLATFORMS=cpu.{own_words}"


def _sees_a_gpu() -> bool:
    with suppress(RuntimeError):
        return bool(jax.local_devices(backend="gpu"))
    return False


def _remedy() -> str:
    if has_cuda_plugin():
        return "Check that nvidia-smi shows one here, and that CUDA_VISIBLE_DEVICES allows it."
    return (
        "JAX's CUDA plugin is not installed. Install jaxcontract with its `cuda` extra, or with "
        "`cuda12` for an older driver or card."
    )


@cache
def _warn_of_an_unused_gpu() -> None:
    if (sign := sign_of_a_gpu()) and _is_allowed("gpu") and not _sees_a_gpu():
        warnings.warn(
            f"This job was given a GPU ({sign}), but JAX does not see it and runs on the CPU. "
            f"{_remedy()} If the CPU is what you want, set JAX_PLATFORMS=cpu.",
            stacklevel=1,
        )
