"""Whether points lie so far from a model's samples that its predictions there are guesses."""

import math
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU, InputError
from gpsample.engine.adapters.unbatched import Unbatched
from gpsample.engine.gp.jumps.branched import Branched
from gpsample.engine.models.units import InUnits
from gpsample.outputs.curve_model import CurveModel
from gpsample_kernels.distances import MOST_PAIRED
from gpsample_kernels.neighbours import Neighbours

_FAR = 2  # times the furthest that a sample is from the others, or from a relation
_ROUNDING = 1e-7  # by which a point may leave the samples' box
_RELATED = 0.25  # of an input's std: the error below which it is nearly a function of the others
_MOST_RELATED = 30  # inputs, among which that is looked for
_HIGHEST_DEGREE = 3
_LEAST_TOLERANCE = 0.02  # of a relation, so that an exact one allows for rounded inputs


class InputRelation(NamedTuple):
    """The samples have one `column` within `tolerance` of a polynomial of the other columns.

    Among several inputs the gaps between samples are wide enough to hide such a relation from a
    test of distance.

    Attributes:
        weights: The coefficient of 1, and then those of each power of the other columns less ½.
    """

    column: int
    degree: int
    weights: Tensor
    tolerance: float

    @classmethod
    def find(cls, samples: Tensor, column: int) -> "InputRelation | None":
        """Return the relation by which the rest of `samples` [n, d] predict `column`, if any."""
        count, dim = samples.shape
        # This leaves at least two samples for each coefficient.
        degree = min(_HIGHEST_DEGREE, (count // 2 - 1) // (dim - 1))
        values = samples[:, column]
        terms = _polynomial_terms(samples, column, degree)
        inverse = torch.linalg.pinv(terms, rtol=1e-8)
        weights = inverse @ values
        leverage = (terms * inverse.T).sum(-1)
        loo_errors = (values - terms @ weights) / (1 - leverage).clamp_min(1e-6)
        is_predicted = loo_errors.square().mean().sqrt() < _RELATED * values.std(correction=0)
        if not is_predicted:
            return None
        tolerance = _FAR * loo_errors.abs().max().item() + _LEAST_TOLERANCE
        return cls(column=column, degree=degree, weights=weights, tolerance=tolerance)

    def is_broken_at(self, x: Tensor) -> Tensor:
        """Return [m], true for those of `x` [m, d] that are off the polynomial."""
        fitted = _polynomial_terms(x, self.column, self.degree) @ self.weights
        return (x[:, self.column] - fitted).abs() > self.tolerance


class Coverage(NamedTuple):
    """The part of the cube that is in the samples' box, near a sample, and on their relations.

    Attributes:
        samples: The distinct samples [n, d].
        low, high: The corners [d] of their box.
        radius: How far a covered point may be from the nearest of them.
        nearest: Finds the nearest of them; None if there is only one.
    """

    samples: Tensor
    low: Tensor
    high: Tensor
    radius: float
    relations: list[InputRelation]
    nearest: Neighbours | None

    @classmethod
    def of(cls, samples: Tensor) -> "Coverage":
        """Return the coverage of `samples` [n, d] in the unit cube."""
        samples = samples.new_tensor(np.unique(samples.numpy(), axis=0))  # far quicker than torch's
        count, dim = samples.shape
        low, high = samples.aminmax(dim=0)
        subset = samples[:: math.ceil(count / MOST_PAIRED)]
        radius = math.inf
        nearest = None
        if count > 1:
            nearest = Neighbours.among(samples, None, torch.ones_like(low), 2)
            closest_other = samples[nearest.of(subset)[:, 1]]
            radius = _FAR * (closest_other - subset).norm(dim=-1).max().item()
        return cls(
            samples=samples,
            low=low - _ROUNDING,
            high=high + _ROUNDING,
            radius=radius,
            relations=_relations_in(subset) if 1 < dim <= _MOST_RELATED else [],
            nearest=nearest,
        )


def extrapolated(x: Tensor, samples: Tensor) -> Tensor:
    """Return [m], true for those of `x` [m, d] outside the `Coverage` of the `samples` [n, d]."""
    coverage = Coverage.of(samples)
    is_beyond = ((x < coverage.low) | (x > coverage.high)).any(-1)
    if coverage.nearest is not None:
        closest = coverage.samples[coverage.nearest.of(x)[:, 0]]
        is_beyond |= (closest - x).norm(dim=-1) > coverage.radius
    for relation in coverage.relations:
        is_beyond |= relation.is_broken_at(x)
    return is_beyond


@singledispatch
def designs_of(model: Any) -> Tensor:
    """Return the designs [n, a] that a `model` has results of, as its innermost part takes them."""
    if hasattr(model, "inner"):
        inner = model.inner
        if inner.batch_shape:  # such as the components of a derived number, which share designs
            inner = inner[(0,) * len(inner.batch_shape)]
        return designs_of(inner)
    if not hasattr(model, "samples"):
        raise InputError("This model cannot be exported, as it is not one of gpsample's own.")
    x = model.samples.x.detach()
    if model.samples.mask is not None:
        x = x[model.samples.mask]
    return x.to(CPU)


@designs_of.register
def _designs_of_front(model: InUnits) -> Tensor:
    within = model.in_cube
    return designs_of(within[(0,) * len(within.batch_shape)] if within.batch_shape else within)


@designs_of.register
def _designs_of_curve(model: CurveModel) -> Tensor:
    return designs_of(model.components[0])


@designs_of.register
def _designs_of_branches(model: Branched) -> Tensor:
    branches = [model.first, model.second] if model.border.found else [model.first]
    return torch.cat([designs_of(branch) for branch in branches])


@designs_of.register
def _designs_of_unbatched(model: Unbatched) -> Tensor:
    return model.x[model.y.isfinite()].detach().to(CPU)


def _relations_in(samples: Tensor) -> list[InputRelation]:
    by_column = [InputRelation.find(samples, column) for column in range(samples.shape[1])]
    return [relation for relation in by_column if relation is not None]


def _polynomial_terms(points: Tensor, column: int, degree: int) -> Tensor:
    """Return 1 and the powers of all columns but `column`, as [m, 1 + degree·(d − 1)]."""
    other_columns = [other for other in range(points.shape[1]) if other != column]
    centred = points[:, other_columns] - 0.5
    powers = [centred**power for power in range(1, degree + 1)]
    return torch.cat([torch.ones_like(points[:, :1]), *powers], -1)
