"""Sums and medians that repeat on CUDA, and run under `torch.use_deterministic_algorithms`."""

import torch
from torch import Tensor


def median(values: Tensor, dim: int = -1, keepdim: bool = False) -> Tensor:
    """The lower median of those `values` that are not NaN. torch's own may raise for its index."""
    if values.is_cpu:
        return values.nanmedian(dim, keepdim).values
    middle = (values.isnan().logical_not().sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    found = values.sort(dim=dim, stable=True).values.gather(dim, middle)
    return found if keepdim else found.squeeze(dim)


def kth_least(values: Tensor, k: int, keepdim: bool = False) -> Tensor:
    """The k-th least along the last dimension, from 1."""
    if values.is_cpu:
        return values.kthvalue(k, -1, keepdim).values
    found = values.sort(stable=True).values[..., k - 1 : k]
    return found if keepdim else found[..., 0]


def sums_by(index: Tensor, values: Tensor, size: int) -> Tensor:
    """The sums [..., size] of `values` [..., m] that have each `index`, which broadcasts to them.

    CUDA's `scatter_add_` adds in whatever order its threads come, while `index_put_` sorts first.
    """
    total, index = values.new_zeros(*values.shape[:-1], size), index.expand_as(values)
    if values.is_cpu:
        return total.scatter_add_(-1, index, values)
    starts = size * torch.arange(values.shape[:-1].numel(), device=values.device)
    places = index + starts.view(*values.shape[:-1], 1)
    return total.flatten().index_put([places], values, accumulate=True).view_as(total)
