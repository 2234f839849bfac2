"""What the environment says of NVIDIA's GPUs. This never starts JAX, which would seize them."""

import os
import re
import subprocess
from itertools import takewhile
from pkgutil import iter_modules

DEVICES = ("gpu", "cpu")
"""The kinds of device that a user may ask for."""

_GPU_NAME = re.compile(r"\d+|(GPU|MIG)-\S+")
_GRANTS = "SLURM_STEP_GPUS", "SLURM_JOB_GPUS"
"""Slurm lists the GPUs of a job in these."""


def visible_gpus() -> list[str]:
    """The GPUs that JAX would use, by the names that CUDA_VISIBLE_DEVICES takes."""
    if os.environ.get("JAX_PLATFORMS", "").startswith("cpu") or not has_cuda_plugin():
        return []
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        try:
            listed = subprocess.run(query, capture_output=True, text=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            return []
    return gpus_in(listed)


def sign_of_a_gpu() -> str | None:
    """The setting, as NAME=VALUE, that shows that this job was given a GPU, if any does."""
    # Where it is set, CUDA_VISIBLE_DEVICES has the last word, since it can hide them all.
    own = "CUDA_VISIBLE_DEVICES"
    for name in (own,) if own in os.environ else _GRANTS:
        if gpus_in(os.environ.get(name, "")):
            return f"{name}={os.environ[name]}"
    return None


def gpus_in(listed: str) -> list[str]:
    """Like CUDA, this stops at the first entry that names no GPU, such as -1 or NoDevFiles."""
    return list(takewhile(_GPU_NAME.fullmatch, listed.replace(",", " ").split()))


def has_cuda_plugin() -> bool:
    return any(re.fullmatch(r"jax_cuda\d+_plugin", module.name) for module in iter_modules())
