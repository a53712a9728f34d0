"""Sums and medians that repeat on CUDA, and run under `torch.use_deterministic_algorithms`."""

import numpy as np
import torch
from torch import Tensor

from gpsample_kernels.autodiff import tracked


def median(values: Tensor, dim: int = -1, keepdim: bool = False) -> Tensor:
    """Return the lower median along `dim` of those `values` that are not NaN.

    On CUDA, torch's median also finds an index, which it refuses to do deterministically.
    """
    if values.is_cpu:
        return values.nanmedian(dim, keepdim).values
    count = values.isnan().logical_not().sum(dim, keepdim=True)
    middle = (count - 1).clamp_min(0) // 2
    result = values.sort(dim=dim, stable=True).values.gather(dim, middle)
    return result if keepdim else result.squeeze(dim)


def kth_least(values: Tensor, k: int, keepdim: bool = False) -> Tensor:
    """Return the k-th least of `values` along the last dimension, counting from 1."""
    if values.is_cpu and not tracked(values):  # NumPy's selection is vectorised
        ordered = torch.from_numpy(np.partition(values.detach().numpy(), k - 1))
    else:
        ordered = values.sort(stable=True).values
    result = ordered[..., k - 1 : k]
    return result if keepdim else result[..., 0]


def quantile(values: Tensor, share: float) -> Tensor:
    """Return torch's quantile [..., 1] of `values` [..., n] with no NaN, in a third of the time."""
    position = share * (values.shape[-1] - 1)
    below = int(position)
    ordered = values.sort(stable=True).values
    if position == below:
        return ordered[..., below : below + 1]
    return ordered[..., below : below + 1].lerp(
        ordered[..., below + 1 : below + 2], position - below
    )


def sums_by(index: Tensor, values: Tensor, size: int) -> Tensor:
    """Return the sums [..., size] of the `values` [..., m] with each `index`, which broadcasts.

    CUDA's `scatter_add_` adds in whatever order its threads come, while `index_put_` sorts first.
    """
    total = values.new_zeros(*values.shape[:-1], size)
    index = index.expand_as(values)
    if values.is_cpu:
        return total.scatter_add_(-1, index, values)
    starts = size * torch.arange(values.shape[:-1].numel(), device=values.device)
    places = index + starts.view(*values.shape[:-1], 1)
    return total.flatten().index_put([places], values, accumulate=True).view_as(total)
