"""Telling a jump from the difference between two fidelities.

The letters are e batch entries, n results, d inputs and l levels.
"""

import math

import torch
from torch import Tensor

from gpsample.engine.gp.jumps.search import FEWEST_ON_BRANCH, LEAST_GAIN, Split, likeliest_split
from gpsample_kernels.distances import squared_distances
from gpsample_kernels.repeatable import median


def aligned_levels(x: Tensor, y: Tensor, levels: Tensor, count: int) -> Tensor:
    """Return `y` [e, n], less each level's offset from the level with the most results.

    The offset is the median difference from that level's nearest run in `x` [e, n, d], which a jump
    between some of the pairs does not move.
    """
    is_of_level = _by_level(y, levels, count)
    nearest = _nearest_of_level(x, is_of_level, level=is_of_level.sum(-1).argmax(-1))
    differences = (y - y.gather(-1, nearest))[:, None].where(is_of_level, math.nan)
    return y - median(differences).gather(-1, levels.long())


def refined_by_level(split: Split, x: Tensor, y: Tensor, lengthscale: Tensor, count: int) -> Split:
    """Return `split`, or a likelier one that starts from the split of each level alone.

    The last input of `x` [e, n, d] is the level. Where the levels' borders lie apart, no one
    threshold comes near them all.
    """
    is_promising = split.gain > LEAST_GAIN
    if not is_promising.any():
        return split
    rival = likeliest_split(x, y, lengthscale, start=_labels_by_level(x, y, lengthscale, count))
    is_better = is_promising & (rival.gain > split.gain)
    return Split(
        second=rival.second.where(is_better[:, None], split.second),
        gain=rival.gain.where(is_better, split.gain),
        clarity=rival.clarity.where(is_better, split.clarity),
    )


def splits_some_level(y: Tensor, levels: Tensor, second: Tensor, count: int) -> Tensor:
    """Return whether [e] some level has enough results both on the `second` branch and off it."""
    by_branch = torch.stack([second, ~second])[:, :, None] & _by_level(y, levels, count)
    return (by_branch.sum(-1) >= FEWEST_ON_BRANCH).all(0).any(-1)


def _labels_by_level(x: Tensor, y: Tensor, lengthscale: Tensor, count: int) -> Tensor:
    """The labels [e, n] from each level's split or, if that gains little, the surest level's."""
    is_of_level = _by_level(y, x[..., -1], count)
    x = x[..., :-1]
    lengthscale = lengthscale[:, :-1]
    splits = [
        likeliest_split(x, y.where(mask, math.nan), lengthscale, start=torch.zeros_like(mask))
        for mask in is_of_level.unbind(1)
    ]
    second = torch.stack([split.second for split in splits], 1)
    gain = torch.stack([split.gain for split in splits], 1)

    scaled = x / x.std(-2, keepdim=True).clamp_min(1e-300)
    nearest = _nearest_of_level(scaled, is_of_level, level=gain.argmax(-1))
    borrowed = second.any(1).gather(-1, nearest)[:, None]
    # Which branch a level calls its second is arbitrary.
    disagreements = ((second != borrowed) & is_of_level).sum(-1, keepdim=True)
    is_swapped = 2 * disagreements > is_of_level.sum(-1, keepdim=True)
    labels = (second ^ is_swapped).where(gain[..., None] > LEAST_GAIN, borrowed)
    return (labels & is_of_level).any(1)


def _nearest_of_level(x: Tensor, is_of_level: Tensor, level: Tensor) -> Tensor:
    """For each of `x` [e, n, d], the index [e, n] of the nearest result of this `level` [e]."""
    x = x - x.mean(-2, keepdim=True)
    among = is_of_level.take_along_dim(level[:, None, None], 1)
    return squared_distances(x, x).where(among, math.inf).argmin(-1)


def _by_level(y: Tensor, levels: Tensor, count: int) -> Tensor:
    """[e, l, n], true for the results of each level."""
    is_of_level = levels[:, None] == torch.arange(count, device=y.device)[:, None]
    return is_of_level & y.isfinite()[:, None]
