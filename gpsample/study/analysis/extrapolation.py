"""Whether points lie so far from a model's samples that its predictions there are guesses."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU, InputError
from gpsample.engine.gp.jumps.branched import Branched
from gpsample.outputs.curve_model import CurveModel
from gpsample_kernels.distances import MOST_PAIRED
from gpsample_kernels.neighbours import Neighbours

_FAR = 2  # times the furthest that a sample is from the others
_TIED = 0.25  # of an input's std: the error below which it is nearly a function of the others
_MOST_TIED = 30  # inputs, among which that is looked for


class Tie(NamedTuple):
    """The samples have one `column` within `tolerance` of a polynomial of the others.

    Among several inputs the gaps between samples are wide enough to hide that.
    """

    column: int
    degree: int
    weights: Tensor  # of 1, and then of each power of the other columns less ½
    tolerance: float

    @classmethod
    def find(cls, samples: Tensor, column: int) -> "Tie | None":
        """That of this `column` of `samples` [n, d], if the others predict it."""
        own, degree = samples[:, column], min(3, (len(samples) // 2 - 1) // (samples.shape[1] - 1))
        inverse = torch.linalg.pinv(known := _terms(samples, column, degree), rtol=1e-8)
        weights, leverage = inverse @ own, (known * inverse.T).sum(-1)
        errors = (own - known @ weights) / (1 - leverage).clamp_min(1e-6)  # each left out in turn
        tied = errors.square().mean().sqrt() < _TIED * own.std(correction=0)
        return (
            cls(column, degree, weights, _FAR * errors.abs().max().item() + 0.02) if tied else None
        )

    def broken(self, x: Tensor) -> Tensor:
        """[m], true for those of `x` [m, d] that are off the polynomial."""
        fitted = _terms(x, self.column, self.degree) @ self.weights
        return (x[:, self.column] - fitted).abs() > self.tolerance


class Coverage(NamedTuple):
    """The part of the cube that is in the samples' box, near one, and on their relations."""

    samples: Tensor  # [n, d], distinct
    low: Tensor  # [d]
    high: Tensor
    radius: float
    relations: list[Tie]
    nearest: Neighbours | None

    @classmethod
    def of(cls, samples: Tensor) -> "Coverage":
        """That of `samples` [n, d] in the cube."""
        samples = samples.new_tensor(np.unique(samples.numpy(), axis=0))  # far quicker than torch's
        (low, high), (n, dim) = samples.aminmax(dim=0), samples.shape
        some, radius, nearest = samples[:: -(-n // MOST_PAIRED)], math.inf, None
        if n > 1:
            nearest = Neighbours.among(samples, None, torch.ones_like(low), 2)
            radius = _FAR * (samples[nearest.of(some)[:, 1]] - some).norm(dim=-1).max().item()
        ties = (Tie.find(some, column) for column in range(dim if 1 < dim <= _MOST_TIED else 0))
        return cls(samples, low - 1e-7, high + 1e-7, radius, [*filter(None, ties)], nearest)


def extrapolated(x: Tensor, samples: Tensor) -> Tensor:
    """[m], true for those of `x` [m, d] that are outside the `Coverage` of the `samples` [n, d]."""
    known = Coverage.of(samples)
    beyond = ((x < known.low) | (x > known.high)).any(-1)
    if known.nearest is not None:
        beyond |= (known.samples[known.nearest.of(x)[:, 0]] - x).norm(dim=-1) > known.radius
    for relation in known.relations:
        beyond |= relation.broken(x)
    return beyond


def designs_of(model: Any) -> Tensor:
    """The designs [n, a] that a `model` has results of, as its innermost part takes them."""
    if isinstance(model, CurveModel):
        return designs_of(model.components[0])
    if isinstance(model, Branched):
        branches = [model.first, model.second] if model.border.found else [model.first]
        return torch.cat([designs_of(branch) for branch in branches])
    if hasattr(model, "entries"):
        return model.x[model.y.isfinite()].detach().to(CPU)
    if hasattr(model, "inner"):
        inner = model.inner
        return designs_of(inner[(0,) * len(inner.batch_shape)] if inner.batch_shape else inner)
    if not hasattr(model, "samples"):
        raise InputError("This model cannot be exported, as it is not one of gpsample's own.")
    x = model.samples.x.detach()
    return (x if model.samples.mask is None else x[model.samples.mask]).to(CPU)


def _terms(points: Tensor, column: int, degree: int) -> Tensor:
    others = points[:, [i for i in range(points.shape[1]) if i != column]] - 0.5
    powers = (others**power for power in range(1, degree + 1))
    return torch.cat([torch.ones_like(points[:, :1]), *powers], -1)
