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
        """The goal's alone, given the outputs `y` [k, b, n]. One that moves needs the `noise`."""
        table = constant((-torch.inf, torch.inf), y)[:, None, None].repeat(1, *y.shape[:2])
        for row, part in rows_of(goal, rules):
            level = noise()[row] if part.moves else y.new_zeros(())
            table[:, row] = torch.stack(part.limits(y[row], level))
        return cls(*table[..., None])

    def within(self, constraints: Limits) -> "OutputLimits":
        """The intersection with the `constraints`, which shrinks to a point if it is empty."""
        return OutputLimits(*(end.clamp(*constraints.ends) for end in self))

    def widened(self, slack: Tensor) -> "OutputLimits":
        """These limits, each moved outward by `slack` [k, b, 1]."""
        return OutputLimits(self.low - slack, self.high + slack)

    def excess(self, outputs: Tensor) -> Tensor:
        """How far each of `outputs` [k, b, m] lies outside its limits; negative inside."""
        return (self.low - outputs).maximum(outputs - self.high)

    def holds(self, outputs: Tensor) -> Tensor:
        """[b, m], true where all of `outputs` [k, b, m] are within their limits."""
        return (self.excess(outputs) <= 0).all(0)

    def log_probability(self, outputs: Prediction) -> Tensor:
        """log P [b, m] that they are, taking the outputs as independent."""
        return log_gpoi(*outputs, self.low, self.high).sum(0)


def rows_of(goal: Goal, rules: Rules) -> list[tuple[int, OutputRange]]:
    """Each part of a region goal, with the row of its output."""
    return [*zip(rules.outputs.goal_rows, goal.parts, strict=False)]
