"""How constrained outputs limit a search (Sasena 2002, ch. 5)."""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from gpsample.core import InputError, options, unknown
from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.objective import Objective, weighted

_KINDS = ("predicted", "probability", "violation", "weight", "penalty")
_DEFAULT_PROBABILITY = 0.95  # the least, of obeying each constraint
_DEFAULT_VIOLATION = 0.01  # the largest that is expected


@dataclass(frozen=True)
class Handling:
    """The options `handling`, `threshold` and `scalar`, which `Greedy` documents."""

    kind: str
    threshold: float | None
    scalar: bool

    def check(self) -> None:
        """Refuse options that do not go together."""
        if self.kind not in _KINDS:
            raise unknown("handling of constraints", self.kind, _KINDS)
        if self.threshold is not None:
            most = {"probability": 1, "violation": torch.inf}.get(self.kind, 0)
            if not 0 < options.real(self.threshold, "threshold") < most:
                raise InputError(
                    "threshold must be between 0 and 1 with handling=probability, or positive with "
                    f"handling=violation, not {self.threshold} with handling={self.kind}."
                )
        options.flag(self.scalar, "scalar")

    def excess(self, points: Candidates) -> Tensor:
        """Return the metrics of Sasena's table 5.1, as values [b, m, c] that must not exceed 0."""
        limits = points.scene.constraints
        excess = limits.excess(points.outputs.mean)
        std = limits.by_side(points.outputs.std)
        if self.kind == "probability":
            excess = excess + NormalDist().inv_cdf(self.threshold or _DEFAULT_PROBABILITY) * std
        elif self.kind == "violation":
            expected = log_ei(-excess, std, best=excess.new_zeros(())).exp()
            excess = expected - (self.threshold or _DEFAULT_VIOLATION)
        return excess.amax(-1, keepdim=True) if self.scalar else excess

    def applied_to(self, objective: Objective, believer: Believer, candidates: Tensor) -> Objective:
        """Return `objective` with the constraints in its score, if they go by weight or penalty.

        The scores of the `candidates` [b, m, d] set the scale of either.
        """
        if objective.weighs is True or self.kind not in ("weight", "penalty"):
            return objective
        if self.kind == "weight" and objective.logarithmic is True:
            return weighted(objective)
        trial = believer.at(candidates)
        scores = objective.score(trial)
        lowest = scores.nan_to_num(torch.inf, neginf=torch.inf).amin(-1, keepdim=True)

        if self.kind == "weight":
            # A score of either sign cannot be multiplied by a probability, but its rise above the
            # lowest one can.
            def log_rise(points: Candidates) -> Tensor:
                return (objective.score(points) - lowest).clamp_min(1e-300).log()

            return weighted(Objective(log_rise))

        usual_excess = self.excess(trial).abs().mean(-2, keepdim=True)
        score_range = (scores.nan_to_num(-torch.inf).amax(-1, keepdim=True) - lowest).abs()

        def penalised(points: Candidates) -> Tensor:
            violation = (self.excess(points) / usual_excess).relu().sum(-1)
            penalty = lowest - score_range * (1 + violation)
            return objective.score(points).where(violation == 0, penalty)

        return Objective(penalised, logarithmic=objective.logarithmic, weighs=True)
