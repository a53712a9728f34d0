"""Choosing a device, and keeping that choice out of the user's way."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpsample.core.arrays import CPU
from gpsample.core.errors import InputError


def named_device(device: str | torch.device) -> torch.device:
    """The device of that name, whether or not this machine has it."""
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}.")
    return chosen


def resolve_device(device: str | torch.device) -> torch.device:
    """The device to compute on. "auto" is CUDA where there is one, and otherwise the CPU."""
    if device == "auto":
        return torch.device("cuda") if torch.cuda.is_available() else CPU
    chosen, found = named_device(device), torch.cuda.device_count()
    if chosen.type == "cuda" and (chosen.index or 0) >= found:
        raise InputError(
            f"device is {str(chosen)!r}, but torch {torch.__version__} finds {found} CUDA devices; "
            "use 'cpu' or 'auto', or install a CUDA build of torch."
        )
    return chosen


def devices_from(first: torch.device) -> list[torch.device]:
    """`first`, and then the other devices on which a user's function may keep its tensors."""
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    return [*dict.fromkeys([first, CPU, *gpus])]


def call_anywhere(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """`function(*tensors)` on their device or, if it fails there, on one where it does not."""
    try:
        return function(*tensors)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError):  # from mixing devices, and from NumPy on CUDA
        for device in devices_from(tensors[0].device)[1:]:
            try:
                result = function(*(tensor.to(device) for tensor in tensors))
            except (RuntimeError, TypeError):
                continue
            return result.to(tensors[0].device) if isinstance(result, Tensor) else result
        raise
