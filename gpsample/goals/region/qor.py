"""Sampling a quasi-optimal region (Couckuyt et al. 2013)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Count, Flag, InputError, options
from gpsample.engine.optimize.spacing import pick_apart
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.region.goal import RegionGoal
from gpsample_kernels import nearest_distance, take_rows
from gpsample_kernels.repeatable import median
from gpsample_kernels.screening import most_gap

_SHORTLIST, _MOST_UNDER_A_WINDOW = 1024, 300
_TRIAL, _ROUGHEST = 64, 0.1  # candidates, and the error in them as a share of the largest std


@dataclass(frozen=True)
class Qor(Ablatable):
    """Rank random candidates by probability·gPoI + distance·MD.

    gPoI is the probability of lying in the region. MD is the distance to the nearest of the n
    samples times (n + 1)^(1/d) − 1, so it is about 1 for the spacing of a full grid.

    Args:
        probability: The weight of gPoI, which draws points into the region.
        distance: The weight of MD, which spreads them and explores.
        candidates: How many candidates to score for each sample so far; under a moving window,
            for 300 samples at most.
        spread: Whether to update MD after each pick. False takes the plain top scores, as the
            paper does, and a batch then tends to clump.
        without: "float32" screens the candidates in double precision.
    """

    probability: float = 0.5
    distance: float = 0.5
    candidates: Count = 100
    spread: Flag = True
    serves = RegionGoal
    optional = ("float32",)

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = options.real(self.probability, "probability", least=0)
        weights += options.real(self.distance, "distance", least=0)
        if weights == 0:
            raise InputError("qor needs a positive weight for probability or for distance.")

    def propose(self, scene: Scene, count: int) -> Tensor:
        n = scene.taken.shape[-2]
        counted = min(n, _MOST_UNDER_A_WINDOW) if scene.windowed else n
        candidates = scene.candidates(self.candidates * max(counted, count))
        # MD would draw points into the gaps between failed runs, so it must be outweighed there.
        penalty = (self.probability + self.distance) * n * (scene.failure_excess(candidates) > 0)
        weight = self._weight(scene)
        # All get a cheap upper bound. Only those whose bound is high are scored, and more of them
        # only if one that was left out could have won.
        rough = self.without != "float32"
        bound = (self.probability * _most_chance(scene, candidates, rough)).nan_to_num(0, torch.inf)
        gap = (most_gap if rough else nearest_distance)(candidates, scene.taken)
        bound += weight * gap - penalty
        total, size = bound.shape[-1], max(_SHORTLIST, 4 * count, bound.shape[-1] // 50)
        while True:
            bounds, rows = bound.topk(size := min(size, total))
            near = nearest_distance(x := take_rows(candidates, rows), scene.taken)
            merit = self.probability * _chance(scene, x) - penalty.gather(-1, rows)
            if self.spread:
                picks, last = pick_apart(x, merit, near, weight, count)
            else:
                scores, best = (merit + weight * near).topk(count)
                picks, last = take_rows(x, best), scores[:, -1]
            if size == total or (last >= bounds[:, -1]).all():
                return picks
            size = max(2 * size, int((bound > last[:, None]).sum(-1).max()) + 1)

    def appraise(self, scene: Scene, x: Tensor) -> Tensor:
        gap = nearest_distance(x, scene.taken)
        return self.probability * _chance(scene, x) + self._weight(scene) * gap

    def _weight(self, scene: Scene) -> float:
        n, dim = scene.taken.shape[-2:]
        return self.distance * ((n + 1) ** (1 / dim) - 1)


def _most_chance(scene: Scene, x: Tensor, rough: bool) -> Tensor:
    """An upper bound [b, m] on `_chance` that needs only the mean."""
    largest = (model := scene.model).largest_std[..., None]
    # Float32 serves if a trial shows that it is close enough.
    if rough := rough and bool(largest.isfinite().all()):
        trial = median(model.rough_mean(x[:, :_TRIAL])[1], keepdim=True)
        rough = bool((trial < _ROUGHEST * largest).all())
    mean, error = model.rough_mean(x) if rough else (model.predict_mean(x), 0)
    outside = scene.limits.excess(mean) - error
    bound = torch.special.ndtr(-outside / largest).where(outside > 0, 1).amin(0)
    return bound.where(scene.observed.feasible.any(-1, keepdim=True), torch.inf)


def _chance(scene: Scene, x: Tensor) -> Tensor:
    """The probability [b, m] that each of `x` is feasible and lies in the region."""
    outputs = scene.model.predict(x)
    feasible = scene.log_feasible(outputs)
    # Outputs that never varied say nothing of where the region is, so only distance counts.
    chance = scene.limits.log_probability(outputs).exp() * ~scene.flat[:, None]
    # Until something is feasible only that counts, however small its probability (ISC13).
    best = feasible.amax(-1, keepdim=True)
    return chance.where(scene.observed.feasible.any(-1, keepdim=True), 2 * (feasible - best).exp())
