"""The default for learning a whole function: the Kriging variance, corrected from place to place.

Kriging takes a function to be equally rough everywhere, so its variance depends on where the
samples are and not on what they show. Two signs of roughness nearby put that right: leave-one-out
errors that are large for their variance, and outputs that are far from the usual level.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.question.goals import Goal
from gpsample.search.ascent import SearchBudget
from gpsample.search.believer import Believer, Candidates
from gpsample.search.greedy import Greedy
from gpsample.search.objective import Objective
from gpsample.search.scene import Scene
from gpsample_kernels.distances import nearest_distance, squared_distances, take_rows

# Both signs average 1. The floors keep quiet places in play, and the cap keeps one steep corner
# from taking every sample.
_LEAST_SURPRISE, _LEAST_HEIGHT, _MOST_HEIGHT, _HEIGHT_POWER = 0.15, 0.05, 2.5, 1.3


@dataclass(frozen=True)
class LocalVariance(Greedy):
    """Sample where the variance, times the roughness that nearby samples show, is largest."""

    serves = Goal
    flexible = True
    search_budget = SearchBudget(12, 1e-2)

    def objective(self, believer: Believer) -> Objective:
        """What the next point should maximise."""
        scene, (n, dim) = believer.scene, believer.scene.observed.x.shape[-2:]
        signs, usable = _signs(scene), scene.observed.outputs[0].isfinite()[:, None]
        samples, known = scene.observed.x * scene.relevance, believer.known / scene.lengthscale

        def score(points: Candidates) -> Tensor:
            squared = squared_distances(points.x * scene.relevance, samples).clamp_min(1e-12)
            nearness = (-min(2 + dim / 2, 8) * squared.log()).where(usable, -1e3).softmax(-1)
            surprise, height = (nearness @ signs).unbind(-1)
            height = (height.clamp_max(_MOST_HEIGHT) + _LEAST_HEIGHT) ** _HEIGHT_POWER
            roughness = (surprise + _LEAST_SURPRISE).square() * height
            variance = (scene.squares(points.outputs.std) * roughness).sum(0)
            # The variance levels off a lengthscale from the samples, though a gap's risk grows on.
            gap = nearest_distance(points.x / scene.lengthscale, known)
            return variance.clamp_min(1e-300).log() + gap.square().log1p()

        roughest = signs[..., 0].sum(0).topk(min(4, n)).indices
        return Objective(score, True, centres=take_rows(scene.observed.x, roughest))


def _signs(scene: Scene) -> Tensor:
    """Each sample's surprise and height [g, b, n, 2], as multiples of their means."""
    y, (error, std) = scene.observed.outputs, scene.loo
    expected = std.hypot(scene.model.noise_std[..., None])
    surprise = error * (scene.ranges / expected).where(std > 0, 1)
    height = (y - y.nanmedian(-1, keepdim=True).values).nan_to_num(0)
    signs = torch.stack([scene.squares(surprise), scene.squares(height)], -1).sqrt()
    count = y[0].isfinite().sum(-1)[:, None, None]
    return (signs * count / signs.sum(-2, keepdim=True)).nan_to_num(1)
