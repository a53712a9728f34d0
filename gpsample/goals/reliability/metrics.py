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

# Of the importance sampling that gives the true probability.
_SAMPLES = 2**18
_SAMPLES_TO_ADAPT = 2**14


class ReliabilityMetrics(Metrics):
    """|ln(estimate / truth)|. The truth is by importance sampling of the problem's own limits."""

    signs: ClassVar = {"probability_error": 1}
    unranked = ("coverage",)
    allows_scatter = True

    def usual(self) -> Measure:
        """Return an error of about 10%."""
        return Measure("probability_error", 1, 0.1)

    def of_model(self, scene: Scene) -> Columns:
        """Return that error [b], and at the end whether the 95% interval holds the truth."""
        x = scene.observed.x
        states = LimitStates.of(scene)
        designs = states.scatter.only_design(x).expand(len(x), 1, -1)
        draws = FailureProbability(states, designs).draws()
        median, low, high = draws.quantile(x.new_tensor([0.5, 0.025, 0.975]), -1).clamp_min(LEAST)
        truth = self._true_probability.clamp_min(LEAST)
        columns = {"probability_error": (median / truth).log().abs()}
        if x.shape[1] >= self.plan.budget:
            columns["coverage"] = ((low <= truth) & (truth <= high)).double()
        return columns

    @cached_property
    def _true_probability(self) -> Tensor:
        """The probability that a constraint is broken, or has no value."""
        scatter = cast(Scatter, Scatter.of(self.problem.space))
        stream = self.stream[None]

        def excess(normal: Tensor) -> Tensor:
            x = scatter.actual(scatter.only_design(normal), normal)
            values = [limit(x) for limit in self.problem.limits.values()]
            return torch.stack(values).nan_to_num(math.inf)

        proposal = rare.adapt(excess, scatter.dim, _SAMPLES_TO_ADAPT, stream)
        normal = proposal.place(stream.fork("truth").normal(_SAMPLES, scatter.dim))
        fails = (excess(normal) > 0).any(0)
        return (proposal.log_weights(normal).exp() * fails).mean()
