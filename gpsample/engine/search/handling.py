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
        """The metrics of Sasena's table 5.1, as [b, m, c] values that must not be positive."""
        limits, (mean, std) = points.scene.constraints, points.outputs
        excess, std = limits.excess(mean), limits.by_side(std)
        if self.kind == "probability":
            excess = excess + NormalDist().inv_cdf(self.threshold or 0.95) * std
        elif self.kind == "violation":
            expected = log_ei(-excess, std, excess.new_zeros(())).exp()
            excess = expected - (self.threshold or 0.01)
        return excess.amax(-1, keepdim=True) if self.scalar else excess

    def folded(self, believer: Believer, objective: Objective, candidates: Tensor) -> Objective:
        """`objective` with the constraints in its score, if they go by weight or by penalty."""
        if objective.weighs is True or self.kind not in ("weight", "penalty"):
            return objective
        if self.kind == "weight" and objective.logarithmic is True:
            return weighted(objective)
        score, trial = objective.score, believer.at(candidates)
        floor = score(trial).nan_to_num(torch.inf, neginf=torch.inf).amin(-1, keepdim=True)
        if self.kind == "weight":
            # A score of either sign cannot be multiplied by a probability, but its rise above the
            # lowest one can.
            return weighted(Objective(lambda at: (score(at) - floor).clamp_min(1e-300).log()))
        scale = self.excess(trial).abs().mean(-2, keepdim=True)
        size = (score(trial).nan_to_num(-torch.inf).amax(-1, keepdim=True) - floor).abs()

        def penalised(points: Candidates) -> Tensor:
            violation = (self.excess(points) / scale).relu().sum(-1)
            return score(points).where(violation == 0, floor - size * (1 + violation))

        return Objective(penalised, objective.logarithmic, weighs=True)
