"""The error that a model of too few runs makes everywhere alike.

A posterior takes its lengthscales as known. In many inputs it then claims that its errors have so
many independent parts that they cancel in any sum over the scatter, and every drawn function gives
nearly the same probability or mean. But lengthscales fitted to about as many runs are not known,
and the errors do not cancel. The letters are c outputs, b seeds, m samples, n runs and d inputs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample_kernels import Stream

_FREEDOM = 4  # of Student's t, as a model's std is itself an estimate
# A model that leaves less than this share of the variance unresolved has shown its kernel to fit.
_UNRESOLVED = 0.05
_TINY = 1e-300


class _RadialFit(NamedTuple):
    """A straight line through the results, against their squared distance from the scatter's mean.

    Small curvatures of one sign add up to this in many inputs. A kernel gives each input's a sign
    of its own, so it needs runs for every input to see what this fit sees in a few.
    """

    centre: Tensor  # [b, 1, d]
    precision: Tensor  # [b, 1, d]: 1 over each input's variance; 0 if it does not scatter
    intercept: Tensor  # [c, b, 1]
    slope: Tensor  # [c, b, 1]
    variance: Tensor  # [c, b, 1], of the residuals

    @classmethod
    def of(cls, x: Tensor, weights: Tensor, runs: Tensor, results: Tensor) -> "_RadialFit":
        """The line through `results` [c, b, n] at `runs` [b, n, d], for the scatter's `x`."""
        centre = weights[:, None] @ x
        spread = weights[:, None] @ (x - centre).square()
        precision = spread.reciprocal().where(spread > 1e-24, 0)

        distance = _squared_distance(runs, centre, precision)
        offset = distance - distance.mean(-1, keepdim=True)
        squares = offset.square().sum(-1, keepdim=True).clamp_min(_TINY)
        slope = (offset * results).sum(-1, keepdim=True) / squares
        intercept = (results - slope * distance).mean(-1, keepdim=True)
        residuals = results - intercept - slope * distance
        variance = residuals.square().sum(-1, keepdim=True) / max(runs.shape[-2] - 2, _TINY)
        return cls(centre, precision, intercept=intercept, slope=slope, variance=variance)

    def __call__(self, x: Tensor) -> Tensor:
        return self.intercept + self.slope * _squared_distance(x, self.centre, self.precision)


@dataclass(frozen=True, eq=False)
class Bias:
    """What the posterior leaves out of a model's error, under the scatter around one design.

    Attributes:
        share: [c, b, 1], the variance of the bias over the model's own. It is the number of
            lengthscales for each run, and fades as the model resolves the function.
    """

    share: Tensor
    radial: _RadialFit

    @classmethod
    def of(
        cls, x: Tensor, weights: Tensor, predicted: Prediction, runs: Tensor, results: Tensor
    ) -> "Bias":
        """Return the bias for the scatter whose samples `x` [b, m, d] have these `weights` [b, m].

        The model has `predicted` [c, b, m] them from its `results` [c, b, n] at `runs` [b, n, d].
        """
        weights = weights / weights.sum(-1, keepdim=True)
        mean = (weights * predicted.mean).sum(-1, keepdim=True)
        resolved = (weights * (predicted.mean - mean).square()).sum(-1, keepdim=True)
        unresolved = (weights * predicted.std.square()).sum(-1, keepdim=True)
        unproven = (unresolved / (resolved + unresolved) / _UNRESOLVED).nan_to_num(0).clamp_max(1)
        count, dim = runs.shape[-2:]
        return cls(unproven * dim / count, _RadialFit.of(x, weights, runs, results))

    def corrected(self, x: Tensor, predicted: Prediction) -> Tensor:
        """Return the `predicted` mean [c, b, m] at `x` [b, m, d], less the bias that runs show."""
        variance = self.share * predicted.std.square()
        weight = variance / (variance + self.radial.variance)
        return predicted.mean + (weight * (self.radial(x) - predicted.mean)).nan_to_num(0, 0, 0)

    def draws(self, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Return for `count` functions a factor on their errors, and a bias in the model's stds.

        Both are [c, b, count], and the second half of the biases mirrors the first. Most factors
        are below 1. The std of a model of few runs is widened to be safe at any one point, but
        over the scatter it adds to the output's own, and so inflates every tail.
        """
        size = self.share.sqrt()
        factor = (size.clamp_max(0.5) * (stream.fork("factor").normal(count // 2) - 0.5)).exp()
        bias = size * stream.fork("bias").normal(count // 2) * student_factors(count // 2, stream)
        return torch.cat([factor, factor], -1), torch.cat([bias, -bias], -1)


def student_factors(count: int, stream: Stream) -> Tensor:
    """Return `count` factors [b, count] that give normal draws the tails of Student's t."""
    return stream.fork("scale").normal(_FREEDOM, count).square().mean(1).rsqrt()


def _squared_distance(x: Tensor, centre: Tensor, precision: Tensor) -> Tensor:
    return ((x - centre).square() * precision).mean(-1)
