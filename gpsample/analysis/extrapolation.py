"""Whether points lie so far from a model's samples that its predictions there are guesses."""

import numpy as np
import torch
from torch import Tensor

from gpsample_kernels.distances import MOST_PAIRED
from gpsample_kernels.neighbours import Neighbours

_FAR = 2  # times the furthest that a sample is from the others
_TIED = 0.25  # of an input's std: the error below which it is nearly a function of the others
_MOST_TIED = 30  # inputs, among which that is looked for


def extrapolated(x: Tensor, samples: Tensor) -> Tensor:
    """[m], true for those of `x` [m, d] that are unlike the `samples` [n, d], both in the cube."""
    samples = samples.new_tensor(np.unique(samples.numpy(), axis=0))  # far quicker than torch's
    low, high = samples.aminmax(dim=0)
    beyond = ((x < low - 1e-7) | (x > high + 1e-7)).any(-1)
    some = samples[:: -(-len(samples) // MOST_PAIRED)]
    if len(samples) > 1:
        nearest = Neighbours.among(samples, None, torch.ones_like(low), 2)
        widest = (samples[nearest.of(some)[:, 1]] - some).norm(dim=-1).max()
        beyond |= (samples[nearest.of(x)[:, 0]] - x).norm(dim=-1) > _FAR * widest
    for column in range(x.shape[-1] if 1 < x.shape[-1] <= _MOST_TIED else 0):
        beyond |= _off_relation(x, some, column)
    return beyond


def _off_relation(x: Tensor, samples: Tensor, column: int) -> Tensor:
    """Where one input leaves the curve on which the others put it, if they do.

    Among several inputs the gaps between samples are wide enough to hide that.
    """
    others, own = [i for i in range(x.shape[-1]) if i != column], samples[:, column]
    degree = min(3, (len(samples) // 2 - 1) // len(others))

    def terms(points: Tensor) -> Tensor:
        powers = [(points[:, others] - 0.5) ** power for power in range(1, degree + 1)]
        return torch.cat([torch.ones_like(points[:, :1]), *powers], -1)

    inverse = torch.linalg.pinv(known := terms(samples), rtol=1e-8)
    weights, leverage = inverse @ own, (known * inverse.T).sum(-1)
    errors = (own - known @ weights) / (1 - leverage).clamp_min(1e-6)  # each left out in turn
    tied = errors.square().mean().sqrt() < _TIED * own.std(correction=0)
    return tied & ((x[:, column] - terms(x) @ weights).abs() > _FAR * errors.abs().max() + 0.02)
