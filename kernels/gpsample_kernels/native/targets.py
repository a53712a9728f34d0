"""Where a scalar loop runs: on the host, or on the GPU that has its data.

A GPU needs the extra `cuda`, and a loop must first pass a check there. Otherwise, or with
GPSAMPLE_CUDA_ROUNDS=0, the loop's state stays on the host, which then waits for the GPU each time.
"""

import os
import warnings
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from gpsample_kernels.native.host import HOST, Target

_ITEMS = 72  # of an exercise, which fill some blocks of threads and part of another

Exercise = Callable[[Target, int, int], Tensor]
"""Solves a made-up problem with a loop on a target, in so many items and variables."""


def target_for(device: torch.device, exercise: Exercise) -> Target:
    """Return where the loop that has this `exercise` is to run, for data on that `device`."""
    return HOST if obstacle(device) else _checked(device, exercise)


def obstacle(device: torch.device) -> str:
    """Return why no loop is even tried on that `device`, or "" if they are."""
    if device.type != "cuda":
        return "needs CUDA"
    if os.environ.get("GPSAMPLE_CUDA_ROUNDS") == "0":
        return "turned off"
    return "" if _has_extra() else "needs gpsample[cuda]"


def gpu_target(device: torch.device) -> Target:
    """Return the target on a CUDA `device`, unchecked."""
    from gpsample_kernels.native.cuda import CudaTarget

    return CudaTarget(device)


def fault(device: torch.device, exercise: Exercise, items: int = _ITEMS, size: int = 5) -> str:
    """Return how an `exercise` fails on that `device`, or "" if it agrees with the host."""
    try:
        actual = exercise(gpu_target(device), items, size).cpu()
        torch.testing.assert_close(actual, exercise(HOST, items, size), rtol=1e-6, atol=1e-6)
    except Exception as error:  # importing, compiling and launching can fail in any way
        first_line = str(error).strip().partition("\n")[0]
        return f"{type(error).__name__}: {first_line}"
    return ""


@cache
def _has_extra() -> bool:
    return find_spec("numba_cuda") is not None


@cache
def _checked(device: torch.device, exercise: Exercise) -> Target:
    """The target on that `device` if it passes; or else the host, with a warning."""
    reason = fault(device, exercise)
    if not reason:
        return gpu_target(device)
    warnings.warn(
        f"The loop of {exercise.__module__} runs on the host, and not on {device} ({reason}). Set "
        "GPSAMPLE_CUDA_ROUNDS=0 to do so without this warning.",
        RuntimeWarning,
        stacklevel=2,
    )
    return HOST
