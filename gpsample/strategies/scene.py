"""What a strategy sees, and what it must do.

The letters are b seeds, k outputs, n samples, p pending points and d inputs of the unit cube.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from gpsample.goals import Goal
from gpsample.models.fitted import KrigingModel
from gpsample_kernels.streams import Stream


@dataclass(frozen=True, eq=False)
class Scene:
    """One step of b independent studies."""

    goal: Goal
    x: Tensor  # [b, n, d]: every finished sample, the failed ones too
    outputs: Tensor  # [k, b, n]: the goal's output first; NaN where the simulator failed
    pending: Tensor  # [b, p, d]
    stream: Stream  # [b]: this step's own random numbers
    fit: Callable[[], KrigingModel]

    @cached_property
    def model(self) -> KrigingModel:
        """The surrogates of the outputs, of batch shape [k, b]. They are fitted on first use."""
        return self.fit()

    @cached_property
    def taken(self) -> Tensor:
        """The samples and the pending points [b, n + p, d], which must not be proposed again."""
        return torch.cat([self.x, self.pending], -2)

    def uniform(self, count: int) -> Tensor:
        """`count` random candidates [b, count, d]."""
        return self.stream.fork("candidates").uniform(count, self.x.shape[-1])


class Strategy(ABC):
    """A rule for choosing the next batch. It holds settings only, so studies can share one."""

    serves: ClassVar[type] = Goal

    @abstractmethod
    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
