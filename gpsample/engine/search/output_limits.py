"""The outputs that make a region: the goal's limits and the constraints' together."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.acquisition.level_sets import log_gpoi
from gpsample.engine.data.limits import Limits
from gpsample.engine.data.rules import Rules
from gpsample.engine.goal import Goal, OutputRange
from gpsample_kernels.transfers import constant


class OutputLimits(NamedTuple):
    """The limits [k, b, 1] on every modelled output. Those that do not apply are infinite."""

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, goal: Goal, rules: Rules, y: Tensor, noise: Callable[[], Tensor]) -> "OutputLimits":
        """Return the goal's limits alone, given the outputs `y` [k, b, n].

        Args:
            noise: Gives their stds [k, b]. It is called only for a limit that follows the samples.
        """
        table = constant((-torch.inf, torch.inf), y)[:, None, None].repeat(1, *y.shape[:2])
        for row, part in rows_of(goal, rules):
            noise_std = noise()[row] if part.moves else y.new_zeros(())
            table[:, row] = torch.stack(part.limits(y[row], noise_std))
        low, high = table[..., None]
        return cls(low, high)

    def within(self, constraints: Limits) -> "OutputLimits":
        """Return the intersection with the `constraints`, or a point if that is empty."""
        least, most = constraints.ends
        return OutputLimits(self.low.clamp(least, most), self.high.clamp(least, most))

    def widened(self, slack: Tensor) -> "OutputLimits":
        """Return these limits, each moved outward by `slack` [k, b, 1]."""
        return OutputLimits(self.low - slack, self.high + slack)

    def excess(self, outputs: Tensor) -> Tensor:
        """Return how far each of `outputs` [k, b, m] lies outside its limits; negative inside."""
        return (self.low - outputs).maximum(outputs - self.high)

    def holds(self, outputs: Tensor) -> Tensor:
        """Return [b, m], true where all of `outputs` [k, b, m] are within their limits."""
        return (self.excess(outputs) <= 0).all(0)

    def log_probability(self, outputs: Prediction) -> Tensor:
        """Return log P [b, m] that independent `outputs` [k, b, m] are all within their limits."""
        return log_gpoi(outputs.mean, outputs.std, self.low, self.high).sum(0)


def rows_of(goal: Goal, rules: Rules) -> list[tuple[int, OutputRange]]:
    """Return each part of a region goal, with the row of its output."""
    return list(zip(rules.outputs.goal_rows, goal.parts, strict=False))
