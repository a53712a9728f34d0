"""Choosing a device, and keeping that choice out of the user's way."""

import math
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpsample.core.arrays import CPU
from gpsample.core.errors import InputError, warn
from gpsample_kernels.chunks import free_bytes

_CROSSOVER = 2e9  # about 1,200 samples of one seed, or 240 of 32
_LEAST_FREE = 5e8  # bytes
_TYPICAL_CANDIDATES = 1000  # that a model scores in a step


def named_device(device: str | torch.device) -> torch.device:
    """Return the device of that name, whether or not this machine has it."""
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}.")
    return chosen


def work_of(models: int, samples: int, dim: int) -> float:
    """Return about how many multiplications a step takes: to factorise, and to score candidates."""
    return float(models * samples * (samples + dim) * (samples / 3 + _TYPICAL_CANDIDATES))


def crossover() -> float:
    """Return the `work_of` a step from which a GPU pays. `gpsample doctor` measures it."""
    text = os.environ.get("GPSAMPLE_CROSSOVER", _CROSSOVER)
    try:
        return float(text)
    except ValueError:
        raise InputError(f"GPSAMPLE_CROSSOVER must be a number, not {text!r}.") from None


def trouble_with_gpu() -> str:
    """Return why the GPU cannot be used now, or "" if it can."""
    try:
        free = free_bytes(torch.device("cuda"))
        if free < _LEAST_FREE:
            return f"it has only {free / 1e6:.0f} MB free"
        torch.ones(1, dtype=torch.float64, device="cuda").exp().item()
    except RuntimeError as error:  # torch may have no code for the card, or the driver be too old
        return str(error).strip().partition("\n")[0]
    return ""


def places_for(device: torch.device, workers: int) -> list[torch.device]:
    """Return a device for each of the `workers`. They share out the GPUs, unless one is named."""
    if device.type != "cuda" or device.index is not None:
        return [device] * workers
    return [torch.device("cuda", turn % torch.cuda.device_count()) for turn in range(workers)]


def resolve_device(device: str | torch.device, work: float = math.inf) -> torch.device:
    """Return the device to compute on. "auto" is a usable GPU if the `work` pays, else the CPU."""
    if device == "auto":
        return _automatic_device(work)
    chosen = named_device(device)
    gpus = torch.cuda.device_count()
    if chosen.type == "cuda" and (chosen.index or 0) >= gpus:
        raise InputError(
            f"device is {str(chosen)!r}, but torch {torch.__version__} finds {gpus} CUDA devices; "
            "use 'cpu' or 'auto', or install a CUDA build of torch."
        )
    return chosen


def _automatic_device(work: float) -> torch.device:
    if work < crossover() or not torch.cuda.is_available():
        return CPU
    trouble = trouble_with_gpu()
    if trouble:
        warn(f"The GPU is not used ({trouble}); device='cpu' does so without this warning.")
        return CPU
    return torch.device("cuda")


def devices_from(first: torch.device) -> list[torch.device]:
    """Return `first`, then the other devices on which a user's function may keep its tensors."""
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    return list(dict.fromkeys([first, CPU, *gpus]))


def call_anywhere(function: Callable[..., Any], *values: Any) -> Any:
    """Return `function(*values)`, computed on another device if it fails on that of the values.

    A tensor that it returns is then moved back to the values' device.
    """
    try:
        return function(*values)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError):  # from mixing devices, and from NumPy on CUDA
        home = next((value.device for value in values if isinstance(value, Tensor)), CPU)
        for device in devices_from(home)[1:]:
            moved = [value.to(device) if isinstance(value, Tensor) else value for value in values]
            try:
                result = function(*moved)
            except (RuntimeError, TypeError):
                continue
            return result.to(home) if isinstance(result, Tensor) else result
        raise
