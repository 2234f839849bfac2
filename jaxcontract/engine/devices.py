"""Finding the devices that a job asked for, and saying what to do if they are not there."""

import warnings
from contextlib import suppress
from functools import cache

import jax
import numpy as np
from jax import Device

from jaxcontract.system.errors import InputError
from jaxcontract.system.forks import check_jax_can_run
from jaxcontract.system.machine import gpu_grant, has_cuda_plugin

_PLATFORMS = {"cpu": ("cpu",), "gpu": ("gpu", "cuda", "rocm")}
"""JAX's names for each kind of device."""


def local_devices(kind: str | None = None) -> tuple[Device, ...]:
    """Start JAX, and return this process's devices of one kind, or else its default ones.

    `kind` is `cpu` or `gpu`. Without it, a job that was given a GPU but got the CPU is warned once.

    Raises:
        InputError: JAX cannot start, or sees no device of this kind. The message has the remedy.
        JobError: This process was forked after JAX had started.
    """
    check_jax_can_run()
    try:
        devices = tuple(jax.local_devices(backend=kind))
    # JAX fails an assertion where JAX_PLATFORMS names only CUDA, and the machine has no GPU.
    except (AssertionError, RuntimeError) as error:
        raise InputError(_explain_missing(kind, error)) from error
    if kind is None and devices[0].platform == "cpu":
        _warn_of_an_unused_gpu()
    return devices


@cache
def check_float64(device: Device) -> None:
    """Raise `InputError` unless a float64 survives the trip to this device and back.

    Rows are checked in float64, even where they are then solved in float32.
    """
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
    """Return the value of JAX_PLATFORMS, or what the program has put in its place."""
    return jax.config.values["jax_platforms"]


def _is_allowed(kind: str) -> bool:
    """Tell whether JAX_PLATFORMS lets JAX use this kind of device."""
    listed = set((_platforms() or kind).split(","))
    return not listed.isdisjoint(_PLATFORMS[kind])


def _explain_missing(kind: str | None, error: Exception) -> str:
    """Return the message for an `error` that JAX raised when asked for this kind of device."""
    setting = f"JAX_PLATFORMS={_platforms()}"
    quote = f" JAX says: {error}" if str(error) else ""
    if kind is not None and not _is_allowed(kind):
        return f"The device {kind} was asked for, but {setting} hides it. Unset that."
    if kind == "gpu":
        return f"The device gpu was asked for, but JAX sees none. {_remedy()}{quote}"
    if _platforms() and _is_allowed("gpu"):
        return f"{setting} asks for a GPU, but JAX sees none. {_remedy()}{quote}"
    return f"JAX could not start. To use only the CPU, set JAX_PLATFORMS=cpu.{quote}"


def _sees_a_gpu() -> bool:
    with suppress(RuntimeError):
        return bool(jax.local_devices(backend="gpu"))
    return False


def _remedy() -> str:
    """Return the advice for a user whose GPU JAX does not see."""
    if has_cuda_plugin():
        return "Check that nvidia-smi shows one here, and that CUDA_VISIBLE_DEVICES allows it."
    return (
        "JAX's CUDA plugin is not installed. Install jaxcontract with its `cuda` extra, or with "
        "`cuda12` for an older driver or card."
    )


@cache
def _warn_of_an_unused_gpu() -> None:
    """Warn, at most once, if the environment grants this job a GPU that JAX does not see."""
    grant = gpu_grant()
    if grant and _is_allowed("gpu") and not _sees_a_gpu():
        warnings.warn(
            f"This job was given a GPU ({grant}), but JAX does not see it and runs on the CPU. "
            f"{_remedy()} If the CPU is what you want, set JAX_PLATFORMS=cpu.",
            stacklevel=1,
        )
