"""Limit states of which a run shows only whether it fails: a crash, or a leap across a limit.

The letters are c limit states, r cautions, b seeds, n runs and m points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Prediction, map_tensors
from gpsample.engine.acquisition.normal import log_cdf
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.search.scene import Scene
from gpsample.goals.reliability.search.bounds import Bounds
from gpsample.goals.reliability.search.forecast import Forecast

_FEWEST = 10  # results, for a gap among them to be more than chance
_LEAST_GAP = 0.2  # as a share of the results' range
_LEAST_SPACINGS = 6  # the same in their mean spacings
_SURPRISE = 0.25  # of the gap: the leave-one-out error that shows a model not to bridge it
_FIRM = 2.5  # stds, beyond which a side is surer than the classifier's normal tails say


@dataclass(frozen=True, eq=False)
class SideStates:
    """The limit states in these `places` fail where a `classifier` [c, b] is negative.

    That holds for the seeds to which it `applies` [c, b, 1]. The methods are `LimitStates`' own.
    """

    places: list[int]
    applies: Tensor
    classifier: Classifier

    @classmethod
    def of_crashes(cls, place: int, classifier: Classifier, crashed: Tensor) -> "SideStates":
        """Return the state of crashing, by a `classifier` [b] of which runs [b, n] `crashed`."""
        batched = map_tensors(lambda field: field[None], classifier)
        return cls([place], crashed.any(-1, keepdim=True)[None], batched)

    @classmethod
    def of_leaps(cls, scene: Scene, bounds: Bounds, jumps: Tensor) -> "SideStates | None":
        """Return the states of the `bounds` that the results leap across; None if there are none.

        Such an output says only pass or fail, or it jumps where too few runs lie to model a
        branch. The states that are known to have `jumps` [c, b, 1] are left out.
        """
        x = scene.observed.x
        excess = bounds.beyond(scene.observed.outputs)
        gap = _wide_gap(excess).where(~jumps, math.inf)
        if not gap.isfinite().any():
            return None
        leaps = scene.loo.mean[bounds.rows].abs().amax(-1, keepdim=True) > _SURPRISE * gap
        places = leaps.any(1)[:, 0].nonzero()[:, 0].tolist()
        if not places:
            return None
        excess = excess[places].flatten(0, 1)
        flat = Classifier.fit(x.repeat(len(places), 1, 1), excess > 0, used=excess.isfinite())
        classifier = map_tensors(lambda field: field.unflatten(0, (len(places), -1)), flat)
        return cls(places, leaps[places], classifier)

    def excess(self, x: Tensor, forecast: Forecast) -> Prediction:
        mean, std = self.classifier.moments(x)
        return Prediction(-mean, firm_std(mean, std))

    def levels(self, x: Tensor, forecast: Forecast, cautions: Sequence[float]) -> Tensor:
        mean, std = self.classifier.moments(x)
        return torch.stack([caution * std - mean for caution in cautions])

    def correlation(self, x: Tensor) -> Tensor:
        return correlation_of(self.classifier.covariance(x), x.new_zeros(()))

    def noise(self, x: Tensor, widening: float, aims: Tensor) -> Tensor:
        mean, std = self.classifier.moments(x)
        return noise_of_sign(mean / (widening * std) - aims[:, None, None, None])


def _wide_gap(excess: Tensor) -> Tensor:
    """The gap [..., 1] across 0 in the `excess` [..., n]; infinite unless it is wide."""
    least_failing = excess.where(excess > 0, math.inf).amin(-1, keepdim=True)
    most_passing = excess.where(excess <= 0, -math.inf).amax(-1, keepdim=True)
    gap = least_failing - most_passing
    highest = excess.nan_to_num(-math.inf).amax(-1, keepdim=True)
    lowest = excess.nan_to_num(math.inf).amin(-1, keepdim=True)
    share = gap / (highest - lowest)
    count = excess.isfinite().sum(-1, keepdim=True)
    is_wide = (share > _LEAST_GAP) & (share * count > _LEAST_SPACINGS) & (count >= _FEWEST)
    return gap.where(is_wide, math.inf)


def firm_std(mean: Tensor, std: Tensor) -> Tensor:
    """Return a classifier's `std`, made smaller where its `mean` is far from 0.

    Its normal approximation lets the function dip below 0 across runs that have passed. In the
    midst of the scatter, that would outweigh any rare failure.
    """
    return std / (1 + (mean / (_FIRM * std)).square().square()).sqrt()


def noise_of_sign(score: Tensor) -> Tensor:
    """Return the noise variance at which a unit normal of this mean tells as much as its sign."""
    log_ratio = score.square() + math.log(2 * math.pi) + log_cdf(score) + log_cdf(-score)
    return log_ratio.clamp_max(30).expm1()


def correlation_of(covariance: Tensor, noise: Tensor) -> Tensor:
    """Return `covariance` [..., m, m] over the stds of results with this `noise` std [...] too."""
    variance = covariance.diagonal(dim1=-2, dim2=-1) + noise[..., None].square()
    scale = variance.clamp_min(1e-300).rsqrt()
    return (covariance * scale[..., None] * scale[..., None, :]).nan_to_num(0).clamp(-1, 1)
