"""The metrics of a probability of failure."""

import math
from functools import cached_property
from typing import ClassVar, cast

import torch
from torch import Tensor

from gpsample.bench.comparison.metrics import Columns, Measure, Metrics
from gpsample.engine.search.scene import Scene
from gpsample.goals.reliability.estimates.reliability import LEAST, FailureProbability
from gpsample.goals.reliability.search.limit_states import LimitStates
from gpsample.space.scatter.joint import Scatter
from gpsample_kernels import rare

_SAMPLES = 2**18


class ReliabilityMetrics(Metrics):
    """|ln(estimate / truth)|. The truth is by importance sampling of the problem's own limits."""

    signs: ClassVar = {"probability_error": 1}

    def usual(self) -> Measure:
        """Within about 10%."""
        return Measure("probability_error", 1, 0.1)

    @cached_property
    def truth(self) -> Tensor:
        """The probability that a constraint is broken, or has no value."""
        scatter, stream = cast(Scatter, Scatter.of(self.problem.space)), self.stream[None]

        def excess(normal: Tensor) -> Tensor:
            x = scatter.actual(scatter.only_design(normal), normal)
            return torch.stack([g(x) for g in self.problem.limits.values()]).nan_to_num(math.inf)

        proposal = rare.adapt(excess, scatter.dim, _SAMPLES // 16, stream)
        normal = proposal.place(stream.fork("truth").normal(_SAMPLES, scatter.dim))
        return (proposal.log_weights(normal).exp() * (excess(normal) > 0).any(0)).mean()

    def of_model(self, scene: Scene) -> Columns:
        """That error, and at the end whether the 95% interval holds the truth."""
        states, x = LimitStates.of(scene), scene.observed.x
        draws = FailureProbability(
            states, states.scatter.only_design(x).expand(len(x), 1, -1)
        ).draws()
        value, low, high = draws.quantile(x.new_tensor([0.5, 0.025, 0.975]), -1).clamp_min(LEAST)
        columns = {
            "probability_error": (value / (truth := self.truth.clamp_min(LEAST))).log().abs()
        }
        held = {"coverage": ((low <= truth) & (truth <= high)).double()}
        return columns | (held if x.shape[1] >= self.plan.budget else {})
