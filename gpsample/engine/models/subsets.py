"""Choosing some of many samples, where using them all would cost too much."""

import math

import torch
from torch import Tensor

CHECKED = 2000  # samples whose leave-one-out errors are enough to judge a model by


def strided_rows(used: Tensor, size: int) -> Tensor:
    """`size` rows [..., size], those that are `used` [..., n] first."""
    # Golden-ratio order spreads the choice over the rows without falling into step with a grid.
    order = (torch.ones_like(used).cumsum(-1).double() * (math.sqrt(5) - 1) / 2).frac()
    return (order + ~used).topk(size, largest=False).indices


def rows_to_check(used: Tensor, most: int = CHECKED) -> Tensor:
    """The rows at which to check a model: all n in order, or the `most` of those `used`."""
    if used.shape[-1] > most:
        return strided_rows(used, most)
    return torch.arange(used.shape[-1], device=used.device).expand_as(used)


def leading_rows(values: Tensor, most: int) -> Tensor:
    """Rows by rising `values` [..., n]: all, or the first `most`/2 and as many of the rest."""
    order, (n, half) = values.argsort(stable=True), (values.shape[-1], most // 2)
    if n <= most:
        return order
    spread = torch.linspace(half, n - 1, half, device=order.device).long()
    return torch.cat([order[..., :half], order.index_select(-1, spread)], -1)


def window_notice(samples: int, size: int) -> str:
    """What to tell a user who gets a window without having asked for one."""
    return (
        f"An exact model of {samples:,} samples would be slow, so each prediction is made from a "
        f"moving window of the {size} nearest."
    )
