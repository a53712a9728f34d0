"""Telling a jump from the difference between two fidelities, for e entries of n results."""

import math

import torch
from torch import Tensor

from gpsample.engine.gp.jumps.search import FEWEST, GAIN, Split, likeliest_split
from gpsample_kernels.distances import squared_distances
from gpsample_kernels.repeatable import median


def aligned(x: Tensor, y: Tensor, levels: Tensor, count: int) -> Tensor:
    """`y` [e, n] at `x` [e, n, d], less each level's offset from the one with the most results.

    The offset is the median difference from the nearest run of that level, which a jump between
    some of the pairs does not move.
    """
    rows = _rows(y, levels, count)
    nearest = _nearest_of(x, rows, rows.sum(-1).argmax(-1))
    differences = (y - y.gather(-1, nearest))[:, None].where(rows, math.nan)
    return y - median(differences).gather(-1, levels.long())


def mended(split: Split, x: Tensor, y: Tensor, lengthscale: Tensor, count: int) -> Split:
    """`split`, or a likelier one that starts from the split of each level alone.

    The last input of `x` [e, n, d] is the level. Where the levels' borders lie apart, no one
    threshold comes near them all.
    """
    if not (promising := split.gain > GAIN).any():
        return split
    rival = likeliest_split(x, y, lengthscale, _labels_by_level(x, y, lengthscale, count))
    better = promising & (rival.gain > split.gain)
    return Split(
        second=rival.second.where(better[:, None], split.second),
        gain=rival.gain.where(better, split.gain),
        clarity=rival.clarity.where(better, split.clarity),
    )


def parts_a_level(y: Tensor, levels: Tensor, second: Tensor, count: int) -> Tensor:
    """[e], true where some level has enough results both on the `second` branch and off it."""
    sides = torch.stack([second, ~second])[:, :, None] & _rows(y, levels, count)
    return (sides.sum(-1) >= FEWEST).all(0).any(-1)


def _labels_by_level(x: Tensor, y: Tensor, lengthscale: Tensor, count: int) -> Tensor:
    """[e, n]: each level's own split, or if that gains little the one of the surest level."""
    rows = _rows(y, x[..., -1], count)
    x = x[..., :-1]
    lengthscale = lengthscale[:, :-1]
    splits = [
        likeliest_split(x, y.where(level, math.nan), lengthscale, torch.zeros_like(level))
        for level in rows.unbind(1)
    ]
    second = torch.stack([split.second for split in splits], 1)
    gain = torch.stack([split.gain for split in splits], 1)
    nearest = _nearest_of(x / x.std(-2, keepdim=True).clamp_min(1e-300), rows, gain.argmax(-1))
    borrowed = second.any(1).gather(-1, nearest)[:, None]
    # Which branch a level calls its second is arbitrary.
    swapped = 2 * ((second != borrowed) & rows).sum(-1, keepdim=True) > rows.sum(-1, keepdim=True)
    return ((second ^ swapped).where(gain[..., None] > GAIN, borrowed) & rows).any(1)


def _nearest_of(x: Tensor, rows: Tensor, level: Tensor) -> Tensor:
    """[e, n]: for each of `x`, the nearest of the `rows` [e, count, n] of this `level` [e]."""
    x = x - x.mean(-2, keepdim=True)
    among = rows.take_along_dim(level[:, None, None], 1)
    return squared_distances(x, x).where(among, math.inf).argmin(-1)


def _rows(y: Tensor, levels: Tensor, count: int) -> Tensor:
    """[e, count, n], true for the results of each level."""
    return (levels[:, None] == torch.arange(count, device=y.device)[:, None]) & y.isfinite()[
        :, None
    ]
