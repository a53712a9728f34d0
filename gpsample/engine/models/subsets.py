"""Choosing some of many samples, where using them all would cost too much."""

import math

import torch
from torch import Tensor

CHECKED = 2000  # samples whose leave-one-out errors are enough to judge a model by


def strided_rows(used: Tensor, size: int) -> Tensor:
    """Return `size` rows [..., size], spread over those that are `used` [..., n], and then others.

    The golden ratio spreads them evenly, without falling into step with a grid.
    """
    position = torch.ones_like(used).cumsum(-1).double()
    order = (position * (math.sqrt(5) - 1) / 2).frac()
    return (order + ~used).topk(size, largest=False).indices


def rows_to_check(used: Tensor, most: int = CHECKED) -> Tensor:
    """Return the rows at which to check a model: all n in order, or the `most` of those `used`."""
    if used.shape[-1] > most:
        return strided_rows(used, most)
    return torch.arange(used.shape[-1], device=used.device).expand_as(used)


def leading_rows(values: Tensor, most: int) -> Tensor:
    """Return up to `most` rows by rising `values` [..., n].

    If there are more, half of them are the lowest, and half are spread evenly over the rest.
    """
    order = values.argsort(stable=True)
    n = values.shape[-1]
    if n <= most:
        return order
    half = most // 2
    spread = torch.linspace(half, n - 1, half, device=order.device).long()
    return torch.cat([order[..., :half], order.index_select(-1, spread)], -1)


def window_notice(samples: int, size: int) -> str:
    """Return what to tell a user who gets a moving window without having asked for one."""
    return (
        f"An exact model of {samples:,} samples would be slow, so each prediction is made from a "
        f"moving window of the {size} nearest."
    )
