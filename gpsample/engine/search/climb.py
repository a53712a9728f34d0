"""One multistart ascent for several objectives, which then share every prediction and round.

Each of the o objectives of each of the b seeds is a batch entry of the ascent.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core.arrays import Prediction, Predictor, coarsened
from gpsample.engine.optimize.ascent import Evaluation, Maxima, SearchBudget
from gpsample.engine.search.believer import Candidates
from gpsample.engine.search.handling import Handling
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample_kernels.transfers import constant


@dataclass(frozen=True, eq=False, kw_only=True)
class Climb:
    """The ascent of the `objectives` under the scene's constraints.

    Attributes:
        moments: Predicts every modelled output.
        bits: If set, a climb's points are `coarsened` to so many binary places to be scored.
    """

    scene: Scene
    objectives: list[Objective]
    handling: Handling
    moments: Predictor
    bits: int | None

    def run(self, candidates: list[Tensor], budget: SearchBudget) -> list[Maxima]:
        """Return the maxima of each objective, from its own `candidates` [b, s, g, d]."""
        logarithmic = self.objectives[0].logarithmic
        if len(candidates) > 1:
            flags = [_for_each_seed(one.logarithmic, candidates[0]) for one in self.objectives]
            logarithmic = _folded(flags)
        if budget.lengths is not None:
            budget = budget._replace(lengths=_folded([budget.lengths] * len(candidates)))
        maxima = self.scene.maximise(self, _folded(candidates), budget, logarithmic)
        if len(candidates) == 1:
            return [maxima]
        fields = [field.unflatten(0, (-1, len(candidates))).unbind(1) for field in maxima]
        return [Maxima(x, score, violation) for x, score, violation in zip(*fields, strict=True)]

    def __call__(self, x: Tensor) -> Evaluation:
        """Return the score [b·o, m] and the excess over each limit of the points [b·o, m, d]."""
        scene = self.scene
        is_climbing = x.requires_grad
        predicted = self._predict(coarsened(x, self.bits) if self.bits and is_climbing else x)
        pairs = list(zip(self.objectives, predicted, strict=True))
        score = _folded([objective.score(points) for objective, points in pairs])

        excesses = []
        if scene.rules.has_cheap_limits:
            excesses.append(scene.rules.cheap_excess(x))
        by_objective = [self._excesses(objective, points) for objective, points in pairs]
        if any(by_objective):
            excesses.append(_folded(_padded(by_objective, predicted[0].x)))
        if scene.failure_classifier is not None:
            excesses.append(scene.failure_excess(self._by_seed(x)).reshape(len(x), -1, 1))
        return Evaluation(score, torch.cat(excesses, -1) if excesses else x.detach()[..., :0])

    def _predict(self, x: Tensor) -> list[Candidates]:
        """Each objective's share of the points `x` [b·o, m, d], from one call of the model."""
        count = len(self.objectives)
        if count == 1:
            is_needed = self.objectives[0].predicted or self.scene.rules.modelled
            outputs = self.moments(x) if is_needed else Prediction(x[:0], x[:0])
            return [Candidates(x, outputs, self.scene)]
        x = self._by_seed(x)
        means, stds = self.moments(x)
        shares = zip(x.chunk(count, -2), means.chunk(count, -1), stds.chunk(count, -1), strict=True)
        return [
            Candidates(points, Prediction(mean, std), self.scene) for points, mean, std in shares
        ]

    def _by_seed(self, x: Tensor) -> Tensor:
        """The points [b·o, m, d] as [b, o·m, d]."""
        return x.reshape(len(x) // len(self.objectives), -1, x.shape[-1])

    def _excesses(self, objective: Objective, points: Candidates) -> list[Tensor]:
        """The excesses [b, m, c] over those limits that depend on the objective."""
        excesses = []
        if self.scene.rules.modelled and objective.weighs is not True:
            excess = self.handling.excess(points)
            if isinstance(objective.weighs, Tensor):
                excess = excess.masked_fill(objective.weighs[:, None, None], -1)
            excesses.append(excess)
        if objective.limit is not None:
            excesses.append(objective.limit(points)[..., None])
        return excesses


def _for_each_seed(flag: Tensor | bool, candidates: Tensor) -> Tensor:
    """An objective's `flag` as a tensor [b], for the seeds of the `candidates` [b, ...]."""
    if not isinstance(flag, Tensor):
        flag = constant(flag, candidates, torch.bool)
    return flag.expand(len(candidates))


def _folded(parts: list[Tensor]) -> Tensor:
    """o tensors [b, ...] as one [b·o, ...]."""
    return parts[0] if len(parts) == 1 else torch.stack(parts, 1).flatten(0, 1)


def _padded(by_objective: list[list[Tensor]], x: Tensor) -> list[Tensor]:
    """Each objective's excesses at `x` as one [b, m, c], made equally wide by some that obey."""
    widths = [sum(excess.shape[-1] for excess in excesses) for excesses in by_objective]
    padded = []
    for excesses, width in zip(by_objective, widths, strict=True):
        padding = constant(-1, x).expand(*x.shape[:-1], max(widths) - width)
        padded.append(torch.cat([*excesses, padding], -1))
    return padded
