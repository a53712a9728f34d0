"""Moving small things to a device without making the host wait for its queue."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from gpsample_kernels.autodiff import transformed


def upload(values: Tensor, device: torch.device) -> Tensor:
    """Return `values` on `device`. CUDA stages the copy at once, so they may then be changed."""
    return values.to(device, non_blocking=values.is_cpu)


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return a number or nested tuples as a tensor, on the device of `like`.

    The tensor is cached and shared, so never change it.
    """
    make = _made if transformed() else _kept
    return make(values, like.device, dtype or like.dtype)


def _made(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    return upload(torch.tensor(values, dtype=dtype, device="cpu"), device)


@lru_cache(maxsize=512)
def _kept(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return _made(values, device, dtype)
