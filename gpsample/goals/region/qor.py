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

_SHORTLIST = 1024  # the fewest candidates that are scored exactly
_MOST_UNDER_A_WINDOW = 300  # samples, for each of which candidates are drawn
_TRIAL = 64  # candidates, on which float32 is tried
_ROUGHEST = 0.1  # the error that it may have there, as a share of the largest std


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
        probability = options.real(self.probability, "probability", least=0)
        distance = options.real(self.distance, "distance", least=0)
        if probability + distance == 0:
            raise InputError("qor needs a positive weight for probability or for distance.")

    def propose(self, scene: Scene, count: int) -> Tensor:
        n = scene.taken.shape[-2]
        counted = min(n, _MOST_UNDER_A_WINDOW) if scene.windowed else n
        candidates = scene.candidates(self.candidates * max(counted, count))
        # MD would draw points into the gaps between failed runs, so it must be outweighed there.
        penalty = (self.probability + self.distance) * n * (scene.failure_excess(candidates) > 0)

        # All get a cheap upper bound. Only those whose bound is high are scored, and more of them
        # only if one that was left out could have won.
        bound = self._upper_bound(scene, candidates, penalty)
        total = bound.shape[-1]
        size = max(_SHORTLIST, 4 * count, total // 50)
        while True:
            size = min(size, total)
            bounds, rows = bound.topk(size)
            shortlist = take_rows(candidates, rows)
            picks, last_score = self._best(scene, shortlist, penalty.gather(-1, rows), count)
            if size == total or (last_score >= bounds[:, -1]).all():
                return picks
            contenders = int((bound > last_score[:, None]).sum(-1).max())
            size = max(2 * size, contenders + 1)

    def appraise(self, scene: Scene, x: Tensor) -> Tensor:
        gap = nearest_distance(x, scene.taken)
        return self.probability * _chance(scene, x) + self._gap_weight(scene) * gap

    def _upper_bound(self, scene: Scene, x: Tensor, penalty: Tensor) -> Tensor:
        """A bound [b, m] on the score at `x` [b, m, d], which is far cheaper than the score."""
        in_float32 = self.without != "float32" and not x.is_cpu  # whose compiled loops are quicker
        bound = (self.probability * _most_chance(scene, x, in_float32)).nan_to_num(0, torch.inf)
        gap = most_gap(x, scene.taken) if in_float32 else nearest_distance(x, scene.taken)
        bound += self._gap_weight(scene) * gap - penalty
        return bound

    def _best(self, scene: Scene, x: Tensor, penalty: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The best `count` of `x` [b, m, d], and the score [b] of the last of them."""
        gap = nearest_distance(x, scene.taken)
        merit = self.probability * _chance(scene, x) - penalty
        weight = self._gap_weight(scene)
        if self.spread:
            return pick_apart(x, merit=merit, gap=gap, weight=weight, count=count)
        scores, rows = (merit + weight * gap).topk(count)
        return take_rows(x, rows), scores[:, -1]

    def _gap_weight(self, scene: Scene) -> float:
        """The weight of the distance to the nearest sample, with MD's own factor."""
        n, dim = scene.taken.shape[-2:]
        return self.distance * ((n + 1) ** (1 / dim) - 1)


def _most_chance(scene: Scene, x: Tensor, in_float32: bool) -> Tensor:
    """An upper bound [b, m] on `_chance` that needs only the mean."""
    model = scene.model
    largest_std = model.largest_std[..., None]
    if in_float32 and _is_float32_close(scene, x, largest_std):
        mean, error = model.rough_mean(x)
        outside = scene.limits.excess(mean) - error
    else:
        outside = scene.limits.excess(model.predict_mean(x))
    bound = torch.special.ndtr(-outside / largest_std).where(outside > 0, 1).amin(0)
    return bound.where(scene.observed.feasible.any(-1, keepdim=True), torch.inf)


def _is_float32_close(scene: Scene, x: Tensor, largest_std: Tensor) -> bool:
    """Whether a trial on the first few of `x` shows the mean in float32 to be close enough."""
    if not largest_std.isfinite().all():
        return False
    _, error = scene.model.rough_mean(x[:, :_TRIAL])
    return bool((median(error, keepdim=True) < _ROUGHEST * largest_std).all())


def _chance(scene: Scene, x: Tensor) -> Tensor:
    """The probability [b, m] that each of `x` is feasible and lies in the region."""
    outputs = scene.model.predict(x)
    # Outputs that never varied say nothing of where the region is, so only distance counts.
    chance = scene.limits.log_probability(outputs).exp() * ~scene.flat[:, None]
    # Until something is feasible only that counts, however small its probability (ISC13).
    log_feasible = scene.log_feasible(outputs)
    relative_feasibility = (log_feasible - log_feasible.amax(-1, keepdim=True)).exp()
    return chance.where(scene.observed.feasible.any(-1, keepdim=True), 2 * relative_feasibility)
