"""The goals that are about the probability of meeting the constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.goal import Goal


@dataclass(frozen=True)
class ChanceGoal(Goal):
    """Its specification is the study's constraints, and no single run is better than another."""

    chooses: ClassVar[bool]  # a design

    default_strategy = "narrow"
    only_constraints = True

    @property
    def needs_scatter(self) -> str:
        return type(self).__name__

    def ranked(self, constrained: Sequence[str]) -> tuple[str, ...]:
        if not constrained:
            raise InputError(
                f"{type(self).__name__} needs a specification: a constraint on an output, such as "
                "'stress <= 200'."
            )
        return self.outputs or (constrained[0],)

    def design_size(self, dim: int) -> int:
        return dim + 4

    def loss(self, y: Tensor) -> Tensor:
        """The same for all."""
        return torch.zeros_like(y)


@dataclass(frozen=True)
class Reliability(ChanceGoal):
    """How likely is it that the scatter of the inputs breaks a constraint?"""

    answer = scattered_answer = metrics = "reliability"
    chooses = False


@dataclass(frozen=True)
class MaximizeYield(ChanceGoal):
    """Which nominal design is likeliest to meet every constraint, under the inputs' scatter?"""

    answer = scattered_answer = "yield"
    chooses = True

    def design_size(self, dim: int) -> int:
        return min(4 * dim + 2, max(30, dim + 10))
