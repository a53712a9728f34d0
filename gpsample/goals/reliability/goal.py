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
    """A goal about the chance of meeting the constraints. No run is better than another."""

    chooses: ClassVar[bool]  # whether it chooses a nominal design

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
        """Return zeros in the shape of `y`, as no run is better than another."""
        return torch.zeros_like(y)


@dataclass(frozen=True)
class Reliability(ChanceGoal):
    """How likely is it that the scatter of the inputs breaks a constraint?

    Examples:
        >>> space = {"load": gs.Random("norm", loc=100, scale=10)}
        >>> study = gs.Study(space, gs.Reliability(), constraints=["stress <= 200"])
    """

    answer = "reliability"
    scattered_answer = "reliability"
    metrics = "reliability"
    chooses = False


@dataclass(frozen=True)
class MaximizeYield(ChanceGoal):
    """Which nominal design is likeliest to meet every constraint, under the inputs' scatter?

    Examples:
        >>> space = {"width": gs.Real(1, 2, std=0.05)}
        >>> study = gs.Study(space, gs.MaximizeYield(), constraints=["stress <= 200"])
    """

    answer = "yield"
    scattered_answer = "yield"
    chooses = True

    def design_size(self, dim: int) -> int:
        return min(4 * dim + 2, max(30, dim + 10))
