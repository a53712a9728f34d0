"""One multistart ascent for several objectives, which then share every prediction and round.

Each of the o objectives of each of the b seeds is a batch entry of the ascent.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core.arrays import Prediction, Predictor, coarsened
from gpsample.engine.optimize.ascent import Evaluation, Maxima, SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.handling import Handling
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample_kernels.transfers import constant


@dataclass(frozen=True, eq=False)
class Climb:
    """The `objectives`, under the scene's constraints. Points are coarsened to so many `bits`."""

    scene: Scene
    objectives: list[Objective]
    handling: Handling
    bits: int | None
    moments: Predictor

    @classmethod
    def of(
        cls, believer: Believer, objectives: list[Objective], handling: Handling, bits: int | None
    ) -> "Climb":
        """The climb on the believer's model."""
        return cls(believer.scene, objectives, handling, bits, believer.model.moments)

    def run(self, candidates: list[Tensor], budget: SearchBudget) -> list[Maxima]:
        """The maxima of each objective, from its `candidates` [b, s, g, d]."""
        like, count = candidates[0], len(candidates)
        flags = (own.logarithmic for own in self.objectives)
        logs = [f if isinstance(f, Tensor) else constant(f, like, torch.bool) for f in flags]
        logarithmic = _folded([own.expand(len(like)) for own in logs])
        found = self.scene.maximise(self, _folded(candidates), budget, logarithmic)
        each = (field.unflatten(0, (-1, count)).unbind(1) for field in found)
        return [Maxima(*fields) for fields in zip(*each, strict=True)]

    def __call__(self, x: Tensor) -> Evaluation:
        """How good `x` [b·o, m, d] is."""
        count, at = len(self.objectives), x if self.bits is None else coarsened(x, self.bits)
        moments = self.moments
        if count == 1:
            outputs = moments(at) if self.objectives[0].predicted else Prediction(at[:0], at[:0])
            each = [Candidates(at, outputs, self.scene)]
        else:
            at = at.reshape(len(x) // count, -1, x.shape[-1])
            parts = at.chunk(count, -2), *(field.chunk(count, -1) for field in moments(at))
            each = [
                Candidates(x, Prediction(*rest), self.scene)
                for x, *rest in zip(*parts, strict=True)
            ]
        pairs = [*zip(self.objectives, each, strict=True)]
        scores = _folded([objective.score(points) for objective, points in pairs])
        limits = [self.scene.rules.cheap_excess(x)] if self.scene.rules.has_cheap_limits else []
        if any(own := [self._limits(*pair) for pair in pairs]):
            limits.append(_folded(_widened(own, each[0].x)))
        if self.scene.failure_classifier is not None:
            failure_excess = self.scene.failure_excess(x.reshape(len(x) // count, -1, x.shape[-1]))
            limits.append(failure_excess.reshape(len(x), -1, 1))
        return Evaluation(scores, torch.cat(limits, -1) if limits else x.detach()[..., :0])

    def _limits(self, objective: Objective, points: Candidates) -> list[Tensor]:
        """The excesses [b, m, c] that depend on the objective."""
        limits = []
        if self.scene.rules.modelled and objective.weighs is not True:
            limits.append(self.handling.excess(points))
            if isinstance(objective.weighs, Tensor):
                limits[-1] = limits[-1].masked_fill(objective.weighs[:, None, None], -1)
        return limits if objective.limit is None else [*limits, objective.limit(points)[..., None]]


def _folded(parts: list[Tensor]) -> Tensor:
    """o tensors [b, ...] as one [b·o, ...]."""
    return parts[0] if len(parts) == 1 else torch.stack(parts, 1).flatten(0, 1)


def _widened(limits: list[list[Tensor]], x: Tensor) -> list[Tensor]:
    """Each objective's limits as one [b, m, c], made equally wide by some that never bind."""
    widths = [sum(limit.shape[-1] for limit in own) for own in limits]
    spare = (constant(-1, x).expand(*x.shape[:-1], max(widths) - width) for width in widths)
    return [torch.cat([*own, more], -1) for own, more in zip(limits, spare, strict=True)]
